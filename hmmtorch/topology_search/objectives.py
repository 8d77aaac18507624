"""Ways to judge one unit's model. An objective takes the `Evidence`, and a higher value is better."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hmmtorch.topology_search.segment_rows import SegmentRows, Segments, UnitBatch
from hmmtorch.topology_search.unit_model import Models, UnitModel
from hmmtorch.topology_search.unit_trainer import UnitTrainer

# Frames are not independent, so a segment's log-likelihood overstates the odds.
_ACOUSTIC_SCALE = 0.1
_HELD_OUT_PER_UNIT = 300


@dataclass(frozen=True)
class Evidence:
    """What is known of a trained model.

    Attributes:
        unit: the unit that it models.
        model: its `log_likelihood` is that of the training segments.
        training_frames: how many frames those segments have.
        held_out_log_likelihood: of the unit's held-out segments.
        own_odds: the log posterior odds of this unit against all the others, on each of its held-out segments.
        rival_odds: the same on as many of the other units' segments, those that are most like this unit.
    """

    unit: str
    model: UnitModel
    training_frames: int
    held_out_log_likelihood: float
    own_odds: np.ndarray
    rival_odds: np.ndarray


Objective = Callable[[Evidence], float]


def likelihood(evidence: Evidence) -> float:
    """The log-likelihood of held-out segments."""
    return evidence.held_out_log_likelihood


def bic(evidence: Evidence) -> float:
    """The training log-likelihood, less half the parameters times the log of the number of frames."""
    model = evidence.model
    return model.log_likelihood - model.parameter_count / 2 * math.log(max(evidence.training_frames, 1))


def posterior(evidence: Evidence) -> float:
    """The log posterior of the unit on its own segments, and of its absence on its rivals'."""
    return -float(np.logaddexp(0, -evidence.own_odds).sum() + np.logaddexp(0, evidence.rival_odds).sum())


OBJECTIVES: dict[str, Objective] = {"likelihood": likelihood, "bic": bic, "posterior": posterior}


class EvidenceCollector:
    """Gathers evidence on `held_out` segments. The other units are always stood for by their `defaults`."""

    def __init__(self, trainer: UnitTrainer, held_out: Segments, defaults: Models) -> None:
        background, self._device = trainer.background, trainer.device
        self._frames = {unit: sum(map(len, segments)) for unit, segments in trainer.segments.items()}
        self._held_out = SegmentRows(held_out, background)
        self._log_priors = {unit: math.log(len(segments) + 1) for unit, segments in trainer.segments.items()}

        pooled = [(unit, segment) for unit in held_out for segment in held_out[unit][:_HELD_OUT_PER_UNIT]]
        labels = np.array([unit for unit, _ in pooled], str)
        rows = SegmentRows({"": [segment for _, segment in pooled]}, background)
        scores = [rows.best_path_scores(UnitBatch.of({"": model}, self._device))[0] for model in defaults.values()]
        joint = _ACOUSTIC_SCALE * np.array(scores) + np.array([self._log_priors[unit] for unit in defaults])[:, None]
        nothing = np.full((1, len(pooled)), -1e30)
        before = np.logaddexp.accumulate(np.vstack([nothing, joint[:-1]]))
        after = np.logaddexp.accumulate(np.vstack([nothing, joint[:0:-1]]))[::-1]

        contested, self._others = {}, {}
        for unit, unit_joint, others in zip(defaults, joint, np.logaddexp(before, after), strict=True):
            said, foreign = np.flatnonzero(labels == unit), np.flatnonzero(labels != unit)
            rivals = foreign[np.argsort((others - unit_joint)[foreign], kind="stable")[: len(said)]]
            contested[unit] = [pooled[index][1] for index in (*said, *rivals)]
            self._others[unit] = others[said], others[rivals]
        self._contested = SegmentRows(contested, background)

    def __call__(self, models: Models) -> dict[str, Evidence]:
        batch = UnitBatch.of(models, self._device)
        totals = self._held_out.of(list(models)).log_likelihood(batch)
        scores = self._contested.of(list(models)).best_path_scores(batch)
        evidence = {}
        for (unit, model), total, unit_scores in zip(models.items(), totals, scores, strict=True):
            on_said, on_rivals = self._others[unit]
            joint = _ACOUSTIC_SCALE * unit_scores + self._log_priors[unit]
            odds = joint[: len(on_said)] - on_said, joint[len(on_said) :] - on_rivals
            evidence[unit] = Evidence(unit, model, self._frames[unit], float(total), *odds)
        return evidence
