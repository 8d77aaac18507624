"""The built-in networks for neural emissions. Each maps normalised frames (B, T, D) to logits (B, T, P).

A network's `radius` is how many frames on each side it looks at. One that has it can follow live audio.
"""

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import valid_frames
from hmmtorch.emissions.config import EmissionsConfig

_FIRST_RADIUS = 2
_MAX_DILATION = 3
_MASK_FRAMES = 5


class FrameClassifier(nn.Module):
    """One linear layer, for features that already carry their context."""

    radius = 0

    def __init__(self, config: EmissionsConfig, dimension: int, pdf_count: int) -> None:
        super().__init__()
        self.config = config
        self.output = nn.Linear(dimension, pdf_count)

    def forward(self, features: Tensor) -> Tensor:
        return self.output(_drop_channels(features, self.config.dropout) if self.training else features)


class TimeDelayNetwork(nn.Module):
    """A layer over 5 frames, then residual dilated layers at half the frame rate, which halves their cost.

    Normalisation is per frame and every layer sees zeros past the end, so batching changes nothing.
    """

    def __init__(self, config: EmissionsConfig, dimension: int, pdf_count: int) -> None:
        super().__init__()
        self.config = config
        width = config.hidden_size
        self.first = nn.Linear((2 * _FIRST_RADIUS + 1) * dimension, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(config.layers))
        self.hidden = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(config.layers - 1))
        self.output = nn.Linear(width, pdf_count)
        self.radius = _FIRST_RADIUS + 1 + 2 * sum(min(depth, _MAX_DILATION) for depth in range(1, config.layers))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        frames = features.shape[1]
        dropout = self.config.dropout if self.training else 0
        if self.training:
            features = self._masked(features)
        features = nn.functional.pad(features, (0, 0, 0, frames % 2))
        fine = self.first(_in_context(features, _FIRST_RADIUS, 1)).relu().unflatten(1, (features.shape[1] // 2, 2))
        coarse = fine.mean(2)
        valid = valid_frames((lengths + 1) // 2, coarse.shape[1])
        for depth, (norm, layer) in enumerate(zip(self.norms, self.hidden, strict=False), 1):
            context = _in_context(norm(coarse) * valid, 1, min(depth, _MAX_DILATION))
            coarse = coarse + _drop_channels(layer(context).relu(), dropout)
        joined = self.norms[-1]((fine + coarse[:, :, None]).flatten(1, 2))
        return self.output(_drop_channels(joined, dropout))[:, :frames]

    def _masked(self, features: Tensor) -> Tensor:
        batch, frames, dimension = features.shape
        spans = torch.rand(batch, frames // _MASK_FRAMES + 1, 1, device=features.device) >= self.config.time_masking
        channels = torch.rand(batch, 1, dimension, device=features.device) >= self.config.feature_masking
        return features * (spans.repeat_interleave(_MASK_FRAMES, 1)[:, :frames] & channels)


def _in_context(values: Tensor, radius: int, dilation: int) -> Tensor:
    """Each frame joined with its neighbours. (B, T, H) -> (B, T, (2 radius + 1) H)."""
    padded = nn.functional.pad(values, (0, 0, radius * dilation, radius * dilation))
    return torch.cat([padded.narrow(1, step * dilation, values.shape[1]) for step in range(2 * radius + 1)], 2)


def _drop_channels(values: Tensor, share: float) -> Tensor:
    """Dropout with one mask for a whole utterance: neighbouring frames would give away what a frame's own mask hid."""
    if not share:
        return values
    kept = torch.rand(len(values), 1, values.shape[2], device=values.device) >= share
    return values * (kept.to(values.dtype) / (1 - share))
