"""The segments of many units as one batch for the inference ops.

A segment is only some ten frames long, so segments are laid end to end in long rows, with a *gap* frame between them.
A row's graph is its unit's HMM with two more states. One emits the gaps, and stands for both entry and exit. The other
is a background model of any speech, which takes a segment that is too short for the HMM at a poor likelihood.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import Statistics
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.estimation.reestimation import e_step
from hmmtorch.graphs.ragged import Ragged, ranges
from hmmtorch.graphs.transitions import Transitions
from hmmtorch.graphs.units import UnitSet
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, viterbi
from hmmtorch.topology_search.unit_model import Models, UnitModel, joined

Segments = Mapping[str, Sequence[np.ndarray]]
"""Each unit's stretches of speech, (frames, D) each."""

_ROW_FRAMES = 256
# The two states that come before the unit's in a row's graph.
_GAP, _BACKGROUND = 0, 1
# The background state's arcs: source, destination, and the place of the log weight, counted from the end.
_BACKGROUND_ARCS = np.array([[_GAP, _BACKGROUND, -2], [_BACKGROUND, _BACKGROUND, -1], [_BACKGROUND, _GAP, -1]])
_BACKGROUND_LOG_WEIGHTS = -10.0, 0.0


class UnitBatch:
    """The models of U units that are scored or trained together, in the classes that a whole recogniser uses.

    Attributes:
        state_counts: (U,).
        arcs: for each unit, the arcs of its rows' graph: source, destination, and the place of the log weight.
        occupancy, log_likelihood: of each Gaussian (P, M), and of each unit (U,), in the last pass of training.
    """

    occupancy: Tensor
    log_likelihood: np.ndarray

    def __init__(self, units: UnitSet, emissions: DiagonalMixture) -> None:
        self.units, self.emissions, self.transitions = units, emissions, Transitions(units)
        self.state_counts = np.array([topology.state_count for topology in units.topologies])
        tables = []
        for arcs, count in zip(units.arcs, self.state_counts, strict=True):
            states = np.array([_GAP, *range(2, count + 2), _GAP])
            tables.append(np.vstack([np.column_stack([states[arcs[:, :2]], arcs[:, 2]]), _BACKGROUND_ARCS]))
        self.arcs = Ragged.of(tables)

    @classmethod
    def of(cls, models: Models, device: torch.device) -> "UnitBatch":
        units, emissions = joined(models)
        return cls(units, emissions.to(device))

    def models(self) -> Models:
        """Each unit's model, once they are trained."""
        mixtures = self.emissions.cpu().parted(self.state_counts.tolist())
        occupancies = np.split(self.occupancy.sum(1).cpu().numpy(), self.state_counts.cumsum()[:-1])
        models = map(UnitModel, self.transitions.topologies(), mixtures, occupancies, self.log_likelihood.tolist())
        return dict(zip(self.units.hmms, models, strict=True))


