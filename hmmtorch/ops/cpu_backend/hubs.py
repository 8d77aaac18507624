"""The sum over the arcs into hubs, as a matrix product on scaled probabilities.

Scaling alone is not exact: a hub fed only by states far behind the best would underflow. So a hub whose sum is small
enough for lost terms to matter is summed again in the log domain.
"""

from typing import NamedTuple

import numpy as np

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.layout import Layout, allocating, filled, inner, scratch
from hmmtorch.ops.cpu_backend.simd import LANES

# Taking this from -inf leaves -inf, where taking -inf would leave NaN.
LOWEST = float(np.finfo(np.float64).min)
# Underflow loses terms below 1e-37 (float64: 1e-307), which is under a rounding error of these.
_SAFE_SINGLE, _SAFE_DOUBLE = 1e-25, 1e-280


class Hubs(NamedTuple):
    """The hub matrix in the scores' precision, and what each frame of a segment leaves for the backward pass."""

    by_hub: np.ndarray  # (hubs, feeders) probabilities over their row's largest
    by_feeder: np.ndarray  # its transpose
    scales: np.ndarray  # (hubs,) the log of that largest
    tape: np.ndarray  # (frames, feeders + hubs): scaled probabilities; 1 / sum, or -1 for a sum in the log domain
    log_tape: np.ndarray  # the same in logs, written only for frames with such a sum
    logs: np.ndarray  # (feeders,)
    product: np.ndarray  # (feeders + hubs,)


@allocating
def prepare_hubs(layout: Layout, frames: int, like: np.ndarray) -> Hubs:
    hubs, feeders, yes = len(layout.hubs), len(layout.feeders), frames >= 0
    by_hub, by_feeder = scratch(hubs * feeders, like, not yes), scratch(hubs * feeders, like, not yes)
    scales = filled(hubs, 0.0)
    for hub in range(hubs):
        peak = simd.splat(LOWEST)
        for cell in range(hub * feeders, (hub + 1) * feeders, LANES):
            peak = simd.maximum(simd.load(layout.cell_weights, cell), peak)
        scales[hub] = simd.reduce_max(peak)
        for cell in range(hub * feeders, (hub + 1) * feeders, LANES):
            simd.store(by_hub, cell, simd.exp(simd.load(layout.cell_weights, cell) - scales[hub]))
    for block in range(0, hubs, LANES):
        for feeder in range(feeders):
            for hub in range(block, block + LANES):
                by_feeder[feeder * hubs + hub] = by_hub[hub * feeders + feeder]
    tape, log_tape = scratch(frames * (feeders + hubs), like, not yes), np.empty(frames * (feeders + hubs), np.float64)
    return Hubs(by_hub, by_feeder, scales, tape, log_tape, filled(feeders, 0.0), scratch(feeders + hubs, like, yes))


@inner
def _multiply(vector: np.ndarray, at: int, matrix: np.ndarray, rows: int, columns: int, out: np.ndarray) -> None:
    """`out[:columns] = vector[at : at + rows] @ matrix`, with independent sums to keep the multipliers busy."""
    column, zero = 0, simd.cast(0.0, out)
    while column + 4 * LANES <= columns:
        a = b = c = d = zero
        for row in range(rows):
            factor, cell = vector[np.uint64(at + row)], row * columns + column
            a = simd.fma(simd.load(matrix, cell), factor, a)
            b = simd.fma(simd.load(matrix, cell + LANES), factor, b)
            c = simd.fma(simd.load(matrix, cell + 2 * LANES), factor, c)
            d = simd.fma(simd.load(matrix, cell + 3 * LANES), factor, d)
        simd.store(out, column, a)
        simd.store(out, column + LANES, b)
        simd.store(out, column + 2 * LANES, c)
        simd.store(out, column + 3 * LANES, d)
        column += 4 * LANES
    while column < columns:
        a = b = c = d = zero
        # Rows past the last are padding, and hold zeros.
        for row in range(0, rows, 4):
            cell = row * columns + column
            a = simd.fma(simd.load(matrix, cell), vector[np.uint64(at + row)], a)
            b = simd.fma(simd.load(matrix, cell + columns), vector[np.uint64(at + row + 1)], b)
            c = simd.fma(simd.load(matrix, cell + 2 * columns), vector[np.uint64(at + row + 2)], c)
            d = simd.fma(simd.load(matrix, cell + 3 * columns), vector[np.uint64(at + row + 3)], d)
        simd.store(out, column, (a + b) + (c + d))
        column += LANES


@inner
def advance_hubs(layout: Layout, hubs: Hubs, rows: np.ndarray, row: int, frame: int) -> None:
    """Fill the second half of the row that starts at `row` from its first, and record it as `frame` of the tape."""
    feeders = len(layout.feeders)
    at = frame * (feeders + len(layout.hubs))
    peaks = simd.splat(LOWEST)
    for i in range(0, feeders, LANES):
        logs = simd.load(rows, row + LANES + i) if layout.is_dense else simd.gather(rows, row, layout.feeders, i)
        simd.store(hubs.logs, i, logs)
        peaks = simd.maximum(logs, peaks)
    peak = simd.reduce_max(peaks)
    for i in range(0, feeders, LANES):
        simd.store(hubs.tape, at + i, simd.exp(simd.cast(simd.load(hubs.logs, i) - peak, hubs.tape)))
    _multiply(hubs.tape, at, hubs.by_feeder, layout.feeder_count, len(layout.hubs), hubs.product)
    safe = _SAFE_SINGLE if hubs.tape.itemsize == 4 else _SAFE_DOUBLE
    for i in range(0, len(layout.hubs), LANES):
        sums, scales = simd.load(hubs.product, i), simd.load(hubs.scales, i)
        logs = simd.cast(simd.log(sums), rows) + (scales + peak)
        simd.store(hubs.tape, at + feeders + i, simd.where(sums >= safe, 1 / sums, 0))
        if layout.is_dense:
            simd.store(rows, row + layout.half + LANES + i, logs)
        else:
            for lane in range(min(LANES, layout.hub_count - i)):
                rows[row + layout.half + layout.hubs[i + lane]] = simd.lane(logs, lane)
        if peak > LOWEST and simd.any_lane((sums < safe) & (scales > LOWEST)):
            for j in range(0, feeders, LANES):
                simd.store(hubs.log_tape, at + j, simd.load(hubs.logs, j))
            for hub in range(i, min(i + LANES, layout.hub_count)):
                if hubs.tape[at + feeders + hub] == 0:
                    total = _log_sum(layout, hubs, hub)
                    rows[row + layout.half + layout.hubs[hub]] = hubs.log_tape[at + feeders + hub] = total
                    hubs.tape[at + feeders + hub] = -1


