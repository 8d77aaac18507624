"""Each kind's static coefficients, from prepared frames or from their band sums.

Every module here maps (B, T, inputs) to (B, T, dimension), with C0 last where it is asked for.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import precise
from hmmtorch.errors import InputError
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.filter_bank import FilterBank, equal_loudness

BAND_FLOOR = 1.0
# In squared 16-bit steps: far below any recorded sound, yet safe to divide by.
SMALLEST_ERROR = 1e-9


def cosine_basis(size: int, terms: np.ndarray) -> np.ndarray:
    """Columns `terms` of the DCT-II, scaled as in HTK. (size, len(terms))."""
    return np.asarray(math.sqrt(2 / size) * np.cos(np.pi / size * np.outer(np.arange(size) + 0.5, terms)))


def lifter_weights(config: FrontEndConfig) -> np.ndarray:
    """The factors on cepstra 1 to `config.cepstra`."""
    n = np.arange(1, config.cepstra + 1)
    return np.asarray(1 + config.lifter / 2 * np.sin(np.pi * n / max(config.lifter, 1)))


class Analysis(nn.Module):
    """The base of every kind of static coefficients. A subclass sets `dimension`, and defines `forward`."""

    dimension: int

    def keep(self, name: str, constant: np.ndarray) -> None:
        """Hold a constant as the attribute `name`, which follows the module to any device and is not saved."""
        self.register_buffer(name, torch.tensor(constant, dtype=torch.float32), persistent=False)


class BandTransform(Analysis):
    """Band sums as they are (melspec), their logs (fbank), or cepstra of the logs (mfcc, lfcc)."""

    transform: Tensor

    def __init__(self, config: FrontEndConfig) -> None:
        super().__init__()
        self.takes_log = config.kind != "melspec"
        transform = np.eye(config.channels)
        if config.kind in ("mfcc", "lfcc"):
            terms = np.arange(1, config.cepstra + 1)
            transform = cosine_basis(config.channels, terms) * lifter_weights(config)
        if config.c0:
            transform = np.hstack([transform, cosine_basis(config.channels, np.zeros(1))])
        self.dimension = transform.shape[1]
        self.keep("transform", transform)

    def forward(self, bands: Tensor) -> Tensor:
        values = precise(bands.clamp(min=BAND_FLOOR).log() if self.takes_log else bands)
        return values @ self.transform.to(values)


class PerceptualLinearPrediction(Analysis):
    """Cepstra of an all-pole model of the loudness in each band."""

    sensitivity: Tensor
    inverse_dft: Tensor
    lifter: Tensor

    def __init__(self, config: FrontEndConfig, centres: np.ndarray) -> None:
        super().__init__()
        self.compression, self.c0 = config.compression, config.c0
        self.dimension = config.cepstra + config.c0
        steps = len(centres) + 1
        angles = np.pi / steps * np.outer(np.arange(steps + 1), np.arange(config.lpc_order + 1))
        inverse_dft = np.cos(angles) / steps
        # The spectrum's two end points repeat their neighbours, and count half.
        inverse_dft[1] += inverse_dft[0] / 2
        inverse_dft[-2] += inverse_dft[-1] / 2
        self.keep("inverse_dft", inverse_dft[1:-1])
        self.keep("sensitivity", equal_loudness(centres, config.kind))
        self.keep("lifter", lifter_weights(config))

    def forward(self, bands: Tensor) -> Tensor:
        bands = precise(bands).clamp(min=BAND_FLOOR)
        loudness = (bands * self.sensitivity.to(bands)) ** self.compression
        model = levinson_durbin(loudness @ self.inverse_dft.to(bands))
        cepstra = all_pole_cepstrum(model.coefficients, len(self.lifter)) * self.lifter.to(bands)
        return torch.cat([cepstra, model.error.log()[..., None]], -1) if self.c0 else cepstra


class LinearPrediction(Analysis):
    """Filter coefficients (lpc), reflection coefficients (rc) or cepstra (lpcc) of each frame."""

    lifter: Tensor

    def __init__(self, config: FrontEndConfig, frame_length: int) -> None:
        super().__init__()
        if config.lpc_order >= frame_length:
            raise InputError(
                f"Front-end settings: lpc_order={config.lpc_order} must be below the {frame_length} samples of a frame."
            )
        self.kind, self.order = config.kind, config.lpc_order
        self.dimension = config.cepstra if config.kind == "lpcc" else config.lpc_order
        self.keep("lifter", lifter_weights(config))

    def forward(self, frames: Tensor) -> Tensor:
        frames, length = precise(frames), frames.shape[-1]
        autocorrelation = [(frames[..., lag:] * frames[..., : length - lag]).sum(-1) for lag in range(self.order + 1)]
        model = levinson_durbin(torch.stack(autocorrelation, -1))
        if self.kind == "lpcc":
            cepstra = all_pole_cepstrum(model.coefficients, self.dimension)
            return cepstra * self.lifter.to(cepstra)
        return model.coefficients if self.kind == "lpc" else model.reflections


class QuantizedSpectrum(Analysis):
    """A 256-point magnitude spectrum over its mean, as one of 16 levels that are 0.5 wide.

    Levels are steps, so the gradient is that of the values before rounding (straight-through).
    """

    POINTS, LEVELS, WIDTH = 256, 16, 0.5
    dimension = POINTS // 2

    def forward(self, frames: Tensor) -> Tensor:
        # Folding a longer frame samples its whole spectrum, where cutting it would lose its end.
        padded = torch.nn.functional.pad(precise(frames), (0, -frames.shape[-1] % self.POINTS))
        folded = padded.unflatten(-1, (-1, self.POINTS)).sum(-2)
        magnitudes = torch.fft.rfft(folded)[..., : self.dimension].abs()
        relative = magnitudes / magnitudes.mean(-1, keepdim=True).clamp(min=1e-3)
        levels = (relative / self.WIDTH).clamp(max=self.LEVELS - 1)
        return levels.detach().floor() + (levels - levels.detach())


def build_analysis(config: FrontEndConfig, frame_length: int, bank: FilterBank | None) -> Analysis:
    if config.kind == "quantized":
        return QuantizedSpectrum()
    if bank is None:
        return LinearPrediction(config, frame_length)
    if config.kind in ("plp", "plp_bark"):
        return PerceptualLinearPrediction(config, bank.centres)
    return BandTransform(config)


class AllPole(NamedTuple):
    """An all-pole model of a frame. The signs are HTK's: the filter is 1 / (1 + sum a_i z^-i)."""

    coefficients: Tensor  # (..., order): a_1 to a_p
    reflections: Tensor  # (..., order)
    error: Tensor  # (...): the energy of the prediction error


