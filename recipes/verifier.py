"""Teach a recogniser to reject what it is unsure of, and score that on the test set."""

import json
import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.metrics.scoring import score
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognizer import Recognizer
from hmmtorch.report.verification import headline_rows, verification_report, word_lines
from hmmtorch.settings import setting
from hmmtorch.training.config import TrainingConfig
from hmmtorch.verification.config import VerifierConfig
from hmmtorch.verification.evaluation import Evaluation
from hmmtorch.verification.fitting import train_verifier
from hmmtorch.verification.sounds import find_oov
from hmmtorch.verification.trials import IN_VOCABULARY, Outcomes, oov_trials, speech_trials
from hmmtorch.verification.verifier import is_dictation

from .console import printed_warnings
from .run_folder import RunFolder, error_metrics, open_run, prepare
from .settings import RecipeConfig, recipe_run
from .unused_settings import Given, Rule


class VerifierRecipe(RecipeConfig, VerifierConfig, source=["verifier"]):
    """conf/verifier.yaml explains each key."""

    model_dir: str | None = setting()
    allow_import: list[str] = setting()
    oov_root: str | None = setting()

    def objectives(self) -> list[str]:
        return ["eer", "roc_area", "word_roc_area", "figure_of_merit", "ece", "word_ece", "test_wer", "seconds"]

    def rules(self, corpus: Corpus) -> Iterator[Rule]:
        yield from super().rules(corpus)
        yield Rule("fusion.hidden", self.fusion.kind == "mlp", "with fusion.kind=mlp", True)
        yield Rule("threshold.rejection_rate", not self.threshold.costs, "without the two costs", True)
        frozen = set(self.fine_tuning.frozen_parts)
        learns = not frozen & {"all", "front_end"}
        yield Rule("fine_tuning.front_end_learning_rate", learns, "where fine_tuning.frozen leaves the front-end", True)
        of_recognizer = "fine_tuning.recognizer_learning_rate fine_tuning.mmi_weight"
        yield Rule(of_recognizer, "all" not in frozen, "where fine_tuning.frozen leaves some of the recogniser", True)
        yield Rule("folds", not (self.test and corpus.test), "where the validation set is scored: test=false", True)
        heard = corpus.validation_from_train or not corpus.validation
        yield Rule("retrain", heard, "where the recogniser was trained on the validation set too", True)
        for name in self.evidence:
            yield Rule(f"evidence.{name}", not self.sources or name in self.sources, f"if sources lists {name}")


@recipe_run(VerifierRecipe)
def run(config: DictConfig, recipe: VerifierRecipe, given: Given) -> dict[str, Any]:
    began = time.monotonic()
    if not recipe.model_dir:
        raise InputError("model_dir is missing. Add model_dir=RUN/model, from `hmmtorch train`.")
    engine = Recognizer.load(recipe.model_dir).hmm_engine("take a verifier")
    trainers, corpus = prepare(config, recipe, given, dictation_rules(recipe, engine))
    oov = find_oov(corpus.oov_root if recipe.oov_root is None else recipe.oov_root)
    kinds = [*oov.train.values(), *oov.validation.values(), *oov.test.values()]
    sounds = [str(sound.audio.path) for recordings in kinds for sound in recordings]
    with open_run(config, corpus, [recipe.model_dir, *sounds], trainers.trainer.is_global_zero) as folder:
        if earlier := folder.earlier_metrics():
            return earlier
        folder.list_problems(problems := corpus.problems + oov.problems)
        with printed_warnings() as doubts:
            plan = TrainingConfig.from_dict(engine.training_config) if "schedule" in engine.training_config else None
            trained = train_verifier(engine, corpus, oov, recipe, plan, trainers, folder.checkpoints)
        if not folder.writes:
            return {}
        trained.engine().save(folder.model)

        logging.getLogger(__name__).info("Scoring.")
        tested = corpus.test and recipe.test
        trials = speech_trials(engine, corpus.test) + oov_trials(engine, oov.test) if tested else []
        evaluation = Evaluation(trained, engine, recipe, trials)
        references, hypotheses = transcripts(evaluation.outcomes, corpus) if tested else ({}, {})
        metrics = error_metrics("test", score(references, hypotheses)) if references else {"test_wer": None}
        metrics |= evaluation.metrics() | {"problems": len(problems), "seconds": round(time.monotonic() - began, 1)}
        title = corpus.titled(f"Verifier: {corpus.name}")
        notes = [note for note in (corpus.credit, *doubts, *problems[:50]) if note]
        verification_report(folder.report, title, metrics, evaluation.scored, notes)
        print(summary(folder, corpus, metrics))
        # JSON has no NaN, which a measure is where there is nothing to measure.
        metrics = json.loads(json.dumps(metrics), parse_constant=lambda _: None)
        folder.finish(metrics, hypotheses, problems)
        return metrics


def dictation_rules(recipe: VerifierRecipe, engine: HmmEngine) -> Iterator[Rule]:
    dictation, small = is_dictation(engine), "for a vocabulary of up to 1,000 words"
    yield Rule("augment", not dictation, small, True)
    yield Rule("threshold", not dictation or recipe.keywords, f"{small}, or with keywords", True)
    yield Rule("fine_tuning.mmi_weight", not dictation or engine.model.is_end_to_end, f"{small}, or a network", True)
    verdict = (
        "verdict_share verdict_learning_rate recognizer_learning_rate front_end_learning_rate source_weight mmi_weight"
    )
    keys, is_tuned = " ".join(f"fine_tuning.{key}" for key in verdict.split()), recipe.fine_tuning.frozen is not None
    yield Rule(keys, is_tuned or not dictation, "with fine_tuning.frozen=[...], for a vocabulary this large", True)


def transcripts(outcomes: Outcomes, corpus: Corpus) -> tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, ...]]]:
    """The references and the hypotheses of the test set, whether accepted or not."""
    references, hypotheses = {}, {}
    for (example, kind, reference), words in zip(outcomes.trials, outcomes.hypotheses, strict=True):
        if kind == IN_VOCABULARY or example.utterance.words:
            references[example.utterance.id], hypotheses[example.utterance.id] = reference, words
    for utterance in corpus.unreadable_test:
        references[utterance.id], hypotheses[utterance.id] = utterance.words, ()
    return references, hypotheses


def summary(folder: RunFolder, corpus: Corpus, metrics: dict[str, Any]) -> str:
    lines = [f"On the {metrics['scored_on']} set{' (synthetic speech)' if corpus.synthetic else ''}:"]
    lines += [f"  {name:<42}{percent:>6}%  ({count}; {span})" for name, percent, count, span in headline_rows(metrics)]
    if not math.isnan(metrics["eer"]):
        ratio = f"; the best likelihood ratio's is {metrics['best_ratio_eer']:.1f}%" if metrics["best_ratio"] else ""
        lines.append(f"Equal error rate {metrics['eer']:.1f}%{ratio}. Calibration error {metrics['ece']:.3f}.")
    lines += word_lines(metrics)
    lines.append(f"Sources: {', '.join(metrics['chosen_sources'])}.")
    return "\n".join([*lines, *folder.next_steps(corpus)])
