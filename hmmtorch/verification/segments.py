"""Stretches of speech that each claim to be one word or unit, aligned to that model and to its rivals."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.emissions.base import valid_frames
from hmmtorch.graphs.units import PAUSES, UnitSet
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.graphs.weighted import ModelGraphs, transcript_network
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, posteriors, viterbi
from hmmtorch.text.lexicon import Lexicon

UNKNOWN = -1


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

    @classmethod
    def of_units(cls, units: UnitSet) -> "Classes":
        """Unlike a word, a unit has no optional silence around it."""
        bare = replace(units, hmms={name: hmm for name, hmm in units.hmms.items() if name not in PAUSES})
        return cls(units.speech_units, unit_lexicon(units.speech_units), bare)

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
    _graphs: dict[str, Graph] = field(default_factory=dict, init=False)
    _remembered: dict[Hashable, Tensor] = field(default_factory=dict, init=False)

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

    def some_log_likelihoods(self, wanted: Tensor) -> Tensor:
        """As `log_likelihoods`, but aligning only the pairs that `wanted` (N, C) marks. The others are -inf."""
        totals = self.scores.new_full(wanted.shape, -torch.inf)
        for number in wanted.any(0).nonzero()[:, 0].tolist():
            rows = wanted[:, number].nonzero()[:, 0]
            totals[rows, number] = self.aligned_to(self.classes.names[number], rows)
        return totals

    def aligned_to(self, name: str, rows: Tensor) -> Tensor:
        """(n,): the log-likelihood of the segments `rows` (n,) under any entry of the lexicon."""
        return log_likelihood(*self._for_rows(name, rows))

    def occupancy(self, scale: float | None = 1.0) -> Tensor:
        """(N, T, S): each segment aligned to each class in turn, the classes' states side by side.

        These are state posteriors with the scores multiplied by `scale`, or the best path's states if it is None.
        """

        def aligned(scores: Tensor, graph: Graph) -> Tensor:
            if scale is None:
                return _best_path(scores, graph, self.lengths)
            return posteriors(scale * scores, graph, self.lengths)

        return self.remember(("occupancy", scale), lambda: torch.cat([aligned(*each) for each in self._each_class], 2))

    def remember(self, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        """What `make` gives, computed once for these segments however many sources ask for it."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def claimed_paths(self) -> Iterator[tuple[Tensor, ClassModel, Tensor]]:
        """For each distinct claim: its rows (n,), its model, and their best states (n, T), -1 where there are none."""
        rows_by_claim = defaultdict(list)
        for row, claim in enumerate(self.claims):
            rows_by_claim[claim].append(row)
        for claim, members in rows_by_claim.items():
            rows = torch.tensor(members, device=self.scores.device)
            # The graph is kept for other uses, so it is made where gradients are on.
            inputs = self._for_rows(claim, rows)
            with torch.no_grad():
                states = viterbi(*inputs).states
            yield rows, self.classes.model(claim), states

    @cached_property
    def _transitions(self) -> Tensor:
        return self.model.transitions()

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
        if name not in self._graphs:
            self._graphs[name] = self.classes.model(name).graph(self._transitions)
        return self._graphs[name]


def cut(rows: Tensor, owners: Tensor, starts: Tensor, lengths: Tensor) -> Tensor:
    """`lengths[n]` frames of `rows[owners[n]]` from `starts[n]` on, padded with zeros. (B, T, D) -> (N, t, D)."""
    offsets = torch.arange(int(lengths.max()) if len(lengths) else 0, device=rows.device)
    places = owners[:, None] * rows.shape[1] + (starts[:, None] + offsets).clamp(max=rows.shape[1] - 1)
    taken = rows.flatten(0, 1).index_select(0, places.flatten()).view(*places.shape, rows.shape[2])
    return taken.where((offsets < lengths[:, None])[..., None], 0)


@torch.no_grad()
def _best_path(scores: Tensor, graph: Graph, lengths: Tensor) -> Tensor:
    states = viterbi(scores, graph, lengths).states[..., None]
    return torch.zeros_like(scores).scatter(2, graph.pdf[states.clamp(min=0)], (states >= 0).to(scores))
