"""Evidence from the other paths of the search: word posteriors, the N-best list and the lattice."""

import math
from collections import defaultdict
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from hmmtorch.search.lattice import Lattice, printed_numbers
from hmmtorch.settings import check_range
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.words import Scope, Words, word_in_place_of

_LEAST_PROBABILITY, _LEAST_IN_LATTICE = 1e-7, 1e-4
# The words of one lattice come in many batches, since those go by length.
_PREPARED: WeakKeyDictionary[Lattice, dict[float, tuple[Lattice, np.ndarray]]] = WeakKeyDictionary()
# Finite, so that a zero gradient times it is still zero.
_NO_FIT = -1e9


class WordPosterior(Evidence):
    """The word's log odds and posterior, against those that the search's `size` best hypotheses have in its place.

    Each is aligned to the word's own stretch of speech, and its log-likelihood is multiplied by `scale`.
    """

    width = 2

    def __init__(self, scope: Scope, size: int = 4, scale: float = 0.05) -> None:
        super().__init__(scope)
        self.competitors = check_range("size", size, 2, 100, whole=True)
        self.scale = check_range("scale", scale, 1e-6, 10.0)

    def forward(self, words: Words) -> Tensor:
        places = defaultdict(list)
        for row, clip in enumerate(words.clips):
            for column, name in enumerate((clip.claim, *clip.competitors[: self.competitors - 1])):
                places[name].append((row, column))
        totals = words.scores.new_full((len(words), self.competitors), _NO_FIT)
        for name, cells in places.items():
            rows, columns = torch.tensor(cells, device=totals.device).T
            aligned = self.scale * words.aligned_to(name, rows)
            totals[rows, columns] = aligned.where(aligned.isfinite(), _NO_FIT)
        # With no competitor, or none that comes near, the log odds level off.
        gaps = torch.nn.functional.pad(totals[:, 1:] - totals[:, :1], (0, 1), value=math.log(_LEAST_PROBABILITY))
        log_odds = -gaps.logsumexp(1).clamp(max=-math.log(_LEAST_PROBABILITY))
        return torch.stack([log_odds, log_odds.sigmoid()], 1)


class SearchPosterior(Evidence):
    """The word's log odds and posterior over the grammar's paths, or a large one's lattice. It passes no gradient."""

    width = 2
    reads_scores = False
    reads_search_posteriors = True

    def forward(self, words: Words) -> Tensor:
        # Where the search could not judge a word, the odds are even.
        found = [0.5 if clip.word.confidence is None else clip.word.confidence for clip in words.clips]
        return words.features.new_tensor([_odds_and_posterior(posterior, _LEAST_PROBABILITY) for posterior in found])


class Survivors(Evidence):
    """Of the `size` best hypotheses, those that survive the beam.

    The values are the share of them that hold this word, the log of their count, and whether there are under two.
    """

    width = 3
    reads_scores = False

    def __init__(self, scope: Scope, size: int = 4) -> None:
        super().__init__(scope)
        self.nbest = check_range("size", size, 2, 100, whole=True)

    def forward(self, words: Words) -> Tensor:
        rows = []
        for clip in words.clips:
            survivors = clip.recognition.alternatives[: self.nbest] or [clip.recognition]
            agreeing = sum(word_in_place_of(clip.word, hypothesis) == clip.word.text for hypothesis in survivors)
            rows.append([agreeing / len(survivors), math.log(len(survivors)), float(len(survivors) < 2)])
        return words.features.new_tensor(rows)


class LatticeEvidence(Evidence):
    """What the lattice says of a word and of its neighbours, since errors come in runs. No gradient passes through it.

    The values are the word's log odds and posterior, at `sharpness` times the search's posterior scale, and minus
    the mean log number of words that compete in the `reach` seconds before it and after it.
    """

    width = 4
    reads_scores = False
    reads_lattice = True

    def __init__(self, scope: Scope, sharpness: float = 2.0, reach: float = 0.2) -> None:
        super().__init__(scope)
        self.sharpness = check_range("sharpness", sharpness, 1e-3, 1e3)
        self.reach = round(check_range("reach", reach, 0.0, 10.0) / scope.frame_shift)

    def forward(self, words: Words) -> Tensor:
        rows = []
        for clip in words.clips:
            lattice = clip.recognition.lattice
            assert lattice is not None
            sharpened, crowd = _prepared(lattice, self.sharpness)
            start, stop = (round(time / lattice.frame_shift) for time in (clip.word.start, clip.word.end))
            posterior = float(sharpened.word_posteriors(clip.word.text, start, stop).max(initial=0))
            before, after = crowd[max(start - self.reach, 0) : start + 1], crowd[max(stop - 1, 0) : stop + self.reach]
            rows.append([*_odds_and_posterior(posterior, _LEAST_IN_LATTICE), -before.mean(), -after.mean()])
        return words.features.new_tensor(rows)


def _prepared(lattice: Lattice, sharpness: float) -> tuple[Lattice, np.ndarray]:
    """The sharpened lattice, and the log of its `competing_words`."""
    known = _PREPARED.setdefault(lattice, {})
    if sharpness not in known:
        sharpened = replace(lattice, posterior_scale=sharpness * lattice.posterior_scale)
        known[sharpness] = sharpened, np.log(competing_words(lattice).clip(min=1))
    return known[sharpness]


def competing_words(lattice: Lattice) -> np.ndarray:
    """(T,): how many different words the lattice has at each frame, a pause counting as one."""
    word, frames = printed_numbers(lattice.marks)[1][lattice.mark[lattice.dst]], int(lattice.frame[-1])
    times, steps = lattice.frame[np.append(lattice.src, lattice.dst)], np.repeat([1, -1], len(word))
    order = np.lexsort((times, np.tile(word, 2)))
    # Each word's steps add up to zero, so one running sum tells for all of them whether any arc is open.
    changes = np.diff(steps[order].cumsum() > 0, prepend=False) * steps[order]
    return np.bincount(times[order], changes, frames + 1).cumsum()[:frames].astype(int)


def _odds_and_posterior(posterior: float, least: float) -> tuple[float, float]:
    """The log odds and the posterior itself, which is kept `least` away from 0 and 1."""
    posterior = min(max(posterior, least), 1 - least)
    return math.log(posterior / (1 - posterior)), posterior
