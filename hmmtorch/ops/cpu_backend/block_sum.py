"""Forward-backward on a CPU, a block of states at a time.

Forward log weights are float64, so they need no normalising and lose nothing over long inputs, while exp and log run
in the scores' precision on differences, which are small. The forward pass leaves each arc's share of the paths into
its destination on a tape. The backward pass hands occupancy back by those shares, with no exp or log at all.
"""

from typing import Any

import numpy as np

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.hubs import LOWEST, Hubs, advance_hubs, count_hub_arcs, prepare_hubs, retreat_hubs
from hmmtorch.ops.cpu_backend.layout import (
    Graphs,
    Layout,
    arcs_by_destination,
    filled,
    inlined,
    inner,
    kernel,
    lay_out,
    scratch,
)
from hmmtorch.ops.cpu_backend.rows import add_to_columns, copy, fill, read_scores, segment_frames, write_counts
from hmmtorch.ops.cpu_backend.simd import LANES

# Frames between renormalising the occupancies, and between moving the hubs' counts to float64.
CHUNK = 32


@inner
def tape_width(layout: Layout) -> int:
    """A frame of the tape holds, for each block, 1 / sum and then each diagonal's unnormalised shares."""
    return layout.width + len(layout.origins) * LANES


@inlined
def _arriving(layout: Layout, rows: Any, previous: int, k: int) -> Any:
    """The log weights that come along diagonal k from the row at `previous`."""
    held = simd.load(rows, previous + layout.origins[np.uint64(k)])
    return held + simd.load(layout.cell_weights, layout.hub_cells + k * LANES)


@inlined
def _sum_of_three(layout: Layout, rows: Any, previous: int, start: int, tape: Any, at: int) -> Any:
    """As `_sum_of_any`, for the three diagonals that CTC's blocks have. The largest share is 1, and needs no exp."""
    x, y = _arriving(layout, rows, previous, start), _arriving(layout, rows, previous, start + 1)
    z = _arriving(layout, rows, previous, start + 2)
    entry = simd.maximum(simd.maximum(x, y), z)
    peak = simd.maximum(entry, LOWEST)
    a, b, c = simd.cast(x - peak, tape), simd.cast(y - peak, tape), simd.cast(z - peak, tape)
    not_first, is_third = a < 0, (a < 0) & (b < 0)
    one, other = simd.exp(simd.where(not_first, a, b)), simd.exp(simd.where(is_third, b, c))
    simd.store(tape, at + LANES, simd.where(not_first, one, 1))
    simd.store(tape, at + 2 * LANES, simd.where(not_first, simd.where(is_third, other, 1), one))
    simd.store(tape, at + 3 * LANES, simd.where(is_third, 1, other))
    sums = one + other + 1
    simd.store(tape, at, 1 / sums)
    return entry + simd.cast(simd.log(sums), rows)


@inlined
def _sum_of_any(layout: Layout, rows: Any, previous: int, start: int, stop: int, tape: Any, at: int) -> Any:
    """The log sum over a block's diagonals. If there are several, their shares go on the tape."""
    entry = simd.splat(-np.inf)
    for k in range(start, stop):
        entry = simd.maximum(_arriving(layout, rows, previous, k), entry)
    if stop - start > 1:
        peak, sums = simd.maximum(entry, LOWEST), simd.cast(0.0, tape)
        for k in range(start, stop):
            share = simd.exp(simd.cast(_arriving(layout, rows, previous, k) - peak, tape))
            simd.store(tape, at + (k - start + 1) * LANES, share)
            sums += share
        sums = simd.maximum(sums, 1)
        simd.store(tape, at, 1 / sums)
        entry += simd.cast(simd.log(sums), rows)
    return entry


