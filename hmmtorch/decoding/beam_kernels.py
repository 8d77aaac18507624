"""Time-synchronous passes over a network with null nodes, which touch only the states that are alive.

Nodes are numbered states first, then null nodes level by level. One step moves every token along its arcs, through
the null nodes in order, and into the states of the next frame. The kernels allocate nothing: each returns how many
frames it managed, and is called again once its caller has made room.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from hmmtorch.emissions.diagonal_cpu import BLOCK, score_block

_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
_inline = numba.njit(inline="always", error_model="numpy")
_HASH_FACTOR = 6364136223846793005
# A posterior pass drops states this much less likely than the best, which keeps it safe in the linear domain.
_LEAST_SHARE = 1e-9


class Layout(NamedTuple):
    """Node n's arcs are `first[n]` to `first[n + 1]`. `printed` numbers the word that ends at a node, or is 0."""

    first: np.ndarray
    target: np.ndarray
    pdf: np.ndarray
    word: np.ndarray
    level: np.ndarray
    level_start: np.ndarray
    mark: np.ndarray
    printed: np.ndarray
    start: int
    end: int


class Gaussians(NamedTuple):
    """A packed mixture, scored a block at a time into `cache`. With no `offsets`, blocks hold scores already."""

    table: np.ndarray
    offsets: np.ndarray
    cache: np.ndarray
    cached_block: np.ndarray


class Tokens(NamedTuple):
    """Per side (the last frame, the next) and node, up to `width` tokens with different words, best first."""

    score: np.ndarray
    link: np.ndarray
    history: np.ndarray
    held: np.ndarray
    queue: np.ndarray
    queued: np.ndarray
    width: int


class Links(NamedTuple):
    """A record of each time that a token passed a marked node."""

    mark: np.ndarray
    frame: np.ndarray
    previous: np.ndarray
    score: np.ndarray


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


@_inline
def _frame_score(gaussians: Gaussians, blocks: np.ndarray, frame: int, pdf: int) -> float:
    block, column = frame // BLOCK, frame % BLOCK
    if len(gaussians.offsets) == 0:
        return blocks[block, pdf, column]
    if gaussians.cached_block[pdf] != block:
        gaussians.cached_block[pdf] = block
        score_block(gaussians.table, gaussians.offsets, pdf, blocks[block], gaussians.cache[pdf])
    return gaussians.cache[pdf, column]


@_inline
def _enqueue(layout: Layout, queue: np.ndarray, queued: np.ndarray, base: int, node: int) -> None:
    level = layout.level[node]
    queue[base + layout.level_start[level] + queued[level]] = node
    queued[level] += 1


@_kernel
def _rank(tokens: Tokens, slot: int, score: float, link: int, history: int) -> None:
    """Insert a token among a node's others, unless one with the same words is better or all `width` of them are."""
    first, held = slot * tokens.width, tokens.held[slot]
    if held == tokens.width and score <= tokens.score[first + held - 1]:
        return
    place = first
    while place < first + held and tokens.history[place] != history:
        place += 1
    if place < first + held:
        if score <= tokens.score[place]:
            return
    elif held < tokens.width:
        tokens.held[slot] += 1
    else:
        place -= 1
    while place > first and tokens.score[place - 1] < score:
        tokens.score[place], tokens.link[place] = tokens.score[place - 1], tokens.link[place - 1]
        tokens.history[place] = tokens.history[place - 1]
        place -= 1
    tokens.score[place], tokens.link[place], tokens.history[place] = score, link, history


@_kernel
def search_frames(
    layout: Layout,
    weights: np.ndarray,
    gaussians: Gaussians,
    blocks: np.ndarray,
    tokens: Tokens,
    links: Links,
    link_count: int,
    link_limit: int,
    frames_before: int,
    start: int,
    stop: int,
    finish: bool,
    beam: float,
    threshold: float,
) -> tuple[int, int, float]:
    """Viterbi over frames `start` to `stop` of `blocks`; with `finish`, also the last step, into the end node.

    Returns the next step, the number of links and the pruning threshold. Step t fills side t % 2.
    """
    nodes, width = len(layout.level), tokens.width
    score, link, held, queue, queued = tokens.score, tokens.link, tokens.held, tokens.queue, tokens.queued
    for frame in range(start, stop + finish):
        if link_count > link_limit:
            return frame, link_count, threshold
        new = (frames_before + frame) % 2 * nodes
        for level in range(len(queued)):
            # Level 0 is the last frame's states, whose queue is free to fill again once its length is read.
            base = new if level else nodes - new
            waiting = queued[level]
            queued[level] = 0
            for place in range(base + layout.level_start[level], base + layout.level_start[level] + waiting):
                node = queue[place]
                slot = base + node
                if node == layout.end and frame == stop:
                    continue
                for token in range(slot * width, slot * width + held[slot]):
                    here, trace = score[token], link[token]
                    if here < threshold:
                        break
                    history = tokens.history[token] if width > 1 else 0
                    if level and layout.mark[node] >= 0:
                        links.mark[link_count], links.frame[link_count] = layout.mark[node], frames_before + frame
                        links.previous[link_count], links.score[link_count] = trace, here
                        trace = link_count
                        link_count += 1
                        if layout.printed[node]:
                            history = (history ^ (history >> 29)) * _HASH_FACTOR + layout.printed[node]
                    for arc in range(layout.first[node], layout.first[node + 1]):
                        there = here + weights[arc]
                        if there < threshold:
                            continue
                        target = new + layout.target[arc]
                        fresh = held[target] == 0
                        if fresh:
                            _enqueue(layout, queue, queued, new, layout.target[arc])
                        if width > 1:
                            _rank(tokens, target, there, trace, history)
                        elif fresh or there > score[target]:
                            held[target], score[target], link[target] = 1, there, trace
                held[slot] = 0
        if frame < stop:
            best = -math.inf
            for place in range(new, new + queued[0]):
                slot = new + queue[place]
                emitted = _frame_score(gaussians, blocks, frame, layout.pdf[queue[place]])
                for token in range(slot * width, slot * width + held[slot]):
                    score[token] += emitted
                best = max(best, score[slot * width])
            # The floor keeps impossible paths out even when there is no beam.
            threshold = max(best - beam, -1e300)
    return stop + finish, link_count, threshold


@_kernel
def keep_ancestors(previous: np.ndarray, kept: np.ndarray) -> None:
    """Extend `kept` to every link that a kept one leads back to. A link always follows its predecessor."""
    for link in range(len(kept) - 2, -1, -1):
        if kept[link]:
            kept[previous[link]] = True


@_kernel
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
                            _enqueue(layout, queue, queued, 0, layout.target[arc])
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


@_kernel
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


@_inline
def _onward(layout: Layout, probabilities: np.ndarray, value: np.ndarray, node: int) -> float:
    total = 0.0
    for arc in range(layout.first[node], layout.first[node + 1]):
        total += probabilities[arc] * value[layout.target[arc]]
    return total
