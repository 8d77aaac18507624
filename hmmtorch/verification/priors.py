"""Evidence from what is usual: how long a word's units last, and how often the word is said."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.vocabulary import Grammar
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.words import UNKNOWN, Scope, Words

# A unit's own durations are mixed with this many of the average unit's.
_PRIOR_SEGMENTS = 3.0
_LEAST_LOG_DEVIATION = 0.1


class DurationSpread(Evidence):
    """Minus the coefficient of variation of the lengths of the word's units, and of its utterance's words."""

    width = 2
    uses_durations = True

    def forward(self, words: Words) -> Tensor:
        frames = words.path.frames.to(words.features)
        mean, square = words.per_word("unit", torch.stack([frames, frames.square()], 1)).T
        by_utterance = {id(clip.recognition): clip.recognition for clip in words.clips}
        spreads = {}
        for key, recognition in by_utterance.items():
            seconds = torch.tensor([word.end - word.start for word in recognition.words])
            spreads[key] = float(seconds.std(correction=0) / seconds.mean())
        among_words = frames.new_tensor([spreads[id(clip.recognition)] for clip in words.clips])
        return -torch.stack([(square - mean.square()).clamp(min=0).sqrt() / mean, among_words], 1)


class DurationRange(Evidence):
    """How far the shortest and the longest unit stray from their usual log lengths, in standard deviations.

    The values are the lower of the next two, the shortest unit's deviation, and minus the longest unit's.
    """

    width = 3
    uses_durations = True
    means: Tensor
    deviations: Tensor

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self.register_buffer("means", torch.zeros(len(scope.units)))
        self.register_buffer("deviations", torch.ones(len(scope.units)))

    def forward(self, words: Words) -> Tensor:
        units = words.units
        standard = (units.lengths.to(self.means).log() - self.means[units.labels]) / self.deviations[units.labels]
        shortest, longest = (
            standard.new_zeros(len(words)).scatter_reduce(0, words.path.owners, standard, extreme, include_self=False)
            for extreme in ("amin", "amax")
        )
        return torch.stack([shortest.minimum(-longest), shortest, -longest], 1)

    def fit(self, batches: Sequence[Words]) -> None:
        truths = torch.cat([words.units.truths for words in batches])
        logs = torch.cat([words.units.lengths for words in batches])[truths >= 0].to(self.means).log()
        truths = truths[truths >= 0]

        def smoothed_means(values: Tensor) -> Tensor:
            totals = torch.zeros_like(self.means).index_add(0, truths, values) + _PRIOR_SEGMENTS * values.mean()
            return totals / (truths.bincount(minlength=len(totals)) + _PRIOR_SEGMENTS)

        self.means.copy_(smoothed_means(logs))
        self.deviations.copy_(smoothed_means((logs - self.means[truths]).square()).sqrt().clamp(_LEAST_LOG_DEVIATION))


class WordFrequency(Evidence):
    """The log of one plus the word's count in the training transcripts, and its unigram log probability.

    A word that the language model favours far more than the transcripts do is often wrong.
    """

    width = 2
    reads_scores = False
    needs_vocabulary = True
    values: Tensor

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        self._names = scope.words.names
        self.register_buffer("values", torch.zeros(len(self._names), 2))

    def forward(self, words: Words) -> Tensor:
        return self.values[words.labels].where(words.labels[:, None] != UNKNOWN, torch.nan)

    def fit_text(self, transcripts: Sequence[Sequence[str]], grammar: Grammar) -> None:
        counts = Counter(word for transcript in transcripts for word in transcript)
        self.values[:, 0] = self.values.new_tensor([counts[name] for name in self._names]).log1p()
        if isinstance(grammar, LanguageModel):
            numbers = np.array([grammar.number(name) for name in self._names])
            self.values[:, 1] = self.values.new_tensor(grammar.automaton.steps(0 * numbers, numbers)[1])
