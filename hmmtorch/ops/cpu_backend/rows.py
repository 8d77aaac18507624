"""Moves values between the CPU kernels' rows and the caller's arrays. Indices are flat."""

from typing import Any

import numpy as np

from hmmtorch.ops import trellis
from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.layout import Graphs, Layout, inner
from hmmtorch.ops.cpu_backend.simd import LANES

segment_frames = inner(trellis.segment_frames)


@inner
def fill(array: np.ndarray, start: int, stop: int, value: float) -> None:
    values, whole = simd.cast(value, array), stop - (stop - start) % LANES
    for i in range(start, whole, LANES):
        simd.store(array, i, values)
    simd.store_first(array, whole, values, stop - whole)


@inner
def copy(source: np.ndarray, start: int, target: np.ndarray, at: int, count: int) -> None:
    """Copy whole blocks."""
    for i in range(0, count, LANES):
        simd.store(target, at + i, simd.load(source, start + i))


@inner
def read_scores(layout: Layout, scores: np.ndarray, t: int, state: int) -> Any:
    """Frame t of scores (T, P) for the block that starts at `state`."""
    if layout.reads_in_order:
        return simd.load_first(scores, t * scores.shape[1] + state, layout.states - state)
    return simd.gather(scores, t * scores.shape[1], layout.pdf, state)


@inner
def add_to_columns(layout: Layout, out: np.ndarray, t: int, state: int, values: Any) -> None:
    """Add a block's values to frame t of the zeroed `out` (T, P)."""
    if layout.reads_in_order:
        simd.store_first(out, t * out.shape[1] + state, values, layout.states - state)
    else:
        for lane in range(LANES):
            out[np.uint64(t), np.uint64(layout.pdf[np.uint64(state + lane)])] += simd.lane(values, lane)


@inner
def write_counts(
    graphs: Graphs, graph: int, layout: Layout, flows: Any, length: int, cell_counts: Any, counts: Any, b: int
) -> None:
    """Write utterance b's final counts from its last frame in `flows`; or, with length 0, its other counts."""
    if counts.size == 0:
        return
    summed = counts[b if len(counts) > 1 else 0]
    at = len(graphs.src) + graphs.state_starts[graph] + (len(graphs.pdf) if length else 0)
    row = ((length - 1) & 1 if length else 0) * 2 * layout.half + LANES
    for state in range(layout.states):
        summed[at + state] = flows[row + state]
    for arc in range(0 if length else len(layout.arc_cells)):
        cell = layout.arc_cells[arc]
        # The margin is 0, or NaN for an invalid utterance.
        summed[graphs.arc_starts[graph] + arc] = flows[0] + (cell_counts[cell] if cell >= 0 else 0.0)
