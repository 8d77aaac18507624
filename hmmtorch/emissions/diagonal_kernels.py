"""Numba kernels for diagonal Gaussians in float32, vectorised over a block of frames.

A row of `table` is one Gaussian: `a` (D), `b` (D) and a constant, and its weighted log density is
`constant - |z|^2 / 2` with `z = a x + b`. That takes as many multiply-adds as the expansion in x and x^2, and unlike
it loses no precision far from the centre. A pdf's Gaussians are rows `offsets[pdf]` up to `offsets[pdf + 1]`.
"""

from typing import Any

import numpy as np
from numba import njit

from hmmtorch.kernel_cache import cached_njit
from hmmtorch.ops.cpu_backend.simd import (
    LANES,
    cast,
    exp,
    flush_denormals,
    fma,
    load,
    load_first,
    log,
    maximum,
    reduce_sum,
    restore_denormals,
    splat,
    store,
    store_first,
    where,
)

BLOCK = 2 * LANES
NEGLIGIBLE_SHARE = 1e-7
"""Occupancy under this share of an average frame's total is skipped: float32 could not add it to that total."""

_ZERO = np.float32(0)
_LOWEST = np.float32(-3e38)

# Without the runtime there are no atomic reference counts on the arrays at every call.
_kernel = cached_njit(nogil=True, error_model="numpy", _nrt=False)


@njit(inline="always")
def _one_gaussian(table: np.ndarray, row: int, frames_t: np.ndarray) -> Any:
    dimension = table.shape[1] // 2
    early = late = splat(_ZERO)
    for d in range(dimension):
        a, b = table[row, d], table[row, np.uint64(dimension + d)]
        z = fma(load(frames_t, d * BLOCK), a, b)
        early = fma(z, z, early)
        z = fma(load(frames_t, d * BLOCK + LANES), a, b)
        late = fma(z, z, late)
    constant = table[row, 2 * dimension]
    return fma(early, -0.5, constant), fma(late, -0.5, constant)


@njit(inline="always")
def _two_gaussians(table: np.ndarray, row: int, frames_t: np.ndarray) -> Any:
    """Four independent sums hide the multiply-add's latency, and each load of frames serves twice."""
    dimension = table.shape[1] // 2
    early = late = next_early = next_late = splat(_ZERO)
    for d in range(dimension):
        x, y = load(frames_t, d * BLOCK), load(frames_t, d * BLOCK + LANES)
        a, b = table[row, d], table[row, np.uint64(dimension + d)]
        z, w = fma(x, a, b), fma(y, a, b)
        early, late = fma(z, z, early), fma(w, w, late)
        a, b = table[row + 1, d], table[row + 1, np.uint64(dimension + d)]
        z, w = fma(x, a, b), fma(y, a, b)
        next_early, next_late = fma(z, z, next_early), fma(w, w, next_late)
    first, second = table[row, 2 * dimension], table[row + 1, 2 * dimension]
    return fma(early, -0.5, first), fma(late, -0.5, first), fma(next_early, -0.5, second), fma(next_late, -0.5, second)


@njit(inline="always")
def _add_two(peak: Any, total: Any, first: Any, second: Any) -> Any:
    """Add two log terms to the sum `total * exp(peak)`."""
    new_peak = maximum(peak, maximum(first, second))
    return new_peak, fma(total, exp(peak - new_peak), exp(first - new_peak) + exp(second - new_peak))


@_kernel
def score_block(table: np.ndarray, offsets: np.ndarray, pdf: int, frames_t: np.ndarray, out: np.ndarray) -> None:
    """One pdf's log-likelihoods, `out` (BLOCK,), of `frames_t` (D, BLOCK): frames transposed, less the centre."""
    row, end = offsets[pdf], offsets[pdf + 1]
    early_peak = late_peak = splat(_LOWEST)
    early_total = late_total = splat(_ZERO)
    if (end - row) % 2:
        early_peak, late_peak = _one_gaussian(table, row, frames_t)
        row += 1
        if row == end:
            store(out, 0, early_peak)
            store(out, LANES, late_peak)
            return
        early_peak, late_peak = maximum(_LOWEST, early_peak), maximum(_LOWEST, late_peak)
        early_total = late_total = splat(np.float32(1))
    for pair in range(row, end, 2):
        early, late, next_early, next_late = _two_gaussians(table, pair, frames_t)
        early_peak, early_total = _add_two(early_peak, early_total, early, next_early)
        late_peak, late_total = _add_two(late_peak, late_total, late, next_late)
    store(out, 0, early_peak + log(early_total))
    store(out, LANES, late_peak + log(late_total))


