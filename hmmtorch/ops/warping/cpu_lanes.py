"""Best-path costs on a CPU, with one pair in each lane of a vector.

A cell waits on its neighbour, so one pair alone cannot fill a vector; 16 pairs of like lengths can. Frame distances are
made as they are needed, and only the rows that a move can reach back to are kept.
"""

from math import inf

import numpy as np
import torch
from torch import Tensor

from hmmtorch.kernel_cache import cached_njit
from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.simd import LANES
from hmmtorch.ops.threads import run_over_batch
from hmmtorch.ops.warping.cpu_kernels import add_gap, arrays, finish_distance
from hmmtorch.ops.warping.rules import NO_WINDOW, Moves, Rules, move_tables, window_edges

Array = np.ndarray

# Columns whose distances are summed side by side, so that each frame of x is loaded once for them all.
_BLOCK = 4
_window_edges = cached_njit(error_model="numpy")(window_edges)


@cached_njit(error_model="numpy")
def _interleave(frames: Array, items: Array, length: int, packed: Array) -> None:
    """packed[t, d, lane] = frames[items[lane], t, d]."""
    for t in range(length):
        for d in range(frames.shape[2]):
            for lane in range(LANES):
                packed[t, d, lane] = frames[items[lane], t, d]


@cached_njit(error_model="numpy")
def _row_distances(x_frame: Array, ys: Array, start: int, stop: int, metric: int, local: Array, offset: int) -> None:
    stride = ys.shape[1] * LANES
    for j in range(start, stop, _BLOCK):
        first = second = third = fourth = simd.cast(0.0, ys)
        for at in range(0, stride, LANES):
            x_value, other = simd.load(x_frame, at), j * stride + at
            first = add_gap(first, simd.load(ys, other) - x_value, metric)
            second = add_gap(second, simd.load(ys, other + stride) - x_value, metric)
            third = add_gap(third, simd.load(ys, other + 2 * stride) - x_value, metric)
            fourth = add_gap(fourth, simd.load(ys, other + 3 * stride) - x_value, metric)
        simd.store(local, offset + j * LANES, finish_distance(first, metric))
        simd.store(local, offset + (j + 1) * LANES, finish_distance(second, metric))
        simd.store(local, offset + (j + 2) * LANES, finish_distance(third, metric))
        simd.store(local, offset + (j + 3) * LANES, finish_distance(fourth, metric))


@cached_njit(error_model="numpy")
def _bounds(window: int, radius: int, i: int, n: Array, m: Array, low: Array, high: Array) -> tuple[int, int]:
    """Fill in each lane's first and last column in row `i`, and return the half-open span that covers them all."""
    start, stop = 1 << 40, 0
    for lane in range(LANES):
        one, two, three, four = _window_edges(window, radius, min(i, n[lane] - 1), max(n[lane], 1), m[lane])
        first, last = max(one, two, 0), min(three, four, m[lane] - 1)
        low[lane], high[lane] = first, last
        if i < n[lane]:
            start = min(start, first)
        stop = max(stop, last + 1)
    return start, stop


