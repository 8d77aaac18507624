"""What every source of evidence is shown: recognised words and their units, aligned to their models and to rivals."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import valid_frames
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.graphs.weighted import ModelGraphs, transcript_network
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, posteriors, viterbi
from hmmtorch.ops.padding import padded
from hmmtorch.results import Recognition, Word
from hmmtorch.segments import Segment
from hmmtorch.settings import check_choice
from hmmtorch.text.lexicon import PAUSES, Lexicon

UNKNOWN = -1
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


class ClassModel(NamedTuple):
    """One word's or unit's `graph`, which reads the columns `pdfs` (K,).

    For each of its S states, `state_pdfs` gives the pdf, and `uses` the place in `units` of the unit that it lies in,
    or -1 in a pause.
    """

    graph: ModelGraphs
    pdfs: Tensor
    state_pdfs: Tensor
    uses: Tensor
    units: list[str]


class Classes:
    """The words, or the units, that compete for a segment. Any other entry of `lexicon` can be claimed too."""

    def __init__(self, names: Sequence[str], lexicon: Lexicon, units: UnitSet) -> None:
        self.names = list(names)
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self._lexicon, self._units = lexicon, units
        self._models: dict[str, ClassModel] = {}

    def __len__(self) -> int:
        return len(self.names)

    def model(self, name: str) -> ClassModel:
        if name not in self._models:
            network = transcript_network([[name]], self._lexicon, self._units)
            graph = ModelGraphs(network, own_columns=True)
            assert graph.pdfs is not None
            spoken = torch.tensor([node.word >= 0 and node.unit not in PAUSES for node in network.uses])
            uses = torch.from_numpy(network.use[: network.state_count])
            units = [node.unit for node in network.uses]
            pdfs = torch.from_numpy(network.pdf)
            self._models[name] = ClassModel(graph, graph.pdfs[0], pdfs, uses.where(spoken[uses], -1), units)
        return self._models[name]

    def column_counts(self) -> list[int]:
        """How many distinct states each class has, silence included."""
        return [len(self.model(name).pdfs) for name in self.names]


class Scope:
    """What a verifier is built for: a vocabulary, a model's units, and the shape of its features."""

    def __init__(self, vocabulary: Sequence[str], lexicon: Lexicon, model: Scorer) -> None:
        self.words = Classes(vocabulary, lexicon, model.units)
        # Unlike a word, a unit has no optional silence around it.
        bare = replace(model.units, hmms={name: hmm for name, hmm in model.units.hmms.items() if name not in PAUSES})
        self.units = Classes(model.units.speech_units, unit_lexicon(model.units.speech_units), bare)
        self.dimension = model.dimension
        self.frame_shift = model.frame_shift
        # Whether the features are statics, then their deltas and so on, in blocks of one size.
        self.has_blocks = model.static_dimension is not None
        self.static_dimension = model.static_dimension or math.ceil(self.dimension / 3)

    def level(self, wanted: str, most_words: int = _MOST_WORD_CLASSES) -> str:
        """Either "word" or "unit": "auto" takes words unless there are more than `most_words`."""
        if check_choice("level", wanted, ("auto", "word", "unit")) != "auto":
            return wanted
        return "word" if len(self.words) <= most_words else "unit"

    def classes(self, level: str) -> Classes:
        return self.words if level == "word" else self.units


