"""Baum-Welch on isolated segments, for a model of every unit at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from hmmtorch.emissions.config import MAX_COMPONENTS, EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.graphs.topology import Topology
from hmmtorch.topology_search.segment_rows import SegmentRows, Segments, looped, unlooped
from hmmtorch.topology_search.unit_model import UnitModel, joined_mixture

Models = dict[str, UnitModel]
"""One model for each of some units."""

# The halves of a Gaussian part slowly, so large mixtures need many passes, or they lose to topologies with many small
# ones. So do states that stand side by side. It is the number of passes that counts, so all but the last are on
# samples, with so many frames a Gaussian.
_FRAMES_AFTER_SPLIT = (40, 40, 40, 40)
_FRAMES_FROM_START = (*[200] * 9, math.inf, math.inf)
_LAST_FRAMES = (80, 120, math.inf)
_LEAST_SAMPLE = 2500
_SIZING_ROUNDS = 4
_JITTER_DEVIATIONS = 0.1
# A state's Gaussians go by this power of its frames, and a unit's by that of its segments. A larger mixture scores
# higher, which in a free loop stands in for the unit's prior probability.
_STATE_POWER, _UNIT_POWER = 0.5, 0.8
# Each arc's count starts here, so that an arc goes only when it is pruned.
_PRIOR_COUNT = 0.1


class _Pass(NamedTuple):
    """A pass on a sample of so many `frames` a Gaussian, before which the states' mixtures grow to any `sizes`."""

    sizes: np.ndarray | None = None
    frames: float = math.inf


def background_model(
    segments: Segments, config: EmissionsConfig, device: torch.device | str = "cpu"
) -> DiagonalMixture:
    """One Gaussian for all the frames. It carries the variance floor and the update rule, and sets the device."""
    frames = np.concatenate([segment for own in segments.values() for segment in own])
    return DiagonalMixture.flat_start(config, torch.from_numpy(frames).float().to(device), 1)


def stacked(models: Models, background: DiagonalMixture) -> tuple[DiagonalMixture, np.ndarray, np.ndarray]:
    """Models as the methods of `SegmentRows` take them."""
    sizes = np.array([model.state_count for model in models.values()])
    return joined_mixture(models.values(), background), looped([model.topology for model in models.values()]), sizes


def shared_out(total: float, amounts: np.ndarray, power: float = _STATE_POWER) -> np.ndarray:
    """So many Gaussians among states or units. Each gets one, and the rest go by a `power` of their `amounts`."""
    weights = (amounts + 1e-9) ** power
    spare = np.append(0, weights.cumsum()) / weights.sum() * max(total - len(amounts), 0)
    return 1 + np.diff(spare.round()).astype(int)


def unit_shares(models: Models, segments: Segments) -> dict[str, int]:
    """As many Gaussians as the `models` have in all, shared out among their units by how often each is heard."""
    total, counts = sum(model.gaussians.sum() for model in models.values()), [len(segments[unit]) for unit in models]
    return dict(zip(models, shared_out(total, np.array(counts), _UNIT_POWER).tolist(), strict=True))


