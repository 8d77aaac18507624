"""Scores for arcs, by the one recursion: each arc becomes a state that emits between two frames."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import describe, require
from hmmtorch.ops.trellis import Trellis, owners


def with_arc_states(trellis: Trellis, arc_scores: Tensor) -> Trellis:
    """A trellis of twice the frames, whose columns are those of `arc_scores` (B, T - 1, A) and then the scores'.

    Its even frames are the old ones, and the old states keep their numbers.
    """
    scores, weights, lengths, src, dst, pdf, state_counts, arc_counts, extent = trellis
    (batch, frames, columns), arcs, states = scores.shape, src.shape[0], pdf.shape[0]
    is_float = isinstance(arc_scores, Tensor) and arc_scores.is_floating_point() and arc_scores.dim() == 3
    width = arc_scores.shape[2] if is_float else 0
    if not is_float or arc_scores.shape[:2] != (batch, max(frames - 1, 0)) or (trellis.is_shared and width != arcs):
        raise InputError(
            f"arc_scores must be floating-point, of shape (batch, frames - 1, arcs) = ({batch}, {max(frames - 1, 0)}, "
            f"{arcs}), but is {describe(arc_scores)}."
        )
    trellis.require_values()
    of_arc, numbers = owners(arc_counts, arcs), torch.arange(arcs, device=src.device)
    arcs_before, states_through = arc_counts.cumsum(0) - arc_counts, state_counts.cumsum(0)
    own_numbers = numbers - arcs_before[of_arc]
    if width != arcs:
        message = "arc_scores needs a column for each arc of all the graphs joined, or for each of the largest one's."
        require(own_numbers < width, lambda: None, message)
    places = torch.arange(states, device=src.device) + arcs_before[owners(state_counts, states)]
    order = torch.cat([places, numbers + states_through[of_arc]]).argsort()
    between = state_counts[of_arc] + own_numbers
    weight, init, final = weights.split([arcs, states, states])
    init, final = (pad(weights, (0, arcs), value=-math.inf)[order] for weights in (init, final))
    odd = pad(arc_scores.to(scores), (0, columns, 0, 1))[:, :frames]
    return Trellis(
        torch.stack([pad(scores, (width, 0)), odd], 2).flatten(1, 2),
        torch.cat([pad(weight[:, None], (0, 1)).flatten(), init, final]),
        (2 * lengths - 1).clamp(min=0),
        torch.stack([src, between], 1).flatten(),
        torch.stack([between, dst], 1).flatten(),
        torch.cat([width + pdf, numbers if width == arcs else own_numbers])[order],
        state_counts + arc_counts,
        2 * arc_counts,
        extent.new_empty((0, extent.shape[1] + extent.shape[2], 2 * extent.shape[2])),
    )
