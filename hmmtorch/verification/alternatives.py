"""Evidence from the other paths of the search: word posteriors and the N-best list."""

import math
from bisect import bisect_left

from torch import Tensor

from hmmtorch.decoding.results import Recognition, Word
from hmmtorch.settings import check_range
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.words import Scope, Words

_LEAST_PROBABILITY = 1e-7


class WordPosterior(Evidence):
    """The log odds of the word's posterior over all of the grammar's paths, and the posterior itself."""

    width = 2
    reads_scores = False

    def forward(self, words: Words) -> Tensor:
        posteriors = [min(max(s.word.confidence, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY) for s in words.spans]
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
            agreeing = sum(_holds(hypothesis, span.word) for hypothesis in survivors)
            rows.append([agreeing / len(survivors), math.log(len(survivors)), float(len(survivors) < 2)])
        return words.features.new_tensor(rows)


def _holds(hypothesis: Recognition, word: Word) -> bool:
    middle = (word.start + word.end) / 2
    place = bisect_left(hypothesis.words, middle, key=lambda other: other.end)
    return any(other.start <= middle and other.text == word.text for other in hypothesis.words[place : place + 1])
