"""Voicing and log pitch, for tonal languages.

Each frame's normalised autocorrelation (Boersma, 1993) scores a grid of pitches, and an HMM over that grid prefers
smooth tracks. The pitch is the mean under its posteriors: it has a gradient, and glides across unvoiced sounds.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import precise, without_padding
from hmmtorch.features.batches import at_least_float32, sample_range
from hmmtorch.features.framing import Framer
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import posteriors

LOWEST_HZ, HIGHEST_HZ, REFERENCE_HZ = 60.0, 520.0, 150.0
GRID_STEP = 0.02  # in log pitch
WINDOW_SECONDS = 0.04
# The lowest harmonics stay in step while the pitch glides, and fricatives have little energy among them.
BAND_HZ = 1200.0
# Hum and rumble are turned down below this.
RUMBLE_HZ = 160.0
# A frame with this share of the loudest one's energy counts half.
QUIET_SHARE = 0.003
CHANCE_CORRELATION = 0.3
# Twice the period correlates as well as the period does, so each octave down costs this share of the score.
OCTAVE_COST = 0.06
SCORE_SCALE = 20.0
DRIFT_PER_ROOT_SECOND = 0.4  # the standard deviation of log pitch's random walk
# Long recordings are tracked in blocks, at fixed places, with this much context on either side.
BLOCK_FRAMES, CONTEXT_FRAMES = 2000, 100


class PitchTracker(nn.Module):
    """Voicing, from 0 to about 1, and log(pitch / 150 Hz), at the centre of each of a framer's frames."""

    dimension = 2
    window: Tensor
    band: Tensor
    to_lags: Tensor
    log_pitches: Tensor
    preference: Tensor
    arcs: Tensor
    log_weight: Tensor

    def __init__(self, framer: Framer, sample_rate: int) -> None:
        super().__init__()
        self.shift, length = framer.shift, round(WINDOW_SECONDS * sample_rate)
        self.offset = (framer.length - length) // 2
        self.fft_size = 1 << math.ceil(math.log2(length + sample_rate / LOWEST_HZ))
        pitches = np.exp(np.arange(math.log(LOWEST_HZ), math.log(HIGHEST_HZ), GRID_STEP))
        hertz = np.fft.rfftfreq(self.fft_size, 1 / sample_rate)
        hertz = hertz[hertz < BAND_HZ]
        band = np.minimum(hertz / RUMBLE_HZ, 1) ** 3 * np.cos(np.pi / 2 * hertz / BAND_HZ) ** 2
        cosines = np.cos(2 * np.pi * hertz[:, None] / pitches)
        window = np.hanning(length)
        # Negative frequencies count too, but 0 Hz only once.
        window_power = np.abs(np.fft.rfft(window, self.fft_size)[: len(hertz)]) ** 2 * np.where(hertz > 0, 2, 1)
        window_correlation = window_power @ cosines / window_power.sum()

        drift = DRIFT_PER_ROOT_SECOND * math.sqrt(self.shift / sample_rate) / GRID_STEP
        jumps = np.subtract.outer(*[np.arange(len(pitches))] * 2)
        allowed = np.abs(jumps) <= math.ceil(4 * drift)
        chances = np.exp(-0.5 * (jumps / drift) ** 2) * allowed
        constants = {
            "window": window,
            "band": band,
            "to_lags": band[:, None] * cosines / window_correlation,
            "log_pitches": np.log(pitches / REFERENCE_HZ),
            "preference": SCORE_SCALE * (1 - OCTAVE_COST * np.log2(HIGHEST_HZ / pitches)),
            "log_weight": np.log((chances / chances.sum(1, keepdims=True))[allowed]),
        }
        for name, constant in constants.items():
            self.register_buffer(name, torch.tensor(constant, dtype=torch.float32), persistent=False)
        self.register_buffer("arcs", torch.tensor(np.stack(allowed.nonzero())), persistent=False)

    def forward(self, waves: Tensor, counts: Tensor, frame_counts: Tensor, frames: int) -> Tensor:
        """(B, N) samples, with their (B,) counts of samples and of frames -> (B, frames, 2)."""
        blocks = []
        for start in range(0, frames, BLOCK_FRAMES):
            first, last = max(start - CONTEXT_FRAMES, 0), min(start + BLOCK_FRAMES + CONTEXT_FRAMES, frames)
            lengths = (frame_counts - first).clamp(0, last - first)
            correlation = self._correlation(waves, counts, lengths, first, last)
            blocks.append(self._track(correlation, lengths)[:, start - first :][:, :BLOCK_FRAMES])
        return torch.cat(blocks, 1)

    def _correlation(self, waves: Tensor, counts: Tensor, lengths: Tensor, first: int, last: int) -> Tensor:
        """How alike each frame is to itself one period later, for each pitch. (B, last - first, pitches)."""
        begin, length = first * self.shift + self.offset, len(self.window)
        samples = at_least_float32(sample_range(waves, counts, begin, begin + (last - first - 1) * self.shift + length))
        frames, window = samples.unfold(1, length, self.shift), self.window.to(samples)
        mean = (frames * window).sum(-1, keepdim=True) / window.sum()
        spectrum = torch.fft.rfft((frames - mean) * window, self.fft_size)[..., : len(self.band)]
        power = without_padding(precise(spectrum.real.square() + spectrum.imag.square()), lengths)
        energy = power @ self.band.to(power)[:, None]
        ballast = QUIET_SHARE * energy.amax(1, keepdim=True) + 1e-8
        return (power @ self.to_lags.to(power) / (energy + ballast)).to(samples)

    def _track(self, correlation: Tensor, lengths: Tensor) -> Tensor:
        log_pitches = self.log_pitches.to(correlation)
        source, target = self.arcs
        graph = Graph.from_arcs(source, target, self.log_weight.to(correlation), torch.zeros_like(log_pitches))
        scores = (correlation - CHANCE_CORRELATION).clamp(min=0) * self.preference.to(correlation)
        chances = posteriors(scores, graph, lengths)
        return torch.stack([(chances * correlation.clamp(min=0)).sum(-1), (chances * log_pitches).sum(-1)], -1)
