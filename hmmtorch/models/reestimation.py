"""The two steps of EM for an acoustic model, on one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.emissions.base import Statistics, precise
from hmmtorch.formats.model_folder import under_prefix, with_prefix
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.ops.inference import log_likelihood, viterbi


class Expectation(NamedTuple):
    """`occupancy` (B, T, K) has a column for each of `pdfs`. `log_likelihood` (B,) is -inf where there is no path."""

    occupancy: Tensor
    pdfs: Tensor | None
    transition_counts: Tensor
    log_likelihood: Tensor


def expectation(
    model: AcousticModel,
    observations: Tensor,
    lengths: Tensor,
    graphs: ModelGraphs,
    weights: Tensor | None = None,
    best_path: bool = False,
) -> Expectation:
    """The E-step: occupancies and expected transition counts are the gradient of the log-likelihood."""
    pdfs = None if graphs.pdfs is None else graphs.pdfs.to(observations.device)
    with torch.no_grad():
        scores = model.emissions(observations, lengths, pdfs)
        transitions = precise(model.transitions())
    with torch.enable_grad():
        graph = graphs(transitions.requires_grad_())
        scores.requires_grad_()
        total = viterbi(scores, graph, lengths).score if best_path else log_likelihood(scores, graph, lengths)
        weights = torch.ones_like(total) if weights is None else weights.to(total)
        occupancy, counts = torch.autograd.grad(total, (scores, transitions), weights)
    return Expectation(occupancy, pdfs, counts, total.detach())


def em_statistics(model: AcousticModel, observations: Tensor, lengths: Tensor, step: Expectation) -> Statistics:
    """What `em_update` needs from one batch."""
    emissions = model.emissions.statistics(observations, lengths, step.occupancy, step.pdfs)
    return {**with_prefix("emissions", emissions), "transitions": step.transition_counts}


def em_update(model: AcousticModel, statistics: Statistics) -> None:
    """The M-step, in place."""
    model.emissions.update(under_prefix("emissions", statistics))
    model.transitions.update(statistics["transitions"])
