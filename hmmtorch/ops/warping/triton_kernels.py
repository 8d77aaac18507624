"""The DTW kernels in Triton. reference.py says what each computes.

One program takes one pair and walks its anti-diagonals, whose cells do not depend on each other.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from hmmtorch.ops.warping.reference import tables_on
from hmmtorch.ops.warping.rules import Rules

BLOCK = 128
TILE = 32


def _for_any_sizes(kernel: Callable[..., None]) -> Any:
    """Triton would compile again wherever a size is 1 or a multiple of 16, or a pointer is not aligned."""
    parameters = inspect.signature(kernel).parameters.values()
    names = [each.name for each in parameters if each.annotation is inspect.Parameter.empty]
    return triton.jit(kernel, do_not_specialize=names, do_not_specialize_on_alignment=names)


@_for_any_sizes
def distance_kernel(x, y, local, rows, columns, dimension, METRIC: tl.constexpr, TILE: tl.constexpr):  # type: ignore[no-untyped-def]
    across = (columns + TILE - 1) // TILE
    tiles = across * ((rows + TILE - 1) // TILE)
    pair = (tl.program_id(0) // tiles).to(tl.int64)
    tile = tl.program_id(0) % tiles
    i = (tile // across * TILE + tl.arange(0, TILE))[:, None]
    j = (tile % across * TILE + tl.arange(0, TILE))[None, :]
    total = tl.full((TILE, TILE), 0, local.dtype.element_ty)
    for d in range(dimension):
        x_value = tl.load(x + (pair * rows + i) * dimension + d, mask=i < rows, other=0.0)
        gap = x_value - tl.load(y + (pair * columns + j) * dimension + d, mask=j < columns, other=0.0)
        if METRIC == 2:
            total += tl.abs(gap)
        else:
            total += gap * gap
    if METRIC == 0:
        total = tl.sqrt(total)
    if METRIC == 3:
        total = total / 2
    tl.store(local + (pair * rows + i) * columns + j, total, mask=(i < rows) & (j < columns))


@triton.jit
def _move_cost(local, total, origins, cells, weights, move, i, j, columns, allowed, open_begin, STEPS: tl.constexpr):  # type: ignore[no-untyped-def]
    row, column = i - tl.load(origins + 2 * move), j - tl.load(origins + 2 * move + 1)
    cost = tl.load(total + row * columns + column, mask=allowed & (row >= 0) & (column >= 0), other=float("inf"))
    cost = tl.where(allowed & (row == -1) & (column >= 0) & (open_begin != 0), 0.0, cost)
    for step in range(STEPS):
        at = move * STEPS + step
        row, column = i - tl.load(cells + 2 * at), j - tl.load(cells + 2 * at + 1)
        passed = tl.load(local + row * columns + column, mask=allowed & (row >= 0) & (column >= 0), other=0.0)
        cost += tl.load(weights + at) * passed.to(tl.float64)
    return cost


@_for_any_sizes
def accumulate_kernel(  # type: ignore[no-untyped-def]
    local, low, high, x_lengths, origins, cells, weights, numbers, total, reached, rows, columns, open_begin,
    MOVES: tl.constexpr, STEPS: tl.constexpr, SOFT: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    pair = tl.program_id(0).to(tl.int64)
    start = pair * rows * columns
    local += start
    total += start
    first_weight, gamma = tl.load(numbers), tl.load(numbers + 1)
    length = tl.load(x_lengths + pair).to(tl.int32)
    for diagonal in range(length + columns - 1):
        stop = tl.minimum(length, diagonal + 1)
        for top in range(tl.maximum(0, diagonal - columns + 1), stop, BLOCK):
            i = (top + tl.arange(0, BLOCK)).to(tl.int64)
            j = diagonal - i
            inside = i < stop
            last_column = tl.load(high + pair * rows + i, mask=inside, other=-1)
            allowed = inside & (j >= tl.load(low + pair * rows + i, mask=inside, other=0)) & (j <= last_column)
            cell = start + i * columns + j
            best = tl.full((BLOCK,), float("inf"), tl.float64)
            choice = tl.full((BLOCK,), 0, tl.int32)
            for move in range(MOVES):
                cost = _move_cost(
                    local, total, origins, cells, weights, move, i, j, columns, allowed, open_begin, STEPS
                )
                choice = tl.where(cost < best, move, choice)
                best = tl.minimum(best, cost)
            if SOFT:
                found = best < float("inf")
                least = tl.where(found, best, 0.0)
                mass = tl.where(found, 0.0, 1.0).to(tl.float64)
                for move in range(MOVES):
                    cost = _move_cost(
                        local, total, origins, cells, weights, move, i, j, columns, allowed, open_begin, STEPS
                    )
                    mass += tl.exp((least - cost) / gamma)
                for move in range(MOVES):
                    cost = _move_cost(
                        local, total, origins, cells, weights, move, i, j, columns, allowed, open_begin, STEPS
                    )
                    tl.store(reached + cell * MOVES + move, tl.exp((least - cost) / gamma) / mass, mask=allowed)
                best -= gamma * tl.log(mass)
            else:
                tl.store(reached + cell, choice.to(tl.int8), mask=allowed)
            first = (diagonal == 0) & (open_begin == 0) & (last_column >= 0)
            best = tl.where(first, first_weight * tl.load(local).to(tl.float64), best)
            tl.store(total + i * columns + j, best, mask=inside)
        # Later diagonals read totals that other threads of this program wrote here. Every move goes back at least
        # one diagonal and each cell is written once, so no barrier is needed within a diagonal or against overwriting.
        # The loop bounds are the same for all threads, so all of them arrive here.
        tl.debug_barrier()


@_for_any_sizes
def trace_kernel(  # type: ignore[no-untyped-def]
    choices, ends, origins, cells, weights, counts, numbers, path, path_weights, rows, columns, open_begin,
    STEPS: tl.constexpr,
):  # fmt: skip
    # No barrier: this kernel reads nothing that it writes.
    pair = tl.program_id(0).to(tl.int64)
    i, j = tl.load(ends + 2 * pair), tl.load(ends + 2 * pair + 1)
    at = pair * (rows + columns)
    while (i >= 0) & (j >= 0) & ((i + j > 0) | (open_begin != 0)):
        move = tl.load(choices + (pair * rows + i) * columns + j).to(tl.int64)
        step = tl.load(counts + move) - 1
        while step >= 0:
            row = i - tl.load(cells + 2 * (move * STEPS + step))
            tl.store(path + 2 * at, row, mask=row >= 0)
            tl.store(path + 2 * at + 1, j - tl.load(cells + 2 * (move * STEPS + step) + 1), mask=row >= 0)
            tl.store(path_weights + at, tl.load(weights + move * STEPS + step), mask=row >= 0)
            at += (row >= 0).to(tl.int64)
            step -= 1
        i -= tl.load(origins + 2 * move)
        j -= tl.load(origins + 2 * move + 1)
    tl.store(path + 2 * at, i, mask=i == 0)
    tl.store(path + 2 * at + 1, j, mask=i == 0)
    tl.store(path_weights + at, tl.load(numbers), mask=i == 0)


@_for_any_sizes
def spread_kernel(  # type: ignore[no-untyped-def]
    shares, row_gradient, x_lengths, origins, cells, weights, numbers, flow, gradient, rows, columns, open_begin,
    MOVES: tl.constexpr, STEPS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    pair = tl.program_id(0).to(tl.int64)
    start = pair * rows * columns
    length = tl.load(x_lengths + pair).to(tl.int32)
    for remaining in range(length + columns - 1):
        diagonal = length + columns - 2 - remaining
        stop = tl.minimum(length, diagonal + 1)
        for top in range(tl.maximum(0, diagonal - columns + 1), stop, BLOCK):
            i = (top + tl.arange(0, BLOCK)).to(tl.int64)
            j = diagonal - i
            inside = i < stop
            inflow = tl.load(row_gradient + pair * columns + j, mask=inside & (i == length - 1), other=0.0)
            for move in range(MOVES):
                row, column = i + tl.load(origins + 2 * move), j + tl.load(origins + 2 * move + 1)
                later, real = start + row * columns + column, inside & (row < length) & (column < columns)
                share = tl.load(shares + later * MOVES + move, mask=real, other=0.0)
                inflow += share * tl.load(flow + later, mask=real, other=0.0)
            value = tl.where((diagonal == 0) & (open_begin == 0), inflow * tl.load(numbers).to(inflow.dtype), 0.0)
            for at in range(MOVES * STEPS):
                down, across = tl.load(cells + 2 * at), tl.load(cells + 2 * at + 1)
                later = start + (i + down) * columns + j + across
                real = inside & (i + down < length) & (j + across < columns)
                share = tl.load(shares + later * MOVES + at // STEPS, mask=real, other=0.0)
                # A move's last cell is this one, whose flow is still in a register.
                passing = tl.load(flow + later, mask=real & (later > start + i * columns + j), other=0.0)
                value += tl.load(weights + at).to(inflow.dtype) * share * tl.where(down + across > 0, passing, inflow)
            tl.store(flow + start + i * columns + j, inflow, mask=inside)
            tl.store(gradient + start + i * columns + j, value, mask=inside)
        # As in accumulate_kernel, mirrored: flows are read from later diagonals only, and each is written once.
        tl.debug_barrier()


def distances(x: Tensor, y: Tensor, metric: int) -> Tensor:
    (batch, rows, dimension), columns = x.shape, y.shape[1]
    local = x.new_empty((batch, rows, columns))
    tiles = batch * triton.cdiv(rows, TILE) * triton.cdiv(columns, TILE)
    with torch.cuda.device_of(x):
        distance_kernel[(tiles,)](x.contiguous(), y.contiguous(), local, rows, columns, dimension, metric, TILE)
    return local


def accumulate(
    local: Tensor, low: Tensor, high: Tensor, x_lengths: Tensor, rules: Rules, gamma: float
) -> tuple[Tensor, Tensor]:
    batch, rows, columns = local.shape
    origins, cells, weights, _ = tables_on(rules, local.device, torch.float64)
    total = local.new_full(local.shape, float("inf"), dtype=torch.float64)
    reached = local.new_zeros((*local.shape, len(origins))) if gamma else local.new_zeros(local.shape, dtype=torch.int8)
    inputs = (tensor.contiguous() for tensor in (local, low, high, x_lengths))
    with torch.cuda.device_of(local):
        accumulate_kernel[(batch,)](
            *inputs, origins, cells, weights, _numbers(local, rules, gamma), total, reached, rows, columns,
            int(rules.open_begin), *weights.shape, gamma > 0, BLOCK,
        )  # fmt: skip
    return total[torch.arange(batch, device=local.device), x_lengths.clamp(min=1) - 1].to(local.dtype), reached


def trace(choices: Tensor, ends: Tensor, rules: Rules, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    batch, rows, columns = choices.shape
    moves = tables_on(rules, choices.device, torch.float64)
    path = ends.new_full((batch, rows + columns, 2), -1)
    weights = ends.new_zeros((batch, rows + columns), dtype=dtype)
    with torch.cuda.device_of(choices):
        trace_kernel[(batch,)](
            choices, ends.contiguous(), *moves, _numbers(choices, rules), path, weights, rows, columns,
            int(rules.open_begin), moves.weights.shape[1], num_warps=1,
        )  # fmt: skip
    return path, weights


def spread(shares: Tensor, row_gradient: Tensor, x_lengths: Tensor, rules: Rules) -> Tensor:
    batch, rows, columns, _ = shares.shape
    origins, cells, weights, _ = tables_on(rules, shares.device, torch.float64)
    flow, gradient = (shares.new_zeros((batch, rows, columns)) for _ in range(2))
    inputs = (tensor.contiguous() for tensor in (shares, row_gradient, x_lengths))
    with torch.cuda.device_of(shares):
        spread_kernel[(batch,)](
            *inputs, origins, cells, weights, _numbers(shares, rules), flow, gradient, rows, columns,
            int(rules.open_begin), *weights.shape, BLOCK,
        )  # fmt: skip
    return gradient


def _numbers(like: Tensor, rules: Rules, gamma: float = 0.0) -> Tensor:
    # Triton would round Python floats to single precision, and a tensor from a list would be uploaded.
    return torch.cat([like.new_full((1,), value, dtype=torch.float64) for value in (rules.first_weight, gamma)])
