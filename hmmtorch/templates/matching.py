"""A fixed set of references, and how far a pattern lies from each word."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hmmtorch.ops.dtw import dtw, dtw_all_pairs
from hmmtorch.templates.baselines import shift_distances, shift_path, through_events
from hmmtorch.templates.config import TemplateConfig
from hmmtorch.templates.sequences import Sequences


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
        self._own: dict[str, list[int]] = {word: [] for word in self.words}
        for index, label in enumerate(labels):
            self._own[label].append(index)
        # Averaging over all of a word's few references would let its one odd recording decide.
        self._neighbours = {word: min(config.neighbours, (count + 1) // 2) for word, count in Counter(labels).items()}

    def word_distances(self, patterns: Sequence[Tensor]) -> Tensor:
        """The mean distance to each word's nearest references, (Q, words); inf where no path reaches any."""
        distances = self._distances(self._in_time(patterns))
        columns = []
        for word in self.words:
            nearest = distances[:, self._own[word]].topk(self._neighbours[word], largest=False).values
            columns.append(nearest.masked_fill(nearest.isinf(), torch.nan).nanmean(dim=1))
        return torch.stack(columns, dim=1).nan_to_num(nan=torch.inf, posinf=torch.inf)

    def compare(self, pattern: Tensor, word: str) -> Comparison:
        """How the pattern is paired with this word's nearest reference."""
        query, own = self._in_time([pattern]), self._own[word]
        distance, nearest = self._distances(query)[0, own].min(dim=0)
        index = own[int(nearest)]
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

    def _in_time(self, patterns: Sequence[Tensor]) -> Sequences:
        """The features alone, stretched as the alignment wants them and scaled as the metric does."""
        both, length = Sequences.of(patterns), self.config.length
        features = Sequences(both.frames[..., :-1], both.lengths)
        if length is not None and self.config.alignment == "events":
            features = through_events(features, both.frames[..., -1], length)
        elif length is not None and self.config.alignment != "shift":
            features = features.resampled(length)
        if self.config.metric == "chord":
            return Sequences(normalize(features.frames, dim=2), features.lengths)
        return features

    def _distances(self, queries: Sequences) -> Tensor:
        own = self._references
        if self.config.alignment == "shift":
            return shift_distances(queries, own)
        return dtw_all_pairs(queries.frames, own.frames, queries.lengths, own.lengths, **self.config.warping).distance
