"""Dynamic time warping, batched and differentiable."""

from functools import partial
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import as_indices, require_range
from hmmtorch.ops.step_patterns import StepPattern
from hmmtorch.ops.transforms import first_order, needs_derivative, recomputed
from hmmtorch.ops.warping import registered
from hmmtorch.ops.warping.reference import from_norm
from hmmtorch.ops.warping.rules import CITY_BLOCK, COSINE, Rules, best_end, make_rules, normalizer

# A path or a gradient needs a table with a cell for every two frames: 5 bytes each at gamma 0, and 20 or more above it.
MAX_CELLS = 2**30
MAX_SOFT_CELLS = 2**28
INF = float("inf")


class Warp(NamedTuple):
    """`cost` is the weighted sum of frame distances along the best path, and `distance` is that cost normalised.

    `path` (B, N + M - 1, 2), if asked for, holds the frames of x and y that the path pairs, in order, and then -1.
    """

    cost: Tensor
    distance: Tensor
    path: Tensor | None = None


def dtw(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None = None,
    y_lengths: Tensor | None = None,
    step: str | StepPattern = "symmetric2",
    window: int | None = None,
    gamma: float = 0.0,
    *,
    window_type: str = "sakoechiba",
    metric: str = "euclidean",
    open_begin: bool = False,
    open_end: bool = False,
    first_weight: float = 1.0,
    return_path: bool = False,
) -> Warp:
    """Warp each x onto its y. Costs and distances are (B,); a pair that no path joins gets `inf` and a zero gradient.

    Args:
        x: (B, N, D), with its lengths (B,) in `x_lengths`.
        y: (B, M, D), with its lengths (B,) in `y_lengths`.
        step: a `StepPattern`, or the name of one.
        window: the radius in frames of a "sakoechiba" or "slantedband" `window_type`. "itakura" takes none.
        gamma: at 0 the gradient follows the best path. Above 0 the cost is soft-DTW's,
            `-gamma log sum exp(-cost / gamma)` over all paths.
        metric: "euclidean", "sqeuclidean", "cityblock" or "cosine".
        open_begin: x may start anywhere in y.
        open_end: x may end anywhere in y.
        first_weight: the weight of the first cell. 2 gives the textbook's symmetric form.
        return_path: also give the best `path`, whatever `gamma` is.
    """
    rules = make_rules(step, window, window_type, metric, open_begin, open_end, first_weight)
    _check_arguments(x, y, gamma)
    if len(x) != len(y):
        raise InputError(
            f"dtw: x holds {len(x)} sequences and y {len(y)}. To compare each with each, use dtw_all_pairs."
        )
    dtype = _working_dtype(x, y)
    x, x_lengths, x_spoilt = _prepared("x", x, x_lengths, dtype, rules)
    y, y_lengths, y_spoilt = _prepared("y", y, y_lengths, dtype, rules)
    cost, distance, path = _warp(x, y, x_lengths, y_lengths, rules, float(gamma), return_path)
    spoilt = x_spoilt | y_spoilt
    return Warp(cost.masked_fill(spoilt, torch.nan), distance.masked_fill(spoilt, torch.nan), path)


def dtw_all_pairs(
    x: Tensor,
    y: Tensor,
    x_lengths: Tensor | None = None,
    y_lengths: Tensor | None = None,
    step: str | StepPattern = "symmetric2",
    window: int | None = None,
    gamma: float = 0.0,
    *,
    window_type: str = "sakoechiba",
    metric: str = "euclidean",
    open_begin: bool = False,
    open_end: bool = False,
    first_weight: float = 1.0,
) -> Warp:
    """`dtw` of every x (Q, N, D) with every y (R, M, D). Costs and distances have shape (Q, R).

    Only a few pairs' tables are held at a time; the backward pass computes them again.
    """
    rules = make_rules(step, window, window_type, metric, open_begin, open_end, first_weight)
    _check_arguments(x, y, gamma)
    dtype = _working_dtype(x, y)
    x, x_lengths, x_spoilt = _prepared("x", x, x_lengths, dtype, rules)
    y, y_lengths, y_spoilt = _prepared("y", y, y_lengths, dtype, rules)
    if (gamma > 0 or needs_derivative(x, y)) and len(x) * len(y) > 0:
        cost, distance = _all_pairs_in_chunks(x, y, x_lengths, y_lengths, rules, float(gamma))
    else:
        cost, end = registered.costs(x, y, x_lengths, y_lengths, True, *rules)
        distance = cost / normalizer(rules, x_lengths.repeat_interleave(len(y)), end + 1)
    spoilt = x_spoilt[:, None] | y_spoilt
    return Warp(*(result.view(len(x), len(y)).masked_fill(spoilt, torch.nan) for result in (cost, distance)))


def _warp(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, rules: Rules, gamma: float, return_path: bool = False
) -> Warp:
    if gamma == 0 and not return_path and not needs_derivative(x, y):
        cost, end = registered.costs(x, y, x_lengths, y_lengths, False, *rules)
        return Warp(cost, cost / normalizer(rules, x_lengths, end + 1))
    cells, limit = len(x) * x.shape[1] * y.shape[1], MAX_SOFT_CELLS if gamma > 0 else MAX_CELLS
    if cells > limit:
        raise InputError(
            f"dtw: a path, a gradient or gamma > 0 needs a table of {cells:,} cells here, and the limit is {limit:,}. "
            "Use a smaller batch or shorter sequences."
        )
    path = None
    if gamma == 0 or return_path:
        path, weights, end = registered.path(x.detach(), y.detach(), x_lengths, y_lengths, *rules)
    if gamma > 0:
        cost, end = _soft_cost(x, y, x_lengths, y_lengths, rules, gamma)
    else:
        assert path is not None
        pairs = torch.arange(len(x), device=x.device)[:, None]
        gaps = x[pairs, path[..., 0].clamp(min=0)] - y[pairs, path[..., 1].clamp(min=0)]
        norms = torch.linalg.vector_norm(gaps, ord=1 if rules.metric == CITY_BLOCK else 2, dim=2)
        cost = (weights * from_norm(norms, rules.metric)).sum(dim=1).masked_fill(end < 0, INF)
    return Warp(cost, cost / normalizer(rules, x_lengths, end + 1), path if return_path else None)


