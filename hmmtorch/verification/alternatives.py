"""Evidence from the other paths of the search: word posteriors and the N-best list."""

import math
from collections import defaultdict

import torch
from torch import Tensor

from hmmtorch.settings import check_range
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.words import Scope, Words, word_in_place_of

_LEAST_PROBABILITY = 1e-7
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
        for row, span in enumerate(words.spans):
            for column, name in enumerate((span.claim, *span.competitors[: self.competitors - 1])):
                places[name].append((row, column))
        totals = words.scores.new_full((len(words), self.competitors), _NO_FIT)
        for name, own in places.items():
            rows, columns = torch.tensor(own, device=totals.device).T
            aligned = self.scale * words.aligned_to(name, rows)
            totals[rows, columns] = aligned.where(aligned.isfinite(), _NO_FIT)
        # With no competitor, or none that comes near, the log odds level off.
        gaps = torch.nn.functional.pad(totals[:, 1:] - totals[:, :1], (0, 1), value=math.log(_LEAST_PROBABILITY))
        log_odds = -gaps.logsumexp(1).clamp(max=-math.log(_LEAST_PROBABILITY))
        return torch.stack([log_odds, log_odds.sigmoid()], 1)


class SearchPosterior(Evidence):
    """The same two values from the beam search, over all of the grammar's paths. No gradient passes through them."""

    width = 2
    reads_scores = False
    reads_search_posteriors = True

    def forward(self, words: Words) -> Tensor:
        # Where the search could not judge a word, the odds are even.
        found = [0.5 if span.word.confidence is None else span.word.confidence for span in words.spans]
        posteriors = [min(max(p, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY) for p in found]
        return words.features.new_tensor([[math.log(p / (1 - p)), p] for p in posteriors])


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
        for span in words.spans:
            survivors = span.recognition.alternatives[: self.nbest] or [span.recognition]
            agreeing = sum(word_in_place_of(span.word, hypothesis) == span.word.text for hypothesis in survivors)
            rows.append([agreeing / len(survivors), math.log(len(survivors)), float(len(survivors) < 2)])
        return words.features.new_tensor(rows)
