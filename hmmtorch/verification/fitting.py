"""Making a verifier for a recogniser: train its sources, fuse them, fine-tune the whole, and calibrate it."""

import logging
import math
from copy import deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.splits import hold_out
from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.ops.padding import padded
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognizer import Recognizer
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.data import warn
from hmmtorch.training.pipeline import train_model
from hmmtorch.training.seeding import seeded
from hmmtorch.training.trainers import TrainerOptions, fit_stage, make_trainer
from hmmtorch.verification.calibration import calibrated, fit_confidence_model
from hmmtorch.verification.config import VerifierConfig
from hmmtorch.verification.data import VerifierDataModule
from hmmtorch.verification.engine import VerifiedEngine
from hmmtorch.verification.evidence import DEFAULT_SOURCES, DICTATION_SOURCES, WORD_SOURCES, Evidence
from hmmtorch.verification.fine_tuning import VerifierTraining, trainable
from hmmtorch.verification.hearing import ClipCutter
from hmmtorch.verification.perturbation import Perturbation
from hmmtorch.verification.sounds import ARTIFICIAL_SOUNDS, OovSounds, Sounds
from hmmtorch.verification.source_training import SourceTraining, fit_sources, training_words, transcribed_words
from hmmtorch.verification.trials import Outcomes, digests, trial_observations
from hmmtorch.verification.verifier import Verifier, is_dictation

log = logging.getLogger(__name__)
_HELD_OUT_SHARE = 0.2
# For new words, where every source that was asked for needs the vocabulary.
_SPARE_SOURCE = "general_posterior"
# The fusion is first fitted to an even sample of about this many frames.
_FUSED_FRAMES = 300_000


@dataclass(frozen=True)
class FittedVerifier:
    """What `train_verifier` gives.

    Attributes:
        verifier: it still has every source that was trained, fused or not.
        fitted: the outcomes that its fusion was fitted to: on perturbed training speech and sounds, or in dictation
            the `validation` itself.
        validation: those on the held-out speech and sounds, on which it was calibrated.
        held_out_errors: the utterances wrong among those, before and after fine-tuning.
    """

    verifier: Verifier
    fitted: Outcomes
    validation: Outcomes
    held_out_errors: dict[str, int]

    def engine(self) -> VerifiedEngine:
        """The recogniser to keep, with only the sources that are fused."""
        fused = [name for model in self.verifier.confidence.values() for name in model.sources]
        return VerifiedEngine(self.verifier.replaced(sources=fused))


def train_verifier(
    engine: HmmEngine,
    corpus: Corpus,
    oov: OovSounds | Sounds,
    config: VerifierConfig,
    plan: TrainingConfig | None = None,
    trainer_options: TrainerOptions | None = None,
    checkpoints: Path | None = None,
) -> FittedVerifier:
    """A new verifier for `engine`, which is left as it is. Only `fine_tuning.frozen` can let a copy of it learn.

    Args:
        engine: the recogniser, as `Recognizer.hmm_engine` gives it.
        corpus: the speech to fit on, and in its validation set to calibrate on.
        oov: the other sounds, from `find_oov` or as lists of utterances by kind.
        config: the settings of conf/verifier.yaml.
        plan: how the recogniser was trained on this corpus. With it, one that has heard the validation set is trained
            again without that.
        trainer_options: gives the arguments of each Lightning `Trainer`.
        checkpoints: a folder from which a run that was stopped goes on.
    """
    options = trainer_options or dict
    if trainer_options is not None:
        engine.to(make_trainer(options).strategy.root_device)
    verifier, frozen = _untrained(engine, config), config.fine_tuning.frozen_parts
    trainable(verifier, frozen, "fine_tuning.frozen")
    corpus, start = _with_unheard_validation(engine, corpus, plan if config.retrain else None, options)
    verifier = verifier.replaced(start)
    sounds = oov if isinstance(oov, OovSounds) else OovSounds(oov, {}, {}, [])
    workers, augment = options().get("num_workers", 0), AugmentConfig() if is_dictation(engine) else config.augment
    data = VerifierDataModule(
        corpus, sounds, config.fine_tuning.batch_words, workers, augment, config.seed, config.max_hours
    )
    data.attach(Recognizer(start))
    verifier.fitted_on = digests(data.trials())

    stages = _Stages(config, data, options, checkpoints)
    steps = stages.train_sources(verifier)
    fitted = stages.outcomes_to_fuse(verifier)
    tuned = stages.fused(verifier, fitted)
    before = None if "all" in frozen else Outcomes.of(verifier.replaced(sources=[]), data.trials("validation")).errors
    if not is_dictation(engine) or config.fine_tuning.frozen is not None:
        tuned = stages.fine_tune(tuned, steps)
        data.attach(Recognizer(tuned.engine))
        fitted = stages.outcomes_to_fuse(tuned)
        tuned = stages.fused(tuned, fitted) if is_dictation(engine) else tuned

    log.info("Calibrating on the held-out speech and sounds.")
    validation = fitted if is_dictation(engine) else Outcomes.of(tuned, data.trials("validation"))
    before, after = validation.errors if before is None else before, validation.errors
    if after > before:
        warn(
            f"Fine-tuning took the recogniser's held-out errors from {before} to {after}. Without "
            "fine_tuning.frozen, it stays as it was."
        )
    general = [name for name, source in tuned.sources.items() if not source.needs_vocabulary]
    models = {**tuned.confidence, "general": fit_confidence_model(general, fitted, config.fusion).requires_grad_(False)}
    tuned = calibrated(tuned.replaced(confidence=models), validation, config.fusion.oov_share, config.threshold)
    if start is not engine and "all" in frozen:
        warn(
            "The recogniser was trained on the validation set too, so a copy that was not has stood in for it in "
            "calibration. To calibrate the recogniser itself, train it with refit=false."
        )
        tuned = tuned.replaced(engine)
    return FittedVerifier(tuned, fitted, validation, {"before_fine_tuning": before, "after": after})


