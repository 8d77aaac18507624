"""A fixed set of references, and how far a pattern lies from each word."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hmmtorch.ops.dtw import dtw, dtw_all_pairs
from hmmtorch.templates.config import TemplateConfig
from hmmtorch.templates.stretching import FrameBatch, through_events

_QUERIES_AT_ONCE = 64


class Comparison(NamedTuple):
    """A pattern against the nearest reference of a word: frame distances (N, M) and the warping path (K, 2)."""

    distance: float
    frame_distances: Tensor
    path: Tensor


class Matcher:
    """References and patterns are (T, D + 1), with log level last. `labels` are the references' words."""

    def __init__(self, references: Sequence[Tensor], labels: Sequence[str], config: TemplateConfig) -> None:
        self.config = config
        self.words = list(dict.fromkeys(labels))
        self._references = self._in_time(references)
        self._of_word: dict[str, list[int]] = {word: [] for word in self.words}
        for index, label in enumerate(labels):
            self._of_word[label].append(index)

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