@inner
def advance(layout: Layout, hubs: Hubs, scores: Any, first: int, last: int, rows: Any, tape: Any, record: bool) -> bool:
    """Run frames `first` to `last` of scores (T, P), frame t in row t % 2. Returns whether the scores were valid."""
    stride, is_valid = tape_width(layout), simd.splat(0.0) < 1
    for t in range(first, last):
        row, previous = (t & 1) * 2 * layout.half, (~t & 1) * 2 * layout.half
        frame = t - first if record else 0
        if layout.hub_count and t > 0:
            advance_hubs(layout, hubs, rows, previous, frame)
        for block in range(layout.width // LANES):
            start, stop = layout.block_starts[np.uint64(block)], layout.block_starts[np.uint64(block + 1)]
            at = frame * stride + (start + block) * LANES
            if t == 0:
                entry = simd.load(layout.init, block * LANES)
            elif stop - start == 3:
                entry = _sum_of_three(layout, rows, previous, start, tape, at)
            else:
                entry = _sum_of_any(layout, rows, previous, start, stop, tape, at)
            emitted = read_scores(layout, scores, t, block * LANES)
            is_valid &= emitted < np.inf
            simd.store(rows, row + LANES + block * LANES, entry + simd.cast(emitted, rows))
    return not simd.any_lane(simd.where(is_valid, 0, simd.splat(1.0)) > 0)


@inner
def finish(layout: Layout, rows: Any, length: int, flows: Any) -> float:
    """The log-likelihood. Clears `flows`, and puts the last frame's occupancies in its row."""
    row = ((length - 1) & 1) * 2 * layout.half + LANES
    peaks, sums = simd.splat(LOWEST), simd.splat(0.0)
    fill(flows, np.int64(0), len(flows), 0.0)
    for state in range(0, layout.width, LANES):
        peaks = simd.maximum(simd.load(rows, row + state) + simd.load(layout.final, state), peaks)
    peak = simd.reduce_max(peaks)
    for state in range(0, layout.width, LANES):
        shares = simd.exp(simd.load(rows, row + state) + simd.load(layout.final, state) - peak)
        simd.store(flows, row + state, shares)
        sums += shares
    if simd.reduce_sum(sums) == 0:
        return -np.inf
    normalize(layout, flows, row)
    return peak + np.log(simd.reduce_sum(sums))


@inner
def normalize(layout: Layout, flows: Any, at: int) -> None:
    """Make a frame's occupancies add up to 1, so that rounding does not build up."""
    sums = simd.cast(0.0, flows)
    for i in range(at, at + layout.width, LANES):
        sums += simd.load(flows, i)
    for i in range(at, at + layout.width, LANES):
        simd.store(flows, i, simd.load(flows, i) / simd.reduce_sum(sums))


@inner
def _retreat(
    layout: Layout, hubs: Hubs, first: int, last: int, tape: Any, flows: Any, occupancy: Any, counts: Any
) -> None:
    """Hand occupancy back from frame `last - 1` to frame `first - 1`, or to frame 0, where it stays in `flows`."""
    stride, zero, counted, blocks = tape_width(layout), simd.cast(0.0, flows), last, layout.width // LANES
    for t in range(last - 1, first - 1, -1):
        row, previous = (t & 1) * 2 * layout.half, (~t & 1) * 2 * layout.half
        if t % CHUNK == 0:
            normalize(layout, flows, row + LANES)
        low, high, most, common = blocks, 0, 0, zero
        for block in range(blocks):
            flow = simd.load(flows, row + LANES + block * LANES)
            if not simd.any_lane(flow > 0):
                continue
            start, stop = layout.block_starts[np.uint64(block)], layout.block_starts[np.uint64(block + 1)]
            low, high, most = min(low, block), block + 1, max(most, stop - start)
            if len(occupancy) and layout.reads_in_order:
                add_to_columns(layout, occupancy, t, block * LANES, flow)
            elif len(occupancy):
                # Adding to one column state by state would wait for each sum in turn.
                common = simd.fma(flow, simd.cast(simd.load(layout.is_common, block * LANES), flow), common)
                for i in range(layout.other_starts[np.uint64(block)], layout.other_starts[np.uint64(block + 1)]):
                    state = np.uint64(layout.others[np.uint64(i)])
                    occupancy[np.uint64(t), np.uint64(layout.pdf[state])] += flows[np.uint64(row + LANES) + state]
        if len(occupancy) and not layout.reads_in_order:
            occupancy[t, layout.common_pdf] += simd.reduce_sum(common)
        # A block's diagonals overlap, and a load must wait long for a store that it overlaps. So the blocks take turns.
        for turn in range(most if t else 0):
            for block in range(low, high):
                start, stop = layout.block_starts[np.uint64(block)], layout.block_starts[np.uint64(block + 1)]
                k, part = start + turn, simd.load(flows, row + LANES + block * LANES)
                if k >= stop or not simd.any_lane(part > 0):
                    continue
                at = (t - first) * stride + (start + block) * LANES
                if stop - start > 1:
                    part = part * simd.load(tape, at) * simd.load(tape, at + (turn + 1) * LANES)
                origin, cell = previous + layout.origins[np.uint64(k)], layout.hub_cells + k * LANES
                simd.store(flows, origin, simd.load(flows, origin) + part)
                if len(counts):
                    simd.store(counts, cell, simd.load(counts, cell) + simd.cast(part, counts))
        for block in range(low, high if t else low):
            simd.store(flows, row + LANES + block * LANES, zero)
        if layout.hub_count and t > 0:
            retreat_hubs(layout, hubs, flows, previous, t - first, counts)
            if len(counts) and (t % CHUNK == 0 or t == first or t == 1):
                count_hub_arcs(layout, hubs, t - first, counted - first, counts)
                counted = t


@kernel
def forward_backward(
    first: int,
    last: int,
    graphs: Graphs,
    scores: Any,
    lengths: Any,
    bound: int,
    totals: Any,
    occupancy: Any,
    counts: Any,
) -> None:
    """Fill `totals`, `occupancy` and the zeroed `counts` for these utterances; the last two may be empty."""
    mode = simd.flush_denormals()
    is_shared, record, zero = len(graphs.state_starts) == 2, occupancy.size + counts.size > 0, np.int64(0)
    # A shared graph is laid out once for the whole range.
    for leader in range(first, last, last - first if is_shared else 1):
        graph, end = (zero, last) if is_shared else (leader, leader + 1)
        starts, arcs = arcs_by_destination(graphs, graph)
        layout = lay_out(graphs, graph, starts, arcs, last > first)
        longest, row_size = zero, 2 * layout.half
        for b in range(leader, end):
            longest = max(longest, lengths[b])
        frame_bytes = (tape_width(layout) + 3 * (len(layout.hubs) + len(layout.feeders))) * scores.itemsize
        span = segment_frames(longest, frame_bytes, 8 * layout.half, bound) if record else longest + 1
        hubs = prepare_hubs(layout, span if record else 1, totals)
        tape = scratch((span if record else 1) * tape_width(layout), totals, last < first)
        rows, checkpoints = filled(2 * row_size, 0.0), filled((longest // span + 1) * layout.half, 0.0)
        flows = scratch(2 * row_size, totals, last < first)
        cell_counts = filled(len(layout.cell_weights) if counts.size else 0, 0.0)
        for b in range(leader, end):
            length, posteriors, is_valid = lengths[b], occupancy[b], layout.is_valid
            fill(rows, zero, len(rows), -np.inf)
            for start in range(0, length, span):
                copy(rows, (~start & 1) * row_size, checkpoints, start // span * layout.half, layout.half)
                is_valid &= advance(layout, hubs, scores[b], start, min(start + span, length), rows, tape, record)
            total = -np.inf if length == 0 else finish(layout, rows, length, flows) if is_valid else np.nan
            totals[b] = total
            fill(posteriors, zero, posteriors.size, 0.0)
            if total != total:
                fill(posteriors, zero, min(length, len(posteriors)) * posteriors.shape[1], np.nan)
                fill(flows, zero, len(flows), np.nan)
            if total == -np.inf or not record:
                continue
            fill(cell_counts, zero, len(cell_counts), 0.0)
            write_counts(graphs, graph, layout, flows, length, cell_counts, counts, b)
            for start in range((length - 1) // span * span, -1 if is_valid else length, -span):
                stop = min(start + span, length)
                if stop < length:
                    copy(checkpoints, start // span * layout.half, rows, (~start & 1) * row_size, layout.half)
                    advance(layout, hubs, scores[b], start, stop, rows, tape, record)
                _retreat(layout, hubs, start, stop, tape, flows, posteriors, cell_counts)
            write_counts(graphs, graph, layout, flows, zero, cell_counts, counts, b)
    simd.restore_denormals(mode)
