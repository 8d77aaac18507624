"""Teach a recogniser to reject what it is unsure of, and score that on the test set."""

import math
import shlex
import time
from dataclasses import fields
from typing import Any

from omegaconf import DictConfig

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.load import DataConfig, load_corpus
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.scoring import score
from hmmtorch.errors import InputError
from hmmtorch.recipes.processes import process_rank
from hmmtorch.recipes.run_folder import RunFolder, error_metrics, open_run
from hmmtorch.recipes.settings import plain, settings
from hmmtorch.recognizer import Recognizer
from hmmtorch.report.verification import headline_rows, verification_report
from hmmtorch.training.plan import Plan
from hmmtorch.training.runner import Runner, TrainerConfig
from hmmtorch.verification.config import VerifierConfig
from hmmtorch.verification.evaluation import Evaluation
from hmmtorch.verification.fitting import train_verifier
from hmmtorch.verification.trials import IN_VOCABULARY, Outcomes, find_oov, oov_trials, speech_trials


def run(config: DictConfig) -> dict[str, Any]:
    began = time.monotonic()
    if not config.model_dir:
        raise InputError("model_dir is missing. Add model_dir=RUN/model, from `hmmtorch train`.")
    wanted = settings(VerifierConfig, {field.name: plain(config)[field.name] for field in fields(VerifierConfig)})
    runner = Runner(settings(TrainerConfig, config.trainer), process_rank(config))
    engine = Recognizer.load(str(config.model_dir)).hmm_engine("take a verifier")
    corpus = load_corpus(settings(DataConfig, config.data))
    oov = find_oov(corpus.oov_root if config.oov_root is None else str(config.oov_root))
    sounds = [utterance for kinds in (oov.train, oov.test) for own in kinds.values() for utterance in own]
    with open_run(config, corpus, [str(config.model_dir), *(str(u.audio.path) for u in sounds)]) as folder:
        if (earlier := folder.earlier_metrics()) is not None:
            return earlier
        folder.list_problems(problems := corpus.problems + oov.problems)
        trained = train_verifier(engine, corpus, oov.train, wanted, recorded_plan(engine), runner)
        if not folder.writes:
            return {}
        trained.engine().save(folder.model)

        runner.say("Scoring.")
        tested = corpus.test and config.test
        trials = speech_trials(engine, corpus.test) + oov_trials(engine, oov.test) if tested else []
        evaluation = Evaluation(trained, engine, wanted, trials)
        references, hypotheses = transcripts(evaluation.outcomes) if tested else ({}, {})
        metrics = error_metrics("test", score(references, hypotheses)) if references else {"test_wer": None}
        metrics |= evaluation.metrics() | {"problems": len(problems), "seconds": round(time.monotonic() - began, 1)}
        title = f"Verifier: {corpus.name}{' (synthetic speech)' * corpus.synthetic}"
        notes = [note for note in (corpus.credit, *problems[:50]) if note]
        verification_report(folder.report, title, metrics, evaluation.scored, notes)
        print(summary(folder, corpus, metrics))
        folder.finish(metrics := without_nan(metrics), hypotheses)
        return metrics


def recorded_plan(engine: HmmEngine) -> Plan | None:
    """How the recogniser was trained, unless that happened elsewhere."""
    stored = {field.name: engine.training.get(field.name) for field in fields(Plan)}
    return None if None in stored.values() else settings(Plan, stored)


def transcripts(outcomes: Outcomes) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, ...]]]:
    """The references and the hypotheses of the corpus's utterances, whether accepted or not."""
    pairs = zip(outcomes.trials, outcomes.hypotheses, strict=True)
    spoken = {
        t.example.utterance.id: (t, words) for t, words in pairs if t.kind == IN_VOCABULARY or t.example.utterance.words
    }
    return {name: t.reference for name, (t, _) in spoken.items()}, {name: words for name, (_, words) in spoken.items()}


def without_nan(value: Any) -> Any:
    """JSON has no NaN, which a measure is where there is nothing to measure."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary(folder: RunFolder, corpus: Corpus, metrics: dict[str, Any]) -> str:
    lines = [f"On the {metrics['scored_on']} set{' (synthetic speech)' * corpus.synthetic}:"]
    lines += [f"  {name:<42}{percent:>6}%  ({count}; {span})" for name, percent, count, span in headline_rows(metrics)]
    if not math.isnan(metrics["eer"]):
        ratio = f"; the best likelihood ratio's is {metrics['best_ratio_eer']:.1f}%" if metrics["best_ratio"] else ""
        lines.append(f"Equal error rate {metrics['eer']:.1f}%{ratio}. Calibration error {metrics['ece']:.3f}.")
    lines.append(f"Sources: {', '.join(metrics['chosen_sources'])}.")
    recording = (corpus.test or corpus.train)[0].audio.path
    model, report, recording_text = (shlex.quote(str(path)) for path in (folder.model, folder.report, recording))
    return "\n".join(
        [*lines, "", f"Report: {report}", "Try next:", f"  hmmtorch recognize {model} {recording_text} --json"]
    )
