"""Recognised words with the pauses around them: what every source of evidence is shown."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.padding import padded
from hmmtorch.results import Recognition, Word
from hmmtorch.segments import Segment
from hmmtorch.settings import check_choice
from hmmtorch.text.lexicon import PAUSES, Lexicon
from hmmtorch.verification.segments import UNKNOWN, Classes, Segments, cut

# Past this many words, a source that asks for level=auto works on units.
_MOST_WORD_CLASSES = 200


class AlignedWord(NamedTuple):
    """A word's `units`, as frames of the `observations` (T, D) of its whole utterance. Empty if no path fits."""

    observations: Tensor
    units: list[Segment[int]]


def aligned_words(observations: Tensor, names: Sequence[str], rows: np.ndarray, count: int) -> list[AlignedWord]:
    """The `count` words of an utterance, from its `rows` of a `UnitSequences` with these `names`."""
    words, stop = [AlignedWord(observations, []) for _ in range(count)], 0
    for unit, frames, word in rows.tolist():
        stop += frames
        if word >= 0 and names[unit] not in PAUSES:
            words[word].units.append(Segment(names[unit], stop - frames, stop))
    return words


class WordClip(NamedTuple):
    """A recognised `word`, cut out of its utterance together with the pauses around it.

    Attributes:
        features: (T, D), the observations from the frame `start` on.
        claim: the word's lexicon entry.
        recognition: the result for the whole utterance.
        truth: in training, the class of what was said, as in `Segments.truths`.
        competitors: the other entries that the search's next best hypotheses have in its place.
        aligned: where its units lie, if a source `reads_alignment`.
    """

    features: Tensor
    start: int
    claim: str
    word: Word
    recognition: Recognition
    truth: int = UNKNOWN
    competitors: tuple[str, ...] = ()
    aligned: AlignedWord | None = None


class Scope:
    """What a verifier is built for: a vocabulary, a model's units, and the shape of its features."""

    def __init__(self, vocabulary: Sequence[str], lexicon: Lexicon, model: Scorer) -> None:
        self.words = Classes(vocabulary, lexicon, model.units)
        self.units = Classes.of_units(model.units)
        self.dimension = model.dimension
        self.frame_shift = model.frame_shift
        # Whether the features are statics, then their deltas and so on, in blocks of one size.
        self.has_blocks = model.static_dimension is not None
        self.static_dimension = model.static_dimension or math.ceil(self.dimension / 3)

    def level(self, wanted: str, most_words: int = _MOST_WORD_CLASSES) -> str:
        """Either "word" or "unit": "auto" takes words unless there are more than `most_words`."""
        check_choice("level", wanted, ("auto", "word", "unit"))
        return wanted if wanted != "auto" else "word" if len(self.words) <= most_words else "unit"

    def classes(self, level: str) -> Classes:
        return self.words if level == "word" else self.units


class WordPaths(NamedTuple):
    """Each word's best path: per frame (N, T), its pdf, and which of the batch's U units it lies in (-1 in a pause).

    Per unit (U,): the word that it belongs to, its first frame, its frames and its name.
    """

    pdfs: Tensor
    frame_units: Tensor
    owners: Tensor
    starts: Tensor
    frames: Tensor
    names: list[str]


@dataclass(eq=False)
class Words(Segments):
    """A batch of N recognised words. Their `clips` hold the recogniser's own results."""

    clips: Sequence[WordClip]
    unit_classes: Classes

    @classmethod
    def of(cls, scope: Scope, model: Scorer, clips: Sequence[WordClip]) -> "Words":
        features, lengths = padded([clip.features for clip in clips])
        features = features.to(model.transitions.logits.dtype)
        truths = torch.tensor([clip.truth for clip in clips], device=features.device)
        return cls(scope.words, model, features, lengths, [c.claim for c in clips], truths, clips, scope.units)

    @property
    def right(self) -> Tensor:
        """(N,): in training, whether each word is the one that was said."""
        return (self.truths == self.labels) & (self.truths != UNKNOWN)

    @cached_property
    def path(self) -> WordPaths:
        pdfs = torch.zeros_like(self.valid, dtype=torch.long)
        uses = torch.full_like(pdfs, -1)
        for rows, model, states in self.claimed_paths():
            pdfs[rows] = model.state_pdfs.to(pdfs.device)[states]
            uses[rows] = model.uses.to(pdfs.device)[states].where(states >= 0, -1)
        begins = (uses >= 0) & (uses != torch.nn.functional.pad(uses, (1, -1), value=-1))
        frame_units = (begins.flatten().cumsum(0).view_as(uses) - 1).where(uses >= 0, -1)
        owners, starts = begins.nonzero().T
        places = zip(owners.tolist(), uses[begins].tolist(), strict=True)
        names = [self.classes.model(self.claims[owner]).units[use] for owner, use in places]
        frames = frame_units[uses >= 0].bincount(minlength=len(owners))
        return WordPaths(pdfs, frame_units, owners, starts, frames, names)

    @cached_property
    def path_scores(self) -> Tensor:
        """(N, T): each frame's log-likelihood on its word's best path."""
        return self.scores.gather(2, self.path.pdfs[..., None])[..., 0]

    @cached_property
    def spoken_frames(self) -> Tensor:
        """(N,): the frames of each word itself, at least 1."""
        return (self.path.frame_units >= 0).sum(1).clamp(min=1)

    @cached_property
    def units(self) -> Segments:
        """The units of all the words. In training, only those of the right words have a truth."""
        path = self.path
        features, scores = (cut(rows, path.owners, path.starts, path.frames) for rows in (self.features, self.scores))
        units = Segments(self.unit_classes, self.model, features, path.frames, path.names, path.owners)
        units.scores, units.truths = scores, units.labels.where(self.right[path.owners], UNKNOWN)
        return units

    def at(self, level: str) -> Segments:
        """The words themselves, or their units."""
        return self if level == "word" else self.units

    def per_word(self, level: str, values: Tensor) -> Tensor:
        """Values (n, ...) of the segments `at(level)` as (N, ...): the mean over a word's units, less any NaN."""
        if level == "word":
            return values
        known = ~values.isnan()
        totals, counts = (
            values.new_zeros(len(self), *values.shape[1:]).index_add(0, self.path.owners, part)
            for part in (values.where(known, 0), known.to(values))
        )
        return (totals / counts.clamp(min=1)).where(counts > 0, torch.nan)

    def unit_means(self, values: Tensor) -> Tensor:
        """The mean of the frames' values over each unit. (N, T) -> (U,)."""
        path = self.path
        spoken = path.frame_units >= 0
        return values.new_zeros(len(path.frames)).index_add(0, path.frame_units[spoken], values[spoken]) / path.frames

    def average(self, values: Tensor, in_steps: bool = True) -> Tensor:
        """(N, T) -> (N,), without the pauses. In steps, a short consonant counts as much as a long vowel."""
        if in_steps:
            return self.per_word("unit", self.unit_means(values))
        return values.where(self.path.frame_units >= 0, 0).sum(1) / self.spoken_frames


def word_in_place_of(word: Word, hypothesis: Recognition) -> str | None:
    """The text that another hypothesis has at the middle of `word`, if any."""
    middle = (word.start + word.end) / 2
    place = bisect_left(hypothesis.words, middle, key=lambda other: other.end)
    return next((other.text for other in hypothesis.words[place : place + 1] if other.start <= middle), None)
