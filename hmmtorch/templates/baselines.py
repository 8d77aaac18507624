"""Comparing sequences without warping, to show what warping is worth. Linear alignment is `Sequences.resampled`."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hmmtorch.templates.sequences import Sequences

# Onset and offset are where the log energy first and last lies within this share of its range below the peak.
_EVENT_DROP = 0.5
_QUERIES_AT_ONCE = 64


def through_events(sequences: Sequences, energy: Tensor, length: int) -> Sequences:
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
    return Sequences(sequences.at(positions), torch.full_like(last, length))


def shift_distances(queries: Sequences, references: Sequences) -> Tensor:
    """One less the normalised cross-correlation, (Q, R), at the shift where that is highest. Padding must be zero."""
    correlations = (_correlations(query, references.frames) for query in queries.frames.split(_QUERIES_AT_ONCE))
    return (1 - torch.cat([own.amax(dim=2) for own in correlations])).clamp(min=0)


def shift_path(x: Tensor, y: Tensor) -> Tensor:
    """The pairs of frames, (K, 2), that overlap at the best shift of x (N, D) along y (M, D)."""
    shift = int(_correlations(x[None], y[None]).argmax())
    shift -= (len(x) + len(y)) * (shift >= len(y))
    frames = torch.arange(max(-shift, 0), min(len(x), len(y) - shift), device=x.device)
    return torch.stack([frames, frames + shift], dim=1)


def _correlations(x: Tensor, y: Tensor) -> Tensor:
    """(Q, N, D), (R, M, D) -> (Q, R, N + M): at s, the sum of x[t] . y[t + s], with negative shifts at the end."""
    size = x.shape[1] + y.shape[1]
    x, y = (torch.fft.rfft(normalize(own.flatten(1), dim=1).view_as(own), size, dim=1) for own in (x, y))
    return torch.fft.irfft(torch.einsum("qfd,rfd->qrf", x.conj(), y), size, dim=2)
