"""Scoring a trained verifier, each of its sources and each kind of fusion. Rates are in percent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from hmmtorch.metrics.intervals import wilson_interval
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.verification import measures
from hmmtorch.verification.calibration import calibrated_model, fit_confidence_model, threshold_for
from hmmtorch.verification.confidence_model import ConfidenceModel
from hmmtorch.verification.config import FusionConfig, VerifierConfig
from hmmtorch.verification.fitting import Trained
from hmmtorch.verification.fusion import FUSIONS
from hmmtorch.verification.trials import IN_VOCABULARY, Outcomes, Trial, oov_trials

FUSED = "verifier"
MERIT_RANGE = 0.1
_FEWEST_SPEAKERS = 8
# A kind of sound this many times longer than the speech is also scored cut short.
_LONGER = 1.5


class Scored(NamedTuple):
    """One way to judge some `outcomes`: its scores for utterances (U,) and words (W,), and its decisions (U,)."""

    outcomes: Outcomes
    utterances: np.ndarray
    words: np.ndarray
    accepted: np.ndarray

    @classmethod
    def by_model(cls, model: ConfidenceModel, outcomes: Outcomes) -> "Scored":
        words, utterances, accepted = (part.detach().cpu().numpy() for part in model(outcomes.evidence))
        return cls(outcomes, utterances, words, accepted)

    @classmethod
    def by_source(cls, name: str, outcomes: Outcomes, validation: Outcomes, rejection_rate: float) -> "Scored":
        threshold = threshold_for(validation.evidence.alone(name)[validation.in_vocabulary], rejection_rate)
        scores, words = outcomes.evidence.alone(name), outcomes.evidence.values[name][:, 0].nan_to_num(-math.inf)
        return cls(outcomes, scores.numpy(), words.numpy(), (scores > threshold).numpy())

    @property
    def right(self) -> np.ndarray:
        return self.outcomes.right.numpy()

    @property
    def confidences(self) -> np.ndarray:
        return _probabilities(self.utterances)

    @property
    def kinds(self) -> np.ndarray:
        return np.array([trial.kind for trial in self.outcomes.trials])

    @property
    def curve(self) -> measures.Curve:
        return measures.error_curve(self.utterances, self.right)

    def oov_rejected(self) -> dict[str, dict[str, Any]]:
        kinds = self.kinds
        return {kind: rate(~self.accepted[kinds == kind]) for kind in sorted({*kinds.tolist()} - {IN_VOCABULARY})}

    def summary(self) -> dict[str, Any]:
        """The equal error rate sets right against wrong and out-of-vocabulary utterances."""
        inside, groups = self.kinds == IN_VOCABULARY, _groups(self.outcomes.trials)
        interval = measures.bootstrap_interval(measures.equal_error_rate, self.utterances, self.right, groups)
        words = measures.error_curve(*self.spoken_words()[:2])
        return {
            "eer": 100 * measures.equal_error_rate(self.curve),
            "eer_interval": [100 * bound for bound in interval],
            "in_vocabulary_rejected": rate(~self.accepted[inside])["percent"],
            "errors_among_accepted": rate(~self.right[inside & self.accepted])["percent"],
            "oov_rejected": {kind: own["percent"] for kind, own in self.oov_rejected().items()},
            "word_eer": 100 * measures.equal_error_rate(words),
            "word_roc_area": measures.roc_area(words),
        }

    def spoken_words(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The words heard in in-vocabulary speech: their scores, whether each is right, and their groups."""
        owners = self.outcomes.evidence.owners.numpy()
        inside = (self.kinds == IN_VOCABULARY)[owners]
        return (
            self.words[inside],
            self.outcomes.right_words.numpy()[inside],
            _groups(self.outcomes.trials)[owners][inside],
        )

    def by_speaker(self) -> dict[str, dict[str, float]]:
        speakers = np.array([trial.example.utterance.speaker for trial in self.outcomes.trials])
        inside, right = self.kinds == IN_VOCABULARY, self.right
        members = {name: inside & (speakers == name) for name in sorted({*speakers[inside].tolist()})}
        return {
            name: {
                "utterances": int(own.sum()),
                "errors": rate(~right[own])["percent"],
                "rejected": rate(~self.accepted[own])["percent"],
            }
            for name, own in members.items()
        }


@dataclass
class _Variant:
    """A fusion of some `sources`, and its `model` once that is fitted."""

    sources: list[str]
    fusion: FusionConfig
    model: ConfidenceModel | None = None


