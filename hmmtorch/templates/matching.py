"""How far a pattern lies from each word's references: by warping, by stretching or by shifting."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hmmtorch.ops.dtw import dtw, dtw_all_pairs
from hmmtorch.ops.padding import padded
from hmmtorch.templates.config import TemplateConfig

_QUERIES_AT_ONCE = 64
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


class Comparison(NamedTuple):
    """A pattern against the nearest reference of a word: frame distances (N, M) and the warping path (K, 2)."""

    distance: float
    frame_distances: Tensor
    path: Tensor


class Matcher:
    """References and patterns are (T, D + 1), with log level last. `labels` are the references' words."""

    def __init__(self, references: Sequence[Tensor], labels: Sequence[str], config: TemplateConfig) -> None:
        self.config = config
        self._references = self._in_time(references)
        self._of_word: dict[str, list[int]] = {}
        for index, label in enumerate(labels):
            self._of_word.setdefault(label, []).append(index)
        self.words = list(self._of_word)

    def word_distances(self, patterns: Sequence[Tensor]) -> Tensor:
        """The mean distance to each word's nearest references, (Q, words); inf where no path reaches any."""
        distances = self._distances(self._in_time(patterns))
        columns = []
        for references in self._of_word.values():
            # Averaging over all of a word's few references would let its one odd recording decide.
            count = min(self.config.neighbours, (len(references) + 1) // 2)
            nearest = distances[:, references].topk(count, largest=False).values
            columns.append(nearest.masked_fill(nearest.isinf(), torch.nan).nanmean(dim=1))
        return torch.stack(columns, dim=1).nan_to_num(nan=torch.inf, posinf=torch.inf)

    def compare(self, pattern: Tensor, word: str) -> Comparison:
        """How the pattern is paired with this word's nearest reference."""
        query, references = self._in_time([pattern]), self._of_word[word]
        distance, nearest = self._distances(query)[0, references].min(dim=0)
        index = references[int(nearest)]
        x, y = query.frames[0], self._references.frames[index, : self._references.lengths[index]]
        if self.config.alignment == "shift":
            path = shift_path(x, y)
        else:
            paths = dtw(x[None], y[None], **self.config.warping, return_path=True).path
            assert paths is not None
            path = paths[0, paths[0, :, 0] >= 0]
        # Sequences of one frame each give the distances between frames.
        frame_distances = dtw_all_pairs(x[:, None], y[:, None], metric=self.config.warping["metric"]).cost
        return Comparison(float(distance), frame_distances, path)

    def _in_time(self, patterns: Sequence[Tensor]) -> FrameBatch:
        """The features alone, stretched as the alignment wants them and scaled as the metric does."""
        both, length = FrameBatch.of(patterns), self.config.length
        features = FrameBatch(both.frames[..., :-1], both.lengths)
        if length is not None and self.config.alignment == "events":
            features = through_events(features, both.frames[..., -1], length)
        elif length is not None and self.config.alignment != "shift":
            features = features.resampled(length)
        if self.config.metric == "chord":
            return FrameBatch(normalize(features.frames, dim=2), features.lengths)
        return features

    def _distances(self, queries: FrameBatch) -> Tensor:
        references = self._references
        if self.config.alignment == "shift":
            return shift_distances(queries, references)
        return dtw_all_pairs(
            queries.frames, references.frames, queries.lengths, references.lengths, **self.config.warping
        ).distance


def shift_distances(queries: FrameBatch, references: FrameBatch) -> Tensor:
    """One less the normalised cross-correlation, (Q, R), at the shift where that is highest. Padding must be zero."""
    correlations = (_correlations(query, references.frames) for query in queries.frames.split(_QUERIES_AT_ONCE))
    return (1 - torch.cat([by_shift.amax(dim=2) for by_shift in correlations])).clamp(min=0)


def shift_path(x: Tensor, y: Tensor) -> Tensor:
    """The pairs of frames, (K, 2), that overlap at the best shift of x (N, D) along y (M, D)."""
    shift = int(_correlations(x[None], y[None]).argmax())
    shift -= (len(x) + len(y)) * (shift >= len(y))
    frames = torch.arange(max(-shift, 0), min(len(x), len(y) - shift), device=x.device)
    return torch.stack([frames, frames + shift], dim=1)


def _correlations(x: Tensor, y: Tensor) -> Tensor:
    """(Q, N, D), (R, M, D) -> (Q, R, N + M): at s, the sum of x[t] . y[t + s], with negative shifts at the end."""
    size = x.shape[1] + y.shape[1]
    x, y = (torch.fft.rfft(normalize(side.flatten(1), dim=1).view_as(side), size, dim=1) for side in (x, y))
    return torch.fft.irfft(torch.einsum("qfd,rfd->qrf", x.conj(), y), size, dim=2)
