"""The DTW kernels in Numba, one pair at a time. reference.py says what each computes."""

from math import exp, inf, log
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.kernel_cache import cached_njit
from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.simd import LANES
from hmmtorch.ops.threads import run_over_batch
from hmmtorch.ops.warping.rules import CITY_BLOCK, COSINE, EUCLIDEAN, Moves, Rules, move_tables

Array = np.ndarray


@cached_njit(error_model="numpy")
def add_gap(total: Any, gap: Any, metric: int) -> Any:
    """Add one dimension's differences to vectors of running sums."""
    return total + simd.maximum(gap, -gap) if metric == CITY_BLOCK else simd.fma(gap, gap, total)


@cached_njit(error_model="numpy")
def finish_distance(total: Any, metric: int) -> Any:
    if metric == EUCLIDEAN:
        return simd.sqrt(total)
    return total * 0.5 if metric == COSINE else total


@cached_njit(error_model="numpy", nogil=True)
def _distances(first: int, last: int, x: Array, y_by_dimension: Array, metric: int, local: Array) -> None:
    _, rows, dimension = x.shape
    columns = local.shape[2]
    for pair in range(first, last):
        for j in range(0, columns, LANES):
            count = min(LANES, columns - j)
            for i in range(rows):
                total = simd.cast(0.0, x)
                for d in range(dimension):
                    frames = simd.load_first(y_by_dimension, (pair * dimension + d) * columns + j, count)
                    total = add_gap(total, frames - x[pair, i, d], metric)
                simd.store_first(local, (pair * rows + i) * columns + j, finish_distance(total, metric), count)


@cached_njit(error_model="numpy", nogil=True)
def _accumulate(
    first: int, last: int, local: Array, low: Array, high: Array, x_lengths: Array, moves: Moves, first_weight: float,
    open_begin: bool, gamma: float, last_row: Array, choices: Array, shares: Array,
) -> None:  # fmt: skip
    origins, cells, weights, counts = moves
    margin = origins.max()
    # Only the rows that a move can reach back to are kept, in a ring whose size is a power of two.
    ring = 1
    while ring <= margin:
        ring *= 2
    total = np.empty((ring, margin + local.shape[2]))
    options = np.empty(len(counts))
    for pair in range(first, last):
        total.fill(inf)
        if open_begin:
            total[ring - 1, margin:].fill(0)
        for i in range(x_lengths[pair]):
            row = total[i & (ring - 1)]
            row.fill(inf)
            start = low[pair, i]
            if i == 0 and not open_begin and high[pair, 0] >= 0:
                row[margin] = first_weight * local[pair, 0, 0]
                start = max(start, 1)
            for j in range(start, high[pair, i] + 1):
                best, choice = inf, 0
                for move in range(len(counts)):
                    cost = total[(i - origins[move, 0]) & (ring - 1), np.uintp(margin + j - origins[move, 1])]
                    for step in range(counts[move]):
                        passed_i, passed_j = i - cells[move, step, 0], j - cells[move, step, 1]
                        if passed_i >= 0 and passed_j >= 0:
                            cost += weights[move, step] * local[pair, passed_i, passed_j]
                    options[move] = cost
                    choice = move if cost < best else choice
                    best = cost if cost < best else best
                if gamma == 0:
                    choices[pair, i, j] = choice
                elif best < inf:
                    mass = 0.0
                    for move in range(len(counts)):
                        options[move] = 1.0 if move == choice else exp((best - options[move]) / gamma)
                        mass += options[move]
                    for move in range(len(counts)):
                        shares[pair, i, j, move] = options[move] / mass
                    best -= gamma * log(mass)
                row[margin + j] = best
        if x_lengths[pair] > 0:
            for j in range(local.shape[2]):
                last_row[pair, j] = total[(x_lengths[pair] - 1) & (ring - 1), margin + j]


