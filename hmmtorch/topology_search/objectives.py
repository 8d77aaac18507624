"""Ways to judge a unit's model on its own. An objective takes the `Evidence`, and a higher value is better."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hmmtorch.topology_search.segment_rows import SegmentRows, Segments
from hmmtorch.topology_search.unit_model import UnitModel
from hmmtorch.topology_search.unit_trainer import Models, UnitTrainer, stacked

# Frames are not independent, so a segment's log-likelihood overstates the odds.
_ACOUSTIC_SCALE = 0.1
_HELD_OUT_PER_UNIT = 300


@dataclass(frozen=True)
class Evidence:
    """What is known of a trained model. `model.log_likelihood` is that of the `training_frames`.

    `own_odds` and `rival_odds` are the log posterior odds of this unit against all the others, on each of its held-out
    segments and on as many of the others' that are most like it.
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
        self._background = background = trainer.background
        self._frames = {unit: sum(map(len, own)) for unit, own in trainer.segments.items()}
        self._own = SegmentRows(held_out, background)
        self._log_priors = {unit: math.log(len(own) + 1) for unit, own in trainer.segments.items()}

        pooled = [(unit, segment) for unit, own in held_out.items() for segment in own[:_HELD_OUT_PER_UNIT]]
        labels = np.array([unit for unit, _ in pooled], str)
        rows = SegmentRows({"": [segment for _, segment in pooled]}, background)
        scores = [rows.best_path_scores(*stacked({"": model}, background))[0] for model in defaults.values()]
        joint = _ACOUSTIC_SCALE * np.array(scores) + np.array([self._log_priors[unit] for unit in defaults])[:, None]
        nothing = np.full((1, len(pooled)), -1e30)
        before = np.logaddexp.accumulate(np.vstack([nothing, joint[:-1]]))
        after = np.logaddexp.accumulate(np.vstack([nothing, joint[:0:-1]]))[::-1]

        contested, self._others = {}, {}
        for unit, own_joint, others in zip(defaults, joint, np.logaddexp(before, after), strict=True):
            own, foreign = np.flatnonzero(labels == unit), np.flatnonzero(labels != unit)
            rivals = foreign[np.argsort((others - own_joint)[foreign], kind="stable")[: len(own)]]
            contested[unit] = [pooled[index][1] for index in (*own, *rivals)]
            self._others[unit] = others[own], others[rivals]
        self._contested = SegmentRows(contested, background)

    def __call__(self, models: Models) -> dict[str, Evidence]:
        parts = stacked(models, self._background)
        totals = self._own.of(list(models)).log_likelihood(*parts)
        scores = self._contested.of(list(models)).best_path_scores(*parts)
        evidence = {}
        for (unit, model), total, own_scores in zip(models.items(), totals, scores, strict=True):
            on_own, on_rivals = self._others[unit]
            joint = _ACOUSTIC_SCALE * own_scores + self._log_priors[unit]
            odds = joint[: len(on_own)] - on_own, joint[len(on_own) :] - on_rivals
            evidence[unit] = Evidence(unit, model, self._frames[unit], float(total), *odds)
        return evidence
