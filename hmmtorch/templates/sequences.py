"""Batches of feature sequences, and resampling them in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


@dataclass(frozen=True)
class Sequences:
    """`frames` (B, T, D) with `lengths` (B,), each at least 1."""

    frames: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, items: Sequence[Tensor]) -> "Sequences":
        """From one (T, D) tensor for each sequence."""
        frames = pad_sequence(list(items), batch_first=True)
        return cls(frames, torch.tensor([len(item) for item in items], device=frames.device))

    def __len__(self) -> int:
        return len(self.lengths)

    def at(self, positions: Tensor) -> Tensor:
        """Frames interpolated at fractional positions. (B, L) -> (B, L, D)."""
        last = self.lengths[:, None] - 1
        positions = positions.clamp(min=0).minimum(last)
        before = positions.floor().long()
        items = torch.arange(len(self), device=self.frames.device)[:, None]
        share = (positions - before)[..., None].to(self.frames.dtype)
        return self.frames[items, before].lerp(self.frames[items, (before + 1).minimum(last)], share)

    def resampled(self, length: int) -> "Sequences":
        """Each stretched or squeezed linearly to `length` frames."""
        positions = torch.linspace(0, 1, length, device=self.frames.device) * (self.lengths[:, None] - 1)
        return Sequences(self.at(positions), torch.full_like(self.lengths, length))
