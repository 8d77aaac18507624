"""Sum, maximum, entropy and samples over all paths through a graph.

`scores` (B, T, P) are log-domain emission scores, and `lengths` (B,) count each utterance's frames. What lies past
a length never matters. An utterance with no path gets -inf and a zero gradient; one that reads a NaN or +inf gets
NaN. Neither touches the rest of its batch. Half-precision scores give float32 results.

`arc_scores` (B, T - 1, A) are added to the weight of each arc at each step.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops import registered, sampling
from hmmtorch.ops.arc_states import with_arc_states
from hmmtorch.ops.checks import as_indices, check_range, describe, is_readable, uploaded, widest_float
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.torch_private import is_transformed
from hmmtorch.ops.transforms import needs_derivative
from hmmtorch.ops.trellis import Trellis

Lengths = Tensor | Sequence[int] | None


class BestPath(NamedTuple):
    """The result of `viterbi`."""

    score: Tensor  # (B,) differentiable
    states: Tensor  # (B, T) numbered within each graph; -1 on padding, and throughout where there is no path


def log_likelihood(scores: Tensor, graph: Graph, lengths: Lengths = None, arc_scores: Tensor | None = None) -> Tensor:
    """The log of the sum over all paths, (B,). It is -inf for an utterance that has no path.

    Its gradient is the posterior occupancy for a score, and the expected count for a graph weight. `posteriors`,
    `viterbi`, `entropy` and `sample_paths` take the same arguments.

    Args:
        scores: (B, T, P), in the log domain.
        graph: one for the whole batch, or a batch of B.
        lengths: (B,) frames in each utterance. None is T for all.
        arc_scores: (B, T - 1, A), added to the weight of each arc at each step.
    """
    trellis = _trellis(scores, graph, lengths, arc_scores)
    # A transform would carry derivatives of the gradient along, whether or not they are wanted.
    tracked = torch.is_grad_enabled() and not is_transformed()
    wanted = tracked and trellis.scores.requires_grad, tracked and trellis.weights.requires_grad
    return registered.forward_backward(trellis, *wanted)[0]


def posteriors(scores: Tensor, graph: Graph, lengths: Lengths = None, arc_scores: Tensor | None = None) -> Tensor:
    """The probability that each frame is emitted by each column. (B, T, P) -> (B, T, P), zero on padding."""
    occupancy = registered.forward_backward(_trellis(scores, graph, lengths, arc_scores), True, False)[1]
    return occupancy if arc_scores is None else occupancy[:, ::2, arc_scores.shape[2] :].contiguous()


def viterbi(scores: Tensor, graph: Graph, lengths: Lengths = None, arc_scores: Tensor | None = None) -> BestPath:
    """The best path and its score. Ties go to the lowest final state, and from there back to the earliest arc."""
    trellis = _trellis(scores, graph, lengths, arc_scores)
    score, states, taken = registered.best_path(trellis)
    if needs_derivative(trellis.scores, trellis.weights) and trellis.scores.shape[2] > 0:
        offsets = trellis.state_counts.cumsum(0) - trellis.state_counts
        columns = trellis.pdf[states.clamp(min=0) + offsets[:, None]]
        # Each term on the path, less itself, adds nothing to the score but its derivatives.
        for terms, places in (
            (trellis.scores.gather(2, columns[..., None])[..., 0], states),
            (trellis.weights[taken.clamp(min=0)], taken),
        ):
            score = score + (terms - terms.detach()).masked_fill(places < 0, 0).sum(1)
    return BestPath(score, states if arc_scores is None else states[:, ::2].contiguous())


def entropy(scores: Tensor, graph: Graph, lengths: Lengths = None, arc_scores: Tensor | None = None) -> Tensor:
    """The entropy of the distribution over paths, in nats; 0 where there is no path. (B, T, P) -> (B,)."""
    trellis = _trellis(scores, graph, lengths, arc_scores)
    dtype, wide = trellis.scores.dtype, widest_float(trellis.scores.device)
    # It is log Z less the mean score of a path, and the two are far larger than their difference.
    values = trellis.scores.to(wide)
    if values.shape[2] > 0:
        peaks = values.detach().nan_to_num(-torch.inf, -torch.inf, -torch.inf).amax(2, keepdim=True)
        values = values - peaks.nan_to_num(0, 0, 0)
    trellis = trellis._replace(scores=values, weights=trellis.weights.to(wide))
    total, occupancy, counts = registered.forward_backward(trellis, True, True)
    mean = (occupancy * trellis.scores.nan_to_num(0.0, 0.0, 0.0)).sum((1, 2))
    mean = mean + trellis.per_utterance(counts * trellis.weights.nan_to_num(0.0, 0.0, 0.0))
    result = (total - mean).masked_fill(total.isneginf(), 0)
    return (result - result.detach().clamp(max=0)).to(dtype)


@torch.no_grad()
def sample_paths(
    scores: Tensor,
    graph: Graph,
    lengths: Lengths = None,
    count: int = 1,
    generator: torch.Generator | None = None,
    arc_scores: Tensor | None = None,
) -> Tensor:
    """Independent draws from the distribution over paths: (count, B, T) states, numbered as by `viterbi`."""
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
        raise InputError(f"count is {count!r}. Pass the number of paths to draw for each utterance.")
    trellis = _trellis(scores, graph, lengths, arc_scores).detached()
    shape, device = (int(count), *trellis.scores.shape[:2]), scores.device
    source = device if generator is None else generator.device
    uniform = torch.rand(shape, generator=generator, dtype=widest_float(device), device=source).to(device)
    paths = sampling.sample(trellis, uniform) if uniform.numel() else uniform.long()
    return paths if arc_scores is None else paths[..., ::2].contiguous()


def _trellis(scores: Tensor, graph: Graph, lengths: Lengths, arc_scores: Tensor | None = None) -> Trellis:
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
    if graph.state_counts.shape[0] != 1 and graph.state_counts.shape[0] != batch:
        raise InputError(f"There are {len(graph)} graphs for {batch} utterances. Pass one graph, or one for each.")
    if graph.column_count is not None and graph.column_count != columns:
        raise InputError(
            f"scores of shape {tuple(scores.shape)} have {columns} columns, but the graph has {graph.column_count} "
            "states or pdfs. Pass scores as (batch, frames, states), or give each state's column as pdf in "
            "Graph.from_arcs."
        )
    device, dtype = scores.device, torch.float64 if scores.dtype == torch.float64 else torch.float32
    lengths = torch.full((batch,), frames, device=device) if lengths is None else as_indices(lengths, "lengths", batch)
    if not scores.is_cpu:
        # What is still on the host can be refused at once, and by name.
        if is_readable(lengths):
            check_range(lengths, frames + 1, "lengths", f"lengths for scores of {frames} frames")
        if is_readable(graph.pdf):
            check_range(graph.pdf, columns, "pdf", "the columns of scores")
            graph = graph.to(device)
    # A call to `to` that changes nothing still takes longer than a frame of a small model.
    values = [
        x if x.dtype == dtype else x.to(dtype) for x in (scores, graph.log_weight, graph.log_init, graph.log_final)
    ]
    indices = lengths, graph.src, graph.dst, graph.pdf, graph.state_counts, graph.arc_counts
    scores, arcs, init, final, *others = [x if x.device == device else uploaded(x, device) for x in (*values, *indices)]
    extent = scores.new_empty((0, *(graph.extent or (0, 0))), dtype=torch.int64)
    trellis = Trellis(scores, torch.cat([arcs, init, final]), *others, extent)  # type: ignore[call-arg]
    return trellis if arc_scores is None else with_arc_states(trellis, arc_scores)
