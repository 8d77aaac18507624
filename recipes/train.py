"""Train a recogniser, choose its search settings on held-out speakers, and score it on the test set."""

import shlex
import shutil
import sys
import time
from contextlib import suppress
from dataclasses import asdict, fields
from typing import Any

import torch
from omegaconf import DictConfig

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.load import DataConfig, load_corpus
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.results import Alignment, Recognition
from hmmtorch.decoding.scoring import Scores
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.audio import read_audio
from hmmtorch.formats.lexicon import Lexicon, write_lexicon
from hmmtorch.models.acoustic import AcousticModel, build_front_end
from hmmtorch.models.inventory import model_lexicon, model_units
from hmmtorch.recipes.processes import process_rank
from hmmtorch.recipes.run_folder import RunFolder, error_metrics, open_run
from hmmtorch.recipes.settings import plain, settings
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.plan import Plan
from hmmtorch.training.runner import Runner, TrainerConfig
from hmmtorch.training.task import DecodeConfig, Task
from hmmtorch.training.train import Blueprint, train_model

SHOWN_UTTERANCES = 5


def run(config: DictConfig) -> dict[str, Any]:
    began = time.monotonic()
    plan = training_plan(config)
    runner = Runner(settings(TrainerConfig, config.trainer), process_rank(config))
    data, decode = settings(DataConfig, config.data), settings(DecodeConfig, config.decode)
    corpus = load_corpus(data)
    inputs = [str(name) for name in (config.init, decode.grammar, plan.model.topologies, plan.model.questions) if name]
    with open_run(config, corpus, inputs) as folder:
        if (earlier := folder.earlier_metrics()) is not None:
            return earlier
        folder.list_problems(corpus.problems)
        start, lexicon = starting_point(config, plan, corpus)
        task = Task(decode, corpus, lexicon, data.encoding)

        monitor = task.monitor if config.monitor else None
        first = trained = train_model(plan, start, lexicon, corpus.train, runner, folder.checkpoints / "train", monitor)
        runner.say("Choosing search settings on held-out speech.")
        choices = task.tune(trained.model, trained.lexicon)
        engine = task.engine(trained.model, trained.lexicon, choices, corpus.train)
        metrics = {}
        if task.covers(engine, corpus.validation):
            metrics = error_metrics("validation", task.evaluate(engine, corpus.validation)[0])
        if config.refit and corpus.validation and corpus.validation_from_train:
            everything, title = corpus.train + corpus.validation, "Training again, with the held-out speech"
            trained = train_model(plan, start, lexicon, everything, runner, folder.checkpoints / "refit", title=title)
            engine = task.engine(trained.model, trained.lexicon, choices, everything)
        if not folder.writes:
            return {}

        folder.list_problems(trained.problems)
        engine.training |= {**asdict(plan), "refit": trained is not first}
        engine.save(folder.model)
        scores, results = task.evaluate(engine, corpus.test) if corpus.test and config.test else (None, {})
        problems = corpus.problems + trained.problems
        metrics = {
            **(error_metrics("test", scores) if scores else {"test_wer": None}),
            **metrics,
            **asdict(engine.settings),
            "tied_states": engine.model.emissions.pdf_count,
            "parameters": engine.model.emissions.parameter_count(),
            "problems": len(problems),
            "seconds": round(time.monotonic() - began, 1),
            "history": first.history,
        }
        write_run(folder, corpus, engine, metrics, scores, problems)
        folder.finish(metrics, {name: [word.text for word in result.words] for name, result in results.items()})
        print(summary(folder, corpus, task, metrics, results))
        return metrics


def training_plan(config: DictConfig) -> Plan:
    if type(config.seed) is not int or not 0 <= config.seed < 2**31:
        raise InputError(f"seed={config.seed}: is not a seed. Use a whole number from 0 up.")
    groups = {field.name: settings(field.type, config[field.name]) for field in fields(Plan) if field.name != "seed"}  # type: ignore[arg-type]
    return Plan(**groups, seed=config.seed)


