"""Forward-backward for one graph with many arcs a state, such as MMI's denominator, on scaled probabilities.

A *cell* holds the arcs from one state into one block of `LANES` states, so an arc costs a sixteenth of a multiply-add
where a state's successors are numbered side by side.

Scaling alone is not exact, because a state that underflows now may matter later. So every state is given a floor, at
every frame, that is larger than all it can have lost. The result is then too high by at most the posterior of the
paths that begin at a floor, which the backward pass adds up. Where that is more than rounding, the utterance is
declined, and goes to the kernel that works in logs.
"""

from typing import Any, NamedTuple

import numpy as np

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.layout import HUB_DEGREE, MIN_HUB_DENSITY, Graphs, allocating, inner, kernel, scratch
from hmmtorch.ops.cpu_backend.rows import fill
from hmmtorch.ops.cpu_backend.simd import LANES

# A smaller or sparser graph is as quick in logs.
_LEAST_ARCS, _LEAST_DEGREE = 2000, 6


class Cells(NamedTuple):
    """State s has the cells `first[s]` to `first[s + 1]`. Probabilities are over the largest of their kind.

    Attributes:
        leader: per state, the first one with the very same arcs, whose cells stand for both. Chains have such pairs.
        block: per cell, the first of the states that it leads to.
        place: per arc, where it lies in `probabilities`.
        log_scales: of the arcs, the initial and the final weights.
        floor: what underflow can take from a state in one frame, at most.
        tolerance: the share of the posterior that may come from the floors.
    """

    first: np.ndarray
    leader: np.ndarray
    block: np.ndarray
    place: np.ndarray
    probabilities: np.ndarray
    init: np.ndarray
    final: np.ndarray
    pdf: np.ndarray
    log_scales: np.ndarray
    floor: float
    tolerance: float


def suits(states: int, arcs: int) -> bool:
    return arcs >= max(_LEAST_ARCS, _LEAST_DEGREE * states)