class UnitTrainer:
    """Trains on `segments`. Each method handles any of their units in one batch, and leaves its input unchanged.

    Args:
        components: the Gaussians of a state.
        gaussians: instead of that, those of each unit, however many states it has.
    """

    def __init__(
        self,
        segments: Segments,
        background: DiagonalMixture,
        components: int = 1,
        seed: int = 0,
        gaussians: Mapping[str, float] | None = None,
    ) -> None:
        self.segments, self.background, self.components, self.gaussians = segments, background, components, gaussians
        self.rng = np.random.default_rng(seed)
        self._rows = SegmentRows(segments, background)

    def start(self, topologies: Mapping[str, Topology]) -> Models:
        """Train these topologies from nothing, with one Gaussian a state."""
        mean, variance = (part.detach().cpu().numpy()[0] for part in (self.background.means, self.background.variances))
        models = self.refine({unit: UnitModel.of(shape, mean, variance) for unit, shape in topologies.items()}, 1)
        for model in models.values():
            # States that stand side by side would otherwise stay alike.
            model.means[:] += _JITTER_DEVIATIONS * model.variances**0.5 * self.rng.standard_normal(model.means.shape)
        models = {unit: replace(model, topology=topologies[unit]) for unit, model in models.items()}
        return self._train(models, [_Pass(frames=frames) for frames in _FRAMES_FROM_START])

    def refine(self, models: Models, passes: int) -> Models:
        """More passes of Baum-Welch."""
        return self._train(models, [_Pass()] * passes)

    def with_mixtures(self, models: Models, components: int | None = None) -> Models:
        """From one Gaussian a state to `components`, which by default is as many as the recogniser will have."""
        return self.grown(models, {unit: self.sizes(unit, model, components) for unit, model in models.items()})

    def sizes(self, unit: str, model: UnitModel, components: int | None = None, factor: float = 1.0) -> np.ndarray:
        """The Gaussians of each state for `with_mixtures`, or for `factor` times those of a unit that has its own."""
        if components or self.gaussians is None:
            return np.full(model.state_count, components or self.components)
        return shared_out(factor * self.gaussians[unit], model.occupancy)

    def grown(self, models: Models, sizes: Mapping[str, np.ndarray]) -> Models:
        """With mixtures of these sizes, one for each state, as far as the data allow. A split at most doubles them."""
        if not models:
            return {}
        wanted = np.concatenate([sizes[unit] for unit in models]).clip(1, MAX_COMPONENTS)
        rounds = math.ceil(math.log2(max(wanted / np.concatenate([model.gaussians for model in models.values()]))))
        passes = [_Pass(frames=_FRAMES_AFTER_SPLIT[0])]
        for left in reversed(range(rounds)):
            first, *others = _FRAMES_AFTER_SPLIT
            passes += [_Pass(-(-wanted // 2**left), first), *(_Pass(frames=frames) for frames in others)]
        return self._train(models, [*passes, *(_Pass(frames=frames) for frames in _LAST_FRAMES)])

    def with_parameters(self, models: Models, parameters: int) -> Models:
        """With mixtures that bring the models to about this many parameters in all, as far as the data allow."""
        components, grown = 1, models
        # Rare states stop splitting, so the count is found by trying.
        for _ in range(_SIZING_ROUNDS):
            reached = sum(model.parameter_count for model in grown.values())
            if reached >= parameters:
                break
            components = min(math.ceil(components * parameters / reached), MAX_COMPONENTS)
            grown = self.with_mixtures(models, components)
        return grown

    @torch.no_grad()
    def _train(self, models: Models, passes: Sequence[_Pass]) -> Models:
        if not models:
            return {}
        rows, statistics = self._rows.of(list(models)), None
        mixture, transitions, sizes = stacked(models, self.background)
        for size, sampled in passes:
            mixture = mixture if size is None else mixture.grow(torch.from_numpy(size), statistics)
            gaussians = np.add.reduceat(mixture.component_counts.cpu().numpy(), sizes.cumsum() - sizes)
            sample, shares = rows.sample(np.maximum(sampled * gaussians, _LEAST_SAMPLE), self.rng)
            statistics, counts, totals = sample.expectation(mixture, transitions, sizes)
            mixture.update(statistics)
            # Whether a Gaussian has frames enough to be split depends on all the segments.
            occupancy = statistics["occupancy"]
            statistics["occupancy"] = occupancy / torch.from_numpy(shares.repeat(sizes)).to(occupancy)[:, None]
            counts = np.where(transitions > 0, counts + _PRIOR_COUNT, 0)
            seen = counts.sum(2, keepdims=True)
            transitions = np.where(seen > 1, counts / seen.clip(min=1), transitions)
        assert statistics is not None
        parts = mixture.weights, mixture.means, mixture.variances, statistics["occupancy"].sum(1)
        by_unit = zip(*(np.split(part.cpu().numpy(), sizes.cumsum()[:-1]) for part in parts), strict=True)
        trained = {}
        for unit, matrix, (*arrays, frames), total in zip(models, transitions, by_unit, totals, strict=True):
            # The batch is padded to its largest mixture, which a pool of thousands of models has no room for.
            slots = np.flatnonzero(arrays[0].any(0))[-1] + 1
            weights, means, variances = (own[:, :slots].copy() for own in arrays)
            trained[unit] = UnitModel(unlooped(matrix, len(frames)), weights, means, variances, frames, float(total))
        return trained
