"""Scoring a trained verifier, each of its sources and each kind of fusion. Rates are in percent."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from hmmtorch.metrics.intervals import central_interval, wilson_interval
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.verification import measures
from hmmtorch.verification.calibration import calibrated_model, fit_confidence_model, threshold_for
from hmmtorch.verification.config import FusionConfig, VerifierConfig
from hmmtorch.verification.fitting import FittedVerifier
from hmmtorch.verification.fusion import FUSIONS, ConfidenceModel, LogOdds
from hmmtorch.verification.trials import IN_VOCABULARY, Outcomes, Trial, oov_trials

FUSED = "verifier"
MERIT_RANGE = 0.1
_FEWEST_SPEAKERS = 8
# A kind of sound this many times longer than the speech is also scored cut short.
_LONGER = 1.5


class Scored(NamedTuple):
    """One way to judge some `outcomes`: its scores for words (W,) and utterances (U,), and its decisions (U,)."""

    outcomes: Outcomes
    words: np.ndarray
    utterances: np.ndarray
    accepted: np.ndarray

    @classmethod
    def of(cls, outcomes: Outcomes, odds: Iterable[Tensor]) -> "Scored":
        return cls(outcomes, *(part.detach().cpu().numpy() for part in odds))

    @property
    def right(self) -> np.ndarray:
        return self.outcomes.right.numpy()

    @property
    def confidences(self) -> np.ndarray:
        return expit(self.utterances)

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
            "oov_rejected": {kind: share["percent"] for kind, share in self.oov_rejected().items()},
            "word_eer": 100 * measures.equal_error_rate(words),
            "word_roc_area": measures.roc_area(words),
        }

    def spoken_words(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The words heard in in-vocabulary speech: their scores, whether each is right, and their groups."""
        owners = self.outcomes.evidence.owners.numpy()
        inside = (self.kinds == IN_VOCABULARY)[owners]
        groups = _groups(self.outcomes.trials)[owners]
        return self.words[inside], self.outcomes.right_words.numpy()[inside], groups[inside]

    def by_speaker(self) -> dict[str, dict[str, float]]:
        speakers = np.array([trial.example.utterance.speaker for trial in self.outcomes.trials])
        inside, right = self.kinds == IN_VOCABULARY, self.right
        members = {name: inside & (speakers == name) for name in sorted({*speakers[inside].tolist()})}
        return {
            name: {
                "utterances": int(rows.sum()),
                "errors": rate(~right[rows])["percent"],
                "rejected": rate(~self.accepted[rows])["percent"],
            }
            for name, rows in members.items()
        }


