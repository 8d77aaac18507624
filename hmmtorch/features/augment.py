"""Altered copies of training recordings: faster or slower, noisier, louder or softer."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import soxr
import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.settings import Settings, check_range, setting, when

MAX_COPIES = 100


class AugmentConfig(Settings, source=["augment/none"], place="augment"):
    """Which copies of each recording to train on, besides the recording itself.

    One copy is made for each of `speeds`. Each noisy copy draws its signal-to-noise ratio from the range
    `noise_snr`, and each louder or softer copy its gain from the range `gain`, both in dB.
    """

    speeds: tuple[float, ...] = setting()
    noise_copies: int = setting(0, MAX_COPIES)
    noise_snr: tuple[float, ...] = setting(used=when("noise_copies"))
    gain_copies: int = setting(0, MAX_COPIES)
    gain: tuple[float, ...] = setting(used=when("gain_copies"))

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least, most in (("speeds", 0.5, 2), ("noise_snr", -20, 100), ("gain", -60, 60)):
            values = getattr(self, name)
            if not isinstance(values, Sequence):
                raise InputError(f"augment.{name}={values} must be a list of numbers from {least} to {most}.")
            object.__setattr__(self, name, tuple(check_range(f"augment.{name}", one, least, most) for one in values))
            if name != "speeds" and (len(values) != 2 or values[0] > values[1]):
                raise InputError(f"augment.{name}={values} must be a range in dB, such as [10,30].")


class Augmentation(Protocol):
    """One way to alter a (N,) waveform. The same seed gives the same copy."""

    @property
    def name(self) -> str:
        """Tells this copy from every other, settings included."""

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor: ...


@dataclass(frozen=True)
class Speed:
    """Plays the recording `factor` times as fast, which also shifts its pitch and formants."""

    factor: float

    @property
    def name(self) -> str:
        return f"speed{self.factor:g}"

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        if len(wave) == 0:
            return wave
        samples = soxr.resample(wave.detach().cpu().numpy(), self.factor * sample_rate, sample_rate)
        return torch.from_numpy(samples).to(wave).clamp(-1, 1)


@dataclass(frozen=True)
class _RandomCopy:
    """A copy that draws a number of decibels from a range."""

    lowest: float
    highest: float
    copy: int = 1

    @property
    def name(self) -> str:
        return f"{type(self).__name__.lower()}{self.copy}_{self.lowest:g}_{self.highest:g}"

    def draw(self, seed: int) -> tuple[float, torch.Generator]:
        """The decibels, and the generator for any other draws."""
        generator = torch.Generator().manual_seed(zlib.crc32(f"{self.name} {seed}".encode()))
        return self.lowest + (self.highest - self.lowest) * torch.rand((), generator=generator).item(), generator


class Noise(_RandomCopy):
    """Adds noise of a random colour, between white and brown, at a random signal-to-noise ratio in dB."""

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        if len(wave) == 0:
            return wave
        snr, generator = self.draw(seed)
        slope = torch.rand((), generator=generator).item()
        size = 1 << len(wave).bit_length()
        # Flat below 100 Hz, or brown noise would spend its energy where there is no speech.
        colour = torch.fft.rfftfreq(size, 1 / sample_rate).clamp(min=100) ** -slope
        noise = torch.fft.irfft(torch.fft.rfft(torch.randn(size, generator=generator)) * colour)[: len(wave)]
        return (wave + (noise / noise.norm()).to(wave) * wave.norm() * 10 ** (-snr / 20)).clamp(-1, 1)


class Gain(_RandomCopy):
    """Changes the level by a random number of dB, and clips as a recorder would."""

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        decibels, _ = self.draw(seed)
        return (wave * 10 ** (decibels / 20)).clamp(-1, 1)


def augmented_copies(config: AugmentConfig) -> list[Augmentation]:
    """One augmentation for each copy. The unaltered recording is not among them."""
    return [
        *(Speed(factor) for factor in dict.fromkeys(config.speeds) if factor != 1),
        *(Noise(config.noise_snr[0], config.noise_snr[1], copy + 1) for copy in range(config.noise_copies)),
        *(Gain(config.gain[0], config.gain[1], copy + 1) for copy in range(config.gain_copies)),
    ]
