"""Stretching feature sequences in time without warping: evenly, or piece by piece between events in their energy."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.ops.padding import padded

# Onset and offset are where the log energy first and last lies within this share of its range below the peak.
_EVENT_DROP = 0.5


class FrameBatch(NamedTuple):
    """`frames` (B, T, D) with `lengths` (B,), each at least 1."""

    frames: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, items: Sequence[Tensor]) -> "FrameBatch":
        """From one (T, D) tensor for each sequence."""
        return cls(*padded(items))

    def at(self, positions: Tensor) -> Tensor:
        """Frames interpolated at fractional positions. (B, L) -> (B, L, D)."""
        last = self.lengths[:, None] - 1
        positions = positions.clamp(min=0).minimum(last)
        before = positions.floor().long()
        items = torch.arange(len(self.lengths), device=self.frames.device)[:, None]
        share = (positions - before)[..., None].to(self.frames.dtype)
        return self.frames[items, before].lerp(self.frames[items, (before + 1).minimum(last)], share)

    def resampled(self, length: int) -> "FrameBatch":
        """Each stretched or squeezed linearly to `length` frames."""
        positions = torch.linspace(0, 1, length, device=self.frames.device) * (self.lengths[:, None] - 1)
        return FrameBatch(self.at(positions), torch.full_like(self.lengths, length))


def through_events(sequences: FrameBatch, energy: Tensor, length: int) -> FrameBatch:
    """Stretch piecewise, so that each sequence's energy (B, T) has its onset, peak and offset at the same frames."""
    frames = torch.arange(energy.shape[1], device=energy.device)
    real, last = frames < sequences.lengths[:, None], sequences.lengths - 1
    top, peak = energy.masked_fill(~real, -torch.inf).max(dim=1)
    bottom = energy.masked_fill(~real, torch.inf).amin(dim=1)
    loud = real & (energy >= top.lerp(bottom, _EVENT_DROP)[:, None])
    onset, offset = torch.where(loud, frames, len(frames)).amin(dim=1), (loud * frames).amax(dim=1)
    events = torch.stack([torch.zeros_like(last), onset, peak, offset, last], dim=1)
    # The four pieces take a tenth, three tenths, half and a tenth of the length.
    knots = torch.tensor([0.0, 0.1, 0.4, 0.9, 1.0], device=energy.device)
    times = torch.linspace(0, 1, length, device=energy.device)
    progress = ((times[:, None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    positions = (events.diff(dim=1)[:, None] * progress).sum(dim=2)
    return FrameBatch(sequences.at(positions), torch.full_like(last, length))
