"""Train a recogniser, choose its search settings on held-out speakers, and score it on the test set."""

import math
import shlex
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from omegaconf import DictConfig

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.metrics.script_units import RATES
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.report.sweep import write_error_counts
from hmmtorch.report.training import training_report
from hmmtorch.results import Alignment, Recognition
from hmmtorch.settings import setting, when
from hmmtorch.text.lexicon import write_lexicon
from hmmtorch.text.spelling import LETTERS
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.further_training import initial_engine
from hmmtorch.training.pipeline import Trained, starting_point, train_and_tune, train_model
from hmmtorch.training.trainers import GRADIENT_OPTIONS

from .align import FORMATS, align_corpus
from .console import printed_warnings
from .run_folder import RunFolder, command_name, error_line, error_metrics, open_run, prepare, script_metrics
from .settings import RecipeConfig, recipe_run
from .unused_settings import Given, Rule, keys_of

SHOWN_UTTERANCES = 5


class TrainRecipe(RecipeConfig, TrainingConfig, source=["train"]):
    """conf/train.yaml explains each key."""

    corpora: str = setting()
    init: str | None = setting()
    allow_import: list[str] = setting(used=when("init"))
    refit: bool = setting()
    monitor: bool = setting()
    align: str | None = setting(choices=FORMATS)
    features: dict[str, Any] = setting(default=None)
    decode: DecodeConfig = setting()

    def objectives(self) -> list[str]:
        rates = (f"{name}_{rate}" for name in ("validation", "test") for rate in RATES)
        return [*super().objectives(), *rates, "parameters"]

    def rules(self, corpus: Corpus) -> Iterator[Rule]:
        yield from super().rules(corpus)
        yield Rule("corpora", self.data.root, "for an experiment that names a corpus")
        kept = "features model emissions" if self.emissions.kind == "diagonal" else "features model"
        yield Rule(kept, not self.init, "without init=, whose model brings its own", True)
        gaussians = (
            f"features emissions schedule network.frame_weight network.frame_epochs {keys_of(self.model, 'units')}"
        )
        yield Rule(gaussians, self.trains_gaussians, "with lang.start=gaussians")
        yield Rule("emissions", not self.module or self.emissions.kind == "diagonal", "without module=")
        yield from self._gradient_rules()
        yield from self._gaussian_rules(corpus)
        yield Rule(
            "refit", corpus.validation_from_train, "where validation speech is taken from the training set", True
        )
        yield Rule("decode.speakers", self.model.fmllr or self.init, "for a model that adapts to speakers", True)

    def _gradient_rules(self) -> Iterator[Rule]:
        is_neural = self.module or self.emissions.kind == "neural"
        yield Rule("network", is_neural, "with emissions=neural, or a module")
        yield Rule("network.word_penalty", not self.module or self.network.name == "mce", "outside lattice-free MMI")
        learns = any(is_on for key, is_on in self.features.items() if key.startswith("learn_"))
        for group in self.criterion, self.network:
            yield Rule(keys_of(group, "name"), group.name != "none", f"with {group.place}name=ml, mmi or mce")
            yield Rule(keys_of(group, "epochs"), group.epochs or group.name == "none", f"with {group.place}epochs")
            rate = f"{group.place}front_end_learning_rate"
            yield Rule(rate, learns or self.init, "with features.learn_filter_bank or learn_preemphasis")
        of_networks = (
            "criterion.network_learning_rate criterion.weight_decay criterion.optimizer criterion.frame_weight"
        )
        yield Rule(of_networks, is_neural or self.init, "with emissions=neural, or a module")
        descends = self.criterion.is_on or is_neural
        yield Rule(" ".join(f"trainer.{name}" for name in GRADIENT_OPTIONS), descends, "in gradient training")
        is_random = descends or self.emissions.kind in ("tied", "discrete")
        yield Rule("seed", is_random, "for codebooks, networks and gradient training: EM draws no random numbers", True)

    def _gaussian_rules(self, corpus: Corpus) -> Iterator[Rule]:
        model, schedule, components = self.model, self.schedule, self.emissions.components
        has_phones = model.units == "phone"
        classes = {corpus.unit_classes.get(unit) for unit in corpus.lexicon.units} if has_phones else {None}
        yield Rule("model.states", model.edges or classes & {None, "consonant"}, "for consonants and unclassed units")
        for name in model.states_by_class:
            yield Rule(f"model.states_by_class.{name}", name in classes, f"where some units are {name}s")
        yield Rule("model.straighten", model.topologies, "with model.topologies, or in hmmtorch topology")
        yield Rule("model.components", model.components == components, "where emissions.components is not set")
        shares = model.edges and components == 1
        yield Rule("emissions.variance_smoothing emissions.min_occupancy", not shares, "where phones do not share")
        has_variants = has_phones and any(len(variants) > 1 for variants in corpus.lexicon.values())
        yield Rule("model.learn_pronunciations", has_variants, "where a word has several pronunciations", True)
        is_timed = any(utterance.phone_segments for utterance in corpus.train) and not schedule.realignments
        yield Rule("schedule.keep_boundaries", is_timed, "for timed phones, with no realignments", True)
        is_fewer = schedule.bootstrap_components <= components
        yield Rule("schedule.bootstrap_components", is_fewer, "up to emissions.components", True)
        yield Rule("schedule.growth", components > 2, "with more than 2 Gaussians a state", True)

    @property
    def inputs(self) -> list[str | None]:
        return [self.init, self.decode.grammar, self.model.topologies, self.model.questions]


