"""The fast way through a front-end, for float32 on a CPU where no gradient is wanted.

Numba kernels take samples to band cepstra, and statics to deltas, without leaving the CPU's cache.
Each lane of a vector holds another frame, so the FFT needs no shuffles and a frame never depends on its batch.
Buffers hold one vector for each value; a complex value is two vectors, real and imaginary.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import njit
from torch import Tensor

from hmmtorch.features.analysis import BAND_FLOOR, Analysis, BandTransform
from hmmtorch.features.batches import FULL_SCALE
from hmmtorch.features.filter_bank import FilterBank
from hmmtorch.features.framing import Framer
from hmmtorch.features.postprocessing import VARIANCE_FLOOR
from hmmtorch.kernel_cache import cached_njit
from hmmtorch.ops.cpu_backend.simd import LANES, fma, gather, load, log, maximum, splat, sqrt, store
from hmmtorch.ops.threads import run_over_batch

COMPLEX = 2 * LANES
ZERO = np.float32(0)

_kernel = cached_njit(error_model="numpy", nogil=True, no_cfunc_wrapper=True)
# Wrappers that Python never calls would double the time of the first compilation.
_inner = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)


class Plan(NamedTuple):
    """A framer's, a filter bank's and perhaps a band transform's constants, as the kernel takes them."""

    shift: int
    remove_dc: bool
    raw_energy: bool
    preemphasis: float
    window: np.ndarray  # (frame length,)
    places: np.ndarray  # (FFT size,) where each sample goes among the FFT's real and imaginary parts
    turns: np.ndarray  # (FFT size, 2) cosines and sines around the circle
    power: bool
    weights: np.ndarray  # (bands, bins)
    spans: np.ndarray  # (bands, 2) the first bin with any weight, and the one after the last
    takes_log: bool
    transform: np.ndarray  # (outputs, bands)


def make_plan(framer: Framer, bank: FilterBank, analysis: Analysis, scale: float) -> Plan:
    """A band transform is folded in, with its `scale`. For any other analysis, the outputs are the band sums."""
    reversed_bits = np.zeros(1, np.int64)
    while 2 * len(reversed_bits) < bank.fft_size:
        reversed_bits = np.concatenate([2 * reversed_bits, 2 * reversed_bits + 1])
    angles = 2 * np.pi / bank.fft_size * np.arange(bank.fft_size)
    weights = _array(bank.weights.T)
    spans = np.array([(bins[0], bins[-1] + 1) if len(bins) else (0, 0) for bins in map(np.flatnonzero, weights)])
    takes_log, transform = False, np.eye(len(weights), dtype=np.float32)
    if isinstance(analysis, BandTransform):
        takes_log, transform = analysis.takes_log, _array(analysis.transform.T * scale)
    return Plan(
        shift=framer.shift,
        remove_dc=framer.remove_dc,
        raw_energy=framer.raw_energy,
        preemphasis=framer.preemphasis.item(),
        window=_array(framer.window),
        places=(2 * reversed_bits[:, None] + np.arange(2)).ravel(),
        turns=np.stack([np.cos(angles), np.sin(angles)], 1).astype(np.float32),
        power=bank.power,
        weights=weights,
        spans=spans,
        takes_log=takes_log,
        transform=transform,
    )


def analyse(plan: Plan, waves: Tensor, frame_counts: Tensor, frames: int, energy: bool) -> Tensor:
    """(B, N) -> (B, frames, outputs + energy), with zeros as padding. The energy is not yet a log."""
    counts = frame_counts.numpy()
    out = np.zeros((len(counts), frames, len(plan.transform) + energy), np.float32)
    costs = (np.arange(0, frames, LANES) < counts[:, None]).ravel() * (4 * len(plan.places))
    run_over_batch(_analyse_groups, costs, _array(waves), counts, plan, out)
    return torch.from_numpy(out)


def finish(x: Tensor, lengths: Tensor, columns: list[bool], variance: bool, taps: list[list[float]]) -> Tensor:
    """(B, T, D) statics -> (B, T, (1 + len(taps)) D): normalised, then each order of deltas."""
    batch, frames, width = x.shape
    counts = np.ascontiguousarray(lengths.numpy(), np.int64)
    out = np.zeros((batch, frames, width * (1 + len(taps))), np.float32)
    settings = np.array(columns), variance, np.array(taps, np.float32) if taps else np.zeros((0, 1), np.float32)
    run_over_batch(_finish_rows, counts * out.shape[2], _array(x), counts, *settings, out)
    return torch.from_numpy(out)