@dataclass(frozen=True)
class _Stages:
    """The steps of `train_verifier`."""

    config: VerifierConfig
    data: VerifierDataModule
    options: TrainerOptions
    checkpoints: Path | None

    def train_sources(self, verifier: Verifier) -> int:
        """Fit and train each source by itself. Returns the number of steps that the corpus has room for."""
        log.info("Training the sources of evidence.")
        tuning, data = self.config.fine_tuning, self.data
        sources, trials = list(verifier.sources.values()), data.trials()
        taught = [source for source in sources if source.learns or type(source).fit is not Evidence.fit]
        if not is_dictation(verifier.engine) or any(source.needs_wrong_words for source in taught):
            fit_sources(verifier, sources, data)
            aligning = [name for name, source in verifier.sources.items() if source.reads_alignment]
            words = training_words(verifier.replaced(sources=aligning), trials)
        else:
            words = transcribed_words(verifier, data.corpus, trials) if taught else []
            fit_sources(verifier, sources, data, [word.clip for word in words])
        count = len(words) or sum(len(trial.reference) for trial in trials)
        steps = min(tuning.steps, math.ceil(tuning.max_epochs * count / tuning.batch_words))
        if any(source.learns for source in sources):
            task = SourceTraining(verifier, words, trials, self.config, steps)
            with seeded(self.config.seed):
                self._fit("sources", task, None, max_epochs=1, use_distributed_sampler=False)
        return steps

    def fused(self, verifier: Verifier, outcomes: Outcomes) -> Verifier:
        asked = [name for name in verifier.sources if name != _SPARE_SOURCE]
        return verifier.replaced(confidence={"trained": fit_confidence_model(asked, outcomes, self.config.fusion)})

    def fine_tune(self, verifier: Verifier, steps: int) -> Verifier:
        """The verifier, trained on its own verdict. A recogniser that learns is copied first."""
        tuning, fused = self.config.fine_tuning, verifier.confidence["trained"].sources
        frozen = tuning.frozen_parts
        if "all" not in frozen:
            verifier = verifier.replaced(replace(verifier.engine, model=deepcopy(verifier.model)))
        steps = math.ceil(tuning.verdict_share * steps)
        if not steps or not trainable(verifier, frozen, "fine_tuning.frozen")[1]:
            return verifier
        log.info(f"Fine-tuning on the verdict, which fuses {', '.join(fused)}.")
        recognizer = Recognizer(VerifiedEngine(verifier.replaced(sources=fused)))
        frozen_parts = [name for name in frozen if name in fused or name not in verifier.sources]
        costs = self.config.threshold.costs or (1.0, 1.0)
        task = VerifierTraining(recognizer, frozen_parts, costs=costs, seed=self.config.seed, config=tuning)
        self._fit("verdict_frozen" if "all" in frozen else "verdict", task, self.data, max_steps=steps, max_epochs=-1)
        return verifier.replaced(task.verifier.engine)

    def outcomes_to_fuse(self, verifier: Verifier) -> Outcomes:
        """Those on perturbed training speech. In dictation that misleads, and held-out speech has errors enough."""
        if not is_dictation(verifier.engine):
            return self._perturbed_outcomes(verifier)
        log.info("Fusing the evidence on the held-out speech and sounds.")
        outcomes = Outcomes.of(verifier, self.data.trials("validation"))
        if not outcomes.in_vocabulary[outcomes.evidence.owners].any():
            raise InputError(
                "No word was heard in the validation set, so there is nothing to fit a verifier to. Give the "
                "corpus that the model was trained on, with a validation_share above 0."
            )
        return outcomes

    def _perturbed_outcomes(self, verifier: Verifier) -> Outcomes:
        """Perturbed, the training speech has errors for the fusion to learn from, though every part has seen it."""
        trials, artificial = self.data.trials(), {sound.name for sound in ARTIFICIAL_SOUNDS}
        perturbation = Perturbation.of(verifier, trials, self.config.fine_tuning.perturbation)
        if self.data.has_enough_sounds:
            trials = [trial for trial in trials if trial.kind not in artificial]
        share = _FUSED_FRAMES / sum(trial.example.frames for trial in trials)
        draws = torch.rand(len(trials), generator=torch.Generator().manual_seed(self.config.seed)).tolist()
        trials = [trial for trial, draw in zip(trials, draws, strict=True) if draw < share]
        observations = trial_observations(verifier.engine, trials)
        changed = [perturbation(*padded([rows]), [(self.config.seed, n)])[0] for n, rows in enumerate(observations)]
        return Outcomes.of(verifier, trials, changed)

    def _fit(self, stage: str, task: LightningModule, data: VerifierDataModule | None, **limits: Any) -> None:
        folder = self.checkpoints and self.checkpoints / stage
        fit_stage(task, data, self.options, (), folder, resume=True, limit_val_batches=0, **limits)