@recipe_run(TrainRecipe)
def run(config: DictConfig, recipe: TrainRecipe, given: Given) -> dict[str, Any]:
    began = time.monotonic()
    if recipe.align and recipe.data.name not in ("folder", "kaldi"):
        raise InputError(f"align={recipe.align}: is for your own corpus. Use data=folder, or `hmmtorch align`.")
    first = initial_engine(recipe, recipe.init)
    trainers, corpus = prepare(config, recipe, given, network_rules(recipe, first))
    with printed_warnings():
        start, setup, corpus = starting_point(
            recipe, recipe.features, recipe.decode, recipe.data, corpus, first, trainers.trainer.world_size
        )
    lexicon = setup.training_lexicon
    with open_run(config, corpus, recipe.inputs, trainers.trainer.is_global_zero) as folder:
        if earlier := folder.earlier_metrics():
            return earlier
        folder.list_problems(corpus.problems)
        if recipe.model.topologies and isinstance(start, ModelSpec) and recipe.trains_gaussians:
            from hmmtorch.topology_search.segment_start import from_segments

            start, lexicon = from_segments(recipe, start, lexicon, corpus, trainers, folder.checkpoints)

        def train(heard: Corpus) -> Trained:
            checkpoints = folder.checkpoints / ("train" if heard is corpus else "refit")
            return train_model(recipe, start, lexicon, heard, trainers, checkpoints, setup if recipe.monitor else None)

        [engine], [validation], history, faults = train_and_tune(train, corpus, [setup], recipe.refit)
        if folder.writes:
            engine.training_config |= recipe.recorded(first.training_config if first else None)
            engine.save(folder.model)
        scores, results = setup.evaluate(engine, corpus.test) if corpus.test and recipe.test else (None, {})
        if not folder.writes:
            return {}
        faults += (
            f"{utterance.place}: no path through the grammar fits this test utterance. Its words count as errors."
            for utterance in corpus.test
            if results and results[utterance.id].score == -math.inf
        )
        folder.list_problems(faults)
        if recipe.align:
            aligned = folder.path / "alignments"
            faults += align_corpus(Recognizer(engine), recipe.data, aligned, recipe.align, "corpus", is_reported=True)
        problems = corpus.problems + faults
        metrics = {
            **(error_metrics("test", scores) if scores else {"test_wer": None}),
            **(error_metrics("validation", validation) if validation else {}),
            **script_metrics("test", scores, corpus),
            **script_metrics("validation", validation, corpus),
            **asdict(engine.settings),
            "token": recipe.decode.token,
            "tied_states": engine.model.pdf_count,
            "parameters": engine.model.parameter_count(),
            "problems": len(problems),
            "unknown_words": sum(corpus.unknown_words.values()),
            "seconds": round(time.monotonic() - began, 1),
            "history": history,
        }
        write_lexicon(folder.path / "lexicon.txt", corpus.lexicon)
        notes = [note for note in (corpus.credit, *corpus.notes, *problems[:50]) if note]
        example = example_alignment(Recognizer(engine), corpus)
        title = corpus.titled(corpus.name)
        training_report(folder.report, title, metrics, history, scores, example, notes, recipe.decode.token)
        if scored := scores or validation:
            write_error_counts(folder.path, scored)
        folder.finish(metrics, {name: [w.text for w in result.words] for name, result in results.items()}, problems)
        print(summary(folder, corpus, setup, metrics, results))
        return metrics


