"""Baum-Welch on isolated segments, for a model of every unit at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from hmmtorch.emissions.config import MAX_COMPONENTS, EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.graphs.topology import Topology
from hmmtorch.topology_search.segment_rows import SegmentRows, Segments, looped, unlooped
from hmmtorch.topology_search.unit_model import UnitModel, joined_mixture

Models = dict[str, UnitModel]
"""One model for each of some units."""

_START_PASSES = 6
_PASSES_PER_SPLIT = 2
_SIZING_ROUNDS = 4
_JITTER_DEVIATIONS = 0.1
# Each arc's count starts here, so that an arc goes only when it is pruned.
_PRIOR_COUNT = 0.1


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


class UnitTrainer:
    """Trains on `segments`. Each method handles any of their units in one batch, and leaves its input unchanged."""

    def __init__(self, segments: Segments, background: DiagonalMixture, components: int = 1, seed: int = 0) -> None:
        self.segments, self.background, self.components = segments, background, components
        self.rng = np.random.default_rng(seed)
        self._rows = SegmentRows(segments, background)

    def start(self, topologies: Mapping[str, Topology]) -> Models:
        """Train these topologies from nothing, with one Gaussian a state."""
        mean, variance = (part.detach().cpu().numpy()[0] for part in (self.background.means, self.background.variances))
        models = self.refine({unit: UnitModel.of(shape, mean, variance) for unit, shape in topologies.items()}, 1)
        for model in models.values():
            # States that stand side by side would otherwise stay alike.
            model.means[:] += _JITTER_DEVIATIONS * model.variances**0.5 * self.rng.standard_normal(model.means.shape)
        return self.refine({unit: replace(models[unit], topology=topologies[unit]) for unit in models}, _START_PASSES)

    def refine(self, models: Models, passes: int) -> Models:
        """More passes of Baum-Welch."""
        return self._train(models, [0] * passes)

    def with_mixtures(self, models: Models, components: int | None = None) -> Models:
        """From one Gaussian a state to `components`, which by default is as many as the recogniser will have."""
        splits, size, components = [0], 1, components or self.components
        while size < components:
            size = min(2 * size, components)
            splits += [size, *[0] * (_PASSES_PER_SPLIT - 1)]
        return self._train(models, [*splits, 0])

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
    def _train(self, models: Models, splits: Sequence[int]) -> Models:
        """A pass for each of `splits`, before which the mixtures grow to that size unless it is 0."""
        if not models:
            return {}
        rows, statistics = self._rows.of(list(models)), None
        mixture, transitions, sizes = stacked(models, self.background)
        for size in splits:
            mixture = mixture.grow(size, statistics) if size else mixture
            statistics, counts, totals = rows.expectation(mixture, transitions, sizes)
            mixture.update(statistics)
            counts = np.where(transitions > 0, counts + _PRIOR_COUNT, 0)
            seen = counts.sum(2, keepdims=True)
            transitions = np.where(seen > 1, counts / seen.clip(min=1), transitions)
        assert statistics is not None
        parts = mixture.weights, mixture.means, mixture.variances, statistics["occupancy"].sum(1)
        by_unit = zip(*(np.split(part.cpu().numpy(), sizes.cumsum()[:-1]) for part in parts), strict=True)
        return {
            unit: UnitModel(unlooped(matrix, size), *own, log_likelihood=float(total))  # type: ignore[misc]
            for unit, matrix, size, own, total in zip(models, transitions, sizes, by_unit, totals, strict=True)
        }
