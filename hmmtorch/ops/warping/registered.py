"""The DTW kernels as registered torch ops. They take finite frames; dtw.py gives them a public form and derivatives."""

from importlib import import_module
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from hmmtorch.ops.backends import choose_backend, passes_self_check
from hmmtorch.ops.transforms import mapped
from hmmtorch.ops.warping import reference
from hmmtorch.ops.warping.distances import distance_gradients
from hmmtorch.ops.warping.rules import METRICS, RULES_SCHEMA, Rules, best_end, column_bounds, make_rules, move_tables

CPU_CHUNK_CELLS = 2**22
GPU_CHUNK_CELLS = 2**26

_PAIRS = "Tensor x, Tensor y, Tensor x_lengths, Tensor y_lengths"
_library = torch.library.Library("hmmtorch", "FRAGMENT")


def pairs_per_chunk(x: Tensor, y: Tensor) -> int:
    """How many pairs' tables, and copies of their frames, may be held at a time."""
    rows, columns = x.shape[1], y.shape[1]
    cells = CPU_CHUNK_CELLS if x.device.type == "cpu" else GPU_CHUNK_CELLS
    return max(1, cells // (rows * columns + (rows + columns) * x.shape[2]))


def _kernels(like: Tensor, rules: Rules) -> ModuleType:
    """The back end for this device and dtype. Each size of step pattern has its own kernels, and its own check."""
    backend = choose_backend(like.device)
    if backend == "numba":
        return import_module("hmmtorch.ops.warping.cpu_kernels")
    probes = lambda: probe(triton_kernels(), like, rules), lambda: probe(reference, like, rules)
    if backend == "triton" and passes_self_check(variant_name(rules), like.device, like.dtype, *probes):
        return triton_kernels()
    return reference


def variant_name(rules: Rules) -> str:
    return "dtw with {} moves of {} steps".format(*move_tables(rules).weights.shape)


def triton_kernels() -> ModuleType:
    return import_module("hmmtorch.ops.warping.triton_kernels")


def probe(kernels: ModuleType, like: Tensor, pattern: Rules, size: int | None = None) -> list[Tensor]:
    """Every kernel's results on a fixed case. On a GPU its diagonals span several warps, so that a race can show."""
    size = size or (150 if like.is_cuda else 4)
    generator = torch.Generator().manual_seed(0)
    # Whole numbers keep rounding from breaking a tie one way here and another way there.
    x, y = (torch.randint(9, (2, size, 3), generator=generator, device="cpu").to(like) for _ in range(2))
    lengths = torch.tensor([size, size // 2], device=like.device)
    rules = make_rules("symmetric2", window=size - 2, metric="cityblock")
    rules = rules._replace(steps=pattern.steps, weights=pattern.weights)
    local = [kernels.distances(x, y, metric) for metric in range(len(METRICS))]
    cost, end, choices = _best_moves(kernels, x, y, lengths, lengths, rules)
    cells, weights = kernels.trace(choices, torch.stack([end, end], dim=1), rules, like.dtype)
    low, high = column_bounds(rules, size, lengths, lengths)
    last_row, shares = kernels.accumulate(local[0], low, high, lengths, rules, 2.0)
    gradient = kernels.spread(shares, last_row.isfinite().to(like.dtype), lengths, rules)
    return [*local, cost, cells, weights, last_row, gradient]


def _best_moves(
    kernels: ModuleType, x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, rules: Rules
) -> tuple[Tensor, Tensor, Tensor]:
    low, high = column_bounds(rules, x.shape[1], x_lengths, y_lengths)
    last_row, choices = kernels.accumulate(kernels.distances(x, y, rules.metric), low, high, x_lengths, rules, 0.0)
    cost, end = best_end(rules, last_row, x_lengths, y_lengths)
    return cost, torch.where(cost < float("inf"), end, -1), choices


def _costs(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, all_pairs: bool, *settings: Any
) -> tuple[Tensor, Tensor]:
    """Each pair's best cost, and the column where its path ends or -1. With `all_pairs`, x-major and flat."""
    rules, kernels = Rules(*settings), _kernels(x, Rules(*settings))
    cost, end = _costs_shapes(x, y, x_lengths, y_lengths, all_pairs)
    if len(cost) == 0:
        return cost, end
    if choose_backend(x.device) == "numba":
        return import_module("hmmtorch.ops.warping.cpu_lanes").costs(x, y, x_lengths, y_lengths, all_pairs, rules)
    for pairs in torch.arange(len(cost), device=x.device).split(pairs_per_chunk(x, y)):
        i, j = (pairs // len(y), pairs % len(y)) if all_pairs else (pairs, pairs)
        cost[pairs], end[pairs], _ = _best_moves(kernels, x[i], y[j], x_lengths[i], y_lengths[j], rules)
    return cost, end


def _costs_shapes(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, all_pairs: bool, *settings: Any
) -> tuple[Tensor, Tensor]:
    count = x.shape[0] * y.shape[0] if all_pairs else x.shape[0]
    return x.new_empty(count), x_lengths.new_empty(count)


def _path(x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, *settings: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The best path's cells (B, N + M - 1, 2), their weights, and the column where it ends or -1."""
    if len(x) == 0:
        return _path_shapes(x, y, x_lengths, y_lengths)
    rules, kernels = Rules(*settings), _kernels(x, Rules(*settings))
    _, end, choices = _best_moves(kernels, x, y, x_lengths, y_lengths, rules)
    ends = torch.stack([torch.where(end >= 0, x_lengths - 1, -1), end], dim=1)
    cells, weights = kernels.trace(choices, ends, rules, x.dtype)
    # The trace runs backwards. Its last slot is always padding, and that is where index -1 points.
    slots = torch.arange(cells.shape[1] - 1, device=x.device)
    order = ((cells[..., 0] >= 0).sum(dim=1, keepdim=True) - 1 - slots).clamp(min=-1)
    pairs = torch.arange(len(x), device=x.device)[:, None]
    return cells[pairs, order], weights[pairs, order], end


def _path_shapes(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, *settings: Any
) -> tuple[Tensor, Tensor, Tensor]:
    size = (x.shape[0], x.shape[1] + y.shape[1] - 1)
    return x_lengths.new_empty((*size, 2)), x.new_empty(size), x_lengths.new_empty(size[0])


def _soft(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, gamma: float, *settings: Any
) -> tuple[Tensor, ...]:
    """Soft-DTW: the costs in the last row (B, M), the frame distances (B, N, M), and the moves' shares."""
    if len(x) == 0:
        return _soft_shapes(x, y, x_lengths, y_lengths, gamma, *settings)
    rules, kernels = Rules(*settings), _kernels(x, Rules(*settings))
    local, (low, high) = kernels.distances(x, y, rules.metric), column_bounds(rules, x.shape[1], x_lengths, y_lengths)
    last_row, shares = kernels.accumulate(local, low, high, x_lengths, rules, gamma)
    return last_row.contiguous(), local, shares


def _soft_shapes(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, gamma: float, *settings: Any
) -> tuple[Tensor, ...]:
    size, move_count = (x.shape[0], x.shape[1], y.shape[1]), Rules(*settings).steps[-3] + 1
    return x.new_empty(size[::2]), x.new_empty(size), x.new_empty((*size, move_count))


def _soft_gradient(
    x: Tensor, y: Tensor, x_lengths: Tensor, local: Tensor, shares: Tensor, row_gradient: Tensor, *settings: Any
) -> tuple[Tensor, Tensor]:
    """From the gradient in the last row to those in x and y."""
    if len(x) == 0:
        return _soft_gradient_shapes(x, y)
    rules = Rules(*settings)
    by_cell = _kernels(shares, rules).spread(shares, row_gradient, x_lengths, rules)
    return distance_gradients(x, y, local, by_cell, rules.metric)


def _soft_gradient_shapes(x: Tensor, y: Tensor, *others: Any) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape), y.new_empty(y.shape)


def _register(name: str, arguments: str, results: str, compute: Any, shapes: Any) -> Any:
    _library.define(f"{name}({arguments}) -> {results}")
    _library.impl(name, compute, "CompositeExplicitAutograd")
    torch.library.register_fake(f"hmmtorch::{name}", shapes, lib=_library)
    op = getattr(torch.ops.hmmtorch, name).default

    def over_pairs(info: Any, dims: Any, *given: Any) -> Any:
        rows = [place for place, value in enumerate(given) if isinstance(value, Tensor)]
        return mapped(op, info.batch_size, dims, given, [] if given[4] is True else rows)

    torch.library.register_vmap(f"hmmtorch::{name}", over_pairs, lib=_library)
    return op


costs = _register("dtw_costs", f"{_PAIRS}, bool all_pairs, {RULES_SCHEMA}", "(Tensor, Tensor)", _costs, _costs_shapes)
path = _register("dtw_path", f"{_PAIRS}, {RULES_SCHEMA}", "(Tensor, Tensor, Tensor)", _path, _path_shapes)
soft = _register("dtw_soft", f"{_PAIRS}, float gamma, {RULES_SCHEMA}", "(Tensor, Tensor, Tensor)", _soft, _soft_shapes)
soft_gradient = _register(
    "dtw_soft_gradient",
    f"Tensor x, Tensor y, Tensor x_lengths, Tensor local, Tensor shares, Tensor row_gradient, {RULES_SCHEMA}",
    "(Tensor, Tensor)",
    _soft_gradient,
    _soft_gradient_shapes,
)
