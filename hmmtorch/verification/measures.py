"""How well scores tell right from wrong. Scores are (N,), higher for more trust; `right` (N,) is boolean."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hmmtorch.metrics.intervals import bootstrap, central_interval

CALIBRATION_BINS = 10


class Curve(NamedTuple):
    """The shares of right and of wrong trials misjudged at each threshold, from accepting all to rejecting all."""

    false_rejection: np.ndarray
    false_acceptance: np.ndarray


def error_curve(scores: np.ndarray, right: np.ndarray) -> Curve:
    """The ROC and the DET curve are both drawn from this. It is NaN without both kinds of trial."""
    return _weighted_curve(np.unique(scores, return_inverse=True)[1], right, np.ones(len(scores)))


def _weighted_curve(levels: np.ndarray, right: np.ndarray, weights: np.ndarray) -> Curve:
    rejected = [np.append(0, np.bincount(levels, weights * kind).cumsum()) for kind in (right, ~right)]
    with np.errstate(invalid="ignore"):
        return Curve(rejected[0] / rejected[0][-1], 1 - rejected[1] / rejected[1][-1])


def equal_error_rate(curve: Curve) -> float:
    """The share at which the two errors are equal, interpolated between thresholds."""
    gap = curve.false_rejection - curve.false_acceptance
    return np.nan if np.isnan(gap).any() else float(np.interp(0, gap, curve.false_rejection))


def roc_area(curve: Curve, most_false_acceptance: float = 1.0) -> float:
    """The mean share of right trials accepted, over false acceptance up to a limit: the figure of merit."""
    x, y = curve.false_acceptance[::-1], 1 - curve.false_rejection[::-1]
    if np.isnan(x + y).any():
        return np.nan
    widths = np.diff(x.clip(max=most_false_acceptance))
    slopes = np.divide(np.diff(y), np.diff(x), out=np.zeros(len(widths)), where=widths > 0)
    return float((widths * (y[:-1] + slopes * widths / 2)).sum() / most_false_acceptance)


def efficiency(accepted: np.ndarray, right: np.ndarray) -> float:
    """I(decision; right) / H(right): 1 for a verifier that is never wrong, 0 for one that tells nothing."""

    def entropy(codes: np.ndarray) -> float:
        shares = np.unique(codes, return_counts=True)[1] / len(codes)
        return float(-(shares * np.log(shares)).sum())

    doubt = entropy(right)
    return (doubt + entropy(accepted) - entropy(2 * accepted + right)) / doubt if doubt else np.nan


def reliability(confidences: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean confidence, the accuracy and the count of trials in each bin that holds any. Bins are equally wide."""
    bins = (confidences * CALIBRATION_BINS).astype(int).clip(max=CALIBRATION_BINS - 1)
    _, members, counts = np.unique(bins, return_inverse=True, return_counts=True)
    return np.bincount(members, confidences) / counts, np.bincount(members, right) / counts, counts


def calibration_error(confidences: np.ndarray, right: np.ndarray) -> float:
    """The expected gap between confidence and accuracy."""
    confidence, accuracy, counts = reliability(confidences, right)
    return float(counts @ abs(confidence - accuracy)) / len(right) if len(right) else np.nan


def bootstrap_interval(
    measure: Callable[[Curve], float], scores: np.ndarray, right: np.ndarray, groups: np.ndarray
) -> tuple[float, float]:
    """A 95% interval that resamples `groups` (N,), such as speakers, whose trials are not independent."""
    return central_interval(resampled(measure, scores, right, groups))


def resampled(
    measure: Callable[[Curve], float], scores: np.ndarray, right: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The `measure` under each resampling of the `groups` (N,). Two systems' values are paired."""
    levels = np.unique(scores, return_inverse=True)[1]
    return bootstrap(lambda weights: measure(_weighted_curve(levels, right, weights)), groups)