@dataclass(frozen=True)
class Evaluation:
    """A verifier on some `trials`, beside the recogniser that it was given, `start`.

    Without trials the validation set is scored, each of its `folds` under a calibration on the others. A fusion that
    was fitted to the validation set is fitted again to those others.
    """

    trained: Trained
    start: HmmEngine
    config: VerifierConfig
    trials: Sequence[Trial] = ()

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes.joined([scored for _, scored in self._parts])

    @cached_property
    def scored(self) -> dict[str, Scored]:
        """The verifier, its variants, and every source alone. A variant's fusion is fitted anew, and not fine-tuned."""
        fusion, threshold, verifier = self.config.fusion, self.config.threshold, self.trained.verifier
        chosen = verifier.confidence["trained"].sources

        def by_variant(variant: _Variant, held_out: Outcomes, outcomes: Outcomes) -> Scored:
            model = variant.model
            if self.trained.fitted is self.trained.validation and not self.trials:
                model = fit_confidence_model(variant.sources, held_out, variant.fusion)
            elif model is None:
                model = variant.model = fit_confidence_model(variant.sources, self.trained.fitted, variant.fusion)
            return Scored.by_model(calibrated_model(model, held_out, fusion.oov_share, threshold), outcomes)

        def by_source(name: str, held_out: Outcomes, outcomes: Outcomes) -> Scored:
            return Scored.by_source(name, outcomes, held_out, threshold.rejection_rate)

        def joined(way: Callable[..., Scored], what: Any) -> Scored:
            _, *columns = zip(*(way(what, *part) for part in self._parts), strict=True)
            return Scored(self.outcomes, *map(np.concatenate, columns))

        every, general = replace(fusion, greedy=False), verifier.confidence["general"]
        variants = {FUSED: _Variant(list(verifier.sources), fusion, verifier.confidence["trained"])}
        variants |= {f"fused by {kind}": _Variant(chosen, replace(every, kind=kind)) for kind in FUSIONS}
        if timeless := [name for name in chosen if not verifier.sources[name].uses_durations]:
            variants["without durations"] = _Variant(timeless, every)
        for name in chosen if len(chosen) > 1 else ():
            variants[f"without {name}"] = _Variant([other for other in chosen if other != name], every)
        variants["for new words"] = _Variant(general.sources, every, general)
        scored = {name: joined(by_variant, variant) for name, variant in variants.items()}
        return scored | {name: joined(by_source, name) for name in verifier.sources}

    @cached_property
    def _parts(self) -> list[tuple[Outcomes, Outcomes]]:
        """Pairs of outcomes: those to calibrate on, and those to score."""
        validation = self.trained.validation
        if self.trials:
            return [(validation, Outcomes.of(self.trained.verifier, self.trials))]
        folds = validation.folds(self.config.folds)
        return [(validation.take(folds != fold), validation.take(folds == fold)) for fold in folds.unique()]

    @cached_property
    def at_start(self) -> Outcomes:
        """The likelihood ratios of the recogniser as it was before any fine-tuning."""
        if self.trained.base is self.start or not self.trials:
            return self.outcomes
        return Outcomes.of(self.trained.verifier.replaced(self.start, self._ratios), self.trials)

    def metrics(self) -> dict[str, Any]:
        fused = self.scored[FUSED]
        inside, right, accepted = fused.kinds == IN_VOCABULARY, fused.right, fused.accepted
        summaries = {name: scored.summary() for name, scored in self.scored.items()}
        words, right_words, groups = fused.spoken_words()
        ratios = {
            f"{name}{label}": _equal_error_rate(outcomes.evidence.alone(name), outcomes)
            for label, outcomes in (("", self.outcomes), (" before fine-tuning", self.at_start))
            for name in self._ratios
        }
        best = min(ratios, key=ratios.__getitem__, default=None)
        timeless = self.scored.get("without durations")
        return {
            "scored_on": "test" if self.trials else "validation",
            "eer": summaries[FUSED]["eer"],
            "eer_interval": summaries[FUSED]["eer_interval"],
            "best_ratio": best,
            "best_ratio_eer": best and ratios[best],
            "ratio_eers": ratios,
            "in_vocabulary_rejected": rate(~accepted[inside]),
            "errors_before_fine_tuning": rate(~self.at_start.right.numpy()[inside]) if self.trials else None,
            "errors": rate(~right[inside]),
            "errors_among_accepted": rate(~right[inside & accepted]),
            "oov_rejected": fused.oov_rejected(),
            "oov_rejected_without_durations": timeless and timeless.oov_rejected(),
            "oov_rejected_when_cut_short": self._cut_short(),
            "false_rejection": rate(~accepted[right]),
            "false_acceptance": rate(accepted[~right]),
            "roc_area": measures.roc_area(fused.curve),
            "figure_of_merit": measures.roc_area(fused.curve, MERIT_RANGE),
            "efficiency": measures.efficiency(accepted, right),
            "ece": measures.calibration_error(fused.confidences, right),
            "ece_in_vocabulary": measures.calibration_error(fused.confidences[inside], right[inside]),
            "word_roc_area": summaries[FUSED]["word_roc_area"],
            "word_roc_area_interval": list(measures.bootstrap_interval(measures.roc_area, words, right_words, groups)),
            "word_ece": measures.calibration_error(_probabilities(words), right_words),
            "words": {"heard": len(words), "wrong": int((~right_words).sum())},
            "search_posterior": self._against_search_posterior(),
            "decides": self.trained.verifier.decides,
            "threshold": float(self.trained.verifier.confidence["trained"].threshold.sigmoid()),
            "chosen_sources": self.trained.verifier.confidence["trained"].sources,
            "chosen_for_new_words": self.trained.verifier.confidence["general"].sources,
            "frozen": self.trained.frozen,
            "cross_validated_errors": self.trained.held_out_errors,
            "sources": summaries,
            "speakers": fused.by_speaker(),
        }

    def _against_search_posterior(self) -> dict[str, Any] | None:
        """Its figures on words, if it is a source, and the verifier's gain on its area, with a paired interval."""
        names = [name for name, settings in self.trained.verifier.settings.items() if settings["kind"] == "posterior"]
        if not names:
            return None
        own, fused = (self.scored[name].spoken_words() for name in (names[0], FUSED))
        area, fused_area = (measures.roc_area(measures.error_curve(*each[:2])) for each in (own, fused))
        gains = measures.resampled(measures.roc_area, *fused) - measures.resampled(measures.roc_area, *own)
        return {
            "word_roc_area": area,
            "word_ece": measures.calibration_error(_probabilities(own[0]), own[1]),
            "gain": fused_area - area,
            "gain_interval": list(measures.central_interval(gains)),
        }

    @property
    def _ratios(self) -> list[str]:
        return [name for name, settings in self.trained.verifier.settings.items() if settings["kind"] == "ratio"]

    def _cut_short(self) -> dict[str, dict[str, Any]]:
        """Long sounds cut to the usual length of the speech, where no source at all can go by their duration."""
        kinds = {trial.kind for trial in self.trials}
        if IN_VOCABULARY not in kinds:
            return {}
        frames = {kind: median(t.example.frames for t in self.trials if t.kind == kind) for kind in kinds}
        model = self.start.model
        seconds = frames[IN_VOCABULARY] * model.frame_shift + model.frame_length
        sounds = {
            kind: [
                replace(u, audio=replace(u.audio, end=(u.audio.start or 0) + seconds))
                for u in (t.example.utterance for t in self.trials if t.kind == kind)
            ]
            for kind in kinds
            if frames[kind] > _LONGER * frames[IN_VOCABULARY]
        }
        verifier = self.trained.engine().verifier
        outcomes = Outcomes.of(verifier, oov_trials(self.start, sounds))
        return Scored.by_model(verifier.confidence["trained"], outcomes).oov_rejected()


def rate(events: np.ndarray) -> dict[str, Any]:
    """How often something happened, with a 95% Wilson interval."""
    count, total = int(events.sum()), len(events)
    percent = 100 * count / total if total else math.nan
    return {"percent": percent, "count": count, "of": total, "interval": list(wilson_interval(count, total))}


def _probabilities(log_odds: np.ndarray) -> np.ndarray:
    return (1 + np.tanh(log_odds / 2)) / 2


def _equal_error_rate(scores: Tensor, outcomes: Outcomes) -> float:
    return 100 * measures.equal_error_rate(measures.error_curve(scores.numpy(), outcomes.right.numpy()))


def _groups(trials: Sequence[Trial]) -> np.ndarray:
    """What a bootstrap resamples: speakers, or utterances where speakers are few."""
    speakers = {trial.example.utterance.speaker for trial in trials if trial.kind == IN_VOCABULARY}
    if len(speakers) < _FEWEST_SPEAKERS:
        return np.arange(len(trials))
    return np.array([trial.example.utterance.speaker for trial in trials])
