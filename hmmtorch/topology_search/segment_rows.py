"""The segments of many units as one batch for the inference ops.

A segment is only some ten frames long, so segments are laid end to end in long rows, with a *gap* frame between them.
A row's graph is its unit's HMM with two more states. State 0 emits the gaps, and stands for both entry and exit. The
last state is a model of any speech, which takes a segment that is too short for the HMM at a poor likelihood.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import Statistics
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.estimation.reestimation import e_step
from hmmtorch.graphs.topology import Topology
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, viterbi

Segments = Mapping[str, Sequence[np.ndarray]]
"""Each unit's stretches of speech, (frames, D) each."""

_ROW_FRAMES = 256
_STRAY_LOG_WEIGHT = -10.0


class Pass(NamedTuple):
    """Expected transition `counts` are (U, K + 2, K + 2), laid out as by `looped`; `log_likelihood` is (U,)."""

    statistics: Statistics
    counts: np.ndarray
    log_likelihood: np.ndarray


def looped(topologies: Sequence[Topology]) -> np.ndarray:
    """(U, K + 2, K + 2): the transitions of each unit's graph, where the largest has K states."""
    size = max(topology.state_count for topology in topologies) + 2
    matrices = np.zeros((len(topologies), size, size))
    for matrix, topology in zip(matrices, topologies, strict=True):
        own = len(topology.matrix) - 1
        matrix[:own, :own], matrix[:own, 0] = topology.matrix[:-1, :-1], topology.matrix[:-1, -1]
    return matrices


def unlooped(matrix: np.ndarray, states: int) -> Topology:
    """The inverse of `looped`, for one unit."""
    own = np.zeros((states + 2, states + 2))
    own[:-1, 1:-1], own[:-1, -1] = matrix[: states + 1, 1 : states + 1], matrix[: states + 1, 0]
    return Topology(own)