def network_rules(recipe: TrainRecipe, first: HmmEngine | None) -> Iterator[Rule]:
    """The settings that a network from waves to scores has no use for, whether it is the `first` model or a new one."""
    starts_as_network = first is not None and first.model.is_end_to_end
    yield Rule("schedule decode.speakers", not starts_as_network, "for Gaussians", True)
    is_lattice_free = starts_as_network and recipe.criterion.name == "mmi"
    yield Rule("criterion.word_penalty", not is_lattice_free, "outside lattice-free MMI")
    if first is not None and starts_as_network:
        is_only_network = not first.model.units.weighted
    else:
        is_only_network = bool(recipe.module) and recipe.lang.topology in ("chain", "ctc")
    condition = "for Gaussians and transitions, while a network learns at network_learning_rate"
    yield Rule("criterion.learning_rate network.learning_rate", not is_only_network, condition)


def example_alignment(recognizer: Recognizer, corpus: Corpus) -> tuple[Any, int, Alignment] | None:
    """An utterance of about four words, to draw."""
    for utterance in sorted(corpus.test or corpus.train, key=lambda utterance: abs(len(utterance.words) - 4))[:5]:
        with suppress(InputError):
            wave = recognizer.wave(utterance.audio)
            return wave.numpy(), recognizer.sample_rate, recognizer.align(wave, utterance.words)
    return None


def summary(
    folder: RunFolder, corpus: Corpus, setup: DecodingSetup, metrics: dict[str, Any], results: dict[str, Recognition]
) -> str:
    lines, command = [], command_name()
    for utterance in corpus.test[:: max(len(corpus.test) // SHOWN_UTTERANCES, 1)][:SHOWN_UTTERANCES] if results else []:
        lines += [f"  said:  {' '.join(setup.reference(utterance))}", f"  heard: {results[utterance.id].text}", ""]
    for name in "validation", "test":
        lines += error_line(name.capitalize(), name, metrics, corpus, setup.config.token)
    lines += folder.next_steps(corpus)
    if corpus.synthetic:
        lines.append(f"  {command} train data=folder data.root=YOUR_RECORDINGS out=runs/mine")
    elif corpus.name in ("folder", "kaldi"):
        model, lexicon = shlex.quote(str(folder.model)), shlex.quote(str(folder.path / "lexicon.txt"))
        lines.append(f"  {command} align {model} YOUR_RECORDINGS --out grids")
        lines.append(f"To improve the pronunciations, edit {lexicon} and train with it as data.lexicon=FILE.")
        if corpus.dictionary is None and corpus.spelling.get("language") == LETTERS:
            lines.append("They are the words' letters now. data.language=en-us, de, ... would take them from eSpeak.")
    return "\n".join(lines)
