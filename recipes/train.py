"""Train a recogniser, choose its search settings on held-out speakers, and score it on the test set."""

import math
import shlex
import time
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from omegaconf import DictConfig

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.recognition.setup import DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.report.sweep import write_error_counts
from hmmtorch.report.training import training_report
from hmmtorch.results import Alignment, Recognition
from hmmtorch.text.lexicon import write_lexicon
from hmmtorch.text.spelling import LETTERS
from hmmtorch.training.further_training import initial_engine
from hmmtorch.training.pipeline import Trained, starting_point, train_and_tune, train_model

from .align import align_corpus
from .console import printed_warnings
from .run_folder import RunFolder, command_name, error_line, error_metrics, open_run, prepare, script_metrics
from .settings import recipe_run
from .train_settings import TrainRecipe
from .unused_settings import Given

SHOWN_UTTERANCES = 5


@recipe_run(TrainRecipe)
def run(config: DictConfig, recipe: TrainRecipe, given: Given) -> dict[str, Any]:
    began = time.monotonic()
    if recipe.align and recipe.data.name not in ("folder", "kaldi"):
        raise InputError(f"align={recipe.align}: is for your own corpus. Use data=folder, or `hmmtorch align`.")
    first = initial_engine(recipe, recipe.init)
    trainers, corpus = prepare(config, recipe, given)
    with printed_warnings():
        start, setup, corpus = starting_point(
            recipe, recipe.features, recipe.decode, recipe.data, corpus, first, trainers.trainer.world_size
        )
    recipe.check_plan(start, given, trainers.trainer.strategy.root_device)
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