class SegmentRows:
    """`background` has one pdf, for any speech. The methods take a `mixture` with the units' states in order."""

    def __init__(self, segments: Segments, background: DiagonalMixture) -> None:
        width = max([_ROW_FRAMES, *(len(segment) + 2 for own in segments.values() for segment in own)])
        owners, lengths, places = [], [], []
        for owner, own in enumerate(segments.values()):
            owners.append(owner)
            lengths.append(1)
            for number, segment in enumerate(own):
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
        self._segment_counts = {unit: len(own) for unit, own in segments.items()}
        self._device = background.centre.device
        self._features, self._numbers, self._owners, self._lengths = map(
            self._tensor, (features, numbers, owners, lengths)
        )
        with torch.no_grad():
            self._stray = background(self._features, self._lengths)[..., 0]

    def of(self, units: Sequence[str]) -> "SegmentRows":
        """The rows of these units, in this order."""
        if list(units) == self.units:
            return self
        places = {unit: place for place, unit in enumerate(units)}
        owners = self._tensor([places.get(unit, -1) for unit in self.units])[self._owners]
        rows = self._taken((owners >= 0).nonzero()[:, 0])
        rows.units, rows._owners = list(units), owners[owners >= 0]
        return rows

    def sample(self, frames: np.ndarray, rng: np.random.Generator) -> tuple["SegmentRows", np.ndarray]:
        """Random rows with about so many `frames` (U,) of each unit, and the share of its rows that they are (U,)."""
        owners = self._owners.cpu().numpy()
        counts = np.bincount(owners, minlength=len(self.units))
        wanted = np.minimum(np.ceil(frames / self._features.shape[1]), counts)
        if (wanted == counts).all():
            return self, np.ones(len(counts))
        order = np.lexsort((rng.random(len(owners)), owners))
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners[order]]
        return self._taken(self._tensor(order[ranks < wanted[owners[order]]])), wanted / counts

    def expectation(self, mixture: DiagonalMixture, transitions: np.ndarray, sizes: np.ndarray) -> Pass:
        """The E-step, for units with `looped` transitions and `sizes` (U,) states."""
        scores, pdfs = self._scores(mixture, sizes)
        step = e_step(scores, pdfs, self._log_weights(transitions), self._graph, self._lengths)
        statistics = mixture.statistics(self._features, self._lengths, step.occupancy, pdfs)
        return Pass(statistics, step.transition_counts.cpu().double().numpy(), self._by_unit(step.log_likelihood))

    def log_likelihood(self, mixture: DiagonalMixture, transitions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Of all the segments of each unit, (U,)."""
        graph = self._graph(self._log_weights(transitions))
        return self._by_unit(log_likelihood(self._scores(mixture, sizes)[0], graph, self._lengths))

    def best_path_scores(
        self, mixture: DiagonalMixture, transitions: np.ndarray, sizes: np.ndarray
    ) -> list[np.ndarray]:
        """Per unit, the log-likelihood of the best path through each of its segments."""
        scores, weights = self._scores(mixture, sizes)[0], self._log_weights(transitions)
        states = viterbi(scores, self._graph(weights), self._lengths).states.clamp(min=0)
        steps = weights[self._owners[:, None], states[:, :-1], states[:, 1:]]
        steps += scores[:, 1:].gather(2, states[:, 1:, None])[..., 0]
        # The step into a gap is the exit from the segment before it.
        numbers = self._numbers[:, 1:].maximum(self._numbers[:, :-1])
        counts = np.array([self._segment_counts[unit] for unit in self.units])
        places = numbers + self._tensor(counts.cumsum() - counts)[self._owners, None]
        totals = np.bincount(places[numbers >= 0].cpu().numpy(), steps[numbers >= 0].cpu().numpy(), counts.sum())
        return np.split(totals, counts.cumsum()[:-1])

    def _taken(self, kept: Tensor) -> "SegmentRows":
        rows = copy(self)
        for name in "_features", "_numbers", "_lengths", "_stray", "_owners":
            setattr(rows, name, getattr(self, name).index_select(0, kept))
        return rows

    @torch.no_grad()
    def _scores(self, mixture: DiagonalMixture, sizes: np.ndarray) -> tuple[Tensor, Tensor]:
        states = np.arange(-1, sizes.max() + 1)
        pdfs = np.where((states >= 0) & (states < sizes[:, None]), (sizes.cumsum() - sizes)[:, None] + states, -1)
        columns, gaps = self._tensor(pdfs)[self._owners], self._numbers < 0
        scores = mixture(self._features, self._lengths, columns)
        scores[..., -1] = self._stray
        scores.masked_fill_(gaps[..., None], -math.inf)
        scores[..., 0] = torch.where(gaps, 0.0, -math.inf)
        return scores, columns

    def _graph(self, weights: Tensor) -> Graph:
        rows, size = len(self._owners), weights.shape[1]
        src, dst = weights.isfinite().any(0).nonzero().T
        ends = weights.new_tensor([0, *[-math.inf] * (size - 1)]).repeat(rows)
        arcs = src.repeat(rows), dst.repeat(rows), weights[:, src, dst].index_select(0, self._owners).flatten()
        counts = torch.full((rows,), size), torch.full((rows,), len(src))
        return Graph.packed(*arcs, ends, ends, torch.arange(size).repeat(rows), *counts)

    def _by_unit(self, totals: Tensor) -> np.ndarray:
        return np.bincount(self._owners.cpu().numpy(), totals.cpu().numpy(), len(self.units))

    def _log_weights(self, transitions: np.ndarray) -> Tensor:
        weights = torch.from_numpy(transitions).log().float()
        weights[:, 0, -1], weights[:, -1, -1], weights[:, -1, 0] = _STRAY_LOG_WEIGHT, 0, 0
        return weights.to(self._device)

    def _tensor(self, values: Any) -> Tensor:
        return torch.as_tensor(values).to(self._device)
