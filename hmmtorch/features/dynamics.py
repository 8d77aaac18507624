"""How each feature moves over time: deltas, and the modulation spectrum."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.features.analysis import cosine_basis
from hmmtorch.features.splice import repeat_edges


def regression_deltas(features: Tensor, lengths: Tensor, radius: int = 2) -> Tensor:
    """Least-squares slope of each feature over `2 * radius + 1` frames. (B, T, D) -> (B, T, D)."""
    total = 2 * sum(offset**2 for offset in range(1, radius + 1))
    weights = {offset: offset / total for offset in range(1, radius + 1)}
    return _weighted_differences(features, lengths, weights)


def simple_differences(features: Tensor, lengths: Tensor, radius: int = 2) -> Tensor:
    """The slope between frames t - radius and t + radius. (B, T, D) -> (B, T, D)."""
    return _weighted_differences(features, lengths, {radius: 1 / (2 * radius)})


def _weighted_differences(features: Tensor, lengths: Tensor, weights: dict[int, float]) -> Tensor:
    radius, frames = max(weights), features.shape[1]
    extended = repeat_edges(features, lengths, radius)
    slope = torch.zeros_like(features)
    for offset, weight in weights.items():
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