@_kernel
def _transpose_block(
    features: np.ndarray, utterance: int, start: int, count: int, centre: np.ndarray, frames_t: np.ndarray
) -> None:
    for d in range(len(centre)):
        store(frames_t, d * BLOCK, splat(_ZERO))
        store(frames_t, d * BLOCK + LANES, splat(_ZERO))
    for t in range(count):
        for d in range(len(centre)):
            frames_t[d, t] = features[utterance, start + t, d] - centre[d]


@_kernel
def score_batch(
    first: int,
    last: int,
    table: np.ndarray,
    offsets: np.ndarray,
    centre: np.ndarray,
    features: np.ndarray,
    lengths: np.ndarray,
    pdfs: np.ndarray,
    scores: np.ndarray,
    frames_t: np.ndarray,
    block: np.ndarray,
) -> None:
    """Fill `scores[first:last]` (B, T, K), with zero on padding. Scratch: `frames_t` (D, BLOCK), `block` (BLOCK,)."""
    _, frames, columns = scores.shape
    for utterance in range(first, last):
        length = lengths[utterance]
        for start in range(0, length, BLOCK):
            count = min(BLOCK, length - start)
            _transpose_block(features, utterance, start, count, centre, frames_t)
            for column in range(columns):
                if pdfs[utterance, column] >= 0:
                    score_block(table, offsets, pdfs[utterance, column], frames_t, block)
                else:
                    store(block, 0, splat(_ZERO))
                    store(block, LANES, splat(_ZERO))
                for t in range(count):
                    scores[utterance, np.uint64(start + t), column] = block[t]
        for t in range(length, frames):
            for column in range(columns):
                scores[utterance, np.uint64(t), column] = 0


@_kernel
def _column_sizes(occupancy: np.ndarray, utterance: int, start: int, count: int, sizes: np.ndarray) -> None:
    """Each column's sum of absolute values over `count` frames."""
    _, frames, columns = occupancy.shape
    for column in range(0, columns, LANES):
        total = splat(_ZERO)
        for t in range(start, start + count):
            values = load_first(occupancy, (utterance * frames + t) * columns + column, columns - column)
            total += maximum(-values, values)
        store(sizes, column, total)


@_kernel
def _share_out(
    table: np.ndarray, first: int, end: int, frames_t: np.ndarray, block: np.ndarray, shares: np.ndarray
) -> None:
    """Divide a pdf's occupancy `block` (BLOCK,) among its Gaussians, into `shares` (M, BLOCK)."""
    count = end - first
    if count == 1:
        store(shares, 0, load(block, 0))
        store(shares, LANES, load(block, LANES))
        return
    for slot in range(0, count, 2):
        # With an odd count, the last pair's second Gaussian is another pdf's, and is never read.
        for part, scores in enumerate(_two_gaussians(table, first + slot, frames_t)):
            store(shares, slot * BLOCK + part * LANES, scores)
    for half in range(0, BLOCK, LANES):
        peak, total = splat(_LOWEST), splat(_ZERO)
        for slot in range(count):
            peak = maximum(peak, load(shares, slot * BLOCK + half))
        for slot in range(count):
            likelihood = exp(load(shares, slot * BLOCK + half) - peak)
            store(shares, slot * BLOCK + half, likelihood)
            total += likelihood
        factor = where(total <= 0, 0, load(block, half) / total)
        for slot in range(count):
            store(shares, slot * BLOCK + half, load(shares, slot * BLOCK + half) * factor)


