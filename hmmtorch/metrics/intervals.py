"""95% confidence intervals: the bootstrap, Wilson's interval, and those of error rates."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.metrics.scoring import ErrorCounts

_TAILS = (0.025, 0.975)
Counts = Mapping[str, ErrorCounts] | Iterable[ErrorCounts]


@dataclass(frozen=True)
class Change:
    """How a second system's error rate differs from a first's. Negative means fewer errors."""

    absolute: float
    absolute_interval: tuple[float, float]
    relative: float
    relative_interval: tuple[float, float]


def bootstrap(
    statistic: Callable[[np.ndarray], float], groups: np.ndarray, resamples: int = 400, seed: int = 0
) -> np.ndarray:
    """A statistic of N items under resampling of whole groups, with replacement. Returns (resamples,).

    Args:
        statistic: is given (N,) weights, which say how often each item was drawn.
        groups: (N,) each item's group, such as its speaker. Without any items, every value is NaN.
        resamples: how many times to draw.
        seed: with the number of groups, it alone decides the draws, so that two systems' values are paired.
    """
    names, members = np.unique(groups, return_inverse=True)
    if not len(names):
        return np.full(resamples, np.nan)
    return np.array([statistic(draw[members]) for draw in _draws(np.ones(len(names), int), resamples, seed)])


def central_interval(values: np.ndarray) -> tuple[float, float]:
    """The range of the middle 95% of the values that are not NaN."""
    values = values[~np.isnan(values)]
    low, high = np.quantile(values, _TAILS) if len(values) else (np.nan, np.nan)
    return float(low), float(high)


def wilson_interval(successes: int, trials: int) -> tuple[float, float]:
    """Wilson's score interval for a proportion, in percent."""
    if trials == 0:
        return 0.0, 100.0
    z = NormalDist().inv_cdf(_TAILS[1])
    centre = successes + z * z / 2
    radius = z * math.sqrt(successes * (trials - successes) / trials + z * z / 4)
    scale = 100 / (trials + z * z)
    return max(scale * (centre - radius), 0.0), min(scale * (centre + radius), 100.0)


def wer_interval(per_utterance: Counts) -> tuple[float, float]:
    """A bootstrap interval in percent. It resamples whole utterances, because errors within one are not independent.

    With no errors, or with utterances that are all alike, resampling shows no spread, so Wilson's interval over the
    words stands in.
    """
    rows = _rows(per_utterance)
    errors, words = rows.sum(axis=0).tolist()
    if errors <= words and (errors == 0 or (rows == rows[0]).all()):
        return wilson_interval(errors, words)
    sums = _resampled_sums(rows)
    return central_interval(100 * sums[:, 0] / sums[:, 1].clip(min=1))


def paired_interval(first: Counts, second: Counts) -> Change:
    """Compare two systems on the same utterances: in points of WER, and in percent of the first's errors."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        second = [second[name] for name in first] if first.keys() == second.keys() else []
    before, after = _rows(first), _rows(second)
    if len(before) == 0 or not np.array_equal(before[:, 1], after[:, 1]):
        raise InputError("The two systems were not scored on the same utterances. Score both against one reference.")
    rows = np.column_stack([after[:, 0] - before[:, 0], before])
    sums = np.vstack([rows.sum(axis=0), _resampled_sums(rows)])
    relative, absolute = (100 * sums[:, :1] / sums[:, 1:].clip(min=1)).T
    return Change(
        float(absolute[0]), central_interval(absolute[1:]), float(relative[0]), central_interval(relative[1:])
    )


def _rows(per_utterance: Counts) -> np.ndarray:
    """(N, 2): errors and words."""
    counts = per_utterance.values() if isinstance(per_utterance, Mapping) else per_utterance
    return np.array([(each.errors, each.words) for each in counts], dtype=np.int64).reshape(-1, 2)


def _resampled_sums(rows: np.ndarray) -> np.ndarray:
    """The sums of the columns, (N, K) -> (resamples, K). Equal rows are drawn together, which keeps a large N cheap."""
    distinct, repeats = np.unique(rows, axis=0, return_counts=True)
    return _draws(repeats, resamples=10_000, seed=0) @ distinct


def _draws(repeats: np.ndarray, resamples: int, seed: int) -> np.ndarray:
    """How often each resample draws each kind of item, of which there are `repeats`. (K,) -> (resamples, K)."""
    return np.random.default_rng(seed).multinomial(repeats.sum(), repeats / repeats.sum(), resamples)
