"""Joining each frame with its neighbours."""

import torch
from torch import Tensor

from hmmtorch.features.batches import zero_padding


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


def splice(features: Tensor, lengths: Tensor, radius: int) -> Tensor:
    """Frames t - radius to t + radius side by side. (B, T, D) -> (B, T, (2 radius + 1) D)."""
    extended = repeat_edges(features, lengths.to(features.device), radius)
    frames = features.shape[1]
    joined = torch.cat([extended[:, at : at + frames] for at in range(2 * radius + 1)], -1)
    return zero_padding(joined, lengths.to(features.device))
