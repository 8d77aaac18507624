"""Viterbi on a CPU. It keeps no back-pointers: the one best arc of each frame is found again on the way back."""

from typing import Any

import numpy as np

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.layout import Graphs, Layout, arcs_by_destination, filled, inner, kernel, lay_out, scratch
from hmmtorch.ops.cpu_backend.rows import copy, read_scores, segment_frames
from hmmtorch.ops.cpu_backend.simd import LANES


@inner
def _advance_hubs(layout: Layout, hub_weights: Any, rows: Any, row: int) -> None:
    for i in range(0, len(layout.hubs), LANES):
        even = odd = simd.splat(-np.inf)
        for feeder in range(0, layout.feeder_count, 2):
            cell, one, other = i * len(layout.feeders) + feeder * LANES, np.uint64(feeder), np.uint64(feeder + 1)
            even = simd.maximum(simd.load(hub_weights, cell) + rows[np.uint64(row + layout.feeders[one])], even)
            odd = simd.maximum(simd.load(hub_weights, cell + LANES) + rows[np.uint64(row + layout.feeders[other])], odd)
        best = simd.maximum(even, odd)
        if layout.is_dense:
            simd.store(rows, row + layout.half + LANES + i, best)
        else:
            for lane in range(min(LANES, layout.hub_count - i)):
                rows[row + layout.half + layout.hubs[i + lane]] = simd.lane(best, lane)


@inner
def _advance(layout: Layout, hub_weights: Any, scores: Any, first: int, last: int, rows: Any) -> bool:
    """Run frames `first` to `last` into rows 1 onwards. Returns whether the scores were valid.

    Rows overlap: the hubs' half of one is the states' half of the next. Lanes without an arc may read anything, but
    their weight of -inf makes that -inf or NaN, and `maximum` drops both.
    """
    is_valid = simd.splat(0.0) < 1
    for t in range(first, last):
        previous = (t - first) * layout.half
        if layout.hub_count and t > 0:
            _advance_hubs(layout, hub_weights, rows, previous)
        for block in range(layout.width // LANES):
            entry = simd.splat(-np.inf)
            for k in range(layout.block_starts[np.uint64(block)], layout.block_starts[np.uint64(block + 1)]):
                arriving = simd.load(rows, previous + layout.origins[np.uint64(k)])
                entry = simd.maximum(arriving + simd.load(layout.cell_weights, layout.hub_cells + k * LANES), entry)
            if t == 0:
                entry = simd.load(layout.init, block * LANES)
            emitted = read_scores(layout, scores, t, block * LANES)
            is_valid &= emitted < np.inf
            simd.store(rows, previous + layout.half + LANES + block * LANES, entry + simd.cast(emitted, rows))
    return not simd.any_lane(simd.where(is_valid, 0, simd.splat(1.0)) > 0)


@inner
def _best_arc(rows: Any, row: int, sources: Any, weights: Any, start: int, stop: int) -> int:
    best, choice = -np.inf, start
    for i in range(start, stop):
        arriving = rows[np.uint64(row + sources[np.uint64(i)])] + weights[np.uint64(i)]
        choice = i if arriving > best else choice
        best = arriving if arriving > best else best
    return choice


@kernel
def best_path(
    first: int, last: int, graphs: Graphs, scores: Any, lengths: Any, bound: int, totals: Any, states: Any, taken: Any
) -> None:
    """Fill `totals`, and `states` and `taken` (which start as -1), for utterances `first` to `last`."""
    is_shared, zero = len(graphs.state_starts) == 2, np.int64(0)
    for leader in range(first, last, last - first if is_shared else 1):
        graph, end = (zero, last) if is_shared else (leader, leader + 1)
        starts, arcs = arcs_by_destination(graphs, graph)
        layout = lay_out(graphs, graph, starts, arcs, last > first)
        sources, weights = np.empty(len(arcs), np.int64), filled(len(arcs), 0.0)
        for i in range(len(arcs)):
            sources[i], weights[i] = graphs.src[arcs[i]], graphs.weights[arcs[i]]
        hub_weights, feeders = filled(layout.hub_cells, 0.0), len(layout.feeders)
        for hub in range(len(layout.hubs)):
            for feeder in range(feeders):
                cell = (hub // LANES * feeders + feeder) * LANES + hub % LANES
                hub_weights[cell] = layout.cell_weights[hub * feeders + feeder]
        longest, half, first_init = zero, layout.half, len(graphs.src) + graphs.state_starts[graph]
        for b in range(leader, end):
            longest = max(longest, lengths[b])
        span = segment_frames(longest, 8 * half, 8 * half, bound)
        rows, checkpoints = scratch((span + 2) * half, weights, last < first), filled((longest // span + 1) * half, 0.0)
        for b in range(leader, end):
            length, is_valid = lengths[b], layout.is_valid
            for start in range(0, length, span):
                copy(rows, span * half, checkpoints, start // span * half, half)
                copy(rows, span * half, rows, zero, half)
                is_valid &= _advance(layout, hub_weights, scores[b], start, min(start + span, length), rows)
            total, state = -np.inf, -1
            for candidate in range(layout.states if length else 0):
                ending = rows[((length - 1) % span + 1) * half + LANES + candidate] + layout.final[candidate]
                if ending > total:
                    total, state = ending, candidate
            totals[b] = total if is_valid or length == 0 else np.nan
            if state < 0 or not is_valid:
                continue
            taken[b, length] = first_init + len(graphs.pdf) + state
            for start in range((length - 1) // span * span, -1, -span):
                stop = min(start + span, length)
                if stop < length:
                    copy(checkpoints, start // span * half, rows, zero, half)
                    _advance(layout, hub_weights, scores[b], start, stop, rows)
                for t in range(stop - 1, max(start, 1) - 1, -1):
                    i = _best_arc(rows, (t - start) * half + LANES, sources, weights, starts[state], starts[state + 1])
                    states[b, t], taken[b, t], state = state, arcs[i], sources[i]
            states[b, 0], taken[b, 0] = state, first_init + state