def _soft_cost(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, rules: Rules, gamma: float
) -> tuple[Tensor, Tensor]:
    """A pair has one cost, so its gradient serves forward mode as well as backward, and is all that is kept."""
    constants = x.detach(), y.detach(), x_lengths
    last_row, local, shares = registered.soft(*constants, y_lengths, gamma, *rules)
    cost, end = best_end(rules, last_row, x_lengths, y_lengths)
    found = cost < INF
    if rules.open_end:
        # Ends compete by their normalised distances, so every end's cost is brought to the best end's scale.
        used = torch.arange(1, y.shape[1] + 1, device=y.device)
        sizes = normalizer(rules, x_lengths[:, None], used).to(x.dtype)
        whole = normalizer(rules, x_lengths, y_lengths).to(x.dtype)
        scaled = torch.where(found[:, None], last_row, 0) * (whole[:, None] / sizes)
        best_size = normalizer(rules, x_lengths, end + 1).to(x.dtype)
        cost = -gamma * torch.logsumexp(-scaled / gamma, dim=1) * best_size / whole
        by_end = (-scaled / gamma).softmax(1) * best_size[:, None] / sizes
    else:
        by_end = (torch.arange(y.shape[1], device=y.device) == end[:, None]).to(x.dtype)
    if needs_derivative(x, y):
        by_x, by_y = registered.soft_gradient(*constants, local, shares, by_end.masked_fill(~found[:, None], 0), *rules)
        cost = cost + first_order("dtw: soft-DTW has no second derivative.", (x, by_x), (y, by_y))
    return cost.masked_fill(~found, INF), end


def _all_pairs_in_chunks(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, rules: Rules, gamma: float
) -> tuple[Tensor, Tensor]:
    def chunk(pairs: Tensor, x: Tensor, y: Tensor) -> Tensor:
        i, j = pairs // len(y), pairs % len(y)
        warp = _warp(x[i], y[j], x_lengths[i], y_lengths[j], rules, gamma)
        return torch.stack([warp.cost, warp.distance])

    chunks = torch.arange(len(x) * len(y), device=x.device).split(registered.pairs_per_chunk(x, y))
    cost, distance = torch.cat([recomputed(partial(chunk, pairs), x, y) for pairs in chunks], dim=1)
    return cost, distance


def _working_dtype(x: Tensor, y: Tensor) -> torch.dtype:
    return torch.float64 if torch.float64 in (x.dtype, y.dtype) else torch.float32


def _check_arguments(x: Tensor, y: Tensor, gamma: float) -> None:
    for name, frames in (("x", x), ("y", y)):
        if not isinstance(frames, Tensor):
            raise InputError(f"dtw: {name} must be a tensor, not {type(frames).__name__}. Use torch.as_tensor.")
        if frames.dim() != 3 or frames.shape[2] == 0 or frames.is_complex():
            raise InputError(
                f"dtw: {name} must be real, of shape (batch, frames, dimensions), not {tuple(frames.shape)}. "
                f"For one sequence pass {name}[None], and for scalar frames {name}[..., None]."
            )
    if x.shape[2] != y.shape[2]:
        raise InputError(f"dtw: x's frames have {x.shape[2]} values and y's {y.shape[2]}. Use one front-end for both.")
    if x.device != y.device:
        raise InputError(f"dtw: x is on {x.device} and y on {y.device}. Move one of them.")
    if not isinstance(gamma, Real) or not 0 <= gamma < INF:
        raise InputError(f"dtw: gamma={gamma!r} must be a finite number, 0 or more.")


def _prepared(
    name: str, frames: Tensor, lengths: Tensor | None, dtype: torch.dtype, rules: Rules
) -> tuple[Tensor, Tensor, Tensor]:
    """Finite frames with zeros for padding, their lengths, and whether each sequence held a NaN or an infinity."""
    batch, width, _ = frames.shape
    if lengths is None:
        lengths = torch.full((batch,), width, device=frames.device)
    else:
        lengths = as_indices(lengths, f"{name}_lengths", batch)
        require_range(lengths, width + 1, f"{name}_lengths", f"the lengths of {name}'s sequences")
        lengths = lengths.to(frames.device)
    frames = frames.to(dtype)
    if width == 0:
        frames = torch.nn.functional.pad(frames, (0, 0, 0, 1))
    real = torch.arange(frames.shape[1], device=frames.device) < lengths[:, None]
    # The largest magnitude is NaN or infinite if any value is.
    finite = frames.detach().abs().amax(dim=2) < INF
    frames = torch.where((real & finite)[..., None], frames, 0)
    if rules.metric == COSINE:
        # Half the squared gap between unit vectors is 1 - cos, without that formula's cancellation.
        norms = torch.linalg.vector_norm(frames, dim=2, keepdim=True)
        frames = frames / torch.where(norms > 0, norms, INF)
    return frames, lengths, (real & ~finite).any(dim=1)
