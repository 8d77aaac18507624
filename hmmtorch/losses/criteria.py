"""Sequence criteria, from scores (B, T, P) and graphs to a loss for each utterance: `no_path` where none fits."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, posteriors
from hmmtorch.training.config import CriterionConfig


def transcript_log_likelihood(scores: Tensor, graphs: ModelGraphs, transitions: Tensor, lengths: Tensor) -> Tensor:
    """(B,), from scores that have a column for every pdf."""
    return log_likelihood(_own_columns(scores, graphs), graphs(transitions), lengths)


def ml_loss(scores: Tensor, truth: ModelGraphs, transitions: Tensor, lengths: Tensor, no_path: float = 0.0) -> Tensor:
    """The transcript's negative log-likelihood."""
    return _finite(-transcript_log_likelihood(scores, truth, transitions, lengths), no_path)


def transcript_losses(
    lang: Lang, scores: Tensor, lengths: Tensor, words: Sequence[tuple[str, ...]], is_network: bool
) -> Tensor:
    """`ml_loss`, and infinity where no path fits. A network's scores are normalised, or it could raise them all."""
    if is_network:
        return -log_likelihood(scores.log_softmax(2), lang.graph(words, edge_delimiters=True), lengths)
    return ml_loss(scores, lang.training_graphs(words), lang.transitions(), lengths, math.inf)


def mmi_loss(
    scores: Tensor,
    truth: ModelGraphs,
    grammar: Graph,
    transitions: Tensor,
    lengths: Tensor,
    boost: float = 0.0,
    word_penalty: float = 0.0,
    no_path: float = 0.0,
) -> Tensor:
    """The grammar's log-likelihood less the transcript's. Give the `word_penalty` that the grammar was made with.

    `boost` is a margin that the grammar's paths get for each frame in a wrong state.
    """
    transcripts = truth(transitions, 1.0, word_penalty)
    numerator = log_likelihood(_own_columns(scores, truth), transcripts, lengths)
    if boost:
        with torch.no_grad():
            right = posteriors(_own_columns(scores, truth), transcripts, lengths)
            if truth.pdfs is not None:
                right = torch.zeros_like(scores).scatter_add(2, _columns(scores, truth.pdfs), right)
        scores = scores + boost * (1 - right)
    return _finite(log_likelihood(scores, grammar, lengths) - numerator, no_path)


def smoothed_mmi_loss(
    scores: Tensor,
    truth: ModelGraphs,
    competitors: ModelGraphs,
    transitions: Tensor,
    lengths: Tensor,
    config: CriterionConfig,
    no_path: float = 0.0,
) -> Tensor:
    """MMI with the scale, boost and penalty of `config`, and with its share of maximum likelihood."""
    grammar, weights = competitors(transitions, 1.0, config.word_penalty), (config.boost, config.word_penalty)
    smoothing = config.ml_weight * config.acoustic_scale
    losses = smoothing * ml_loss(scores, truth, transitions, lengths, no_path) if smoothing else 0
    return losses + mmi_loss(config.acoustic_scale * scores, truth, grammar, transitions, lengths, *weights, no_path)


def mce_loss(
    scores: Tensor,
    truth: ModelGraphs,
    competitors: Sequence[ModelGraphs],
    is_competitor: Tensor,
    transitions: Tensor,
    lengths: Tensor,
    slope: float,
    eta: float,
    margin: float = 0.0,
    no_path: float = 0.0,
) -> Tensor:
    """A smoothed count of errors. `is_competitor` (B, R) is False where an utterance has run out of them."""
    per_frame = torch.stack(
        [transcript_log_likelihood(scores, g, transitions, lengths) for g in (truth, *competitors)], 1
    )
    counted = per_frame[:, 1:].isfinite() & is_competitor.to(scores.device)
    fits = per_frame[:, 0].isfinite()
    usable = fits & counted.any(1)
    per_frame = _finite(per_frame, 0) / lengths.clamp(min=1)[:, None]
    pooled = (eta * per_frame[:, 1:]).masked_fill(~counted & usable[:, None], -math.inf).logsumexp(1)
    competitor = (pooled - counted.sum(1).clamp(min=1).log()) / eta
    return (torch.sigmoid(slope * (competitor - per_frame[:, 0] + margin)) * usable).where(fits, no_path)


def _finite(values: Tensor, otherwise: float) -> Tensor:
    return values.where(values.isfinite(), otherwise)


def _columns(scores: Tensor, pdfs: Tensor) -> Tensor:
    return pdfs.to(scores.device).clamp(min=0)[:, None].expand(-1, scores.shape[1], -1)


def _own_columns(scores: Tensor, graphs: ModelGraphs) -> Tensor:
    return scores if graphs.pdfs is None else scores.gather(2, _columns(scores, graphs.pdfs))