@_kernel
def accumulate_batch(
    first: int,
    last: int,
    table: np.ndarray,
    offsets: np.ndarray,
    centre: np.ndarray,
    features: np.ndarray,
    lengths: np.ndarray,
    pdfs: np.ndarray,
    occupancy: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    per_frame: np.ndarray,
    frames_t: np.ndarray,
    block: np.ndarray,
    shares: np.ndarray,
    centred: np.ndarray,
    sizes: np.ndarray,
    active: np.ndarray,
) -> None:
    """Add each Gaussian's occupancy to `counts` (G,), and its weighted sums of z and z^2 to `sums` (G, 2, W).

    W is D rounded up to whole vectors; lanes past D hold rubbish. `occupancy` (B, T, K) may be signed.
    `per_frame` (0 to 2, B, T, D) takes the gradient of `sum(occupancy * scores)` in the features, and then the
    Gaussians' precisions summed by occupancy. The rest is scratch.
    """
    mode = flush_denormals()
    _, frames, dimension = features.shape
    columns, width, planes = occupancy.shape[2], sums.shape[2], len(per_frame)
    for utterance in range(first, last):
        length = lengths[utterance]
        _column_sizes(occupancy, utterance, 0, length, sizes)
        total = 0.0
        for column in range(columns):
            if pdfs[utterance, column] >= 0:
                total += sizes[column]
        negligible = np.float32(NEGLIGIBLE_SHARE * total / max(length, 1))
        for start in range(0, length, BLOCK):
            count = min(BLOCK, length - start)
            base = (utterance * frames + start) * dimension
            _column_sizes(occupancy, utterance, start, count, sizes)
            _transpose_block(features, utterance, start, count, centre, frames_t)
            for d in range(0, dimension, LANES):
                origin = load_first(centre, d, dimension - d)
                for t in range(count):
                    store(
                        centred, t * width + d, load_first(features, base + t * dimension + d, dimension - d) - origin
                    )
                    for plane in range(1, planes + 1):
                        store(centred, (plane * BLOCK + t) * width + d, splat(_ZERO))
            for column in range(columns):
                pdf = pdfs[utterance, column]
                if pdf < 0 or sizes[column] <= negligible:
                    continue
                for t in range(BLOCK):
                    block[t] = occupancy[utterance, start + t, column] if t < count else _ZERO
                _share_out(table, offsets[pdf], offsets[pdf + 1], frames_t, block, shares)
                for slot in range(offsets[pdf + 1] - offsets[pdf]):
                    row = offsets[pdf] + slot
                    _add_gaussian(table, row, shares, slot, negligible, centred, active, counts, sums, planes)
            for plane in range(planes):
                for t in range(count):
                    for d in range(0, dimension, LANES):
                        values = load(centred, ((plane + 1) * BLOCK + t) * width + d)
                        store_first(per_frame, plane * features.size + base + t * dimension + d, values, dimension - d)
    restore_denormals(mode)


@_kernel
def _add_gaussian(
    table: np.ndarray,
    row: int,
    shares: np.ndarray,
    slot: int,
    negligible: float,
    centred: np.ndarray,
    active: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    planes: int,
) -> None:
    """One Gaussian's sums over a block. `centred` (3, BLOCK, W) holds the frames, and then `planes` per-frame sums."""
    early, late = load(shares, slot * BLOCK), load(shares, slot * BLOCK + LANES)
    kept = where(maximum(-early, early) <= negligible, 0, early) + where(maximum(-late, late) <= negligible, 0, late)
    found = 0
    for t in range(BLOCK):
        active[np.uint64(found)] = t
        found += not abs(shares[slot, t]) <= negligible
    if not found:
        return
    counts[row] += reduce_sum(cast(kept, counts))
    dimension, width = table.shape[1] // 2, sums.shape[2]
    for d in range(0, dimension, LANES):
        a, b = load(table, row * table.shape[1] + d), load(table, row * table.shape[1] + dimension + d)
        linear = square = splat(_ZERO)
        for position in range(found):
            t = active[position]
            z = fma(load(centred, t * width + d), a, b)
            weighted = z * shares[slot, t]
            linear += weighted
            square = fma(weighted, z, square)
            if planes > 0:
                place = (BLOCK + t) * width + d
                store(centred, place, fma(-weighted, a, load(centred, place)))
            if planes > 1:
                place = (2 * BLOCK + t) * width + d
                store(centred, place, fma(a * a, shares[slot, t], load(centred, place)))
        place = 2 * row * width + d
        store(sums, place, load(sums, place) + cast(linear, sums))
        store(sums, place + width, load(sums, place + width) + cast(square, sums))
