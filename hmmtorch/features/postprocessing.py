"""What is done to static values: normalising them, and adding deltas, a modulation spectrum or neighbouring frames."""

import math

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import without_padding
from hmmtorch.features.analysis import cosine_basis
from hmmtorch.features.config import FrontEndConfig

VARIANCE_FLOOR = 1e-6


def normalize(x: Tensor, moments: Tensor, columns: Tensor, variance: bool) -> Tensor:
    """Gives the chosen (D,) columns zero mean, and perhaps unit variance. (B, T, D) -> (B, T, D)."""
    count = moments[:, :1].clamp(min=1e-3)
    mean = moments[:, 1:2] / count
    x = x - torch.where(columns, mean, 0).to(x)
    if variance:
        spread = (moments[:, 2:] / count - mean.square()).clamp(min=VARIANCE_FLOOR).sqrt()
        x = x / torch.where(columns, spread, 1).to(x)
    return x


def log_energy(energy: Tensor, floor: float) -> Tensor:
    """The natural log, never below `floor`, with a finite gradient in silence."""
    audible = energy > 1e-30
    return torch.where(audible, torch.where(audible, energy, 1).log(), floor).clamp(min=floor)


def relative_to_peak(energy: Tensor, peak: Tensor | float, decibels: float, scale: float) -> Tensor:
    """Log energy that is 1 at the `peak`, and falls by at most `decibels`. (B, T, 1)."""
    return 1 + scale * (energy - peak).clamp(-decibels * math.log(10) / 10, 0)


def delta_taps(config: FrontEndConfig) -> list[list[float]]:
    """For each order of deltas, the weight on frame t + offset less frame t - offset. (orders, 1 + largest radius).

    A regression gives the least-squares slope; simple differences join the two ends of the window.
    """
    radii = (config.delta_radius, config.acceleration_radius, config.third_radius)[: config.deltas]
    offsets = np.arange(max(radii, default=0) + 1)
    taps = np.zeros((len(radii), len(offsets)))
    for order, radius in enumerate(radii):
        used = offsets * (offsets == radius if config.simple_differences else offsets <= radius)
        taps[order] = used / (2 * used @ used)
    return taps.tolist()


def deltas(features: Tensor, lengths: Tensor, taps: list[float]) -> Tensor:
    """The slope of each feature, by one row of `delta_taps`. (B, T, D) -> (B, T, D)."""
    radius, frames = len(taps) - 1, features.shape[1]
    extended = repeat_edges(features, lengths, radius)
    slope = torch.zeros_like(features)
    for offset, weight in enumerate(taps):
        if weight:
            later, earlier = (extended.narrow(1, radius + at, frames) for at in (offset, -offset))
            slope.add_(later - earlier, alpha=weight)
    return slope


def modulation_spectrum(features: Tensor, lengths: Tensor, radius: int, terms: int) -> list[Tensor]:
    """DCT terms 1 to `terms` of each feature's track over `2 * radius + 1` frames, each (B, T, D)."""
    extended = repeat_edges(features, lengths, radius)
    spectrum = []
    for cosine in cosine_basis(2 * radius + 1, np.arange(1, terms + 1)).T.tolist():
        term = torch.zeros_like(features)
        for at, weight in enumerate(cosine):
            term.add_(extended.narrow(1, at, features.shape[1]), alpha=weight)
        spectrum.append(term)
    return spectrum


def splice(features: Tensor, lengths: Tensor, radius: int) -> Tensor:
    """Frames t - radius to t + radius side by side. (B, T, D) -> (B, T, (2 radius + 1) D)."""
    extended = repeat_edges(features, lengths.to(features.device), radius)
    frames = features.shape[1]
    joined = torch.cat([extended[:, at : at + frames] for at in range(2 * radius + 1)], -1)
    return without_padding(joined, lengths.to(features.device))


def repeat_edges(features: Tensor, lengths: Tensor, radius: int) -> Tensor:
    """Extends each utterance with its own first and last frame. (B, T, D) -> (B, T + 2 radius, D)."""
    batch, frames, dimension = features.shape
    if frames == 0:
        return torch.nn.functional.pad(features, (0, 0, radius, radius))
    device = features.device
    rows = torch.arange(-radius, frames + radius, device=device).minimum(lengths[:, None] - 1)
    rows = rows.clamp(min=0) + frames * torch.arange(batch, device=device)[:, None]
    extended = features.reshape(-1, dimension).index_select(0, rows.flatten())
    return extended.view(batch, frames + 2 * radius, dimension)
