"""Search each unit's topology, and score the winner beside the left-to-right baseline."""

import logging
import shlex
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from omegaconf import DictConfig, OmegaConf

from hmmtorch.data.corpus import Corpus
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.formats.topologies import write_topologies
from hmmtorch.graphs.topology import Topology
from hmmtorch.metrics.intervals import paired_interval
from hmmtorch.metrics.scoring import Scores
from hmmtorch.models.inventory import file_topologies
from hmmtorch.recognition.setup import DecodingSetup
from hmmtorch.report.topology import baseline_metrics, shown_rates, topology_report
from hmmtorch.settings import setting
from hmmtorch.topology_search.candidates import named_methods
from hmmtorch.topology_search.config import SearchConfig
from hmmtorch.topology_search.fitness import Genome
from hmmtorch.topology_search.search import SearchResult, search_topologies
from hmmtorch.topology_search.segment_start import System, SystemBuilder
from hmmtorch.topology_search.unit_model import Models

from .run_folder import RunFolder, error_metrics, open_run, prepare
from .settings import recipe_run, settings
from .train_settings import TrainRecipe
from .unused_settings import Given, Rule

WINNER, BASELINE = "model", "baseline"


class TopologyRecipe(TrainRecipe, source=["topology"]):
    """conf/topology.yaml explains the keys that `train` does not have."""

    controls: bool = setting()
    small_baseline: dict[str, Any] = setting(default=None)
    search: SearchConfig = setting()

    def objectives(self) -> list[str]:
        return ["validation_per", "test_per", "test_wer", "fitness_error", "parameters", "seconds"]

    def rules(self, corpus: Corpus) -> Iterator[Rule]:
        yield Rule("init align module", False, "in hmmtorch train")
        yield Rule("monitor", False, "in hmmtorch train", True)
        yield Rule("small_baseline", not self.search.equal_size, "without search.equal_size")
        # A search draws random numbers, shapes the units, and gives every class of them `model.states` at first.
        yield from (r for r in super().rules(corpus) if r.keys not in ("seed", "model.straighten", "model.states"))


@recipe_run(TopologyRecipe)
def run(config: DictConfig, recipe: TopologyRecipe, given: Given) -> dict[str, Any]:
    if not recipe.search.equal_size:
        use_small_baseline(config, given)
        recipe = settings(TopologyRecipe, config)
    began = time.monotonic()
    named_methods(recipe.search)
    trainers, corpus = prepare(config, recipe, given)
    file, training = recipe.model.topologies, replace(recipe, model=replace(recipe.model, topologies=None))
    spec, lexicon = ModelSpec.for_corpus(corpus, recipe.features, training.model)
    training.check_plan(spec, given, trainers.trainer.strategy.root_device)
    topologies, shares = file_topologies(file, spec.units.speech_units) if file else ({}, {})
    words = DecodingSetup(recipe.decode, corpus, lexicon, recipe.data.encoding, spells=recipe.model.units == "phone")
    lexicon = words.training_lexicon
    with open_run(config, corpus, recipe.inputs) as folder:
        if earlier := folder.earlier_metrics():
            return earlier
        folder.list_problems(corpus.problems)
        folds = recipe.search.folds
        builder = SystemBuilder(training, spec, lexicon, corpus, folds, trainers, folder.checkpoints, words)
        baseline = builder.mixtures()
        result = None if file else search_topologies(builder, recipe.search, baseline, recipe.controls)

        def restarted(genome: Genome) -> Models:
            """The genome's models, started as `train` would start them from the file of topologies."""
            assert result is not None
            if not any(genome):
                return baseline
            return builder.mixtures(*shapes_of(result.models(genome), builder.components, recipe.search.equal_size))

        winner = restarted(result.selection.winner) if result else builder.mixtures(topologies, shares)
        starts = {BASELINE: baseline, WINNER: winner}
        if recipe.controls:
            starts["same_size"] = builder.defaults_as_large_as(winner, recipe.search.equal_size)
            starts |= {name: restarted(genome) for name, genome in (result.controls if result else {}).items()}
        systems = {}
        for name, start in starts.items():
            logging.getLogger(__name__).info(f"Training {name}.")
            systems[name] = builder.system(start, recipe.refit, with_words=name in (WINNER, BASELINE))
        folder.list_problems(systems[WINNER].problems)

        phones: dict[str, Scores] = {}
        spoken: dict[str, Scores] = {}
        hypotheses = {}
        for name, system in systems.items():
            if system.words is not None:
                system.words.training_config |= training.recorded()
                system.words.save(folder.path / name)
            if corpus.test and recipe.test:
                phones[name] = builder.phones.evaluate(system.phones, corpus.test)[0]
                if system.words is not None:
                    spoken[name], hypotheses[name] = builder.words.evaluate(system.words, corpus.test)
        matrices = {unit: topology.matrix for unit, topology in systems[WINNER].topologies.items()}
        shares = shapes_of(winner, builder.components, recipe.search.equal_size or bool(shares))[1]
        write_topologies(folder.path / "topologies.txt", matrices, shares)
        figures = {name: system_metrics(name, system, phones, spoken) for name, system in systems.items()}
        metrics = {
            **figures.pop(WINNER),
            **{f"baseline_{key}": value for key, value in figures.pop(BASELINE).items()},
            **search_metrics(result),
            "token": recipe.decode.token,
            "controls": figures,
            "seconds": round(time.monotonic() - began, 1),
        }
        title = corpus.titled(f"Topologies for {corpus.name}")
        topology_report(folder.report, title, metrics, systems[WINNER].topologies, result, phones, corpus.credit)
        heard = {name: [word.text for word in found.words] for name, found in hypotheses.get(WINNER, {}).items()}
        folder.finish(metrics, heard, corpus.problems + systems[WINNER].problems)
        print(summary(folder, metrics, corpus.synthetic))
        return metrics