def levinson_durbin(lags: Tensor) -> AllPole:
    """The all-pole model with this (..., order + 1) autocorrelation. Silence gives zeros."""
    error = lags[..., :1].clamp(min=SMALLEST_ERROR)
    coefficients = lags[..., :0]
    reflections = []
    for order in range(1, lags.shape[-1]):
        predicted = (coefficients * lags[..., 1:order].flip(-1)).sum(-1, keepdim=True)
        # Rounding can carry a perfectly predictable frame past the stable range.
        k = ((lags[..., order : order + 1] + predicted) / error).clamp(-1, 1)
        coefficients = torch.cat([coefficients - k * coefficients.flip(-1), -k], -1)
        error = (error * (1 - k * k)).clamp(min=SMALLEST_ERROR)
        reflections.append(k)
    return AllPole(coefficients, torch.cat(reflections, -1), error[..., 0])


def all_pole_cepstrum(coefficients: Tensor, count: int) -> Tensor:
    """Cepstra 1 to `count` of the filter. (..., order) -> (..., count)."""
    a = torch.nn.functional.pad(coefficients, (0, max(count - coefficients.shape[-1], 0)))
    ramped = a[..., :0]  # n c_n, in which the recursion is a plain convolution
    for n in range(1, count + 1):
        earlier = (ramped * a[..., : n - 1].flip(-1)).sum(-1, keepdim=True)
        ramped = torch.cat([ramped, -n * a[..., n - 1 : n] - earlier], -1)
    return ramped / torch.arange(1, count + 1, device=a.device)
