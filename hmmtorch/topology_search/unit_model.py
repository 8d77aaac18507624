"""One unit's HMM on its own, and the edits that change its topology."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch

from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.graphs.topology import Topology

_SPLIT_DEVIATIONS = 0.2
# The share of paths that at first pass by one half of a state that was split in time.
_BYPASS = 0.1


@dataclass(frozen=True, eq=False)
class UnitModel:
    """A topology of n states, with mixture weights (n, M) and diagonal Gaussians (n, M, D).

    `occupancy` (n,), in frames, and `log_likelihood` are those of its last pass of training.
    The edits number states from 0, and are for models with one Gaussian a state.
    """

    topology: Topology
    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    occupancy: np.ndarray
    log_likelihood: float = float("nan")

    @classmethod
    def of(cls, topology: Topology, means: np.ndarray, variances: np.ndarray) -> "UnitModel":
        """One Gaussian a state, from means and variances that broadcast to (n, D)."""
        ones = np.ones((topology.state_count, 1, 1))
        return cls(topology, ones[:, 0], ones * means[..., None, :], ones * variances[..., None, :], ones[:, 0, 0])

    @property
    def state_count(self) -> int:
        return self.topology.state_count

    @property
    def parameter_count(self) -> int:
        """Free parameters: Gaussians, mixture weights and transitions."""
        gaussians, arcs = self.gaussians.sum(), np.count_nonzero(self.topology.matrix)
        return int(gaussians * (2 * self.means.shape[2] + 1) + arcs - 2 * self.state_count - 1)

    @property
    def gaussians(self) -> np.ndarray:
        """How many each state has, (n,)."""
        return np.count_nonzero(self.weights, axis=1)

    def split_in_time(self, state: int) -> "UnitModel":
        """Put two states in a row where there was one. Either may be passed by, so that no segment loses its path."""
        model, first, second = self._taken(np.insert(np.arange(self.state_count), state, state)), state + 1, state + 2
        matrix = self._doubled(state, 1 - _BYPASS)
        stay = max(2 * self.topology.matrix[first, first] - 1, 0.2)
        matrix[first : second + 1, first : second + 1] = 0
        matrix[[first, second]] *= (1 - stay) / matrix[first].sum()
        matrix[first] *= _BYPASS
        matrix[first, second] = (1 - stay) * (1 - _BYPASS)
        matrix[first, first] = matrix[second, second] = stay
        return model._with_arcs(matrix)

    def split_in_parallel(self, state: int, rng: np.random.Generator) -> "UnitModel":
        """Put two states side by side where there was one."""
        model, first, second = self._taken(np.insert(np.arange(self.state_count), state, state)), state + 1, state + 2
        matrix = self._doubled(state, 0.5)
        matrix[first, second] = matrix[second, first] = 0
        matrix[first, first] = matrix[second, second] = self.topology.matrix[first, first]
        step = _SPLIT_DEVIATIONS * np.sqrt(self.variances[state]) * rng.standard_normal(self.means.shape[2])
        model.means[state] += step
        model.means[state + 1] -= step
        return model._with_arcs(matrix)

    def without_closest_pair(self) -> "UnitModel":
        """Merge the two states that lose least likelihood by it, of those whose merging makes no new cycle."""
        counts, means, variances = self.occupancy[:, None] + 1e-3, self.means[:, 0], self.variances[:, 0]
        total = counts[:, None] + counts
        first, second = counts * means, counts * (variances + means**2)
        joint_means = (first[:, None] + first) / total
        joint_variances = np.maximum((second[:, None] + second) / total - joint_means**2, variances.min(0))
        own = (counts * np.log(variances)).sum(1)
        loss = (total * np.log(joint_variances)).sum(2) - own[:, None] - own
        arcs = (self.topology.matrix[1:-1, 1:-1] > 0) & ~np.eye(self.state_count, dtype=bool)
        apart = arcs @ _reachable(arcs)
        loss[apart | apart.T | np.tri(self.state_count, dtype=bool)] = np.inf
        if not np.isfinite(loss).any():
            return self
        kept, gone = np.unravel_index(loss.argmin(), loss.shape)

        flows = self.topology.matrix * np.concatenate([[1], counts[:, 0], [0]])[:, None]
        flows[kept + 1] += flows[gone + 1]
        flows[:, kept + 1] += flows[:, gone + 1]
        model = self._taken(np.delete(np.arange(self.state_count), gone))
        model.means[kept], model.variances[kept] = joint_means[kept, gone], joint_variances[kept, gone]
        model.occupancy[kept] += self.occupancy[gone]
        return model._with_arcs(np.delete(np.delete(flows, gone + 1, 0), gone + 1, 1))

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
        return self._taken(states)._with_arcs(matrix[np.ix_(rows, rows)])

    def _doubled(self, state: int, first_share: float) -> np.ndarray:
        """The transitions with a copy of a state right after it. The two share out the arcs in."""
        rows = np.insert(np.arange(self.state_count + 2), state + 1, state + 1)
        matrix = self.topology.matrix[np.ix_(rows, rows)]
        matrix[:, state + 1 : state + 3] *= first_share, 1 - first_share
        return matrix

    def _taken(self, states: np.ndarray) -> "UnitModel":
        """Copies of these states' Gaussians, which `_with_arcs` must follow. Copies of one state share its frames."""
        occupancy = self.occupancy[states] / np.bincount(states)[states]
        return UnitModel(self.topology, self.weights[states], self.means[states], self.variances[states], occupancy)

    def _with_arcs(self, matrix: np.ndarray) -> "UnitModel":
        return UnitModel(Topology(matrix), self.weights, self.means, self.variances, self.occupancy)


def joined_mixture(models: Iterable[UnitModel], like: DiagonalMixture) -> DiagonalMixture:
    """The states of all `models` in order, with the device, variance floor and update rule of `like`."""
    models = list(models)
    sizes = np.array([model.state_count for model in models])
    weights = np.zeros((sizes.sum(), max(model.weights.shape[1] for model in models)), np.float32)
    means, variances = np.zeros((2, *weights.shape, like.dimension), np.float32)
    for model, stop, size in zip(models, sizes.cumsum(), sizes, strict=True):
        place = slice(stop - size, stop), slice(model.weights.shape[1])
        weights[place], means[place], variances[place] = model.weights, model.means, model.variances
    parts = [torch.from_numpy(part).to(like.centre.device) for part in (weights, means, variances)]
    return DiagonalMixture(parts[0], parts[1], parts[2], like.variance_floor, like.rule)


def _reachable(arcs: np.ndarray) -> np.ndarray:
    """(n, n): whether one or more arcs lead from each state to each."""
    while ((further := arcs | arcs @ arcs) != arcs).any():
        arcs = further
    return arcs
