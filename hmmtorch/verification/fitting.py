"""Training a verifier for a recogniser, from a corpus and any out-of-vocabulary sound."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import torch

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.trainers import TrainerOptions, make_trainer
from hmmtorch.verification.artificial_sounds import ARTIFICIAL_SOUNDS
from hmmtorch.verification.calibration import fit_confidence_model
from hmmtorch.verification.config import VerifierConfig
from hmmtorch.verification.criterion import Criterion
from hmmtorch.verification.engine import VerifiedEngine
from hmmtorch.verification.fine_tuning import fine_tune, unfrozen
from hmmtorch.verification.held_out import deal_folds, retrained
from hmmtorch.verification.training_words import TrainingWord, training_words
from hmmtorch.verification.trials import (
    IN_VOCABULARY,
    Outcomes,
    Trial,
    artificial_trials,
    hear,
    oov_trials,
    speech_trials,
)
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Span, SpanCutter

log = logging.getLogger(__name__)
# With fewer validation utterances than this, the cross-validated ones help to set the threshold.
LEAST_VALIDATION = 60
_LEAST_REAL_OOV = 50
_ARTIFICIAL_SHARE, _SHARE_BESIDE_REAL_OOV = 0.1, 0.025
_FITTED_FRAMES = 80_000


@dataclass(frozen=True)
class Trained:
    """`verifier` still has every source. `crossed` are its outcomes in cross-validation.

    `validation` are those that it was calibrated on: the validation speech, and the cross-validated other sound.
    """

    base: HmmEngine
    verifier: Verifier
    crossed: Outcomes
    validation: Outcomes
    frozen: list[str]
    crossed_errors: dict[str, int]

    def engine(self) -> VerifiedEngine:
        """The recogniser to keep, with only the sources that its judges read."""
        used = [name for judge in self.verifier.judges.values() for name in judge.sources]
        return VerifiedEngine(self.base, self.verifier.only(used))


def train_verifier(
    engine: HmmEngine,
    corpus: Corpus,
    oov: dict[str, list[Utterance]],
    config: VerifierConfig,
    plan: TrainingConfig | None = None,
    trainer_options: TrainerOptions | None = None,
) -> Trained:
    """`plan` is how the recogniser was trained on this corpus. Without it, the corpus is taken to be new to it."""
    if trainer_options is not None:
        engine.to(make_trainer(trainer_options).strategy.root_device)
    training = _Training(engine, corpus, config, plan if config.retrain else None, trainer_options or dict)
    trials, validation = training.trials(corpus, oov)
    folds = deal_folds(trials, config.folds, config.seed)
    training.cross_validate(trials, folds)
    base, verifier, outcomes = training.finish(trials, validation)

    crossed = training.crossed
    artificial = crossed.of_kind(*(sound.name for sound in ARTIFICIAL_SOUNDS))
    if int((~crossed.in_vocabulary & ~artificial).sum()) >= _LEAST_REAL_OOV:
        crossed = crossed.take(~artificial)
    too_few = int(outcomes.in_vocabulary.sum()) < LEAST_VALIDATION
    outcomes = Outcomes.joined([outcomes, crossed if too_few else crossed.take(~crossed.in_vocabulary)])
    general = [name for name, source in verifier.sources.items() if not source.needs_vocabulary]
    for name, sources in ("trained", list(verifier.sources)), ("general", general):
        verifier.judges[name] = fit_confidence_model(sources, crossed, outcomes, config.fusion, config.threshold)
    return Trained(base, verifier, crossed, outcomes, training.frozen, training.errors)


class _Training:
    crossed: Outcomes
    errors: dict[str, int]

    def __init__(
        self,
        engine: HmmEngine,
        corpus: Corpus,
        config: VerifierConfig,
        plan: TrainingConfig | None,
        options: TrainerOptions,
    ) -> None:
        self.engine, self.config, self.plan, self._corpus, self._options = engine, config, plan, corpus, options
        self.frozen = config.fine_tuning.frozen or []
        self._vocabulary = Lexicon({word: engine.lexicon[word] for word in SpanCutter(engine).entries.values()})
        self._settings = config.source_settings()
        self._words: list[list[TrainingWord]] = []
        # Faulty settings should show before any training.
        blank = self._blank()
        self._learns = any(source.learns for source in blank.sources.values())
        if config.fine_tuning.frozen is not None:
            unfrozen(engine.model, self.frozen)
        if all(source.needs_vocabulary for source in blank.sources.values()):
            self._settings["general_posterior"] = {"kind": "posterior"}
        if unknown := [word for word in config.keywords if self._vocabulary.find(word) is None]:
            raise InputError(f'keywords: "{unknown[0]}" is not a word of the recogniser\'s grammar. Leave it out.')

    def trials(self, corpus: Corpus, oov: dict[str, list[Utterance]]) -> tuple[list[Trial], list[Trial]]:
        """For training, and for validation."""
        train, validation = (self._speech(part) for part in (corpus.train, corpus.validation))
        speech = [trial for trial in train if trial.kind == IN_VOCABULARY]
        if len(speech) < 2 * self.config.folds:
            raise InputError(
                f"data={corpus.name}: {len(speech)} training recordings hold words of the recogniser's grammar, and "
                f"{2 * self.config.folds} are needed. Give the corpus that the model was trained on."
            )
        train += oov_trials(self.engine, oov)
        enough = len(train) - len(speech) >= _LEAST_REAL_OOV
        share = _SHARE_BESIDE_REAL_OOV if enough else max(_ARTIFICIAL_SHARE, 20 / len(speech))
        if not self._learns:
            self.frozen = ["all"]
        elif self.config.fine_tuning.frozen is None:
            # Training on words that are cut out would upset the balance of insertions and deletions.
            isolated = all(len(trial.example.utterance.words) == 1 for trial in speech)
            self.frozen = ["front_end"] if isolated and self.engine.model.adaptation is None else ["all"]
        return train + artificial_trials(self.engine, speech, share), validation

    def cross_validate(self, trials: list[Trial], folds: list[int]) -> None:
        blank, engines = self._blank(), []
        inside = [[own == fold for own in folds] for fold in range(self.config.folds)]
        heard: list[list[Span]] = [[] for _ in trials]
        for fold, held in enumerate(inside):
            log.info(f"Fold {fold + 1}: recognising speech that the recogniser has not heard.")
            engines.append(self._without([trial for trial, own in zip(trials, held, strict=True) if not own]))
            spans = hear(
                engines[-1], blank, list(compress(trials, held)), blank.nbest if "all" in self.frozen else 1, whole=True
            )
            for row, own in zip(compress(range(len(trials)), held), spans, strict=True):
                heard[row] = own
        augment = self.config.augment if self._learns else AugmentConfig()
        self._words = training_words(self.engine, trials, heard, augment)

        parts = []
        for fold, (engine, held) in enumerate(zip(engines, inside, strict=True)):
            log.info(f"Fold {fold + 1}: training the sources of evidence.")
            tuned, verifier = self._teach(engine, [not own for own in held], fold + 1)
            known = list(compress(heard, held)) if "all" in self.frozen else None
            parts.append(Outcomes.of(tuned, verifier, list(compress(trials, held)), known))
        self.crossed = Outcomes.joined(parts)
        before = _errors(trials, [tuple(span.claim for span in spans) for spans in heard])
        after = _errors(self.crossed.trials, self.crossed.hypotheses)
        self.errors = {"before_fine_tuning": before, "after": after}
        if self.config.fine_tuning.frozen is None and after > before:
            log.info(f"Fine-tuning took held-out errors from {before} to {after}, so the recogniser stays frozen.")
            self.frozen = ["all"]

    def finish(self, trials: list[Trial], validation: list[Trial]) -> tuple[HmmEngine, Verifier, Outcomes]:
        """The final recogniser and sources, and their outcomes on validation speech that neither was trained on."""
        log.info("Training the final sources of evidence.")
        was_heard = bool(validation and self.engine.training.get("refit"))
        start = self._without(trials) if was_heard else self.engine
        tuned, verifier = self._teach(start, [True] * len(trials), 0)
        log.info("Calibrating on the validation speech.")
        outcomes = Outcomes.of(tuned, verifier, validation)
        if start is not self.engine:
            if "all" in self.frozen:
                return self.engine, verifier, outcomes
            self._words += training_words(
                self.engine, validation, hear(start, verifier, validation, whole=True), self.config.augment
            )
            tuned, verifier = self._teach(self.engine, [True] * len(self._words), 0)
        return tuned, verifier, outcomes

    def _speech(self, utterances: Sequence[Utterance]) -> list[Trial]:
        trials = speech_trials(self.engine, utterances)
        hours = sum(trial.example.frames for trial in trials) * self.engine.model.front_end.frame_shift / 3600
        return trials[:: max(math.ceil(hours / self.config.max_hours), 1)]

    def _without(self, kept: list[Trial]) -> HmmEngine:
        return (
            self.engine if self.plan is None else retrained(self.engine, self.plan, self._corpus, kept, self._options)
        )

    def _blank(self, seed: int = 0) -> Verifier:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return Verifier(self.engine, self._vocabulary, self._settings, self.config.keywords)

    def _teach(self, engine: HmmEngine, wanted: list[bool], number: int) -> tuple[HmmEngine, Verifier]:
        """Train fresh sources of evidence on the `wanted` trials. Returns the fine-tuned recogniser with them."""
        config, seed = self.config, self.config.seed * 128 + number
        words = [word for own in compress(self._words, wanted) for word in own]
        verifier = self._blank(seed)
        spans = [word.span for word in words]
        right = [span for span in spans if span.truth == verifier.scope.words.numbers[span.claim]]
        if not right:
            raise InputError(
                "The recogniser got no held-out word right, so a verifier has nothing to learn from. "
                "Give more recordings of each word, or set retrain=false if it was trained on another corpus."
            )
        sample = [right[0], *spans[:: 1 + sum(len(span.features) for span in spans) // _FITTED_FRAMES]]
        batches = [words for _, words in verifier.batches(engine.model, sample)]
        with torch.no_grad():
            for source in verifier.sources.values():
                source.fit(batches)
        del batches
        # Every fold sees each of its words as often as the final run does.
        steps = math.ceil(config.fine_tuning.steps * len(words) / sum(map(len, self._words)))
        tuning = replace(config.fine_tuning, frozen=self.frozen, steps=steps)
        criterion = Criterion(tuning.criterion, *(config.threshold.costs or ()))
        model = fine_tune(engine.model, verifier, words, tuning, criterion, seed, self._options)
        return engine if "all" in self.frozen else replace(engine, model=model), verifier


def _errors(trials: Sequence[Trial], hypotheses: Sequence[tuple[str, ...]]) -> int:
    return sum(t.kind == IN_VOCABULARY and t.reference != words for t, words in zip(trials, hypotheses, strict=True))
