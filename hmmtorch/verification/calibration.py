"""Fitting a judge to held-out speech: which sources, how they are fused, their probabilities and the threshold."""

import math
import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

from hmmtorch.verification.config import FusionConfig, ThresholdConfig
from hmmtorch.verification.fusion import Labelled, choose_sources, logistic_regression
from hmmtorch.verification.judge import Judge
from hmmtorch.verification.trials import Outcomes

_CHOICE_FOLDS = 3
# How firmly a calibration is held to the identity, in trials' worth.
_IDENTITY_RIDGE = 3.0


def fit_judge(
    names: Sequence[str], crossed: Outcomes, validation: Outcomes, fusion: FusionConfig, threshold: ThresholdConfig
) -> Judge:
    """Fuse on the cross-validated outcomes, then calibrate and set the threshold on the `validation` ones."""
    values, labels = crossed.findings.values, _word_labels(crossed, fusion.oov_share)
    if fusion.greedy:
        speakers = [trial.example.utterance.speaker for trial in crossed.trials]
        folds = torch.tensor([zlib.crc32(name.encode(errors="replace")) % _CHOICE_FOLDS for name in speakers])
        names = choose_sources(
            {n: values[n] for n in names}, labels, folds[crossed.findings.owners], fusion.max_sources
        )
    judge = Judge({name: values[name].shape[1] for name in names}, fusion.kind, fusion.hidden)
    judge.fusion.fit(judge.inputs(crossed.findings), labels)

    findings, labels = validation.findings, _word_labels(validation, fusion.oov_share)
    _recalibrate(judge.word_calibration, judge.word_log_odds(findings)[:, None], labels)
    labels, heard = Labelled(validation.right, _weights(validation, fusion.oov_share)), findings.word_counts > 0
    _recalibrate(
        judge.utterance_calibration, judge.summaries(findings, judge.word_log_odds(findings))[heard], labels.take(heard)
    )
    if threshold.costs:
        judge.threshold.fill_(math.log(threshold.costs[1] / threshold.costs[0]))
    else:
        judge.threshold.fill_(
            threshold_for(judge(findings).utterances[validation.in_vocabulary], threshold.rejection_rate)
        )
    return judge


def threshold_for(scores: Tensor, rejection_rate: float) -> float:
    """A finite value that the nearest possible share of `scores` (N,) fails to exceed. One of -inf always fails."""
    finite = scores[scores.isfinite()].sort().values.tolist() or [0.0]
    rejected = min(max(round(rejection_rate * len(scores)) - int((~scores.isfinite()).sum()), 0), len(finite) - 1)
    lower = [score for score in finite[:rejected] if score < finite[rejected]]
    return (lower[-1] + finite[rejected]) / 2 if lower else finite[0] - 1


def _recalibrate(calibration: Tensor, inputs: Tensor, labels: Labelled) -> None:
    """A fit that would turn the order of the scores around comes from too few errors, and is not taken."""
    fitted = logistic_regression(inputs, labels, calibration, _IDENTITY_RIDGE)
    if fitted[0] > 0:
        calibration.copy_(fitted)


def _weights(outcomes: Outcomes, oov_share: float) -> Tensor:
    """(U,): 1 in the vocabulary, and outside it whatever makes that `oov_share` of the whole."""
    inside = outcomes.in_vocabulary
    outside = oov_share / (1 - oov_share) * int(inside.sum()) / max(int((~inside).sum()), 1)
    return torch.ones(len(inside), dtype=torch.float64).where(inside, outside)


def _word_labels(outcomes: Outcomes, oov_share: float) -> Labelled:
    return Labelled(outcomes.right_words, _weights(outcomes, oov_share)[outcomes.findings.owners])