@dataclass(frozen=True)
class Evaluation:
    """A verifier on some `trials`, beside the recogniser that it was given, `start`.

    Without trials the validation set is scored, each of its `folds` under a calibration on the others. A fusion that
    was fitted to the validation set is fitted again to those others.
    """

    trained: FittedVerifier
    start: HmmEngine
    config: VerifierConfig
    trials: Sequence[Trial] = ()

    @cached_property
    def outcomes(self) -> Outcomes:
        return Outcomes.of(self.trained.verifier, self.trials) if self.trials else self.trained.validation

    @cached_property
    def scored(self) -> dict[str, Scored]:
        """The verifier, its variants, and every source alone. A variant's fusion is fitted anew, and not fine-tuned."""
        verifier, fusion = self.trained.verifier, self.config.fusion
        trained, general = verifier.confidence["trained"], verifier.confidence["general"]
        chosen, every = trained.sources, replace(fusion, greedy=False)
        scored = {FUSED: self._by_fusion(list(verifier.sources), fusion, trained)}
        scored |= {f"fused by {kind}": self._by_fusion(chosen, replace(every, kind=kind)) for kind in FUSIONS}
        if timeless := [name for name in chosen if not verifier.sources[name].uses_durations]:
            scored["without durations"] = self._by_fusion(timeless, every)
        for name in chosen if len(chosen) > 1 else ():
            scored[f"without {name}"] = self._by_fusion([other for other in chosen if other != name], every)
        scored["for new words"] = self._by_fusion(general.sources, every, general)
        return scored | {name: self._by_source(name) for name in verifier.sources}

    def _by_fusion(self, sources: list[str], fusion: FusionConfig, model: ConfidenceModel | None = None) -> Scored:
        """The scores of a `fusion` of these `sources`. Unless its `model` is given, it is fitted here."""
        evidence, fitted = self.outcomes.evidence, self.trained.fitted
        fixed = None if fitted is self.outcomes else model or fit_confidence_model(sources, fitted, fusion)

        def judge(held_out: Outcomes) -> LogOdds:
            fused = fixed or fit_confidence_model(sources, held_out, fusion)
            return calibrated_model(fused, held_out, fusion.oov_share, self.config.threshold)(evidence)

        return self._scored_by(judge)

    def _by_source(self, name: str) -> Scored:
        evidence, share = self.outcomes.evidence, self.config.threshold.rejection_rate
        words, scores = evidence.values[name][:, 0].nan_to_num(-math.inf), evidence.alone(name)

        def judge(held_out: Outcomes) -> LogOdds:
            threshold = threshold_for(held_out.evidence.alone(name)[held_out.in_vocabulary], share)
            return LogOdds(words, scores, scores > threshold)

        return self._scored_by(judge)

    def _scored_by(self, judge: Callable[[Outcomes], LogOdds]) -> Scored:
        """`judge` scores all of `outcomes`, under a calibration on those that it is given."""
        validation = self.trained.validation
        if self.trials:
            return Scored.of(self.outcomes, judge(validation))
        folds = validation.folds(self.config.folds)
        by_fold = [judge(validation.take(folds != fold)) for fold in folds.unique()]
        # Each word and utterance takes its values from the calibration that left out its own fold.
        columns = zip(zip(*by_fold, strict=True), (folds[validation.evidence.owners], folds, folds), strict=True)
        return Scored.of(validation, (torch.stack(values).gather(0, rows[None])[0] for values, rows in columns))

    @cached_property
    def at_start(self) -> Outcomes:
        """The likelihood ratios of the recogniser as it was before any fine-tuning."""
        if self.trained.verifier.engine is self.start or not self.trials:
            return self.outcomes
        return Outcomes.of(self.trained.verifier.replaced(self.start, self._of_kind("ratio")), self.trials)

    def metrics(self) -> dict[str, Any]:
        """What metrics.json holds."""
        fused = self.scored[FUSED]
        inside, right, accepted = fused.kinds == IN_VOCABULARY, fused.right, fused.accepted
        summaries = {name: scored.summary() for name, scored in self.scored.items()}
        words, right_words, groups = fused.spoken_words()
        ratios = {name: summaries[name]["eer"] for name in self._of_kind("ratio")}
        for name in self._of_kind("ratio"):
            curve = measures.error_curve(self.at_start.evidence.alone(name).numpy(), self.at_start.right.numpy())
            ratios[f"{name} before fine-tuning"] = 100 * measures.equal_error_rate(curve)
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
            "word_ece": measures.calibration_error(expit(words), right_words),
            "words": {"heard": len(words), "wrong": int((~right_words).sum())},
            "search_posterior": self._against_search_posterior(),
            "decides": self.trained.verifier.decides,
            "threshold": float(self.trained.verifier.confidence["trained"].threshold.sigmoid()),
            "chosen_sources": self.trained.verifier.confidence["trained"].sources,
            "chosen_for_new_words": self.trained.verifier.confidence["general"].sources,
            "frozen": self.config.fine_tuning.frozen_parts,
            "cross_validated_errors": self.trained.held_out_errors,
            "sources": summaries,
            "speakers": fused.by_speaker(),
        }

    def _against_search_posterior(self) -> dict[str, Any] | None:
        """Its figures on words, if it is a source, and the verifier's gain on its area, with a paired interval."""
        if not (names := self._of_kind("posterior")):
            return None
        search, fused = (self.scored[name].spoken_words() for name in (names[0], FUSED))
        area, fused_area = (measures.roc_area(measures.error_curve(*each[:2])) for each in (search, fused))
        gains = measures.resampled(measures.roc_area, *fused) - measures.resampled(measures.roc_area, *search)
        return {
            "word_roc_area": area,
            "word_ece": measures.calibration_error(expit(search[0]), search[1]),
            "gain": fused_area - area,
            "gain_interval": list(central_interval(gains)),
        }

    def _of_kind(self, kind: str) -> list[str]:
        return [name for name, settings in self.trained.verifier.settings.items() if settings["kind"] == kind]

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
        return Scored.of(outcomes, verifier.confidence["trained"](outcomes.evidence)).oov_rejected()


def rate(events: np.ndarray) -> dict[str, Any]:
    """How often something happened, with a 95% Wilson interval."""
    count, total = int(events.sum()), len(events)
    percent = 100 * count / total if total else math.nan
    return {"percent": percent, "count": count, "of": total, "interval": list(wilson_interval(count, total))}


def _groups(trials: Sequence[Trial]) -> np.ndarray:
    """What a bootstrap resamples: speakers, or utterances where speakers are few."""
    speakers = {trial.example.utterance.speaker for trial in trials if trial.kind == IN_VOCABULARY}
    if len(speakers) < _FEWEST_SPEAKERS:
        return np.arange(len(trials))
    return np.array([trial.example.utterance.speaker for trial in trials])
