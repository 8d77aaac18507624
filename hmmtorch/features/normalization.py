"""Normalising features by an utterance's or a speaker's own statistics."""

import math

import torch
from torch import Tensor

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