def _array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.float().numpy(force=True))


@_inner
def _prepare(waves: Any, begin: int, offsets: Any, plan: Any, samples: Any, points: Any) -> Any:
    """Puts windowed frames into `points` in the FFT's order. Returns their energies."""
    length, total = len(plan.window), splat(ZERO)
    for n in range(length):
        sample = gather(waves, begin + n, offsets, 0) * FULL_SCALE
        store(samples, n * LANES, sample)
        total += sample
    mean = total / length if plan.remove_dc else splat(ZERO)
    previous, raw_energy, energy = load(samples, 0) - mean, splat(ZERO), splat(ZERO)
    for n in range(length):
        sample = load(samples, n * LANES) - mean
        prepared = fma(previous, -plan.preemphasis, sample) * plan.window[n]
        store(points, plan.places[n] * LANES, prepared)
        previous, raw_energy, energy = sample, fma(sample, sample, raw_energy), fma(prepared, prepared, energy)
    for n in range(length, len(plan.places)):
        store(points, plan.places[n] * LANES, splat(ZERO))
    return raw_energy if plan.raw_energy else energy


@_inner
def _turned(real: Any, imaginary: Any, turns: Any, turn: int) -> Any:
    cosine, sine = turns[turn, 0], turns[turn, 1]
    return fma(real, cosine, imaginary * sine), fma(imaginary, cosine, real * -sine)


@_inner
def _fft(points: Any, size: int, turns: Any) -> None:
    """The DFT of `size` complex points in bit-reversed order, in place, by radix 4 after at most one step of 2."""
    span = 1
    if size & 0x55555555 == 0:
        for at in range(0, size * COMPLEX, 2 * COMPLEX):
            for part in (at, at + LANES):
                even, odd = load(points, part), load(points, part + COMPLEX)
                store(points, part, even + odd)
                store(points, part + COMPLEX, even - odd)
        span = 2
    while span < size:
        gap, stride = span * COMPLEX, len(turns) // (4 * span)
        for block in range(0, size, 4 * span):
            for k in range(span):
                a = (block + k) * COMPLEX
                b, c, d = a + gap, a + 2 * gap, a + 3 * gap
                a_re, a_im = load(points, a), load(points, a + LANES)
                b_re, b_im = _turned(load(points, b), load(points, b + LANES), turns, 2 * k * stride)
                c_re, c_im = _turned(load(points, c), load(points, c + LANES), turns, k * stride)
                d_re, d_im = _turned(load(points, d), load(points, d + LANES), turns, 3 * k * stride)
                store(points, a, (a_re + b_re) + (c_re + d_re))
                store(points, a + LANES, (a_im + b_im) + (c_im + d_im))
                store(points, b, (a_re - b_re) + (c_im - d_im))
                store(points, b + LANES, (a_im - b_im) - (c_re - d_re))
                store(points, c, (a_re + b_re) - (c_re + d_re))
                store(points, c + LANES, (a_im + b_im) - (c_im + d_im))
                store(points, d, (a_re - b_re) - (c_im - d_im))
                store(points, d + LANES, (a_im - b_im) + (c_re - d_re))
        span *= 4