@cached_njit(error_model="numpy", nogil=True)
def _trace(
    choices: Array, ends: Array, moves: Moves, first_weight: float, open_begin: bool, path: Array, path_weights: Array
) -> None:
    origins, cells, weights, counts = moves
    for pair in range(len(ends)):
        i, j, at = ends[pair, 0], ends[pair, 1], 0
        while i >= 0 and j >= 0 and (i + j > 0 or open_begin):
            move = choices[pair, i, j]
            for step in range(counts[move] - 1, -1, -1):
                if i >= cells[move, step, 0]:
                    path[pair, at, 0], path[pair, at, 1] = i - cells[move, step, 0], j - cells[move, step, 1]
                    path_weights[pair, at] = weights[move, step]
                    at += 1
            i, j = i - origins[move, 0], j - origins[move, 1]
        if i == 0:
            path[pair, at, 0], path[pair, at, 1], path_weights[pair, at] = 0, 0, first_weight


@cached_njit(error_model="numpy", nogil=True)
def _spread(
    first: int, last: int, shares: Array, row_gradient: Array, x_lengths: Array, moves: Moves, first_weight: float,
    open_begin: bool, gradient: Array,
) -> None:  # fmt: skip
    origins, cells, weights, counts = moves
    columns = shares.shape[2]
    for pair in range(first, last):
        length = x_lengths[pair]
        if length == 0:
            continue
        flow = np.zeros((length, columns))
        for j in range(columns):
            flow[length - 1, j] = row_gradient[pair, j]
        for i in range(length - 1, -1, -1):
            for j in range(columns - 1, -1, -1):
                for move in range(len(counts)):
                    passing = flow[i, j] * shares[pair, i, j, move]
                    if shares[pair, i, j, move] == 0 or passing == 0:
                        continue
                    if i >= origins[move, 0]:
                        flow[i - origins[move, 0], j - origins[move, 1]] += passing
                    for step in range(counts[move]):
                        if i >= cells[move, step, 0]:
                            passed_i, passed_j = i - cells[move, step, 0], j - cells[move, step, 1]
                            gradient[pair, passed_i, passed_j] += weights[move, step] * passing
        if not open_begin:
            gradient[pair, 0, 0] += first_weight * flow[0, 0]


def distances(x: Tensor, y: Tensor, metric: int) -> Tensor:
    local = x.new_empty((*x.shape[:2], y.shape[1]))
    work = np.full(len(x), x.shape[1] * y.shape[1] * x.shape[2] / 4)
    run_over_batch(_distances, work, *arrays(x, y.transpose(1, 2)), metric, local.numpy())
    return local


def accumulate(
    local: Tensor, low: Tensor, high: Tensor, x_lengths: Tensor, rules: Rules, gamma: float
) -> tuple[Tensor, Tensor]:
    moves = move_tables(rules)
    last_row = local.new_full((len(local), local.shape[2]), inf)
    choices = torch.zeros((0, 0, 0) if gamma else local.shape, dtype=torch.int8, device="cpu")
    shares = local.new_zeros((*local.shape, len(moves.counts) if gamma else 0))
    run_over_batch(
        _accumulate, 20 * local.shape[2] * x_lengths.numpy(), *arrays(local, low, high, x_lengths), moves,
        rules.first_weight, rules.open_begin, float(gamma), *arrays(last_row, choices, shares),
    )  # fmt: skip
    return last_row, shares if gamma else choices


def trace(choices: Tensor, ends: Tensor, rules: Rules, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    batch, rows, columns = choices.shape
    path, weights = np.full((batch, rows + columns, 2), -1, dtype=np.int64), np.zeros((batch, rows + columns))
    _trace(*arrays(choices, ends), move_tables(rules), rules.first_weight, rules.open_begin, path, weights)
    return torch.from_numpy(path), torch.from_numpy(weights).to(dtype)


def spread(shares: Tensor, row_gradient: Tensor, x_lengths: Tensor, rules: Rules) -> Tensor:
    gradient = shares.new_zeros(shares.shape[:3])
    run_over_batch(
        _spread, 20 * shares.shape[2] * x_lengths.numpy(), *arrays(shares, row_gradient, x_lengths), move_tables(rules),
        rules.first_weight, rules.open_begin, gradient.numpy(),
    )  # fmt: skip
    return gradient


def arrays(*tensors: Tensor) -> list[Array]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]
