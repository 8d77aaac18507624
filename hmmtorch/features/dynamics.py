"""How each feature moves over time: deltas, and the modulation spectrum."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.features.analysis import cosine_basis
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.splice import repeat_edges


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
