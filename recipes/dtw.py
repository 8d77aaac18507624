"""Enrol a template recogniser from a few recordings of each word, and score it."""

import shlex
import time
from collections import Counter
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from omegaconf import DictConfig

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.load import DataConfig, load_corpus
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.models.acoustic import build_front_end
from hmmtorch.recipes.run_folder import RunFolder, error_metrics, open_run
from hmmtorch.recipes.settings import plain, settings
from hmmtorch.recognizer import Recognizer
from hmmtorch.templates.config import TemplateConfig
from hmmtorch.templates.engine import TemplateEngine
from hmmtorch.templates.evaluation import (
    Trial,
    cross_validate,
    enrol_utterances,
    read_recordings,
    run_trials,
    score_trials,
)
from hmmtorch.templates.spelling import Spelling

# The stored features were made with these, so they cannot change afterwards.
FIXED_SETTINGS = ("endpoints", "mean_share")


def run(config: DictConfig) -> dict[str, Any]:
    began = time.monotonic()
    chosen, unrecorded = settings(TemplateConfig, config.templates), listed_words(config)
    corpus = load_corpus(settings(DataConfig, config.data))
    engine = starting_point(config, chosen, corpus)
    with open_run(config, corpus, [str(config.init)] if config.init else []) as folder:
        if (earlier := folder.earlier_metrics()) is not None:
            return earlier
        enrolled, faults = enrol_utterances(engine, corpus.train)
        folder.list_problems(problems := corpus.problems + faults)
        if not enrolled:
            raise InputError(f"data.root={config.data.get('root')}: has no recording to enrol. See the list above.")
        for word in unrecorded:
            engine.add(word, [], corpus.dictionary)

        validation = run_trials(engine, read_recordings(engine, corpus.validation))
        test = []
        if config.test and corpus.test:
            test = run_trials(engine, read_recordings(engine, corpus.test))
        elif config.test:
            test = cross_validate(engine, enrolled)
        engine.save(folder.model)
        metrics = {
            "test_wer": None,
            **trial_metrics("test", test),
            **trial_metrics("validation", validation),
            "cross_validated": bool(test) and not corpus.test,
            "words": len(engine.words),
            "templates": len(engine.examples),
            "problems": len(problems),
            "seconds": round(time.monotonic() - began, 1),
        }
        warnings = unknown_words(engine, test)
        write_run(folder, corpus, metrics, test, warnings, problems)
        folder.finish(metrics, {trial.recording.id: trial.result.text.split() for trial in test})
        print(*warnings, summary(folder, corpus, metrics), sep="\n")
        return metrics


def listed_words(config: DictConfig) -> list[str]:
    words = plain(config)["words"]
    if not isinstance(words, list) or not all(isinstance(word, str | int) for word in words):
        raise InputError(f"words={words}: is not a list of words. Write it as 'words=[one,two]'.")
    return list(map(str, words))


def starting_point(config: DictConfig, chosen: TemplateConfig, corpus: Corpus) -> TemplateEngine:
    """An empty recogniser, or the one that `init` names, with those of the settings that are not the defaults."""
    if not config.init:
        features = plain(config.features)
        front_end = build_front_end({**features, "sample_rate": features.get("sample_rate") or corpus.sample_rate})
        spelling = Spelling(corpus.lexicon, corpus.spelling) if chosen.units == "phones" else None
        return TemplateEngine(front_end, chosen, spelling)
    old = Recognizer.load(str(config.init)).engine
    if not isinstance(old, TemplateEngine):
        raise InputError(f"init={config.init}: is not a template model. Give the model/ of an `hmmtorch dtw` run.")
    changes = {name: value for name, value in asdict(chosen).items() if value != getattr(TemplateConfig, name)}
    merged = replace(old.config, **changes)
    fixed = [*FIXED_SETTINGS, *["units"] * ("phones" in (old.config.units, merged.units))]
    if clashes := [name for name in fixed if getattr(merged, name) != getattr(old.config, name)]:
        raise InputError(f"templates.{clashes[0]}: is fixed in init={config.init}. Leave it out, or enrol all again.")
    spelling = old.spelling
    if merged.units == "phones" and (corpus.dictionary or not spelling.settings):
        # Otherwise new words are pronounced as the old ones were, whatever data.language says now.
        new = Lexicon({word: said for word, said in corpus.lexicon.items() if not spelling.lexicon.find(word)})
        spelling = replace(spelling, lexicon=spelling.lexicon.merged(new))
    return TemplateEngine(old.front_end, merged, spelling, old.examples)


def trial_metrics(name: str, trials: list[Trial]) -> dict[str, Any]:
    """Error rates, which count a rejected answer as any other, and what rejection does or would do."""
    if not trials:
        return {}
    metrics = error_metrics(name, score_trials(trials))
    if distances := [-trial.result.score for trial in trials if trial.right]:
        metrics[f"{name}_distance_95"] = float(np.quantile(distances, 0.95))
    if trials[0].result.accepted is not None:
        rejected = Counter(trial.right for trial in trials if not trial.result.accepted)
        metrics |= {f"{name}_right_rejected": rejected[True], f"{name}_wrong_rejected": rejected[False]}
    return metrics


def unknown_words(engine: TemplateEngine, test: list[Trial]) -> list[str]:
    known = set(engine.words)
    if not (unknown := [trial.recording.said for trial in test if trial.recording.said not in known]):
        return []
    return [
        f'{len(unknown)} of {len(test)} test recordings say what has no template, such as "{unknown[0]}", and count as '
        "errors. Templates match a whole recording: for connected words use `hmmtorch train`."
    ]


def write_run(
    folder: RunFolder,
    corpus: Corpus,
    metrics: dict[str, Any],
    test: list[Trial],
    warnings: list[str],
    problems: list[str],
) -> None:
    from hmmtorch.report.templates import template_report

    if problems:
        write_text(folder.path / "problems.txt", "".join(f"{problem}\n" for problem in problems))
    notes = [note for note in (corpus.credit, *warnings, *problems) if note]
    title = f"Templates: {corpus.name}{' (synthetic speech)' * corpus.synthetic}"
    template_report(folder.report, title, metrics, test, notes)


def summary(folder: RunFolder, corpus: Corpus, metrics: dict[str, Any]) -> str:
    lines = [f"Words: {metrics['words']}. Recordings enrolled: {metrics['templates']}."]
    titles = {"validation": "Validation", "test": "Cross-validated" if metrics["cross_validated"] else "Test"}
    for name, title in titles.items():
        if metrics.get(f"{name}_wer") is not None:
            wer, errors, words, (low, high) = (
                metrics[f"{name}_{k}"] for k in ("wer", "errors", "words", "wer_interval")
            )
            lines.append(
                f"{title} word error rate{' (synthetic speech)' * corpus.synthetic}: {wer:.2f}% "
                f"({errors} errors in {words} words; 95% interval {low:.1f} to {high:.1f})"
            )
    paths = folder.model, folder.report, (corpus.test or corpus.train)[0].audio.path
    model, report, recording = (shlex.quote(str(path)) for path in paths)
    return "\n".join([*lines, "", f"Report: {report}", "Try next:", f"  hmmtorch recognize {model} {recording} --json"])
