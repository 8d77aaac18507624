"""Expectation-maximisation: the one E-step, and the sum of its statistics over batches.

Recognisers, the plain `HMM` and the candidates of a topology search differ only in their graphs, and in how they
re-estimate their transitions.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.emissions.base import Emissions, Statistics, precise
from hmmtorch.formats.model_folder import with_prefix
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.checks import uploaded
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, viterbi

Rescore = Callable[[Tensor, Tensor | None], Tensor]


class Expectation(NamedTuple):
    """`occupancy` (B, T, K) has a column for each of `pdfs`. `log_likelihood` (B,) is -inf where there is no path."""

    occupancy: Tensor
    pdfs: Tensor | None
    transition_counts: Tensor
    log_likelihood: Tensor

    def statistics(self, emissions: Emissions, observations: Tensor, lengths: Tensor) -> Statistics:
        """What the M-step needs from this batch: "transitions", and the emissions' own sums under "emissions."."""
        sums = emissions.statistics(observations, lengths, self.occupancy, self.pdfs)
        return {**with_prefix("emissions", sums), "transitions": self.transition_counts}


@torch.inference_mode(False)
@torch.enable_grad()
def e_step(
    scores: Tensor,
    pdfs: Tensor | None,
    log_transitions: Tensor,
    make_graph: Callable[[Tensor], Graph],
    lengths: Tensor,
    weights: Tensor | None = None,
    best_path: bool = False,
) -> Expectation:
    """Occupancies and expected transition counts, which are the gradient of the log-likelihood.

    Args:
        scores: (B, T, K), of the pdfs `pdfs` (B, K), or of all pdfs if that is None.
        log_transitions: of any shape; the counts have the same.
        make_graph: from `log_transitions` to the batch's graph.
        weights: (B,), how much each utterance counts.
        best_path: count the best path alone, as Viterbi training does.
    """
    # Autograd refuses tensors that were made under `inference_mode`, as they are when Lightning validates.
    scores, log_transitions, lengths = (
        tensor.clone() if tensor.is_inference() else tensor.detach() for tensor in (scores, log_transitions, lengths)
    )
    graph = make_graph(log_transitions.requires_grad_())
    scores.requires_grad_()
    total = viterbi(scores, graph, lengths).score if best_path else log_likelihood(scores, graph, lengths)
    weights = torch.ones_like(total) if weights is None else weights.to(total)
    occupancy, counts = torch.autograd.grad(total, (scores, log_transitions), weights)
    return Expectation(occupancy, pdfs, counts, total.detach())


@torch.no_grad()
def expectation(
    model: Scorer,
    observations: Tensor,
    lengths: Tensor,
    graphs: ModelGraphs,
    weights: Tensor | None = None,
    best_path: bool = False,
    rescore: Rescore | None = None,
) -> Expectation:
    """The E-step of an acoustic model on `observations` (B, T, D), with a graph for each transcript.

    `rescore` alters the scores (B, T, K), given their pdfs (B, K).
    """
    pdfs = None if graphs.pdfs is None else uploaded(graphs.pdfs, observations.device)
    scores = model.score(observations, lengths, pdfs)
    scores = rescore(scores, pdfs) if rescore else scores
    return e_step(scores, pdfs, precise(model.transitions()), graphs, lengths, weights, best_path)


def summed(batches: Iterable[Statistics], totals: Statistics | None = None) -> Statistics:
    """The batches' statistics, added up key by key in float64. Any `totals` are added to in place."""
    totals = {} if totals is None else totals
    for sums in batches:
        for name, value in sums.items():
            totals[name] = totals[name].add_(value) if name in totals else precise(value).clone()
    return totals