def cells_of(graphs: Graphs, dtype: np.dtype, counts: bool) -> Cells | None:
    """The cells of a single graph whose indices have been checked.

    None if it has no path, if a weight is not valid, or if most of its arcs lead to hubs, as in a loop of words.
    """
    src, dst, pdf, weights = graphs[:4]
    arcs, states = len(src), len(pdf)
    parts = np.split(weights, [arcs, arcs + states])
    log_scales = np.array([part.max() for part in parts])
    degrees = np.bincount(dst)
    fed = np.bincount(src[(degrees >= HUB_DEGREE)[dst]])
    if not np.isfinite(log_scales).all() or 2 * fed[fed > MIN_HUB_DENSITY * (degrees >= HUB_DEGREE).sum()].sum() > arcs:
        return None
    width = -(-states // LANES) * LANES
    scaled, init, final = (np.exp(part - peak) for part, peak in zip(parts, log_scales, strict=True))
    first, block, place, probabilities = _cells(src, dst, scaled, width, np.empty(0, dtype))
    init, final = (np.pad(weights, (0, width - states)).astype(dtype) for weights in (init, final))
    limits, pdf = np.finfo(dtype), np.pad(pdf, (0, width - states), "edge")
    floor = 8.0 * float(limits.tiny) * (degrees.max() + 1)
    leader = np.arange(width) if counts else _leaders(first, block, probabilities)
    return Cells(first, leader, block, place, probabilities, init, final, pdf, log_scales, floor, float(limits.eps) / 8)


@kernel
def _cells(src: Any, dst: Any, scaled: Any, width: int, like: Any) -> Any:
    """Successive arcs of a state share a cell where they can. Parallel arcs add up."""
    first, latest, place = np.zeros(width + 1, np.int64), np.zeros(width, np.int64), np.empty(len(src), np.int64)
    for arc in range(len(src)):
        source, block = src[arc], dst[arc] // LANES + 1
        first[source + 1] += latest[source] != block
        latest[source], place[arc] = block, first[source + 1] - 1
    for state in range(width):
        first[state + 1] += first[state]
    blocks, probabilities = np.empty(first[width], np.uint32), scratch(first[width] * LANES, like, width > 0)
    for arc in range(len(src)):
        cell = first[src[arc]] + place[arc]
        blocks[cell], place[arc] = dst[arc] // LANES * LANES, cell * LANES + dst[arc] % LANES
        probabilities[place[arc]] += scaled[arc]
    return first, blocks, place, probabilities


@kernel
def _leaders(first: Any, blocks: Any, probabilities: Any) -> Any:
    leader, table = np.arange(len(first) - 1), np.zeros(1 << 16, np.int64)
    for state in range(len(leader)):
        low, count, key = first[state], first[state + 1] - first[state], 0.0
        for cell in range(low, low + count):
            for lane in range(LANES):
                key += probabilities[cell * LANES + lane] * (blocks[cell] + lane + 0.5)
        place = int(key * 1e6) % len(table)
        other, table[place] = table[place], state
        is_same = first[other + 1] - first[other] == count
        for cell in range(count if is_same else 0):
            ours, theirs = (low + cell) * LANES, (first[other] + cell) * LANES
            differs = simd.load(probabilities, ours) - simd.load(probabilities, theirs)
            is_same &= blocks[low + cell] == blocks[first[other] + cell]
            is_same &= not simd.any_lane(simd.maximum(differs, 0 - differs) > 0)
        leader[state] = leader[other] if is_same else state
    return leader


@inner
def _emissions(cells: Cells, scores: Any, t: int, out: Any) -> float:
    """Each state's probability of frame t over the largest. Returns the log of that, or NaN if one is not valid."""
    peaks, is_valid = simd.cast(-np.inf, out), simd.cast(0.0, out) < 1
    for state in range(0, len(out), LANES):
        emitted = simd.gather(scores, t * scores.shape[1], cells.pdf, state)
        simd.store(out, state, emitted)
        peaks, is_valid = simd.maximum(peaks, emitted), is_valid & (emitted < np.inf)
    peak = simd.reduce_max(peaks)
    for state in range(0, len(out), LANES):
        simd.store(out, state, simd.exp(simd.load(out, state) - peak))
    return np.nan if simd.any_lane(simd.where(is_valid, 0, simd.cast(1.0, out)) > 0) else np.float64(peak)


@inner
def _advance(cells: Cells, scores: Any, length: int, forward: Any, scales: Any, emitted: Any, arriving: Any) -> float:
    """Fill `forward` (T, width), without the floors, and each frame's `scales`. Returns the log of all the scaling."""
    width, zero, total = (
        len(emitted),
        np.int64(0),
        cells.log_scales[0] * (length - 1) + cells.log_scales[1] + cells.log_scales[2],
    )
    probabilities, blocks, floor = cells.probabilities, cells.block, cells.floor
    for t in range(length):
        fill(arriving, zero, width, 0.0)
        fill(emitted, zero, width, 0.0)
        for state in range(np.uint64(width if t else 0)):
            emitted[np.uint64(cells.leader[state])] += (forward[np.uint64((t - 1) * width) + state] + floor) * scales[
                t - 1
            ]
        for state in range(width if t else 0):
            if cells.leader[np.uint64(state)] != state:
                continue
            held = simd.splat(emitted[np.uint64(state)])
            for cell in range(cells.first[np.uint64(state)], cells.first[np.uint64(state + 1)]):
                block = np.int64(blocks[np.uint64(cell)])
                simd.store(
                    arriving, block, simd.fma(held, simd.load(probabilities, cell * LANES), simd.load(arriving, block))
                )
        total += _emissions(cells, scores, t, emitted)
        sums = simd.cast(cells.floor, emitted)
        for state in range(0, width, LANES):
            here = simd.load(arriving if t else cells.init, state) * simd.load(emitted, state)
            simd.store(forward, t * width + state, here)
            sums += here
        scales[t] = 1 / simd.reduce_sum(sums)
        total -= np.log(scales[t])
    return total


@allocating
def _sum_paths(
    cells: Cells, graphs: Graphs, scores: Any, length: int, forward: Any, occupancy: Any, counts: Any
) -> Any:
    """One utterance's log-likelihood, or NaN to decline it. `occupancy` and `counts` are zeroed, or empty."""
    width, states, arcs, no = len(cells.pdf), len(graphs.pdf), len(graphs.src), length < 0
    emitted, onward, backward = scratch(width, scores, no), scratch(width, scores, no), scratch(width, scores, no)
    scales, probabilities, blocks = np.empty(length), cells.probabilities, cells.block
    total, ending = _advance(cells, scores, length, forward, scales, emitted, onward), cells.floor * width
    for state in range(states):
        ending += (forward[(length - 1) * width + state] + cells.floor) * scales[length - 1] * cells.final[state]
    for state in range(width):
        backward[state] = cells.final[state] / ending
    from_floors, flows = cells.floor * width / ending, np.zeros(len(probabilities) if len(counts) else 0)
    for t in range(length - 1, -1, -1):
        _emissions(cells, scores, t, emitted)
        sums = simd.cast(0.0, emitted)
        for state in range(0, width, LANES):
            scaled = simd.load(backward, state) * simd.cast(scales[t], emitted)
            simd.store(onward, state, scaled * simd.load(emitted, state))
            simd.store(emitted, state, scaled * simd.load(forward, t * width + state))
            sums += scaled
        from_floors += cells.floor * simd.reduce_sum(sums)
        for state in range(np.uint64(states if len(occupancy) else 0)):
            occupancy[np.uint64(t), np.uint64(cells.pdf[state])] += emitted[state]
        for state in range(states if len(counts) and (t == 0 or t == length - 1) else 0):
            counts[arcs + state] += emitted[state] if t == 0 else 0
            counts[arcs + states + state] += emitted[state] if t == length - 1 else 0
        for state in range(width if t else 0):
            if cells.leader[np.uint64(state)] != state:
                backward[np.uint64(state)] = backward[np.uint64(cells.leader[np.uint64(state)])]
                continue
            low, high = cells.first[np.uint64(state)], cells.first[np.uint64(state + 1)]
            sums = simd.cast(0.0, emitted)
            for cell in range(low, high):
                reached = simd.load(onward, np.int64(blocks[np.uint64(cell)]))
                sums = simd.fma(simd.load(probabilities, cell * LANES), reached, sums)
            backward[np.uint64(state)] = simd.reduce_sum(sums)
            for cell in range(low, high if len(counts) else low):
                reached = simd.cast(simd.load(onward, np.int64(blocks[cell])), flows)
                held = forward[(t - 1) * width + state] * scales[t - 1]
                simd.store(flows, cell * LANES, simd.load(flows, cell * LANES) + reached * held)
    for arc in range(arcs if len(counts) else 0):
        counts[arc] = flows[cells.place[arc]] * np.exp(graphs.weights[arc] - cells.log_scales[0])
    return total + np.log(ending) if from_floors <= cells.tolerance else np.nan


@kernel
def forward_backward(
    first: int,
    last: int,
    cells: Cells,
    graphs: Graphs,
    scores: Any,
    lengths: Any,
    totals: Any,
    occupancy: Any,
    counts: Any,
) -> None:
    """Fill `totals`, `occupancy` and the zeroed `counts` for these utterances. A total of NaN declines one."""
    mode, forward = simd.flush_denormals(), scratch(scores.shape[1] * len(cells.pdf), scores, last < first)
    for b in range(first, last):
        posteriors, counted = occupancy[b], counts[b] if counts.size else totals[:0]
        fill(posteriors, np.int64(0), posteriors.size, 0.0)
        if lengths[b]:
            totals[b] = _sum_paths(cells, graphs, scores[b], lengths[b], forward, posteriors, counted)
        if totals[b] != totals[b]:
            fill(counted, np.int64(0), len(counted), 0.0)
    simd.restore_denormals(mode)
