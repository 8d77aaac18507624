"""Enrol a template recogniser from a few recordings of each word, and score it."""

import inspect
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from omegaconf import DictConfig

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.metrics.scoring import score
from hmmtorch.models.acoustic import build_front_end
from hmmtorch.recognizer import Recognizer
from hmmtorch.report.templates import template_report
from hmmtorch.settings import setting
from hmmtorch.templates.config import TemplateConfig
from hmmtorch.templates.engine import TemplateEngine
from hmmtorch.templates.evaluation import TemplateTrial, cross_validate, enrol_utterances, read_recordings, run_trials
from hmmtorch.templates.references import Pronouncer
from hmmtorch.text.lexicon import Lexicon

from .run_folder import error_line, error_metrics, open_run, prepare
from .settings import RecipeConfig, recipe_run
from .unused_settings import Given, Rule

# The stored features were made with these, so they cannot change afterwards.
FIXED_SETTINGS = ("endpoints", "mean_share")


class DtwRecipe(RecipeConfig, source=["dtw"]):
    """conf/dtw.yaml explains each key."""

    init: str | None = setting()
    words: list[str] = setting()
    features: dict[str, Any] = setting()
    templates: TemplateConfig = setting()

    def rules(self, corpus: Corpus) -> Iterator[Rule]:
        yield from super().rules(corpus)
        yield Rule("features", not self.init, "without init=, whose model brings its own", True)
        warping = "templates.step templates.window templates.window_type templates.first_weight"
        yield Rule(warping, self.init or self.templates.alignment == "dtw", "with templates.alignment=dtw")
        yield Rule("templates.delta_weight", self.init or self.features.get("deltas"), "with features.deltas above 0")
        others = {*inspect.signature(Trainer).parameters, "num_workers"} - {"accelerator", "devices", "strategy"}
        yield Rule(" ".join(f"trainer.{key}" for key in others), False, "in a recipe that trains")


@recipe_run(DtwRecipe)
def run(config: DictConfig, recipe: DtwRecipe, given: Given) -> dict[str, Any]:
    began = time.monotonic()
    trainers, corpus = prepare(config, recipe, given)
    engine = starting_point(recipe, corpus, given).to(trainers.trainer.strategy.root_device)
    with open_run(config, corpus, [recipe.init]) as folder:
        if earlier := folder.earlier_metrics():
            return earlier
        enrolled, faults = enrol_utterances(engine, corpus.train)
        folder.list_problems(problems := corpus.problems + faults)
        if not enrolled:
            raise InputError(f"data.root={recipe.data.root}: has no recording to enrol. See the list above.")
        for word in recipe.words:
            engine.add(word, [], corpus.dictionary)

        validation = run_trials(engine, read_recordings(engine, corpus.validation))
        test = []
        if recipe.test and corpus.test:
            test = run_trials(engine, read_recordings(engine, corpus.test, corpus.unreadable_test))
        elif recipe.test:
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
        notes = [note for note in (corpus.credit, *warnings, *problems) if note]
        template_report(folder.report, corpus.titled(f"Templates: {corpus.name}"), metrics, test, notes)
        folder.finish(metrics, {trial.recording.id: trial.result.text.split() for trial in test}, problems)
        lines = [f"Words: {metrics['words']}. Recordings enrolled: {metrics['templates']}."]
        lines += error_line("Validation", "validation", metrics, corpus)
        lines += error_line("Cross-validated" if metrics["cross_validated"] else "Test", "test", metrics, corpus)
        print(*warnings, *lines, *folder.next_steps(corpus), sep="\n")
        return metrics


def starting_point(recipe: DtwRecipe, corpus: Corpus, given: Given) -> TemplateEngine:
    """An empty recogniser, or the one that `init` names, with the settings that were given or are not the defaults."""
    chosen = recipe.templates
    if not recipe.init:
        front_end = build_front_end(recipe.features, corpus.sample_rate)
        if not isinstance(front_end, FrontEnd):
            raise InputError("features: templates cannot use a pretrained encoder. Choose another, such as mfcc.")
        spelling = Pronouncer(corpus.lexicon, corpus.spelling) if chosen.units == "phones" else Pronouncer()
        return TemplateEngine(front_end, chosen, spelling)
    old = Recognizer.load(recipe.init).engine
    if not isinstance(old, TemplateEngine):
        raise InputError(f"init={recipe.init}: is not a template model. Give the model/ of an `hmmtorch dtw` run.")
    changes = {
        name: value
        for name, value in asdict(chosen).items()
        if f"templates.{name}" in given or value != getattr(TemplateConfig, name)
    }
    merged = replace(old.config, **changes)
    fixed = (*FIXED_SETTINGS, "units") if "phones" in (old.config.units, merged.units) else FIXED_SETTINGS
    if clashes := [name for name in fixed if getattr(merged, name) != getattr(old.config, name)]:
        raise InputError(f"templates.{clashes[0]}: is fixed in init={recipe.init}. Leave it out, or enrol all again.")
    spelling = old.spelling
    if merged.units == "phones" and (corpus.dictionary or not spelling.settings):
        # Otherwise new words are pronounced as the old ones were, whatever data.language says now.
        new = Lexicon({word: said for word, said in corpus.lexicon.items() if not spelling.lexicon.find(word)})
        spelling = replace(spelling, lexicon=spelling.lexicon.merged(new))
    return TemplateEngine(old.front_end, merged, spelling, old.examples)


def trial_metrics(name: str, trials: list[TemplateTrial]) -> dict[str, Any]:
    """Error rates, which count a rejected answer as any other, and what rejection does or would do."""
    if not trials:
        return {}
    said = {trial.recording.id: trial.recording.said.split() for trial in trials}
    metrics = error_metrics(name, score(said, {trial.recording.id: trial.result.text.split() for trial in trials}))
    if distances := [-trial.result.score for trial in trials if trial.right]:
        metrics[f"{name}_distance_95"] = float(np.quantile(distances, 0.95))
    if trials[0].result.accepted is not None:
        rejected = Counter(trial.right for trial in trials if not trial.result.accepted)
        metrics |= {f"{name}_right_rejected": rejected[True], f"{name}_wrong_rejected": rejected[False]}
    return metrics


def unknown_words(engine: TemplateEngine, test: list[TemplateTrial]) -> list[str]:
    known = set(engine.words)
    if not (unknown := [trial.recording.said for trial in test if trial.recording.said not in known]):
        return []
    return [
        f'{len(unknown)} of {len(test)} test recordings say what has no template, such as "{unknown[0]}", and count as '
        "errors. Templates match a whole recording: for connected words use `hmmtorch train`."
    ]