@_inner
def _spectrum(points: Any, size: int, turns: Any, power: bool, spectrum: Any) -> None:
    """Bins 0 to `size` of a real signal, from the DFT whose points were its even and odd samples."""
    for k in range(size // 2 + 1):
        low, high = k * COMPLEX, ((size - k) & (size - 1)) * COMPLEX
        low_re, low_im = load(points, low), load(points, low + LANES)
        high_re, high_im = load(points, high), load(points, high + LANES)
        even_re, even_im = low_re + high_re, low_im - high_im
        odd_re, odd_im = _turned(low_im + high_im, high_re - low_re, turns, k)
        for place, sign in ((k, 0.5), (size - k, -0.5)):
            real, imaginary = fma(odd_re, sign, even_re * 0.5), fma(odd_im, sign, even_im * 0.5)
            square = fma(real, real, imaginary * imaginary)
            store(spectrum, place * LANES, square if power else sqrt(square))


@_inner
def _weighted_sum(values: Any, weights: Any, row: int, first: int, last: int) -> Any:
    total = splat(ZERO)
    for at in range(first, last):
        total = fma(load(values, at * LANES), weights[row, at], total)
    return total


@_inner
def _buffer(vectors: int) -> Any:
    """Aligned, so that no vector straddles two cache lines."""
    spare = np.empty((vectors + 1) * LANES, np.float32)
    return spare[-np.int64(spare.ctypes.data // 4) % LANES :]


@_kernel
def _analyse_groups(first: int, last: int, waves: Any, frame_counts: Any, plan: Any, out: Any) -> None:
    """Fills `out` (B, T, D) for these groups of `LANES` frames. A column after the transform's gets the energy."""
    size, (outputs, channels) = len(plan.places) // 2, plan.transform.shape
    points, spectrum, bands = _buffer(2 * size), _buffer(2 * size), _buffer(channels)
    results, offsets = _buffer(outputs + 1), np.empty(LANES, np.int32)
    groups = (out.shape[1] + LANES - 1) // LANES
    for group in range(first, last):
        row, frame = group // groups, group % groups * LANES
        lanes = min(frame_counts[row] - frame, LANES)
        if lanes <= 0:
            continue
        for lane in range(LANES):
            offsets[lane] = min(lane, lanes - 1) * plan.shift
        energy = _prepare(waves, row * waves.shape[1] + frame * plan.shift, offsets, plan, spectrum, points)
        _fft(points, size, plan.turns)
        _spectrum(points, size, plan.turns, plan.power, spectrum)
        for channel in range(channels):
            band = _weighted_sum(spectrum, plan.weights, channel, plan.spans[channel, 0], plan.spans[channel, 1])
            # Adding 0 * band keeps a NaN, which the floor and the log would hide.
            store(bands, channel * LANES, fma(band, 0, log(maximum(band, BAND_FLOOR))) if plan.takes_log else band)
        for output in range(outputs):
            store(results, output * LANES, _weighted_sum(bands, plan.transform, output, 0, channels))
        store(results, outputs * LANES, energy)
        for lane in range(lanes):
            for column in range(out.shape[2]):
                out[row, frame + lane, column] = results[column * LANES + lane]


@_kernel
def _finish_rows(first: int, last: int, x: Any, counts: Any, columns: Any, variance: bool, taps: Any, out: Any) -> None:
    """Fills `out` (B, T, orders * D) with `x` (B, T, D), its chosen `columns` normalised, and each order of slopes.

    `taps[order, offset]` weighs the difference between the frames `offset` later and `offset` earlier.
    """
    width, reach = x.shape[2], taps.shape[1] - 1
    track, slope = np.empty(x.shape[1] + 2 * reach, np.float32), np.empty(x.shape[1], np.float32)
    for row in range(first, last):
        frames = min(counts[row], x.shape[1])
        for column in range(width if frames > 0 else 0):
            total, squares = 0.0, 0.0
            for t in range(frames):
                value = np.float64(x[row, t, column])
                slope[t], total, squares = value, total + value, squares + value * value
            if columns[column]:
                mean = total / frames
                spread = np.sqrt(max(squares / frames - mean * mean, VARIANCE_FLOOR)) if variance else 1.0
                for t in range(frames):
                    slope[t] = (slope[t] - np.float32(mean)) / np.float32(spread)
            for order in range(len(taps) + 1):
                for t in range(frames):
                    out[row, t, order * width + column] = slope[t]
                if order < len(taps):
                    _differentiate(slope, frames, taps[order], track)


@_inner
def _differentiate(values: Any, frames: int, taps: Any, track: Any) -> None:
    """Replaces the first `frames` values with their slopes, repeating the first and the last beyond the ends."""
    reach = len(taps) - 1
    for t in range(reach):
        track[t], track[reach + frames + t] = values[0], values[frames - 1]
    middle = track[reach:]
    for t in range(frames):
        middle[t], values[t] = values[t], ZERO
    for offset in range(1, reach + 1):
        later, earlier, weight = track[reach + offset :], track[reach - offset :], taps[offset]
        for t in range(frames):
            values[t] += (later[t] - earlier[t]) * weight