@cached_njit(error_model="numpy", nogil=True)
def _costs(
    first: int, last: int, x: Array, y: Array, x_lengths: Array, y_lengths: Array, x_groups: Array, y_groups: Array,
    all_pairs: bool, moves: Moves, settings: tuple, xs: Array, ys: Array, local: Array, total: Array, cost: Array,
    end: Array,
) -> None:  # fmt: skip
    origins, cells, weights, counts = moves
    first_weight, x_share, y_share, metric, window, radius, open_begin, open_end = settings
    margin, ring, width = origins.max(), total.shape[0], total.shape[1]
    origin_at, cell_at = np.empty(len(counts), np.int64), np.empty(cells.shape[:2], np.int64)
    n, m = np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    low, high = np.empty(LANES, x.dtype), np.empty(LANES, x.dtype)
    packed_group = -1
    for task in range(first, last):
        y_group, x_group = divmod(task, len(x_groups)) if all_pairs else (task, task)
        rows = columns = 0
        for lane in range(LANES):
            n[lane], m[lane] = x_lengths[x_groups[x_group, lane]], y_lengths[y_groups[y_group, lane]]
            rows, columns = max(rows, n[lane]), max(columns, m[lane])
        if y_group != packed_group:
            _interleave(y, y_groups[y_group], columns, ys)
            packed_group = y_group
        for row in range(ring):
            for j in range(margin + columns):
                virtual = open_begin and row == ring - 1 and j >= margin
                simd.store(total, (row * width + j) * LANES, simd.cast(0.0 if virtual else inf, x))
                simd.store(local, (row * width + j) * LANES, simd.cast(0.0, x))
        for i in range(rows):
            for d in range(x.shape[2]):
                if all_pairs:
                    simd.store(xs, d * LANES, simd.cast(x[x_groups[x_group, 0], i, d], x))
                else:
                    for lane in range(LANES):
                        xs[d, lane] = x[x_groups[x_group, lane], i, d]
            here = ((i & (ring - 1)) * width + margin) * LANES
            start, stop, reach = 0, columns, columns
            if window != NO_WINDOW:
                # The cells that a move passes on its way may lie outside the window.
                reach = _bounds(window, radius, i + margin, n, m, low, high)[1]
                start, stop = _bounds(window, radius, i, n, m, low, high)
                for j in range(columns):
                    simd.store(total, here + j * LANES, simd.cast(inf, x))
            _row_distances(xs, ys, max(start - margin, 0), max(reach, min(columns, 1)), metric, local, here)
            for move in range(len(counts)):
                origin_at[move] = (((i - origins[move, 0]) & (ring - 1)) * width + margin - origins[move, 1]) * LANES
                for step in range(counts[move]):
                    row = (i - cells[move, step, 0]) & (ring - 1)
                    cell_at[move, step] = (row * width + margin - cells[move, step, 1]) * LANES
            if i == 0 and not open_begin:
                simd.store(total, here, simd.load(local, here) * first_weight)
                start = max(start, 1)
            for j in range(start, stop):
                best = simd.cast(inf, x)
                for move in range(len(counts)):
                    option = simd.load(total, origin_at[move] + j * LANES)
                    for step in range(counts[move]):
                        option = simd.fma(
                            simd.load(local, cell_at[move, step] + j * LANES), weights[move, step], option
                        )
                    best = simd.minimum(option, best)
                if window != NO_WINDOW:
                    best = simd.where((simd.load(low, 0) <= j) & (simd.load(high, 0) >= j), best, inf)
                simd.store(total, here + j * LANES, best)
            for lane in range(LANES):
                if n[lane] == i + 1 and m[lane] > 0:
                    row, least = i & (ring - 1), inf
                    at = x_groups[x_group, lane]
                    at = at * len(y) + y_groups[y_group, lane] if all_pairs else at
                    for j in range(0 if open_end else m[lane] - 1, m[lane]):
                        distance = total[row, margin + j, lane] / (x_share * n[lane] + y_share * (j + 1))
                        if distance < least:
                            least, cost[at], end[at] = distance, total[row, margin + j, lane], j


def costs(
    x: Tensor, y: Tensor, x_lengths: Tensor, y_lengths: Tensor, all_pairs: bool, rules: Rules
) -> tuple[Tensor, Tensor]:
    """The best path's cost and last column for each pair (B,), or for every x with every y (Q * R,)."""
    x_array, y_array, n, m = arrays(x, y, x_lengths, y_lengths)
    if all_pairs:
        x_groups, y_groups = np.arange(len(n)).repeat(LANES).reshape(-1, LANES), _groups(np.argsort(m))
        cells = np.outer(m[y_groups].max(axis=1), n).ravel()
    else:
        x_groups = y_groups = _groups(np.lexsort((m, n // 8)))
        cells = n[x_groups].max(axis=1) * m[y_groups].max(axis=1)
    cost = np.full(len(n) * len(m) if all_pairs else len(n), inf, x_array.dtype)
    end = np.full(len(cost), -1, dtype=np.int64)
    moves = move_tables(rules)
    margin, dimension, columns = int(moves.origins.max()), x.shape[2], y.shape[1] + _BLOCK
    ring = (1 << margin.bit_length(), margin + columns)

    def run(first: int, last: int) -> None:
        scratch = [_vectors(shape, x_array.dtype) for shape in ((dimension,), (columns, dimension), ring, ring)]
        inputs = (x_array, y_array, n, m, x_groups, y_groups, all_pairs)
        _costs(
            first,
            last,
            *inputs,
            moves._replace(weights=moves.weights.astype(cost.dtype)),
            rules[2:],
            *scratch,
            cost,
            end,
        )

    run_over_batch(run, cells * (2 * dimension + 20))
    return torch.from_numpy(cost), torch.from_numpy(end)


def _groups(order: Array) -> Array:
    """(G, LANES); the last group is filled up with repeats."""
    return np.pad(order, (0, -len(order) % LANES), mode="edge").reshape(-1, LANES)


def _vectors(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Zeros of shape (*shape, LANES) that start on a cache line: a load that straddles two takes twice as long."""
    size = int(np.prod(shape)) * LANES
    memory = np.zeros(size + LANES, dtype)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + size].reshape(*shape, LANES)
