"""Confidence intervals for error rates, in percent."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.metrics.scoring import ErrorCounts

RESAMPLES = 10_000

Counts = Mapping[str, ErrorCounts] | Iterable[ErrorCounts]


@dataclass(frozen=True)
class Change:
    """How a second system's error rate differs from a first's. Negative means fewer errors."""

    absolute: float
    absolute_interval: tuple[float, float]
    relative: float
    relative_interval: tuple[float, float]


def wilson_interval(successes: int, trials: int, level: float = 0.95) -> tuple[float, float]:
    """Wilson's score interval for a proportion, in percent."""
    if trials == 0:
        return 0.0, 100.0
    z = NormalDist().inv_cdf((1 + level) / 2)
    centre = successes + z * z / 2
    radius = z * math.sqrt(successes * (trials - successes) / trials + z * z / 4)
    scale = 100 / (trials + z * z)
    return max(scale * (centre - radius), 0.0), min(scale * (centre + radius), 100.0)


def wer_interval(per_utterance: Counts, level: float = 0.95, seed: int = 0) -> tuple[float, float]:
    """A bootstrap interval that resamples whole utterances, because errors within one are not independent.

    With no errors, or with utterances that are all alike, resampling shows no spread, so Wilson's interval over the
    words stands in.
    """
    rows = _rows(per_utterance)
    errors, words = rows.sum(axis=0).tolist()
    if errors <= words and (errors == 0 or (rows == rows[0]).all()):
        return wilson_interval(errors, words, level)
    sums = _resampled_sums(rows, seed)
    return _central(100 * sums[:, 0] / sums[:, 1].clip(min=1), level)


def paired_interval(first: Counts, second: Counts, level: float = 0.95, seed: int = 0) -> Change:
    """Compare two systems on the same utterances: in points of WER, and in percent of the first's errors."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        second = [second[name] for name in first] if first.keys() == second.keys() else []
    before, after = _rows(first), _rows(second)
    if len(before) == 0 or not np.array_equal(before[:, 1], after[:, 1]):
        raise InputError("The two systems were not scored on the same utterances. Score both against one reference.")
    rows = np.column_stack([after[:, 0] - before[:, 0], before])
    sums = np.vstack([rows.sum(axis=0), _resampled_sums(rows, seed)])
    relative, absolute = (100 * sums[:, :1] / sums[:, 1:].clip(min=1)).T
    return Change(float(absolute[0]), _central(absolute[1:], level), float(relative[0]), _central(relative[1:], level))


def _rows(per_utterance: Counts) -> np.ndarray:
    """(N, 2): errors and words."""
    counts = per_utterance.values() if isinstance(per_utterance, Mapping) else per_utterance
    return np.array([(each.errors, each.words) for each in counts], dtype=np.int64).reshape(-1, 2)


def _resampled_sums(rows: np.ndarray, seed: int) -> np.ndarray:
    """(N, K) -> (RESAMPLES, K). Equal rows are drawn together, so the cost does not grow with N."""
    distinct, repeats = np.unique(rows, axis=0, return_counts=True)
    return np.random.default_rng(seed).multinomial(len(rows), repeats / len(rows), size=RESAMPLES) @ distinct


def _central(samples: np.ndarray, level: float) -> tuple[float, float]:
    low, high = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2])
    return float(low), float(high)