@dataclass(eq=False)
class Segments:
    """N segments of `features` (N, T, D), as the emissions take them, with their `lengths` (N,).

    `claims` are what the recogniser heard. In training, `truths` (N,) number what was said: a class, `len(classes)`
    for none of them, or `UNKNOWN`. The rest is computed on first use, and is differentiable in `model` and `features`.
    """

    classes: Classes
    model: Scorer
    features: Tensor
    lengths: Tensor
    claims: list[str]
    truths: Tensor
    _remembered: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.claims)

    @cached_property
    def scores(self) -> Tensor:
        """(N, T, P): every pdf's log-likelihood."""
        return self.model.score(self.features, self.lengths)

    @cached_property
    def valid(self) -> Tensor:
        """(N, T): False on padding."""
        return valid_frames(self.lengths, self.features.shape[1])[..., 0]

    @cached_property
    def labels(self) -> Tensor:
        """(N,): each claim's class, or `UNKNOWN`."""
        numbers = [self.classes.numbers.get(claim, UNKNOWN) for claim in self.claims]
        return torch.tensor(numbers, dtype=torch.long, device=self.features.device)

    @cached_property
    def class_pdfs(self) -> Tensor:
        """(S,): the pdf of each of the classes' states, side by side."""
        return torch.cat([self.classes.model(name).pdfs for name in self.classes.names]).to(self.features.device)

    @cached_property
    def log_likelihoods(self) -> Tensor:
        """(N, C) under each class's model; -inf where a segment is too short for it."""
        totals = [log_likelihood(scores, graph, self.lengths) for scores, graph in self._each_class]
        return torch.stack(totals, 1)

    def aligned_to(self, name: str, rows: Tensor) -> Tensor:
        """(n,): the log-likelihood of the segments `rows` (n,) under any entry of the lexicon."""
        return log_likelihood(*self._for_rows(name, rows))

    def occupancy(self, scale: float | None = 1.0) -> Tensor:
        """(N, T, S): each segment aligned to each class in turn, the classes' states side by side.

        These are state posteriors with the scores multiplied by `scale`, or the best path's states if it is None.
        """

        def aligned(scores: Tensor, graph: Graph) -> Tensor:
            if scale is not None:
                return posteriors(scale * scores, graph, self.lengths)
            states = _best_states(scores, graph, self.lengths)[..., None]
            return torch.zeros_like(scores).scatter(2, graph.pdf[states.clamp(min=0)], (states >= 0).to(scores))

        return self.remember(("occupancy", scale), lambda: torch.cat([aligned(*each) for each in self._each_class], 2))

    def remember(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What `make` gives, computed once for these segments however many sources ask for it."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    @cached_property
    def _each_class(self) -> list[tuple[Tensor, Graph]]:
        scores = self.scores.gather(2, self.class_pdfs.expand(*self.valid.shape, -1))
        columns = scores.split(self.classes.column_counts(), 2)
        return [(scores, self._graph(name)) for name, scores in zip(self.classes.names, columns, strict=True)]

    def _for_rows(self, name: str, rows: Tensor) -> tuple[Tensor, Graph, Tensor]:
        pdfs = self.classes.model(name).pdfs.to(rows.device)
        frames = torch.arange(self.scores.shape[1], device=rows.device)
        return self.scores[rows[:, None, None], frames[:, None], pdfs], self._graph(name), self.lengths[rows]

    def _graph(self, name: str) -> Graph:
        transitions = self.remember("transitions", self.model.transitions)
        return self.remember(("graph", name), lambda: self.classes.model(name).graph(transitions))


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
        rows_by_claim = defaultdict(list)
        for row, claim in enumerate(self.claims):
            rows_by_claim[claim].append(row)
        for claim, members in rows_by_claim.items():
            rows, model = pdfs.new_tensor(members), self.classes.model(claim)
            states = _best_states(*self._for_rows(claim, rows))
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
        features, scores = (_cut(rows, path.owners, path.starts, path.frames) for rows in (self.features, self.scores))
        units = Segments(self.unit_classes, self.model, features, path.frames, path.names, path.owners)
        units.scores, units.truths = scores, units.labels.where(self.right[path.owners], UNKNOWN)
        return units

    def at(self, level: str) -> Segments:
        """The words themselves, or their units."""
        return self if level == "word" else self.units

    def per_word(self, level: str, values: Tensor) -> Tensor:
        """Values (n, ...) of the segments `at(level)` as (N, ...): the mean over a word's units, less any NaN."""
        return values if level == "word" else group_means(values, self.path.owners, len(self))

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


def group_means(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """The mean of `values` (n, ...) in each of `count` groups (n,), less any NaN. It is NaN where none is left."""
    known, blank = ~values.isnan(), values.new_zeros(count, *values.shape[1:])
    totals, counts = blank.index_add(0, groups, values.where(known, 0)), blank.index_add(0, groups, known.to(values))
    return (totals / counts.clamp(min=1)).where(counts > 0, torch.nan)


def word_in_place_of(word: Word, hypothesis: Recognition) -> str | None:
    """The text that another hypothesis has at the middle of `word`, if any."""
    middle = (word.start + word.end) / 2
    place = bisect_left(hypothesis.words, middle, key=lambda other: other.end)
    return next((other.text for other in hypothesis.words[place : place + 1] if other.start <= middle), None)


def _cut(rows: Tensor, owners: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
    """`lengths[n]` frames of `rows[owners[n]]` from `starts[n]` on, padded with zeros. (B, T, D) -> (N, t, D)."""
    offsets = torch.arange(int(lengths.max()) if len(lengths) else 0, device=rows.device)
    places = owners[:, None] * rows.shape[1] + (starts[:, None] + offsets).clamp(max=rows.shape[1] - 1)
    taken = rows.flatten(0, 1).index_select(0, places.flatten()).view(*places.shape, rows.shape[2])
    return taken.where((offsets < lengths[:, None])[..., None], 0)


@torch.no_grad()
def _best_states(scores: Tensor, graph: Graph, lengths: Tensor) -> Tensor:
    """(N, T), with -1 on padding and where no path fits."""
    return viterbi(scores, graph, lengths).states
