"""Cutting waveforms into frames, and preparing each frame for analysis."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.features.batches import FULL_SCALE, at_least_float32, sample_range
from hmmtorch.features.config import FrontEndConfig

HTK_UNITS_PER_SECOND = 1e7
MAX_FRAME_SAMPLES = 2**15
WINDOWS: dict[str, Callable[[int], np.ndarray]] = {"hamming": np.hamming, "hann": np.hanning, "rectangular": np.ones}


def sample_period(config: FrontEndConfig) -> float:
    """The time between samples, in HTK's units of 100 ns."""
    if config.sample_rate is None:
        raise InputError("The front-end needs a sample_rate: set it to that of the audio, in Hz.")
    return config.sample_period or HTK_UNITS_PER_SECOND / config.sample_rate


class Framer(nn.Module):
    """Frames of `length` samples every `shift`, without DC, pre-emphasised and windowed."""

    window: Tensor
    preemphasis: Tensor

    def __init__(self, config: FrontEndConfig) -> None:
        super().__init__()
        period = sample_period(config)
        # Rounded down, as in HTK, so that the two agree on frame counts at any sample rate.
        self.length = int(round(config.frame_length * HTK_UNITS_PER_SECOND, 4) / period)
        self.shift = int(round(config.frame_shift * HTK_UNITS_PER_SECOND, 4) / period)
        if self.shift < 1 or not 4 <= self.length <= MAX_FRAME_SAMPLES:
            raise InputError(
                f"At {config.sample_rate} Hz, frame_length={config.frame_length} and frame_shift="
                f"{config.frame_shift} give {self.length} and {self.shift} samples. A frame needs "
                f"4 to {MAX_FRAME_SAMPLES} samples, and a shift at least 1."
            )
        self.remove_dc = config.remove_dc
        self.raw_energy = config.raw_energy
        window = torch.tensor(WINDOWS[config.window](self.length), dtype=torch.float32)
        self.register_buffer("window", window, persistent=False)
        preemphasis = torch.tensor(config.preemphasis, dtype=torch.float32)
        if config.learn_preemphasis:
            self.preemphasis = nn.Parameter(preemphasis)
        else:
            self.register_buffer("preemphasis", preemphasis, persistent=False)

    def frames_in(self, sample_count: int) -> int:
        return max((sample_count - self.length) // self.shift + 1, 0)

    def frame_counts(self, sample_counts: Tensor) -> Tensor:
        return ((sample_counts - self.length) // self.shift + 1).clamp(min=0)

    def forward(self, waves: Tensor, counts: Tensor, start: int, stop: int) -> tuple[Tensor, Tensor]:
        """Frames `start` to `stop`, (B, T, length), and their energies, (B, T), at 16-bit scale."""
        end = (stop - 1) * self.shift + self.length
        samples = at_least_float32(sample_range(waves, counts, start * self.shift, end))
        frames = (samples * FULL_SCALE).unfold(1, self.length, self.shift)
        if self.remove_dc:
            frames = frames - frames.mean(-1, keepdim=True)
        previous = torch.cat([frames[..., :1], frames[..., :-1]], -1)
        prepared = (frames - self.preemphasis.to(frames) * previous) * self.window.to(frames)
        return prepared, (frames if self.raw_energy else prepared).square().sum(-1)
