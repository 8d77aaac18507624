"""Evidence for a large vocabulary, where a word has too few examples to be learnt and too many rivals to be aligned."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.emissions.mixture import global_moments
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.vocabulary import Grammar
from hmmtorch.ops.padding import padded
from hmmtorch.search.lattice import Lattice, printed_numbers
from hmmtorch.settings import check_range
from hmmtorch.verification.criterion import Criterion
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.segments import UNKNOWN
from hmmtorch.verification.words import Scope, Words

_LEAST_PROBABILITY = 1e-4
# Where a unit is sampled: so many seconds outside each end, and at these shares of its length.
_OUTSIDE_SECONDS, _INSIDE_SHARES = (0.025, 0.07), (0.125, 0.375, 0.625, 0.875)
# In training, the deviations of a unit's boundaries in seconds, and of an offset to its standardised features.
_JITTER_SECONDS, _OFFSET = 0.008, 0.3
_SMOOTHING = 0.02
# A place that falls on the edge between two frames takes the later one, in any dtype.
_ROUNDING = 1e-3
# The words of one lattice come in many batches, since those go by length.
_PREPARED: WeakKeyDictionary[Lattice, dict[float, tuple[Lattice, np.ndarray]]] = WeakKeyDictionary()


class LatticeEvidence(Evidence):
    """What the lattice says of a word and of its neighbours, since errors come in runs. No gradient passes through it.

    The values are the word's log odds and posterior, at `sharpness` times the search's posterior scale, and less the
    mean log number of words that compete in the `reach` seconds before it and after it.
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
        for span in words.spans:
            lattice = span.recognition.lattice
            assert lattice is not None
            sharpened, crowd = _prepared(lattice, self.sharpness)
            start, stop = (round(time / lattice.frame_shift) for time in (span.word.start, span.word.end))
            posterior = float(sharpened.word_posteriors(span.word.text, start, stop).max(initial=0))
            posterior = min(max(posterior, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY)
            before, after = crowd[max(start - self.reach, 0) : start + 1], crowd[max(stop - 1, 0) : stop + self.reach]
            rows.append([math.log(posterior / (1 - posterior)), posterior, -before.mean(), -after.mean()])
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


class UnitNetwork(Evidence):
    """A second opinion on each unit of the word: an MLP on its length and on eight frames in and around it.

    The values are less the log of one plus the surprise of all the word's units, and their mean log posterior.
    """

    width = 2
    reads_scores = False
    reads_alignment = True
    needs_wrong_words = False
    centre: Tensor
    scale: Tensor

    def __init__(self, scope: Scope, hidden: int = 384, dropout: float = 0.15) -> None:
        super().__init__(scope)
        self._numbers, self._shift = scope.units.numbers, scope.frame_shift
        inputs = (2 * len(_OUTSIDE_SECONDS) + len(_INSIDE_SHARES)) * scope.dimension + 1
        hidden, dropout = check_range("hidden", hidden, 1, 4096, whole=True), check_range("dropout", dropout, 0.0, 0.99)
        self.layers = nn.Sequential(
            *(nn.Linear(inputs, hidden), nn.ReLU(), nn.Dropout(dropout)),
            *(nn.Linear(hidden, hidden), nn.ReLU(), nn.Dropout(dropout)),
            nn.Linear(hidden, len(self._numbers) + 1),
        )
        self.register_buffer("centre", torch.zeros(scope.dimension))
        self.register_buffer("scale", torch.ones(scope.dimension))

    def forward(self, words: Words) -> Tensor:
        logits, owners, labels = self._logits(words)
        log_posteriors = logits.log_softmax(1).gather(1, labels[:, None])[:, 0]
        totals = logits.new_zeros(len(words)).index_add(0, owners, log_posteriors)
        counts = owners.bincount(minlength=len(words))
        values = torch.stack([-(-totals).log1p(), totals / counts.clamp(min=1)], 1)
        return values.where(counts[:, None] > 0, torch.nan)

    def fit(self, batches: Sequence[Words]) -> None:
        mean, variance = global_moments(torch.cat([words.features[words.valid] for words in batches]))
        self.centre.copy_(mean)
        self.scale.copy_(variance.sqrt())

    def loss(self, words: Words, criterion: Criterion) -> Tensor:
        logits, owners, labels = self._logits(words)
        return criterion.of_classes(logits, labels.where(words.right[owners], UNKNOWN), _SMOOTHING)

    def _logits(self, words: Words) -> tuple[Tensor, Tensor, Tensor]:
        """For the U units of all the words: logits (U, units + 1), and each one's word and own number (U,)."""
        margin = round((max(_OUTSIDE_SECONDS) + 4 * _JITTER_SECONDS) / self._shift) + 1
        windows, rows = [], []
        for owner, span in enumerate(words.spans):
            assert span.aligned is not None
            observations, units = span.aligned
            first = max(units[0].start - margin, 0) if units else 0
            windows.append(observations[first : units[-1].stop + margin if units else 0])
            rows += [(owner, self._numbers[u.name], u.start - first, u.stop - first) for u in units]
        features, lengths = padded(windows)
        owners, labels, *ends = torch.tensor(rows, dtype=torch.long, device=features.device).view(-1, 4).T
        starts, stops = (end.to(self.centre)[:, None] for end in ends)
        if self.training:
            starts, stops = (end + _JITTER_SECONDS / self._shift * torch.randn_like(end) for end in (starts, stops))
        frames, outside = (stops - starts).clamp(min=1), starts.new_tensor(_OUTSIDE_SECONDS) / self._shift
        places = torch.cat([starts - outside, starts + frames * starts.new_tensor(_INSIDE_SHARES), stops + outside], 1)
        places = (places + _ROUNDING).long().clamp(min=0).minimum(lengths[owners, None] - 1)
        x = (features[owners[:, None], places].to(self.centre) - self.centre) / self.scale
        if self.training:
            x = x + _OFFSET * torch.randn_like(x[:, :1])
        # Units last about a tenth of a second.
        return self.layers(torch.cat([x.flatten(1), (10 * self._shift * frames).log()], 1)), owners, labels
