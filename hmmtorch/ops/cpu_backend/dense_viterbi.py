"""Viterbi on a CPU for a batch that shares one `Graph.dense`. It groups and declines utterances as `dense_sum` does."""

from typing import Any

import numpy as np

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.dense_sum import GROUP
from hmmtorch.ops.cpu_backend.layout import filled, inner, kernel, scratch, whole_blocks
from hmmtorch.ops.cpu_backend.simd import LANES

# Where a loop has this many steps and keeps this many lanes, LLVM unrolls it and drops the rest of each vector.
_FEW = LANES // 2
_FIRST_FEW = (np.arange(LANES) < _FEW).astype(np.float64)


@inner
def _best_entry(rows: Any, at: int, panels: Any, panel: int, count: int) -> Any:
    """For a block of states, the best of the arcs from the first `count` states, rounded up to even."""
    even = odd = simd.splat(-np.inf)
    for i in range(0, count, 2):
        even = simd.maximum(simd.load(panels, panel + i * LANES) + rows[np.uint64(at + i)], even)
        odd = simd.maximum(simd.load(panels, panel + (i + 1) * LANES) + rows[np.uint64(at + i + 1)], odd)
    return simd.maximum(even, odd)


@inner
def _best_state(rows: Any, at: int, weights: Any, start: int, width: int) -> int:
    """The first state with the largest `rows[at + state] + weights[start + state]`."""
    if width == _FEW:
        arriving = simd.load_first(rows, at, _FEW) + simd.load_first(weights, start, _FEW)
        arriving = simd.where(simd.load(_FIRST_FEW, 0) > 0, arriving, -np.inf)
        # Sums that overflowed to NaN match no lane, and must still give a state.
        return simd.first_lane(arriving >= simd.reduce_max(arriving)) % _FEW
    state, best = 0, -np.inf
    for i in range(0, width, LANES):
        arriving = simd.load(rows, at + i) + simd.load(weights, start + i)
        peak = simd.reduce_max(arriving)
        if peak > best:
            state, best = i + simd.first_lane(arriving >= peak), peak
    return state


@kernel
def best_path(
    first: int, last: int, weights: Any, scores: Any, lengths: Any, totals: Any, path: Any, taken: Any
) -> None:
    """`weights` (S + 2, S) are the log transitions, initial and final weights. `path` and `taken` start as -1."""
    _, frames, states = scores.shape
    width, none, zero = _FEW if states <= _FEW else whole_blocks(states), -np.inf, np.int64(0)
    into, by_target = filled(width * whole_blocks(states), none), filled((states + 1) * width, none)
    init = filled(whole_blocks(states), none)
    for j in range(states):
        init[j], by_target[states * width + j] = weights[states, j], weights[states + 1, j]
        for i in range(states):
            into[(j // LANES * width + i) * LANES + j % LANES] = by_target[j * width + i] = weights[i, j]
    stride = GROUP * width
    rows, live, state = (
        scratch(frames * stride, into, last < first),
        np.empty(GROUP, np.int64),
        np.empty(GROUP, np.int64),
    )
    for leader in range(first, last, GROUP):
        longest = zero
        for u in range(GROUP):
            live[u] = lengths[leader + u] if leader + u < last else 0
            is_valid, start = True, (leader + u) * frames * states
            for i in range(start, start + live[u] * states, LANES):
                values = simd.load_first(scores, i, start + live[u] * states - i)
                is_valid &= not simd.any_lane(simd.where(values < np.inf, 0, simd.cast(1.0, values)) > 0)
            live[u] *= is_valid
            longest = max(longest, live[u])
        for t in range(longest):
            for j in range(0, width, LANES):
                for u in range(GROUP):
                    if t >= live[u]:
                        continue
                    at = t * stride + u * width
                    emitted = simd.load_first(scores, ((leader + u) * frames + t) * states + j, states - j)
                    if t > 0 and width == _FEW:
                        entry = _best_entry(rows, at - stride, into, zero, np.int64(_FEW))
                        simd.store_first(rows, at, entry + simd.cast(emitted, rows), _FEW)
                    else:
                        entry = _best_entry(rows, at - stride, into, j * width, states) if t else simd.load(init, j)
                        simd.store_first(rows, at + j, entry + simd.cast(emitted, rows), width)
        for u in range(GROUP):
            if live[u]:
                at = (live[u] - 1) * stride + u * width
                state[u] = _best_state(rows, at, by_target, states * width, width)
                total = rows[at + state[u]] + weights[states + 1, state[u]]
                if total > none:
                    totals[leader + u], taken[leader + u, live[u]] = total, states * (states + 1) + state[u]
                else:
                    live[u] = 0
        for t in range(longest - 1, -1, -1):
            for u in range(GROUP):
                if t < live[u]:
                    b, frame, target = np.uint64(leader + u), np.uint64(t), state[u]
                    source = states
                    if t > 0:
                        source = _best_state(rows, (t - 1) * stride + u * width, by_target, target * width, width)
                    path[b, frame], taken[b, frame], state[u] = target, source * states + target, source