def _untrained(engine: HmmEngine, config: VerifierConfig) -> Verifier:
    vocabulary = Lexicon({word: engine.lexicon[word] for word in ClipCutter(engine).entries.values()})
    if not vocabulary:
        raise InputError("The recogniser has no grammar, so a verifier has no words to learn. Save with_grammar(...).")
    if unknown := [word for word in config.keywords if vocabulary.find(word) is None]:
        raise InputError(f'keywords: "{unknown[0]}" is not a word of the recogniser\'s grammar. Leave it out.')
    if is_dictation(engine):
        # A network's observations are its own scores, from which `unit_network` would give no second opinion.
        usual = [name for name in DICTATION_SOURCES if name != "unit_network" or not engine.model.is_end_to_end]
        settings = config.source_settings(usual, usual)
    else:
        settings = config.source_settings(DEFAULT_SOURCES, WORD_SOURCES)
    with seeded(config.seed):
        verifier = Verifier(engine, vocabulary, settings, config.keywords)
        if all(source.needs_vocabulary for source in verifier.sources.values()):
            settings[_SPARE_SOURCE] = WORD_SOURCES["posterior"]
            verifier = Verifier(engine, vocabulary, settings, config.keywords)
    return verifier


def _with_unheard_validation(
    engine: HmmEngine, corpus: Corpus, plan: TrainingConfig | None, options: TrainerOptions
) -> tuple[Corpus, HmmEngine]:
    """The corpus with a validation set, and a recogniser that has not heard that, if `plan` says how to train one.

    Its emissions start from the old model's alignment, so every state keeps its meaning and one verifier suits both.
    """
    was_heard = engine.refit or not corpus.validation
    if not corpus.validation:
        train, validation = hold_out(corpus.train, _HELD_OUT_SHARE, seed=0)
        corpus = replace(corpus, train=train, validation=validation)
    if not was_heard or plan is None or engine.model.is_end_to_end:
        return corpus, engine
    log.info("Training the recogniser again, without the validation set.")
    trained = train_model(plan, engine.model, engine.lexicon, corpus, options, restart=True)
    return corpus, replace(engine, model=trained.model, refit=False)
