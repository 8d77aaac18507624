"""Short-time spectra, summed into frequency bands: triangles in mel or Hz, or Hermansky's critical bands."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import precise
from hmmtorch.errors import InputError
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.framing import HTK_UNITS_PER_SECOND, sample_period

# The weights (FFT bins, bands), and the centre of each band in Hz.
Bands = tuple[np.ndarray, np.ndarray]


class FilterBank(nn.Module):
    """Band sums of the magnitude or power spectrum. (B, T, frame length) -> (B, T, bands)."""

    layout: Tensor

    def __init__(self, config: FrontEndConfig, frame_length: int) -> None:
        super().__init__()
        self.fft_size = config.fft_oversampling << (frame_length - 1).bit_length()
        self.power = config.power
        lay_out = critical_bands if config.kind == "plp_bark" else triangular_bands
        weights, self.centres = lay_out(config, self.fft_size)
        self.register_buffer("layout", torch.tensor(weights, dtype=torch.float32), persistent=False)
        # Learning a factor on each weight keeps every band positive and inside its own range.
        learn = config.learn_filter_bank
        self.log_gain = nn.Parameter(torch.zeros_like(self.layout)) if learn else None

    @property
    def weights(self) -> Tensor:
        """(FFT bins, bands)."""
        return self.layout if self.log_gain is None else self.layout * self.log_gain.exp()

    def forward(self, frames: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(frames, self.fft_size)
        values = spectrum.real.square() + spectrum.imag.square() if self.power else spectrum.abs()
        values = precise(values)
        return values @ self.weights.to(values)


def triangular_bands(config: FrontEndConfig, fft_size: int) -> Bands:
    """Overlapping triangles, evenly spaced in Hz for LFCC and in mel otherwise."""
    linear = config.kind == "lfcc"
    # HTK lays out its bank for a whole sample period: 453 in place of 453.5 at 22.05 kHz.
    period = sample_period(config) if linear else math.floor(sample_period(config))
    rate = HTK_UNITS_PER_SECOND / period
    nyquist = rate / 2 if config.low_frequency is None else HTK_UNITS_PER_SECOND / sample_period(config) // 2
    low, high = config.low_frequency or 0.0, config.high_frequency or nyquist

    def scaled(hertz: np.ndarray) -> np.ndarray:
        return hertz if linear else np.log1p(hertz / 700)

    ends = scaled(np.array([low, high]))
    edges = np.linspace(ends[0], ends[1], config.channels + 2)
    edges = edges if linear else 700 * np.expm1(edges)
    if config.warp != 1:
        edges = _warped(edges, config)

    bins = np.arange(fft_size // 2 + 1)
    positions, corners = scaled(bins * rate / fft_size)[:, None], scaled(edges)
    rising = (positions - corners[:-2]) / (corners[1:-1] - corners[:-2])
    falling = (corners[2:] - positions) / (corners[2:] - corners[1:-1])
    # As in HTK, the bins nearest to the two cut-offs are left out.
    first = int(low * period * 1e-7 * fft_size + 0.5)
    last = min(int(high * period * 1e-7 * fft_size + 0.5), fft_size // 2)
    inside = (bins > first) & (bins < last)
    return np.minimum(rising, falling).clip(min=0) * inside[:, None], edges[1:-1]


def _warped(edges: np.ndarray, config: FrontEndConfig) -> np.ndarray:
    """Frequencies divided by the warp between two knees, with both ends of the range fixed."""
    cutoffs = np.array([config.warp_low_cutoff, config.warp_high_cutoff])
    knees = 2 * cutoffs * config.warp / (1 + config.warp)
    before = np.array([edges[0], *knees, edges[-1]])
    after = np.array([edges[0], *(knees / config.warp), edges[-1]])
    if min(np.diff(before)[::2].min(), np.diff(after)[::2].min()) <= 0:
        raise InputError(
            f"Front-end settings: warp={config.warp} moves warp_low_cutoff or warp_high_cutoff out "
            f"of the filter bank's range, {edges[0]:g} to {edges[-1]:g} Hz. Bring them further in."
        )
    return np.asarray(np.interp(edges, before, after))


def critical_bands(config: FrontEndConfig, fft_size: int) -> Bands:
    """Hermansky's masking curves, about one Bark apart, without the two on the range's ends."""
    rate = HTK_UNITS_PER_SECOND / sample_period(config)
    ends = _bark(np.array([config.low_frequency or 0.0, config.high_frequency or rate / 2]))
    centres = np.linspace(ends[0], ends[1], math.ceil(ends[1] - ends[0]) + 1)[1:-1]
    if len(centres) + 1 < max(config.lpc_order, 2):
        raise InputError(
            f"Front-end settings: the frequency range holds {len(centres)} critical bands, too few "
            f"for lpc_order={config.lpc_order}. Lower the order or widen the range."
        )
    z = _bark(np.arange(fft_size // 2 + 1) * rate / fft_size)[:, None] - centres
    weights = 10 ** np.minimum(0, np.minimum(2.5 * (z + 0.5), 0.5 - z))
    return weights * ((z >= -1.3) & (z <= 2.5)), 600 * np.sinh(centres / 6)


def _bark(hertz: np.ndarray) -> np.ndarray:
    return np.asarray(6 * np.arcsinh(hertz / 600))


def equal_loudness(hertz: np.ndarray, kind: str) -> np.ndarray:
    """The ear's sensitivity near 40 dB: Hermansky's curve for plp_bark, else HTK's rounding of it."""
    if kind == "plp_bark":
        square, (low, middle, high) = (2 * np.pi * hertz) ** 2, (6.3e6, 56.8e6, 0.38e9)
    else:
        square, (low, middle, high) = hertz**2, (1.6e5, 1.44e6, 9.61e6)
    return np.asarray((square / (square + low)) ** 2 * (square + middle) / (square + high))
