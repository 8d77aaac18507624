"""Drawing paths. Given the scores, the paths are a Markov chain whose steps are the posteriors of the arcs."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.ops import registered
from hmmtorch.ops.arc_states import with_arc_states
from hmmtorch.ops.backends import choose_backend
from hmmtorch.ops.checks import is_readable, widest_float
from hmmtorch.ops.trellis import Trellis, padded_places

_VALUES_AT_ONCE = 1 << 24


def sample(trellis: Trellis, uniform: Tensor) -> Tensor:
    """The paths (N, B, T) that these numbers (N, B, T) from 0 to 1 draw."""
    (batch, frames, _), wide = trellis.scores.shape, widest_float(trellis.scores.device)
    total, _, counts = registered.forward_backward(trellis, False, True)
    states, arcs = trellis.most_states_and_arcs()
    places, is_state = (table.expand(batch, -1) for table in padded_places(trellis.state_counts, states))
    first_ends = (counts.expand(batch, -1).gather(1, trellis.src.shape[0] + places) * is_state).to(wide).cumsum(1)
    first = torch.searchsorted(first_ends, (uniform[:, :, 0] * first_ends[:, -1]).T.contiguous(), right=True).T
    first = first.clamp(max=states - 1)
    if frames == 1 or not trellis.src.shape[0]:
        paths = first[..., None].expand_as(uniform)
    else:
        steps = with_arc_states(trellis, trellis.scores.new_zeros(batch, frames - 1, arcs))
        shares = registered.forward_backward(steps, True, False)[1][:, 1:-1:2, :arcs].nan_to_num(0.0)
        places, is_arc = padded_places(trellis.arc_counts, arcs)
        sources, order = (trellis.src[places] * is_arc).expand(batch, -1).sort(dim=1, stable=True)
        targets = (trellis.dst[places] * is_arc).expand(batch, -1).gather(1, order)
        starts = torch.searchsorted(sources, torch.arange(states + 1, device=sources.device).repeat(batch, 1))
        ends = pad(shares.gather(2, order[:, None].expand_as(shares)).to(wide).cumsum(2), (1, 0))
        paths = _walk(ends, starts, targets, first, uniform[:, :, 1:])
    is_frame = (torch.arange(frames, device=total.device) < trellis.lengths[:, None]) & total.isfinite()[:, None]
    return paths.masked_fill(~is_frame, -1)


def _walk(ends: Tensor, starts: Tensor, targets: Tensor, first: Tensor, uniform: Tensor) -> Tensor:
    """`ends` (B, T - 1, 1 + A) add up the posteriors of the arcs, which leave state s from `starts[b, s]` on."""
    if choose_backend(ends.device) == "numba" and is_readable(ends) and is_readable(uniform):
        from hmmtorch.ops.cpu_backend.walk import walk

        return torch.from_numpy(walk(*(each.contiguous().numpy() for each in (ends, starts, targets, first, uniform))))
    (batch, steps, _), states, paths = ends.shape, starts.shape[1] - 1, []
    bounds = ends.gather(2, starts[:, None].expand(-1, steps, -1))[:, :, None]
    size = max(_VALUES_AT_ONCE // (batch * steps * states), 1)
    for first_states, draws in zip(first.split(size), uniform.split(size), strict=True):
        # A path is in one state at a time, so one number can serve them all.
        drawn = bounds[..., :-1] + bounds.diff() * draws.permute(1, 2, 0)[..., None]
        taken = torch.searchsorted(ends, drawn.flatten(2), right=True).clamp(1, targets.shape[1]) - 1
        following = targets.gather(1, taken.flatten(1)).view(drawn.shape).permute(2, 0, 1, 3)
        paths.append(_followed(following, first_states))
    return torch.cat(paths)


def _followed(following: Tensor, first: Tensor) -> Tensor:
    """From each state's successor at each step (..., n, S) to the n + 1 states, in log n rounds of double steps."""
    count = following.shape[-2]
    if count == 0:
        return first[..., None]
    even = _followed(following[..., 1::2, :].gather(-1, following[..., : count - 1 : 2, :]), first)
    odd = following[..., ::2, :].gather(-1, even[..., : (count + 1) // 2, None])[..., 0]
    return torch.stack([even, pad(odd, (0, 1 - count % 2))], -1).flatten(-2)[..., : count + 1]
