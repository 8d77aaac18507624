"""Forward and backward passes over the live part of a network with null nodes, for word posteriors.

Nodes are numbered states first, then null nodes level by level.
"""

import math
from typing import NamedTuple

import numpy as np

from hmmtorch.emissions.diagonal_cpu import BLOCK, score_block
from hmmtorch.search.beam_kernels import Gaussians, inline, kernel

# States this much less likely than a frame's best are dropped, which keeps the pass safe in the linear domain.
_LEAST_SHARE = 1e-6


class Layout(NamedTuple):
    """Node n's arcs are `first[n]` to `first[n + 1]`. `pdf` and `word` are per state."""

    first: np.ndarray
    target: np.ndarray
    pdf: np.ndarray
    word: np.ndarray
    level: np.ndarray
    level_start: np.ndarray
    start: int
    end: int


class Trellis(NamedTuple):
    """The nodes alive at each step, null nodes and then states, with their forward values and frame likelihoods."""

    node: np.ndarray
    forward: np.ndarray
    likelihood: np.ndarray
    bounds: np.ndarray
    value: np.ndarray
    backward: np.ndarray
    queue: np.ndarray
    queued: np.ndarray


@inline
def _frame_score(gaussians: Gaussians, blocks: np.ndarray, frame: int, pdf: int) -> float:
    block, column = frame // BLOCK, frame % BLOCK
    if len(gaussians.offsets) == 0:
        return blocks[block, pdf, column]
    if gaussians.cached_block[pdf] != block:
        gaussians.cached_block[pdf] = block
        score_block(gaussians.table, gaussians.offsets, pdf, blocks[block], gaussians.cache[pdf])
    return gaussians.cache[pdf, column]


@inline
def _enqueue(layout: Layout, queue: np.ndarray, queued: np.ndarray, node: int) -> None:
    level = layout.level[node]
    queue[layout.level_start[level] + queued[level]] = node
    queued[level] += 1


@kernel
def forward_frames(
    layout: Layout,
    probabilities: np.ndarray,
    gaussians: Gaussians,
    blocks: np.ndarray,
    trellis: Trellis,
    scale: float,
    start: int,
    stop: int,
    finish: bool,
) -> int:
    """Sum over paths from step `start`. Row 0 of the trellis holds the states alive before it. Returns the next step.

    Row r lists null nodes from `bounds[2r]` and states from `bounds[2r + 1]`. Each frame is scaled to a best of 1.
    """
    value, queue, queued, bounds = trellis.value, trellis.queue, trellis.queued, trellis.bounds
    for frame in range(start, stop + finish):
        row = frame - start + 1
        size = bounds[2 * row]
        if size + len(value) > len(trellis.node):
            return frame
        for level in range(len(queued)):
            first, last = bounds[2 * row - 1], bounds[2 * row]
            if level:
                first = size
                for place in range(layout.level_start[level], layout.level_start[level] + queued[level]):
                    trellis.node[size], trellis.forward[size] = queue[place], value[queue[place]]
                    value[queue[place]] = 0
                    size += 1
                queued[level] = 0
                last = size
            for entry in range(first, last):
                node = trellis.node[entry]
                for arc in range(layout.first[node], layout.first[node + 1]):
                    flow = trellis.forward[entry] * probabilities[arc]
                    if flow > 1e-100:
                        if value[layout.target[arc]] == 0:
                            _enqueue(layout, queue, queued, layout.target[arc])
                        value[layout.target[arc]] += flow
        bounds[2 * row + 1] = size
        alive = queued[0] if frame < stop else 0
        peak, best = -1e300, 1e-300
        for place in range(alive):
            trellis.likelihood[size + place] = _frame_score(gaussians, blocks, frame, layout.pdf[queue[place]])
            peak = max(peak, trellis.likelihood[size + place])
        for place in range(alive):
            trellis.likelihood[size + place] = math.exp(scale * (trellis.likelihood[size + place] - peak))
            best = max(best, value[queue[place]] * trellis.likelihood[size + place])
        for place in range(queued[0]):
            node = queue[place]
            likelihood = trellis.likelihood[bounds[2 * row + 1] + place] / best if alive else 0.0
            if value[node] * likelihood > _LEAST_SHARE:
                trellis.node[size], trellis.likelihood[size] = node, likelihood
                trellis.forward[size] = value[node] * likelihood
                size += 1
            value[node] = 0
        queued[0] = 0
        bounds[2 * row + 2] = size
    return stop + finish


@kernel
def backward_frames(
    layout: Layout,
    probabilities: np.ndarray,
    trellis: Trellis,
    rows: int,
    finished: bool,
    expected: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Fill `shares[r - 1]` with the posterior, at row r, of the states of the word `expected[r - 1]`.

    Where nothing is known of what follows a row, all of its states are taken to be equally good.
    """
    value, bounds, backward = trellis.value, trellis.bounds, trellis.backward
    for row in range(rows, 0, -1):
        first, last = bounds[2 * row + 1], bounds[2 * row + 2]
        total = own = 0.0
        for entry in range(first, last):
            backward[entry - first] = _onward(layout, probabilities, value, trellis.node[entry])
            total += trellis.forward[entry] * backward[entry - first]
        if total < 1e-200:
            for entry in range(first, last):
                backward[entry - first] = 1
                total += trellis.forward[entry]
        if row < rows:
            for entry in range(last, bounds[2 * row + 4]):
                value[trellis.node[entry]] = 0
        for entry in range(first, last):
            node = trellis.node[entry]
            value[node] = backward[entry - first] * trellis.likelihood[entry] / total
            if layout.word[node] == expected[row - 1]:
                own += trellis.forward[entry] * backward[entry - first] / total
        shares[row - 1] = own
        for entry in range(first - 1, bounds[2 * row] - 1, -1):
            node = trellis.node[entry]
            arrived = finished and row == rows and node == layout.end
            value[node] = 1.0 if arrived else _onward(layout, probabilities, value, node)
    value[:] = 0


@inline
def _onward(layout: Layout, probabilities: np.ndarray, value: np.ndarray, node: int) -> float:
    total = 0.0
    for arc in range(layout.first[node], layout.first[node + 1]):
        total += probabilities[arc] * value[layout.target[arc]]
    return total