def starting_point(config: DictConfig, plan: Plan, corpus: Corpus) -> tuple[Blueprint | AcousticModel, Lexicon]:
    """A blueprint for the corpus, or the trained model that `init` names."""
    if config.init:
        engine = Recognizer.load(str(config.init)).hmm_engine("be trained further")
        if plan.criterion.name == "none" and not (plan.schedule.map_passes or plan.changes_emissions_of(engine.model)):
            raise InputError("init=: needs something to do. Add criterion=mmi, emissions=neural or experiment=adapt.")
        new = {word: said for word, said in corpus.lexicon.items() if engine.lexicon.find(word) is None}
        sayable = {w: said for w, said in new.items() if all(engine.model.units.hmm(u) for v in said for u in v.units)}
        respelled = {word: engine.lexicon[entry] for word in corpus.lexicon if (entry := engine.lexicon.find(word))}
        return engine.model, Lexicon({**respelled, **sayable, **engine.lexicon})
    if plan.schedule.map_passes:
        raise InputError("schedule.map_passes: adapts a trained model. Name one with init=RUN/model.")
    front_end = build_front_end(plain(config.features), corpus.sample_rate)
    lexicon = model_lexicon(plan.model, corpus)
    return Blueprint(front_end, model_units(plan.model, corpus, lexicon)), lexicon


def write_run(
    folder: RunFolder,
    corpus: Corpus,
    engine: HmmEngine,
    metrics: dict[str, Any],
    scores: Scores | None,
    problems: list[str],
) -> None:
    from hmmtorch.report.training import training_report

    write_lexicon(folder.path / "lexicon.txt", corpus.lexicon)
    if problems:
        write_text(folder.path / "problems.txt", "".join(f"{problem}\n" for problem in problems))
    notes = [note for note in (corpus.credit, *problems[:50]) if note]
    title = f"{corpus.name}{' (synthetic speech)' if corpus.synthetic else ''}"
    training_report(folder.report, title, metrics, metrics["history"], scores, example_alignment(engine, corpus), notes)


def example_alignment(engine: HmmEngine, corpus: Corpus) -> tuple[Any, int, Alignment] | None:
    """An utterance of about four words, to draw."""
    for utterance in sorted(corpus.test or corpus.train, key=lambda utterance: abs(len(utterance.words) - 4))[:5]:
        samples = read_audio(utterance.audio, engine.sample_rate).samples
        with suppress(InputError):
            return samples, engine.sample_rate, engine.align(torch.from_numpy(samples), utterance.words)
    return None


def summary(
    folder: RunFolder, corpus: Corpus, task: Task, metrics: dict[str, Any], results: dict[str, Recognition]
) -> str:
    lines = []
    shown = corpus.test[:: max(len(corpus.test) // SHOWN_UTTERANCES, 1)][:SHOWN_UTTERANCES] if results else []
    for utterance in shown:
        lines += [f"  said:  {' '.join(task.reference(utterance))}", f"  heard: {results[utterance.id].text}", ""]
    for name in "validation", "test":
        if metrics.get(f"{name}_wer") is not None:
            low, high = metrics[f"{name}_wer_interval"]
            wer, errors, words = (metrics[f"{name}_{key}"] for key in ("wer", "errors", "words"))
            lines.append(
                f"{name.capitalize()} word error rate{' (synthetic speech)' * corpus.synthetic}: {wer:.2f}% "
                f"({errors} errors in {words} words; 95% interval {low:.1f} to {high:.1f})"
            )
    paths = folder.model, folder.report, (shown or corpus.train)[0].audio.path
    model, report, recording = (shlex.quote(str(path)) for path in paths)
    command = "hmmtorch" if shutil.which("hmmtorch") else f"{shlex.quote(sys.executable)} -m hmmtorch"
    lines += ["", f"Report: {report}", "Try next:", f"  {command} recognize {model} {recording} --json"]
    if corpus.synthetic:
        lines.append(f"  {command} train data=folder data.root=YOUR_RECORDINGS out=runs/mine")
    elif corpus.name in ("folder", "kaldi"):
        lexicon = shlex.quote(str(folder.path / "lexicon.txt"))
        lines.append(f"  {command} align {model} YOUR_RECORDINGS --out grids")
        lines.append(f"To improve the pronunciations, edit {lexicon} and train with it as data.lexicon=FILE.")
        if corpus.dictionary is None and corpus.language is None:
            lines.append("They are the words' letters now. data.language=en-us, de, ... would take them from eSpeak.")
    return "\n".join(lines)
