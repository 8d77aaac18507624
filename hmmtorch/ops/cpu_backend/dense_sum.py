"""Forward-backward on a CPU for a batch that shares one `Graph.dense`, with `GROUP` utterances in step.

One utterance alone waits on its previous frame when the model is small, and on loading the matrix when it is large.

The sum runs on scaled probabilities, which is exact only while nothing that underflows could matter later. That holds
as long as every state is entered with a probability of at least `safe`. An utterance for which it fails, or that has no
path or an invalid score, is *declined*: its total stays NaN, and the general kernels take it.
"""

from typing import Any

import numpy as np

from hmmtorch.ops.cpu_backend import simd
from hmmtorch.ops.cpu_backend.layout import filled, inner, kernel, scratch, whole_blocks
from hmmtorch.ops.cpu_backend.simd import LANES

GROUP = 4
# Underflow loses terms below 1e-38 (float64: 1e-308), which is under a rounding error of the squares of these.
_SAFE_SINGLE, _SAFE_DOUBLE = 1e-14, 1e-140
_FRAMES_PER_SUM = 64
# With fewer arcs than this share, the general kernels gain more by skipping the others.
_LEAST_FILL = 0.8


@kernel
def suits(src: Any, dst: Any, pdf: Any, weights: Any, lengths: Any, frames: int) -> bool:
    """Whether S * S arcs stand as `Graph.dense` lists them, enough of them are allowed, and all values are valid."""
    fits, states, allowed = True, len(pdf), 0
    for i in range(states):
        fits &= pdf[i] == i
        for j in range(states):
            fits &= (src[i * states + j] == i) & (dst[i * states + j] == j)
            allowed += weights[i * states + j] > -np.inf
    for i in range(len(weights)):
        fits &= weights[i] < np.inf
    for b in range(len(lengths)):
        fits &= 0 <= lengths[b] <= frames
    return fits and allowed >= _LEAST_FILL * len(src)


@inner
def _product(left: Any, at: int, across: int, along: int, right: Any, start: int, step: int, count: int) -> Any:
    """For each u in the group, the sum over k of `left[at + u across + k along] * right[start + k step :][:LANES]`."""
    a = b = c = d = simd.cast(0.0, left)
    for k in range(count):
        block, i = simd.load(right, start + k * step), at + k * along
        a = simd.fma(block, left[np.uint64(i)], a)
        b = simd.fma(block, left[np.uint64(i + across)], b)
        c = simd.fma(block, left[np.uint64(i + 2 * across)], c)
        d = simd.fma(block, left[np.uint64(i + 3 * across)], d)
    return a, b, c, d


@inner
def _multiply(rows: Any, at: int, panels: Any, states: int, out: Any, to: int) -> None:
    """The group's rows times a matrix that is stored as panels of `LANES` columns."""
    width, one, lanes = whole_blocks(states), np.int64(1), np.int64(LANES)
    for column in range(0, width, LANES):
        a, b, c, d = _product(rows, at, width, one, panels, column * states, lanes, states)
        simd.store(out, to + column, a)
        simd.store(out, to + width + column, b)
        simd.store(out, to + 2 * width + column, c)
        simd.store(out, to + 3 * width + column, d)


@inner
def _count_moves(alpha: Any, ratios: Any, at: int, stride: int, frames: int, states: int, moves: Any) -> None:
    """Add `alpha[t, i] * ratios[t + 1, j]` over `frames` frames to `moves` (width, width)."""
    width, one = whole_blocks(states), np.int64(1)
    for first in range(0, frames, _FRAMES_PER_SUM):
        row, count = at + first * stride, min(_FRAMES_PER_SUM, frames - first)
        for j in range(0, width, LANES):
            for i in range(0, states, GROUP):
                cell = i * width + j
                for sums in _product(alpha, row + i, one, stride, ratios, row + stride + j, stride, count):
                    simd.store(moves, cell, simd.load(moves, cell) + simd.cast(sums, moves))
                    cell += width


