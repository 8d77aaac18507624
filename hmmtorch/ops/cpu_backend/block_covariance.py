"""The gradient through occupancies and counts on a CPU: forward-backward, differentiated along a set of costs.

Going forward, each cell gets the mean cost of the paths that reach it. Going back, beside occupancy flows *excess*:
occupancy times how far the mean cost of the paths through a cell exceeds that of all paths. That is the covariance.
"""

from typing import Any

import numpy as np

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.block_sum import CHUNK, advance, finish, normalize, tape_width
from hmmtorch.ops.cpu_backend.hubs import prepare_hubs
from hmmtorch.ops.cpu_backend.layout import Graphs, Layout, arcs_by_destination, filled, inner, kernel, lay_out, scratch
from hmmtorch.ops.cpu_backend.rows import add_to_columns, copy, fill, read_scores, segment_frames, write_counts
from hmmtorch.ops.cpu_backend.simd import LANES


@inner
def _finite(cost: float) -> float:
    return cost if abs(cost) < np.inf else 0.0


@inner
def _advance_costs(
    layout: Layout, first: int, last: int, tape: Any, score_costs: Any, cell_costs: Any, init_costs: Any, means: Any
) -> None:
    """Fill rows 1 onwards of `means`: in the first half with a frame's own cost, in the second without."""
    stride, zero = tape_width(layout), simd.splat(0.0)
    for t in range(first, last):
        previous, row = (t - first) * 2 * layout.half, (t - first + 1) * 2 * layout.half
        simd.store(means, row, zero)
        simd.store(means, row + layout.half, zero)
        for block in range(layout.width // LANES):
            start, stop = layout.block_starts[block], layout.block_starts[block + 1]
            at = (t - first) * stride + (start + block + 1) * LANES
            costs = sums = zero
            for k in range(start, stop if t else start):
                share = simd.cast(simd.load(tape, at + (k - start) * LANES), means) if stop - start > 1 else zero + 1
                cost = simd.load(means, previous + layout.origins[np.uint64(k)]) + simd.load(cell_costs, k * LANES)
                costs, sums = simd.fma(share, cost, costs), sums + share
            mean = costs / simd.maximum(sums, 1) if t else simd.load(init_costs, block * LANES)
            added = simd.cast(read_scores(layout, score_costs, t, block * LANES), means)
            simd.store(means, row + layout.half + LANES + block * LANES, mean)
            simd.store(
                means, row + LANES + block * LANES, mean + simd.where((added < np.inf) & (added > -np.inf), added, 0)
            )


@inner
def _retreat(
    layout: Layout,
    first: int,
    last: int,
    tape: Any,
    cell_costs: Any,
    means: Any,
    flows: Any,
    excess: Any,
    by_score: Any,
    by_cell: Any,
) -> None:
    stride, zero = tape_width(layout), simd.cast(0.0, flows)
    for t in range(last - 1, first - 1, -1):
        row, previous = (t & 1) * 2 * layout.half + LANES, (~t & 1) * 2 * layout.half
        earlier = (t - first) * 2 * layout.half
        if t % CHUNK == 0:
            normalize(layout, flows, row)
        for block in range(layout.width // LANES):
            state = block * LANES
            flow, surplus = simd.load(flows, row + state), simd.load(excess, row + state)
            if t > 0:
                simd.store(flows, row + state, zero)
                simd.store(excess, row + state, zero)
            if not simd.any_lane(flow > 0):
                continue
            add_to_columns(layout, by_score, t, state, surplus)
            start, stop = layout.block_starts[block], layout.block_starts[block + 1]
            at = (t - first) * stride + (start + block) * LANES
            mean = simd.load(means, earlier + 3 * layout.half + LANES + state)
            for k in range(start, stop if t else start):
                share = zero + 1
                if stop - start > 1:
                    share = simd.load(tape, at) * simd.load(tape, at + (k - start + 1) * LANES)
                origin = layout.origins[np.uint64(k)]
                above = simd.load(means, earlier + origin) + simd.load(cell_costs, k * LANES) - mean
                part = share * simd.fma(flow, simd.cast(above, flow), surplus)
                simd.store(flows, previous + origin, simd.fma(share, flow, simd.load(flows, previous + origin)))
                simd.store(excess, previous + origin, simd.load(excess, previous + origin) + part)
                simd.store(by_cell, k * LANES, simd.load(by_cell, k * LANES) + simd.cast(part, by_cell))


@inner
def _seed_excess(layout: Layout, flows: Any, row: int, means: Any, at: int, final_costs: Any, excess: Any) -> None:
    cost = mass = 0.0
    for state in range(layout.states):
        cost += flows[row + state] * (means[at + state] + _finite(final_costs[state]))
        mass += flows[row + state]
    fill(excess, np.int64(0), len(excess), 0.0)
    for state in range(layout.states):
        excess[row + state] = flows[row + state] * (means[at + state] + _finite(final_costs[state]) - cost / mass)


@kernel
def covariance(
    first: int,
    last: int,
    graphs: Graphs,
    scores: Any,
    lengths: Any,
    bound: int,
    score_costs: Any,
    weight_costs: Any,
    by_score: Any,
    by_weight: Any,
) -> None:
    """Fill the zeroed `by_score` and `by_weight` for utterances `first` to `last`."""
    mode = simd.flush_denormals()
    is_shared, zero, yes, no = len(graphs.state_starts) == 2, np.int64(0), last > first, last < first
    like = by_weight[0]
    for leader in range(first, last, last - first if is_shared else 1):
        graph, end = (zero, last) if is_shared else (leader, leader + 1)
        starts, arcs = arcs_by_destination(graphs, graph)
        layout = lay_out(graphs, graph, starts, arcs, no)
        longest, half, size, cells = zero, layout.half, 2 * layout.half, len(layout.cell_weights)
        for b in range(leader, end):
            longest = max(longest, lengths[b])
        span = segment_frames(longest, tape_width(layout) * scores.itemsize + 8 * size, 8 * size, bound)
        hubs, tape = prepare_hubs(layout, zero, like), scratch(span * tape_width(layout), like, no)
        rows, checkpoints = filled(2 * size, 0.0), filled((longest // span + 1) * size, 0.0)
        means, cell_costs, by_cell = filled((span + 1) * size, 0.0), filled(cells, 0.0), filled(cells, 0.0)
        flows, excess, init_costs = scratch(2 * size, like, no), scratch(2 * size, like, no), filled(layout.width, 0.0)
        for b in range(leader, end):
            length, is_valid, costs = lengths[b], layout.is_valid, weight_costs[b if is_shared else 0]
            first_init = len(graphs.src) + graphs.state_starts[graph]
            for arc in range(len(layout.arc_cells)):
                if layout.arc_cells[arc] >= 0:
                    cell_costs[layout.arc_cells[arc]] = _finite(costs[graphs.arc_starts[graph] + arc])
            for state in range(layout.states):
                init_costs[state] = _finite(costs[first_init + state])
            fill(rows, zero, len(rows), -np.inf)
            for start in range(0, length, span):
                stop = min(start + span, length)
                copy(rows, (~start & 1) * size, checkpoints, start // span * size, half)
                copy(means, span * size, checkpoints, start // span * size + half, half)
                copy(means, span * size, means, zero, half)
                is_valid &= advance(layout, hubs, scores[b], start, stop, rows, tape, yes)
                if is_valid:
                    _advance_costs(layout, start, stop, tape, score_costs[b], cell_costs, init_costs, means)
            if length == 0 or (is_valid and finish(layout, rows, length, flows) == -np.inf):
                continue
            if is_valid:
                row, at = ((length - 1) & 1) * size + LANES, ((length - 1) % span + 1) * size + LANES
                _seed_excess(layout, flows, row, means, at, costs[first_init + len(graphs.pdf) :], excess)
            else:
                fill(excess, zero, len(excess), np.nan)
                fill(by_score[b], zero, length * scores.shape[2], np.nan)
            fill(by_cell, zero, cells, 0.0)
            write_counts(graphs, graph, layout, excess, length, by_cell, by_weight, b)
            for start in range((length - 1) // span * span, -1 if is_valid else length, -span):
                stop = min(start + span, length)
                if stop < length:
                    copy(checkpoints, start // span * size, rows, (~start & 1) * size, half)
                    copy(checkpoints, start // span * size + half, means, zero, half)
                    advance(layout, hubs, scores[b], start, stop, rows, tape, yes)
                    _advance_costs(layout, start, stop, tape, score_costs[b], cell_costs, init_costs, means)
                _retreat(layout, start, stop, tape, cell_costs, means, flows, excess, by_score[b], by_cell)
            write_counts(graphs, graph, layout, excess, zero, by_cell, by_weight, b)
    simd.restore_denormals(mode)
