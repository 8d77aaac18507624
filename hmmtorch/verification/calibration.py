"""Fitting a judge to held-out speech: which sources, how they are fused, their probabilities and the threshold."""

import math
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from hmmtorch.verification.confidence_model import ConfidenceModel
from hmmtorch.verification.config import FusionConfig, ThresholdConfig
from hmmtorch.verification.fusion import Fusion, Labelled, choose_sources, logistic_regression
from hmmtorch.verification.trials import IN_VOCABULARY, Outcomes

_CHOICE_FOLDS = 3
# How firmly a calibration is held to where it starts, in trials' worth.
_CALIBRATION_RIDGE = 3.0
_LEAST_CALIBRATION_TRIALS = 5
# Words heard in other sound show what a wrong word is like, where the recogniser itself makes few errors.
_OOV_WORD_WEIGHT = 0.1
# Rarer kinds of sound share one gate.
_MOST_GATES, _LEAST_GATE_TRIALS = 6, 15


def fit_confidence_model(
    names: Sequence[str], crossed: Outcomes, validation: Outcomes, fusion: FusionConfig, threshold: ThresholdConfig
) -> ConfidenceModel:
    """Fuse on the cross-validated outcomes, then calibrate and set the threshold on the `validation` ones."""
    crossed = crossed.take(crossed.findings.word_counts > 0)
    inside, owners, weights = crossed.in_vocabulary, crossed.findings.owners, _weights(crossed, fusion.oov_share)
    speakers = [trial.example.utterance.speaker.encode(errors="replace") for trial in crossed.trials]
    folds = torch.tensor([zlib.crc32(name) % _CHOICE_FOLDS for name in speakers])

    def fused(values: Mapping[str, Tensor], labels: Labelled, folds: Tensor) -> Fusion:
        values = {name: values[name] for name in names}
        chosen = choose_sources(values, labels, folds, fusion.max_sources) if fusion.greedy else names
        return Fusion(fusion.kind, {name: values[name].shape[1] for name in chosen}, fusion.hidden).fit(values, labels)

    labels = Labelled(crossed.right_words, weights.where(inside, _OOV_WORD_WEIGHT * weights)[owners])
    words, means, gates = fused(crossed.findings.values, labels, folds[owners]), crossed.findings.means(), []
    for kinds in _gated_kinds(crossed):
        rows = inside | crossed.of_kind(*kinds)
        gates.append(
            fused(
                {n: own[rows] for n, own in means.items()},
                Labelled(inside, torch.ones_like(weights)).take(rows),
                folds[rows],
            )
        )
    judge = ConfidenceModel(words, gates)
    # The gates count every trial in full, and so have the odds of the training set, which this shifts to `oov_share`.
    judge.gate_calibration[1] = -weights[~inside][:1].log().sum()
    _calibrate(judge, validation.take(validation.findings.word_counts > 0), fusion.oov_share)
    if threshold.costs:
        judge.threshold.fill_(math.log(threshold.costs[1] / threshold.costs[0]))
    else:
        judge.threshold.fill_(
            threshold_for(judge(validation.findings).utterances[validation.in_vocabulary], threshold.rejection_rate)
        )
    return judge


def threshold_for(scores: Tensor, rejection_rate: float) -> float:
    """A finite value that the nearest possible share of `scores` (N,) fails to exceed. One of -inf always fails."""
    finite = scores[scores.isfinite()].sort().values.tolist() or [0.0]
    rejected = min(max(round(rejection_rate * len(scores)) - int((~scores.isfinite()).sum()), 0), len(finite) - 1)
    lower = [score for score in finite[:rejected] if score < finite[rejected]]
    return (lower[-1] + finite[rejected]) / 2 if lower else finite[0] - 1


def _gated_kinds(outcomes: Outcomes) -> list[list[str]]:
    counts = Counter(trial.kind for trial in outcomes.trials if trial.kind != IN_VOCABULARY)
    common = [kind for kind, count in counts.most_common(_MOST_GATES - 1) if count >= _LEAST_GATE_TRIALS]
    return [kinds for kinds in [*([kind] for kind in common), [kind for kind in counts if kind not in common]] if kinds]


def _calibrate(judge: ConfidenceModel, outcomes: Outcomes, oov_share: float) -> None:
    if len(judge.gates):
        labels = Labelled(outcomes.in_vocabulary, _weights(outcomes, oov_share))
        unshifted = judge.inside_log_odds(outcomes.findings) - judge.gate_calibration[1]
        _recalibrate(judge.gate_calibration, unshifted[:, None], labels)
    speech = outcomes.take(outcomes.in_vocabulary)
    word_labels, labels = (
        Labelled(right, torch.ones(len(right)).double()) for right in (speech.right_words, speech.right)
    )
    _recalibrate(judge.word_calibration, judge.word_log_odds(speech.findings)[:, None], word_labels)
    _recalibrate(
        judge.utterance_calibration, judge.summaries(speech.findings, judge.word_log_odds(speech.findings)), labels
    )


def _recalibrate(calibration: Tensor, inputs: Tensor, labels: Labelled) -> None:
    """With too few trials of either kind, or a fit that would turn the order around, the calibration stays."""
    fitted = logistic_regression(inputs, labels, calibration, _CALIBRATION_RIDGE)
    if fitted[0] > 0 and min(int(labels.right.sum()), int((~labels.right).sum())) >= _LEAST_CALIBRATION_TRIALS:
        calibration.copy_(fitted)


def _weights(outcomes: Outcomes, oov_share: float) -> Tensor:
    """(U,): 1 in the vocabulary, and outside it whatever makes that `oov_share` of the whole."""
    inside = outcomes.in_vocabulary
    outside = oov_share / (1 - oov_share) * int(inside.sum()) / max(int((~inside).sum()), 1)
    return torch.ones(len(inside), dtype=torch.float64).where(inside, outside)
