"""Search each unit's topology, and score the winner beside the left-to-right baseline."""

import shlex
import time
from dataclasses import asdict, replace
from typing import Any

from omegaconf import DictConfig

from hmmtorch.data.load import DataConfig, load_corpus
from hmmtorch.decoding.intervals import paired_interval
from hmmtorch.decoding.scoring import Scores
from hmmtorch.errors import InputError
from hmmtorch.formats.topologies import write_topologies
from hmmtorch.models.inventory import file_topologies
from hmmtorch.recipes.run_folder import RunFolder, error_metrics, open_run
from hmmtorch.recipes.settings import settings
from hmmtorch.recipes.train import starting_point, training_plan
from hmmtorch.report.topology import topology_report
from hmmtorch.search.candidates import named_methods
from hmmtorch.search.config import SearchConfig
from hmmtorch.search.systems import System, Workshop
from hmmtorch.search.topology_search import Findings, search_topologies
from hmmtorch.training.runner import Runner, TrainerConfig
from hmmtorch.training.task import DecodeConfig, Task
from hmmtorch.training.train import Blueprint

WINNER, BASELINE = "model", "baseline"


def run(config: DictConfig) -> dict[str, Any]:
    began = time.monotonic()
    plan, search = training_plan(config), settings(SearchConfig, config.search)
    data, decode = settings(DataConfig, config.data), settings(DecodeConfig, config.decode)
    runner = Runner(settings(TrainerConfig, config.trainer))
    if config.init or runner.config.devices * runner.config.num_nodes > 1:
        raise InputError("init= and several devices are for hmmtorch train. Search without them, in one process.")
    named_methods(search)
    corpus = load_corpus(data)
    given, plan = plan.model.topologies, replace(plan, model=replace(plan.model, topologies=None))
    blueprint, lexicon = starting_point(config, plan, corpus)
    assert isinstance(blueprint, Blueprint)
    topologies = file_topologies(given, blueprint.units.speech_units) if given else None
    with open_run(config, corpus, [name for name in (given, decode.grammar, plan.model.questions) if name]) as folder:
        if (earlier := folder.earlier_metrics()) is not None:
            return earlier
        folder.list_problems(corpus.problems)
        words = Task(decode, corpus, lexicon, data.encoding)
        workshop = Workshop(plan, blueprint, lexicon, words, search.folds, runner, folder.checkpoints)
        findings = None if topologies else search_topologies(workshop, search, bool(config.controls))

        trainer = workshop.trainer()
        defaults = trainer.start(workshop.defaults)
        best = findings.models(findings.selection.winner) if findings else defaults | trainer.start(topologies or {})
        starts = {BASELINE: trainer.with_mixtures(defaults), WINNER: trainer.with_mixtures(best)}
        if config.controls:
            size = sum(model.parameter_count for model in starts[WINNER].values())
            starts["same_size"] = trainer.with_parameters(defaults, size)
            for name, genome in findings.controls.items() if findings else ():
                starts[name] = trainer.with_mixtures(findings.models(genome))  # type: ignore[union-attr]
        systems = {
            name: workshop.system(f"Training {name}", start, bool(config.refit), name in (WINNER, BASELINE))
            for name, start in starts.items()
        }
        folder.list_problems(systems[WINNER].problems)

        phones: dict[str, Scores] = {}
        spoken: dict[str, Scores] = {}
        hypotheses = {}
        for name, system in systems.items():
            if system.words is not None:
                system.words.training |= asdict(plan)
                system.words.save(folder.path / name)
            if corpus.test and config.test:
                phones[name] = workshop.phones.evaluate(system.phones, corpus.test)[0]
                if system.words is not None:
                    spoken[name], hypotheses[name] = words.evaluate(system.words, corpus.test)
        write_topologies(folder.path / "topologies.txt", {u: t.matrix for u, t in systems[WINNER].topologies.items()})
        metrics = {
            **system_metrics(WINNER, systems, phones, spoken),
            **{f"baseline_{key}": value for key, value in system_metrics(BASELINE, systems, phones, spoken).items()},
            **search_metrics(findings),
            "controls": {n: system_metrics(n, systems, phones, spoken) for n in systems if n not in (WINNER, BASELINE)},
            "seconds": round(time.monotonic() - began, 1),
        }
        title = f"Topologies for {corpus.name}{' (synthetic speech)' * corpus.synthetic}"
        topology_report(folder.report, title, metrics, systems[WINNER].topologies, findings, phones, corpus.credit)
        heard = {name: [word.text for word in result.words] for name, result in hypotheses.get(WINNER, {}).items()}
        folder.finish(metrics, heard)
        print(summary(folder, metrics, corpus.synthetic))
        return metrics


def system_metrics(
    name: str, systems: dict[str, System], phones: dict[str, Scores], spoken: dict[str, Scores]
) -> dict[str, Any]:
    """A `change` is in percent of the errors: the winner's against the baseline's, or against this control's."""
    system = systems[name]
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
        "parameters": system.phones.model.emissions.parameter_count(),
    }


def search_metrics(findings: Findings | None) -> dict[str, Any]:
    if findings is None:
        return {}
    selection = findings.selection
    return {
        "fitness": findings.fitness,
        "fitness_tokens": findings.tokens,
        "fitness_error": selection.tried[selection.winner],
        "baseline_fitness_error": selection.default_error,
        "candidates": sum(map(len, findings.candidates.values())),
        "evaluations": len(selection.tried),
        "out_of_time": selection.out_of_time,
        "search_seconds": round(findings.seconds, 1),
        "history": selection.history,
        "front": [{"parameters": selection.parameters[g], "error": selection.tried[g]} for g in selection.front],
    }


def summary(folder: RunFolder, metrics: dict[str, Any], synthetic: bool) -> str:
    lines = []
    for rate, name in ("per", "phone"), ("wer", "word"):
        if metrics[f"test_{rate}"] is not None:
            low, high = metrics[f"{rate}_change_interval"]
            lines.append(
                f"Test {name} error rate{' (synthetic speech)' * synthetic}: {metrics[f'test_{rate}']:.2f}%, against "
                f"{metrics[f'baseline_test_{rate}']:.2f}% for the baseline "
                f"({metrics[f'{rate}_change']:+.1f}% errors; 95% interval {low:+.1f} to {high:+.1f})"
            )
    for name, control in metrics["controls"].items():
        lines += (
            [f"  control {name}: {control['test_per']:.2f}% phone errors"] if control["test_per"] is not None else []
        )
    if metrics["validation_per"] is not None and metrics["validation_per"] > metrics["baseline_validation_per"]:
        lines.append("On held-out speakers the baseline makes fewer phone errors. Consider using baseline/ instead.")
    report, topologies = (shlex.quote(str(path)) for path in (folder.report, folder.path / "topologies.txt"))
    return "\n".join([*lines, f"Report: {report}", f"Topologies, for model.topologies=FILE: {topologies}"])
