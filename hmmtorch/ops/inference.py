"""Sum and maximum over all paths through a graph.

`scores` (B, T, P) are log-domain emission scores, and `lengths` (B,) count each utterance's frames. What lies past
a length never matters. An utterance with no path gets -inf and a zero gradient; one that reads a NaN or +inf gets
NaN. Neither touches the rest of its batch. Half-precision scores give float32 results.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import hmmtorch.ops.registered  # noqa: F401
from hmmtorch.errors import InputError
from hmmtorch.ops.checks import as_indices, describe
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.trellis import Trellis

Lengths = Tensor | Sequence[int] | None


class BestPath(NamedTuple):
    """The result of `viterbi`."""

    score: Tensor  # (B,) differentiable
    states: Tensor  # (B, T) numbered within each graph; -1 on padding, and throughout where there is no path


def log_likelihood(scores: Tensor, graph: Graph, lengths: Lengths = None) -> Tensor:
    """The log of the sum over all paths. (B, T, P) -> (B,).

    Its gradient is the posterior occupancy for a score, and the expected count for a graph weight.
    """
    trellis = _trellis(scores, graph, lengths)
    tracked = torch.is_grad_enabled()
    wanted = tracked and trellis.scores.requires_grad, tracked and trellis.weights.requires_grad
    return torch.ops.hmmtorch.forward_backward.default(*trellis, *wanted)[0]


def posteriors(scores: Tensor, graph: Graph, lengths: Lengths = None) -> Tensor:
    """The probability that each frame is emitted by each column. (B, T, P) -> (B, T, P), zero on padding."""
    return torch.ops.hmmtorch.forward_backward.default(*_trellis(scores, graph, lengths), True, False)[1]


def viterbi(scores: Tensor, graph: Graph, lengths: Lengths = None) -> BestPath:
    """The best path and its score. Ties go to the lowest final state, and from there back to the earliest arc."""
    score, states, _ = torch.ops.hmmtorch.best_path.default(*_trellis(scores, graph, lengths))
    return BestPath(score, states)


def _trellis(scores: Tensor, graph: Graph, lengths: Lengths) -> Trellis:
    if not isinstance(scores, Tensor) or not scores.is_floating_point() or scores.layout != torch.strided:
        raise InputError(f"scores must be a dense floating-point tensor, not {describe(scores)}.")
    if scores.dim() != 3:
        raise InputError(
            f"scores must have shape (batch, frames, columns), but is {describe(scores)}. "
            "For one utterance, pass scores[None]."
        )
    if not isinstance(graph, Graph):
        raise InputError(f"graph must be a Graph, not {describe(graph)}. Join several with Graph.batch(graphs).")
    batch, frames, columns = scores.shape
    if graph.state_counts.shape[0] not in (1, batch):
        raise InputError(f"There are {len(graph)} graphs for {batch} utterances. Pass one graph, or one for each.")
    if graph.column_count is not None and graph.column_count != columns:
        raise InputError(
            f"scores of shape {tuple(scores.shape)} have {columns} columns, but the graph has {graph.column_count} "
            "states or pdfs. Pass scores as (batch, frames, states), or give each state's column as pdf in "
            "Graph.from_arcs."
        )
    device, dtype = scores.device, torch.float64 if scores.dtype == torch.float64 else torch.float32
    lengths = torch.full((batch,), frames, device=device) if lengths is None else as_indices(lengths, "lengths", batch)
    # A call to `to` that changes nothing still takes longer than a frame of a small model.
    values = [
        x if x.dtype == dtype else x.to(dtype) for x in (scores, graph.log_weight, graph.log_init, graph.log_final)
    ]
    indices = lengths, graph.src, graph.dst, graph.pdf, graph.state_counts, graph.arc_counts
    scores, arcs, init, final, *others = [x if x.device == device else x.to(device) for x in (*values, *indices)]
    return Trellis(scores, torch.cat([arcs, init, final]), *others)