def use_small_baseline(config: DictConfig, given: Given) -> None:
    """Change the defaults of `train` that the user has left alone."""
    small = config.small_baseline
    values = {f"states_by_class.{name}": states for name, states in small.states_by_class.items()}
    for key, value in {"components": small.components, **values}.items():
        if given.keys().isdisjoint([f"model.{key}", f"model.{key.partition('.')[0]}"]):
            OmegaConf.update(config, f"model.{key}", value)
    for key, value in AugmentConfig().to_dict().items():
        if given.keys().isdisjoint(["augment", f"augment.{key}"]):
            config.augment[key] = value


def shapes_of(models: Models, components: int, sized: bool) -> tuple[dict[str, Topology], dict[str, np.ndarray]]:
    """What the file holds of some models: their topologies and, if they were `sized`, their shares of Gaussians."""
    shares = {unit: model.gaussians / components for unit, model in models.items() if sized}
    return {unit: model.topology for unit, model in models.items()}, shares


def system_metrics(name: str, system: System, phones: dict[str, Scores], spoken: dict[str, Scores]) -> dict[str, Any]:
    """A `change` is in percent of the errors: the winner's against the baseline's, or against this control's."""
    metrics: dict[str, Any] = {"test_per": None, **({"test_wer": None} if system.words else {})}
    if name in phones:
        total = phones[name].total
        metrics |= {"test_per": total.wer, "test_phone_errors": total.errors, "test_phones": total.words}
        metrics |= error_metrics("test", spoken[name]) if name in spoken else {}
    for rate, scores in ("per", phones), ("wer", spoken):
        if name in scores and name != BASELINE:
            before = scores[BASELINE if name == WINNER else name]
            change = paired_interval(before.per_utterance, scores[WINNER].per_utterance)
            metrics |= {f"{rate}_change": change.relative, f"{rate}_change_interval": list(change.relative_interval)}
    return metrics | {
        "validation_per": system.validation and system.validation.total.wer,
        "phone_penalty": system.phones.settings.word_penalty,
        "states": sum(topology.state_count for topology in system.topologies.values()),
        "parameters": system.phones.model.parameter_count(),
    }


def search_metrics(result: SearchResult | None) -> dict[str, Any]:
    if result is None:
        return {}
    selection = result.selection
    return {
        "fitness": result.fitness,
        "fitness_tokens": result.tokens,
        "fitness_error": selection.tried[selection.winner],
        "baseline_fitness_error": selection.default_error,
        "candidates": sum(map(len, result.candidates.values())),
        "evaluations": len(selection.tried),
        "out_of_time": selection.out_of_time,
        "search_seconds": round(result.seconds, 1),
        "history": selection.history,
        "front": [{"parameters": selection.parameters[g], "error": selection.tried[g]} for g in selection.front],
    }


def summary(folder: RunFolder, metrics: dict[str, Any], synthetic: bool) -> str:
    lines, caveat = [], " (synthetic speech)" if synthetic else ""
    for rate, name in shown_rates(metrics).items():
        if metrics[f"test_{rate}"] is not None:
            low, high = metrics[f"{rate}_change_interval"]
            lines.append(
                f"Test {name} error rate{caveat}: {metrics[f'test_{rate}']:.2f}%, against "
                f"{metrics[f'baseline_test_{rate}']:.2f}% for the baseline "
                f"({metrics[f'{rate}_change']:+.1f}% errors; 95% interval {low:+.1f} to {high:+.1f})"
            )
    size, before = metrics["parameters"], metrics["baseline_parameters"]
    lines.append(f"Parameters: {size:,}, against {before:,} for the baseline ({size / before:.2f} times as many)")
    for name, row in {"searched": metrics, BASELINE: baseline_metrics(metrics), **metrics["controls"]}.items():
        rates = (
            f"{rate:.2f}% on {part}" for part in ("validation", "test") if (rate := row[f"{part}_per"]) is not None
        )
        lines.append(f"  {name}: {row['parameters']:,} parameters; phone errors {', '.join(rates) or 'not counted'}")
    if metrics["validation_per"] is not None and metrics["validation_per"] > metrics["baseline_validation_per"]:
        lines.append("On held-out speakers the baseline makes fewer phone errors. Consider using baseline/ instead.")
    report, topologies = (shlex.quote(str(path)) for path in (folder.report, folder.path / "topologies.txt"))
    return "\n".join([*lines, f"Report: {report}", f"Topologies, for model.topologies=FILE: {topologies}"])