class SegmentRows:
    """Segments that are ready to be scored. Each method takes a model for each of `units`, in that order.

    Args:
        segments: the speech of each unit.
        background: one pdf for any speech. The work is done on its device.
    """

    def __init__(self, segments: Segments, background: DiagonalMixture) -> None:
        width = max([_ROW_FRAMES, *(len(segment) + 2 for segment in chain(*segments.values()))])
        owners, lengths, places = [], [], []
        for owner, unit_segments in enumerate(segments.values()):
            owners.append(owner)
            lengths.append(1)
            for number, segment in enumerate(unit_segments):
                if lengths[-1] + len(segment) >= width:
                    owners.append(owner)
                    lengths.append(1)
                places.append((len(lengths) - 1, lengths[-1], number, segment))
                lengths[-1] += len(segment) + 1
        features = np.zeros((len(lengths), width, background.dimension), np.float32)
        numbers = np.full(features.shape[:2], -1)
        for row, start, number, segment in places:
            features[row, start : start + len(segment)] = segment
            numbers[row, start : start + len(segment)] = number
        self.units = list(segments)
        self._segment_counts = {unit: len(segments[unit]) for unit in segments}
        self._device, self._owners = background.centre.device, np.array(owners)
        self._features, self._numbers, self._lengths = map(self._tensor, (features, numbers, lengths))
        with torch.no_grad():
            self._background_scores = background(self._features, self._lengths)[..., 0]

    def of(self, units: Sequence[str]) -> "SegmentRows":
        """The rows of these units, in this order."""
        if list(units) == self.units:
            return self
        places = {unit: place for place, unit in enumerate(units)}
        owners = np.array([places.get(unit, -1) for unit in self.units])[self._owners]
        rows = self._taken(np.flatnonzero(owners >= 0))
        rows.units, rows._owners = list(units), owners[owners >= 0]
        return rows

    def sample(self, frames: np.ndarray, rng: np.random.Generator) -> tuple["SegmentRows", np.ndarray]:
        """Random rows with about so many `frames` (U,) of each unit, and the share of its rows that they are (U,)."""
        owners = self._owners
        counts = np.bincount(owners, minlength=len(self.units))
        wanted = np.minimum(np.ceil(frames / self._features.shape[1]), counts)
        if (wanted == counts).all():
            return self, np.ones(len(counts))
        order = np.lexsort((rng.random(len(owners)), owners))
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners[order]]
        return self._taken(order[ranks < wanted[owners[order]]]), wanted / counts

    def expectation(self, models: UnitBatch) -> tuple[Statistics, Tensor, np.ndarray]:
        """The E-step: the emissions' statistics, the transitions' counts, and each unit's log-likelihood (U,)."""
        scores, pdfs = self._scores(models)
        step = e_step(scores, pdfs, models.transitions(), partial(self._graph, models), self._lengths)
        statistics = models.emissions.statistics(self._features, self._lengths, step.occupancy, pdfs)
        return statistics, step.transition_counts, self._by_unit(step.log_likelihood)

    @torch.no_grad()
    def log_likelihood(self, models: UnitBatch) -> np.ndarray:
        """The log-likelihood of all the segments of each unit, (U,)."""
        graph = self._graph(models, models.transitions())
        return self._by_unit(log_likelihood(self._scores(models)[0], graph, self._lengths))

    @torch.no_grad()
    def best_path_scores(self, models: UnitBatch) -> list[np.ndarray]:
        """For each unit, the log-likelihood of the best path through each of its segments."""
        scores, log_transitions = self._scores(models)[0], models.transitions()
        states = viterbi(scores, self._graph(models, log_transitions), self._lengths).states.clamp(min=0)
        emitted = scores[:, 1:].gather(2, states[:, 1:, None])[..., 0].cpu().numpy()
        path, numbers = states.cpu().numpy(), self._numbers.cpu().numpy()
        unit, arcs = models.arcs.rows_for(np.arange(len(self.units)))
        matrices = np.zeros((len(self.units), scores.shape[2], scores.shape[2]))
        matrices[unit, arcs[:, 0], arcs[:, 1]] = np.append(log_transitions, _BACKGROUND_LOG_WEIGHTS)[arcs[:, 2]]
        steps = emitted + matrices[self._owners[:, None], path[:, :-1], path[:, 1:]]
        # The step into a gap is the exit from the segment before it.
        numbers = np.maximum(numbers[:, 1:], numbers[:, :-1])
        counts = np.array([self._segment_counts[unit] for unit in self.units])
        places = numbers + (counts.cumsum() - counts)[self._owners, None]
        return np.split(np.bincount(places[numbers >= 0], steps[numbers >= 0], counts.sum()), counts.cumsum()[:-1])

    def _taken(self, kept: np.ndarray) -> "SegmentRows":
        rows = copy(self)
        rows._owners = self._owners[kept]
        for name in "_features", "_numbers", "_lengths", "_background_scores":
            setattr(rows, name, getattr(self, name).index_select(0, self._tensor(kept)))
        return rows

    @torch.no_grad()
    def _scores(self, models: UnitBatch) -> tuple[Tensor, Tensor]:
        """The scores (B, T, K) of the states of each row's graph, and their pdfs (B, K), or -1 where they have none."""
        counts = models.state_counts[:, None]
        states = np.arange(-2, counts.max())
        pdfs = np.where((states >= 0) & (states < counts), counts.cumsum(0) - counts + states, -1)
        columns, gaps = self._tensor(pdfs[self._owners]), self._numbers < 0
        scores = models.emissions(self._features, self._lengths, columns)
        scores[..., _BACKGROUND] = self._background_scores
        scores.masked_fill_(gaps[..., None], -math.inf)
        scores[..., _GAP] = torch.where(gaps, 0.0, -math.inf)
        return scores, columns

    def _graph(self, models: UnitBatch, log_transitions: Tensor) -> Graph:
        """A graph for each row. Every path starts and ends in a gap."""
        src, dst, places = torch.from_numpy(models.arcs.rows_for(self._owners)[1].T.copy())
        weights = torch.cat([log_transitions, torch.tensor(_BACKGROUND_LOG_WEIGHTS)])[places].to(self._device)
        state_counts, arc_counts = models.state_counts[self._owners] + 2, models.arcs.counts[self._owners]
        states = torch.from_numpy(ranges(np.zeros_like(state_counts), state_counts))
        ends = torch.where(states == _GAP, 0.0, -math.inf)
        return Graph.packed(src, dst, weights, ends, ends, states, state_counts.tolist(), arc_counts.tolist())

    def _by_unit(self, totals: Tensor) -> np.ndarray:
        return np.bincount(self._owners, totals.cpu().numpy(), len(self.units))

    def _tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values).to(self._device)