@inner
def _log_sum(layout: Layout, hubs: Hubs, hub: int) -> float:
    feeders = len(layout.feeders)
    peaks, sums = simd.splat(LOWEST), simd.cast(0.0, hubs.tape)
    for i in range(0, feeders, LANES):
        peaks = simd.maximum(simd.load(hubs.logs, i) + simd.load(layout.cell_weights, hub * feeders + i), peaks)
    peak = simd.reduce_max(peaks)
    for i in range(0, feeders, LANES):
        logs = simd.load(hubs.logs, i) + simd.load(layout.cell_weights, hub * feeders + i)
        sums += simd.exp(simd.cast(logs - peak, sums))
    return peak + simd.lane(simd.log(simd.splat(simd.reduce_sum(sums))), 0)


@inner
def retreat_hubs(layout: Layout, hubs: Hubs, flows: np.ndarray, row: int, frame: int, counts: np.ndarray) -> None:
    """Hand the occupancy in the second half of a row back to the feeders. Leaves occupancy / sum on the tape."""
    feeders = len(layout.feeders)
    at, zero = frame * (feeders + len(layout.hubs)), simd.cast(0.0, flows)
    for i in range(0, len(layout.hubs), LANES):
        if layout.is_dense:
            occupancy = simd.load(flows, row + layout.half + LANES + i)
        else:
            occupancy = simd.gather(flows, row + layout.half, layout.hubs, i)
        factors = simd.load(hubs.tape, at + feeders + i) * occupancy
        simd.store(hubs.tape, at + feeders + i, simd.maximum(factors, 0))
        if simd.any_lane(factors < 0):
            for lane in range(LANES):
                if simd.lane(factors, lane) < 0:
                    _retreat_in_logs(layout, hubs, flows, row, at, i + lane, counts)
    for i in range(row + layout.half + LANES, row + 2 * layout.half, LANES):
        simd.store(flows, i, zero)
    _multiply(hubs.tape, at + feeders, hubs.by_hub, layout.hub_count, feeders, hubs.product)
    for i in range(0, feeders, LANES):
        flow = simd.load(hubs.product, i) * simd.load(hubs.tape, at + i)
        if layout.is_dense:
            simd.store(flows, row + LANES + i, simd.load(flows, row + LANES + i) + flow)
        else:
            for lane in range(LANES):
                flows[row + layout.feeders[i + lane]] += simd.lane(flow, lane)


@inner
def _retreat_in_logs(
    layout: Layout, hubs: Hubs, flows: np.ndarray, row: int, at: int, hub: int, counts: np.ndarray
) -> None:
    feeders = len(layout.feeders)
    total, occupancy = hubs.log_tape[at + feeders + hub], flows[row + layout.half + layout.hubs[hub]]
    sums = simd.cast(0.0, flows)
    for i in range(0, feeders, LANES):
        logs = simd.load(hubs.log_tape, at + i) + simd.load(layout.cell_weights, hub * feeders + i)
        shares = simd.exp(simd.cast(logs - total, flows))
        simd.store(hubs.product, i, shares)
        sums += shares
    # Next to a huge log weight, `total` has rounded away the log of the sum.
    scale = occupancy / simd.reduce_sum(sums)
    for i in range(0, feeders, LANES):
        flow, cell = simd.load(hubs.product, i) * scale, hub * feeders + i
        for lane in range(LANES):
            flows[row + layout.feeders[i + lane]] += simd.lane(flow, lane)
        if len(counts):
            simd.store(counts, cell, simd.load(counts, cell) + simd.cast(flow, counts))


@inner
def count_hub_arcs(layout: Layout, hubs: Hubs, first: int, last: int, counts: np.ndarray) -> None:
    """Add the flow along the hubs' arcs in these frames of the tape, which `retreat_hubs` has been through."""
    feeders = len(layout.feeders)
    stride = feeders + len(layout.hubs)
    for hub in range(0, layout.hub_count, 4):
        for i in range(0, feeders, LANES):
            a = b = c = d = simd.cast(0.0, hubs.tape)
            for at in range(first * stride, last * stride, stride):
                probabilities, factors = simd.load(hubs.tape, at + i), at + feeders + hub
                a = simd.fma(probabilities, hubs.tape[np.uint64(factors)], a)
                b = simd.fma(probabilities, hubs.tape[np.uint64(factors + 1)], b)
                c = simd.fma(probabilities, hubs.tape[np.uint64(factors + 2)], c)
                d = simd.fma(probabilities, hubs.tape[np.uint64(factors + 3)], d)
            cell = hub * feeders + i
            for sums in (a, b, c, d):
                flow = simd.cast(sums * simd.load(hubs.by_hub, cell), counts)
                simd.store(counts, cell, simd.load(counts, cell) + flow)
                cell += feeders
