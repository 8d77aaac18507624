"""Sequence criteria, from scores (B, T, P) and graphs to a loss for each utterance.

An utterance that no path of its transcript fits gets an infinite loss and no gradient.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import Lengths, log_likelihood, posteriors


def ml_loss(
    lang: Lang, scores: Tensor, lengths: Tensor, words: Sequence[tuple[str, ...]], is_network: bool = False
) -> Tensor:
    """The transcripts' negative log-likelihoods. A network's scores are normalised, or it could raise them all."""
    if is_network:
        return -log_likelihood(scores.log_softmax(2), lang.graph(words, edge_delimiters=True), lengths)
    graphs = lang.training_graphs(words)
    return -log_likelihood(_columns(scores, graphs.pdfs), graphs(lang.transitions()), lengths)


def mmi_loss(
    scores: Tensor,
    numerators: Graph,
    denominator: Graph,
    lengths: Lengths,
    boost: float = 0.0,
    pdfs: Tensor | None = None,
) -> Tensor:
    """The log-likelihood of all competitors less that of the transcript.

    Args:
        numerators: a graph for each transcript.
        denominator: one graph of all competitors, for the whole batch.
        boost: a margin that the competitors get for each frame in a wrong state.
        pdfs: (B, K), if each numerator reads only these columns of the scores.
    """
    transcript_scores = _columns(scores, pdfs)
    numerator = log_likelihood(transcript_scores, numerators, lengths)
    if boost:
        with torch.no_grad():
            right = posteriors(transcript_scores.detach(), numerators, lengths)
            if pdfs is not None:
                right = torch.zeros_like(scores).scatter_add(2, _in_each_frame(pdfs, scores), right)
        scores = scores + boost * (1 - right)
    return (log_likelihood(scores, denominator, lengths) - numerator).where(~numerator.isneginf(), math.inf)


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
) -> Tensor:
    """A smoothed count of errors. `is_competitor` (B, R) is False where an utterance has run out of them."""
    hypotheses = truth, *competitors
    totals = torch.stack([log_likelihood(_columns(scores, g.pdfs), g(transitions), lengths) for g in hypotheses], 1)
    fits, counted = totals[:, 0].isfinite(), totals[:, 1:].isfinite() & is_competitor.to(scores.device)
    usable = fits & counted.any(1)
    per_frame = totals.where(totals.isfinite(), 0) / lengths.clamp(min=1)[:, None]
    pooled = (eta * per_frame[:, 1:]).masked_fill(~counted & usable[:, None], -math.inf).logsumexp(1)
    competitor = (pooled - counted.sum(1).clamp(min=1).log()) / eta
    return (torch.sigmoid(slope * (competitor - per_frame[:, 0] + margin)) * usable).where(fits, math.inf)


def _columns(scores: Tensor, pdfs: Tensor | None) -> Tensor:
    return scores if pdfs is None else scores.gather(2, _in_each_frame(pdfs, scores))


def _in_each_frame(pdfs: Tensor, scores: Tensor) -> Tensor:
    return pdfs.to(scores.device).clamp(min=0)[:, None].expand(-1, scores.shape[1], -1)
