"""One unit's HMM, and the edits that change its topology."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.mixture import SPLIT_DEVIATIONS
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import UnitSet
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.text.lexicon import PAUSES

# The share of paths that at first pass by one half of a state that was split in time.
_BYPASS = 0.1


@dataclass(frozen=True, eq=False)
class UnitModel:
    """A candidate for one unit. The edits number states from 0, and are for models with one Gaussian a state.

    Attributes:
        topology: the arcs among its n states, with their trained probabilities.
        emissions: a pdf for each state, on the CPU.
        occupancy: the frames that each state had in the last pass of training, (n,).
        log_likelihood: of the unit's training segments, in that pass.
    """

    topology: Topology
    emissions: DiagonalMixture
    occupancy: np.ndarray
    log_likelihood: float = float("nan")

    @property
    def state_count(self) -> int:
        return self.topology.state_count

    @cached_property
    def parameter_count(self) -> int:
        """Free parameters: Gaussians, mixture weights and transitions."""
        return self.emissions.parameter_count() + int(np.count_nonzero(self.topology.matrix)) - self.state_count - 1

    @property
    def gaussians(self) -> np.ndarray:
        """How many Gaussians each state has, (n,)."""
        return self.emissions.component_counts.numpy()

    @property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variances of each state's first Gaussian, (n, D) each."""
        return self.emissions.means.detach().numpy()[:, 0], self.emissions.variances.detach().numpy()[:, 0]

    def split_in_time(self, state: int) -> "UnitModel":
        """Put two states in a row where there was one. Either may be passed by, so that no segment loses its path."""
        (states, matrix), first, second = self._doubled(state, 1 - _BYPASS), state + 1, state + 2
        stay = max(2 * self.topology.matrix[first, first] - 1, 0.2)
        matrix[first : second + 1, first : second + 1] = 0
        matrix[[first, second]] *= (1 - stay) / matrix[first].sum()
        matrix[first] *= _BYPASS
        matrix[first, second] = (1 - stay) * (1 - _BYPASS)
        matrix[first, first] = matrix[second, second] = stay
        return self._with_states(states, matrix)

    def split_in_parallel(self, state: int, rng: np.random.Generator) -> "UnitModel":
        """Put two states side by side where there was one, with their means a little apart."""
        (states, matrix), first, second = self._doubled(state, 0.5), state + 1, state + 2
        matrix[first, second] = matrix[second, first] = 0
        matrix[first, first] = matrix[second, second] = self.topology.matrix[first, first]
        shifts = np.zeros((len(states), 1, self.emissions.dimension))
        shifts[state] = SPLIT_DEVIATIONS * rng.standard_normal(self.emissions.dimension)
        shifts[state + 1] = -shifts[state]
        model = self._with_states(states, matrix)
        model.emissions.shift_means(torch.from_numpy(shifts))
        return model

    def without_closest_pair(self) -> "UnitModel":
        """Merge the two states that lose least likelihood by it, of those whose merging makes no new cycle."""
        counts, (means, variances) = self.occupancy[:, None] + 1e-3, self.moments
        total = counts[:, None] + counts
        first, second = counts * means, counts * (variances + means**2)
        joint_means = (first[:, None] + first) / total
        joint_variances = np.maximum((second[:, None] + second) / total - joint_means**2, variances.min(0))
        separate = (counts * np.log(variances)).sum(1)
        loss = (total * np.log(joint_variances)).sum(2) - separate[:, None] - separate
        arcs = (self.topology.matrix[1:-1, 1:-1] > 0) & ~np.eye(self.state_count, dtype=bool)
        apart = arcs @ _reachable(arcs)
        loss[apart | apart.T | np.tri(self.state_count, dtype=bool)] = np.inf
        if not np.isfinite(loss).any():
            return self
        kept, gone = np.unravel_index(loss.argmin(), loss.shape)

        flows = self.topology.matrix * np.concatenate([[1], counts[:, 0], [0]])[:, None]
        flows[kept + 1] += flows[gone + 1]
        flows[:, kept + 1] += flows[:, gone + 1]
        occupancy = self.occupancy.copy()
        occupancy[kept] += occupancy[gone]
        means[kept], variances[kept] = joint_means[kept, gone], joint_variances[kept, gone]
        new_means, new_variances = (torch.from_numpy(np.delete(rows, gone, 0))[:, None] for rows in (means, variances))
        floor, rule = self.emissions.variance_floor, self.emissions.rule
        return UnitModel(
            Topology(np.delete(np.delete(flows, gone + 1, 0), gone + 1, 1)),
            DiagonalMixture(torch.ones(len(new_means), 1), new_means, new_variances, floor, rule),
            np.delete(occupancy, gone),
        )

    def pruned(self, least: float) -> "UnitModel":
        """Without arcs that under `least` of the paths leaving a state take, nor the states that this cuts off."""
        onward = self.topology.matrix * ~np.eye(self.state_count + 2, dtype=bool)
        rare = (onward > 0) & (onward < least * onward.sum(1, keepdims=True)) & (onward < onward.max(1, keepdims=True))
        matrix = np.where(rare, 0, self.topology.matrix)
        reached = _reachable(matrix > 0)
        states = np.flatnonzero(reached[0, 1:-1])
        if not reached[states + 1, -1].all():
            return self
        rows = [0, *(states + 1), -1]
        return self._with_states(states, matrix[np.ix_(rows, rows)])

    def _doubled(self, state: int, first_share: float) -> tuple[np.ndarray, np.ndarray]:
        """The states and the transitions with a copy of `state` right after it. The two share out the arcs in."""
        states = np.insert(np.arange(self.state_count), state, state)
        rows = [0, *(states + 1), -1]
        matrix = self.topology.matrix[np.ix_(rows, rows)]
        matrix[:, state + 1 : state + 3] *= first_share, 1 - first_share
        return states, matrix

    def _with_states(self, states: np.ndarray, matrix: np.ndarray) -> "UnitModel":
        """A model of copies of these states, with the transitions `matrix`. Copies of one state share its frames."""
        occupancy = self.occupancy[states] / np.bincount(states)[states]
        return UnitModel(Topology(matrix), self.emissions.select(torch.from_numpy(states)), occupancy)


Models = dict[str, UnitModel]
"""One model for each of some units."""


def joined(models: Models) -> tuple[UnitSet, DiagonalMixture]:
    """The models as the units and the emissions of one recogniser. A short pause that shares a pdf must come last."""
    units = UnitSet.untied({unit: model.topology for unit, model in models.items()})
    shared = units.pdf_count < sum(model.state_count for model in models.values())
    mixtures = [model.emissions for model in models.values()]
    return units, DiagonalMixture.concatenate(mixtures[:-1] if shared else mixtures)


def pause_models(model: AcousticModel) -> Models:
    """`sil` and then `sp`, as they stand in a model with diagonal Gaussians."""
    units, mixture = model.current_units(), model.emissions
    assert isinstance(mixture, DiagonalMixture)
    return {
        name: UnitModel(
            units.topologies[hmm.topology], mixture.select(torch.tensor(hmm.pdfs)).cpu(), np.ones(len(hmm.pdfs))
        )
        for name in PAUSES
        if (hmm := units.hmms.get(name))
    }


def _reachable(arcs: np.ndarray) -> np.ndarray:
    """(n, n): whether one or more arcs lead from each state to each."""
    while ((further := arcs | arcs @ arcs) != arcs).any():
        arcs = further
    return arcs