@kernel
def forward_backward(
    first: int,
    last: int,
    probabilities: Any,
    scales: Any,
    scores: Any,
    lengths: Any,
    totals: Any,
    occupancy: Any,
    counts: Any,
) -> None:
    """`probabilities` (S + 2, S) are the transitions, initial and final weights, each over exp(`scales`) (3,)."""
    mode = simd.flush_denormals()
    _, frames, states = scores.shape
    width, yes, zero = whole_blocks(states), last > first, np.int64(0)
    safe = _SAFE_SINGLE if scores.itemsize == 4 else _SAFE_DOUBLE
    into, out_of = scratch(states * width, totals, yes), scratch(states * width, totals, yes)
    init, final, padding = scratch(width, totals, yes), scratch(width, totals, yes), scratch(width, totals, yes)
    for i in range(states):
        init[i], final[i] = probabilities[states, i], probabilities[states + 1, i]
        for j in range(states):
            into[(j // LANES * states + i) * LANES + j % LANES] = probabilities[i, j]
            out_of[(i // LANES * states + j) * LANES + i % LANES] = probabilities[i, j]
    for i in range(states, width):
        padding[i] = -np.inf
    # Without a backward pass, one row serves every frame. The spare block keeps rows out of each other's cache sets.
    stride = GROUP * width + LANES if occupancy.size + counts.size else zero
    alpha = scratch(frames * stride + GROUP * width, totals, not yes)
    entry, back = scratch(len(alpha), totals, not yes), scratch(GROUP * width, totals, yes)
    moves, live = filled(width * width if counts.size else zero, 0.0), np.empty(GROUP, np.int64)
    sums = filled(np.int64(2 * GROUP), 0.0)
    for leader in range(first, last, GROUP):
        longest = zero
        for u in range(GROUP):
            live[u], sums[u], sums[GROUP + u] = lengths[leader + u] if leader + u < last else 0, 0.0, 1.0
            longest = max(longest, live[u])
        for t in range(longest):
            if t > 0:
                _multiply(alpha, (t - 1) * stride, into, states, entry, t * stride)
            is_running = False
            for u in range(GROUP):
                if t >= live[u]:
                    continue
                at, frame = t * stride + u * width, ((leader + u) * frames + t) * states
                peaks, least, masses = simd.cast(-np.inf, alpha), simd.cast(1.0, alpha), simd.cast(0.0, alpha)
                for i in range(0, width, LANES):
                    peaks = simd.maximum(simd.load_first(scores, frame + i, states - i) + simd.load(padding, i), peaks)
                peak = simd.reduce_max(peaks)
                for i in range(0, width, LANES):
                    entering = simd.load(entry, at + i) if t > 0 else simd.load(init, i)
                    least = simd.minimum(entering - simd.load(padding, i), least)
                    emitted = simd.load_first(scores, frame + i, states - i) + simd.load(padding, i)
                    entering *= simd.exp(emitted - peak)
                    simd.store(alpha, at + i, entering)
                    masses += entering
                mass = simd.reduce_sum(masses)
                if not mass >= safe or (t > 0 and simd.any_lane(least < safe)):
                    live[u] = 0
                    continue
                is_running, factor = True, simd.cast(1 / mass, alpha)
                for i in range(at, at + width, LANES):
                    simd.store(alpha, i, simd.load(alpha, i) * factor)
                sums[u] += peak
                sums[GROUP + u] *= mass
                if not 1e-100 < sums[GROUP + u] < 1e100:
                    sums[u], sums[GROUP + u] = sums[u] + np.log(sums[GROUP + u]), 1.0
                if t == live[u] - 1:
                    ending = 0.0
                    for i in range(states):
                        ending += alpha[at + i] * final[i]
                    if ending >= safe:
                        scale = t * scales[0] + scales[1] + scales[2]
                        totals[leader + u] = sums[u] + np.log(sums[GROUP + u] * ending) + scale
                    else:
                        live[u] = 0
            if not is_running:
                longest = np.int64(t)
                break
        # On the way back, `entry` becomes occupancy / entry, which is what a frame hands to the one before.
        for t in range(longest - 1 if stride else -1, -1, -1):
            if t < longest - 1:
                _multiply(entry, (t + 1) * stride, out_of, states, back, zero)
            for u in range(GROUP):
                if t >= live[u]:
                    continue
                at, frame, masses = t * stride + u * width, ((leader + u) * frames + t) * states, simd.cast(0.0, alpha)
                for i in range(0, width, LANES):
                    flow = simd.load(final, i) if t == live[u] - 1 else simd.load(back, u * width + i)
                    flow *= simd.load(alpha, at + i)
                    simd.store(back, u * width + i, flow)
                    masses += flow
                factor = simd.cast(1 / simd.reduce_sum(masses), alpha)
                for i in range(0, width, LANES):
                    flow, row = simd.load(back, u * width + i) * factor, (leader + u) * counts.shape[1] + i
                    simd.store(entry, at + i, flow / simd.maximum(simd.load(entry, at + i), safe))
                    if occupancy.size:
                        simd.store_first(occupancy, frame + i, flow, states - i)
                    if counts.size and t == 0:
                        simd.store_first(counts, row + states * states, flow, states - i)
                    if counts.size and t == live[u] - 1:
                        simd.store_first(counts, row + states * (states + 1), flow, states - i)
        for u in range(GROUP):
            if live[u] and occupancy.size:
                for t in range(live[u], frames):
                    for i in range(states):
                        occupancy[leader + u, t, i] = 0
            if live[u] and counts.size:
                _count_moves(alpha, entry, u * width, stride, live[u] - 1, states, moves)
                for i in range(states):
                    for j in range(states):
                        counts[leader + u, i * states + j] = moves[i * width + j] * probabilities[i, j]
                        moves[i * width + j] = 0
    simd.restore_denormals(mode)
