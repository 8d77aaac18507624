"""Sequence criteria: each gives a loss per utterance from scores (B, T, P) and graphs, and 0 where no path fits."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, posteriors


def transcript_log_likelihood(scores: Tensor, graphs: ModelGraphs, transitions: Tensor, lengths: Tensor) -> Tensor:
    """(B,), from scores that have a column for every pdf."""
    return log_likelihood(_own_columns(scores, graphs), graphs(transitions), lengths)


def ml_loss(scores: Tensor, truth: ModelGraphs, transitions: Tensor, lengths: Tensor) -> Tensor:
    return -_finite(transcript_log_likelihood(scores, truth, transitions, lengths))


def mmi_loss(
    scores: Tensor, truth: ModelGraphs, grammar: Graph, transitions: Tensor, lengths: Tensor, boost: float = 0.0
) -> Tensor:
    """The grammar's log-likelihood less the transcript's. `boost` is a margin for each frame in a wrong state."""
    numerator = transcript_log_likelihood(scores, truth, transitions, lengths)
    if boost:
        with torch.no_grad():
            right = posteriors(_own_columns(scores, truth), truth(transitions), lengths)
            if truth.pdfs is not None:
                right = torch.zeros_like(scores).scatter_add(2, _columns(scores, truth.pdfs), right)
        scores = scores - boost * right
    return _finite(log_likelihood(scores, grammar, lengths) - numerator)


def mce_loss(
    scores: Tensor,
    truth: ModelGraphs,
    rivals: Sequence[ModelGraphs],
    is_rival: Tensor,
    transitions: Tensor,
    lengths: Tensor,
    slope: float,
    eta: float,
    margin: float = 0.0,
) -> Tensor:
    """A smoothed count of errors. `is_rival` (B, R) is False where an utterance has run out of rivals."""
    per_frame = torch.stack([transcript_log_likelihood(scores, g, transitions, lengths) for g in (truth, *rivals)], 1)
    counted = per_frame[:, 1:].isfinite() & is_rival
    usable = per_frame[:, 0].isfinite() & counted.any(1)
    per_frame = _finite(per_frame) / lengths.clamp(min=1)[:, None]
    pooled = (eta * per_frame[:, 1:]).masked_fill(~counted & usable[:, None], -math.inf).logsumexp(1)
    competitor = (pooled - counted.sum(1).clamp(min=1).log()) / eta
    return torch.sigmoid(slope * (competitor - per_frame[:, 0] + margin)) * usable


def _finite(values: Tensor) -> Tensor:
    return values.where(values.isfinite(), 0)


def _columns(scores: Tensor, pdfs: Tensor) -> Tensor:
    return pdfs.to(scores.device).clamp(min=0)[:, None].expand(-1, scores.shape[1], -1)


def _own_columns(scores: Tensor, graphs: ModelGraphs) -> Tensor:
    return scores if graphs.pdfs is None else scores.gather(2, _columns(scores, graphs.pdfs))
