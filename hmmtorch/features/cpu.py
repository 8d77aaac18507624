"""The fast way through a front-end, for float32 on a CPU where no gradient is wanted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.features import cpu_kernels
from hmmtorch.features.analysis import Analysis, BandTransform
from hmmtorch.features.filter_bank import FilterBank
from hmmtorch.features.framing import Framer
from hmmtorch.ops.cpu_backend.simd import LANES
from hmmtorch.ops.threads import run_over_batch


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
    run_over_batch(cpu_kernels.analyse_groups, costs, _array(waves), counts, plan, out)
    return torch.from_numpy(out)


def finish(x: Tensor, lengths: Tensor, columns: list[bool], variance: bool, taps: list[list[float]]) -> Tensor:
    """(B, T, D) statics -> (B, T, (1 + len(taps)) D): normalised, then each order of deltas."""
    batch, frames, width = x.shape
    counts = np.ascontiguousarray(lengths.numpy(), np.int64)
    out = np.zeros((batch, frames, width * (1 + len(taps))), np.float32)
    settings = np.array(columns), variance, np.array(taps, np.float32) if taps else np.zeros((0, 1), np.float32)
    run_over_batch(cpu_kernels.finish_rows, counts * out.shape[2], _array(x), counts, *settings, out)
    return torch.from_numpy(out)


def _array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.float().numpy(force=True))
