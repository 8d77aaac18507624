"""Baum-Welch on isolated segments, for a model of every unit at once."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np
import torch

from hmmtorch.emissions.config import MAX_COMPONENTS, EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import UnitSet
from hmmtorch.topology_search.segment_rows import SegmentRows, Segments, UnitBatch
from hmmtorch.topology_search.unit_model import Models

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


def background_model(
    segments: Segments, config: EmissionsConfig, device: torch.device | str = "cpu"
) -> DiagonalMixture:
    """One Gaussian for all the frames, which a `UnitTrainer` starts every state from.

    Args:
        segments: the speech of each unit.
        config: gives the variance floor and the guards against too little data.
        device: where the trainer is to work.
    """
    frames = np.concatenate(list(chain(*segments.values())))
    return DiagonalMixture.flat_start(config, torch.from_numpy(frames).float().to(device), 1)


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
    """Trains models of units on their segments. Each method takes any of the units, and leaves its input unchanged.

    Args:
        segments: the speech of each unit.
        background: what `background_model` returns.
        components: the Gaussians of a state, for `with_mixtures`.
        seed: for the starting points, and for the samples that early passes use.
        gaussians: instead of `components`, the Gaussians of each unit, however many states it has.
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
        self.rng, self.device = np.random.default_rng(seed), background.centre.device
        self._rows = SegmentRows(segments, background)

    def start(self, topologies: Mapping[str, Topology]) -> Models:
        """Train these topologies from nothing, with one Gaussian a state."""
        if not topologies:
            return {}
        rows, units = self._rows.of(list(topologies)), UnitSet.untied(topologies)
        batch = UnitBatch(units, self.background.select(torch.zeros(units.pdf_count, dtype=torch.long)))
        batch.emissions.update(rows.expectation(batch)[0])
        # States that stand side by side would otherwise stay alike.
        noise = self.rng.standard_normal(batch.emissions.mean_offsets.shape)
        batch.emissions.shift_means(torch.from_numpy(_JITTER_DEVIATIONS * noise))
        return self._reestimate(batch, rows, _FRAMES_FROM_START).models()

    def refine(self, models: Models, passes: int) -> Models:
        """The models after so many more passes of Baum-Welch."""
        if not models:
            return {}
        batch, rows = UnitBatch.of(models, self.device), self._rows.of(list(models))
        return self._reestimate(batch, rows, [math.inf] * passes).models()

    def with_mixtures(self, models: Models, components: int | None = None, factor: float = 1.0) -> Models:
        """With `components` Gaussians a state, or else `factor` times each unit's `gaussians` if there are those."""
        if components or self.gaussians is None:
            sizes = {unit: np.full(model.state_count, components or self.components) for unit, model in models.items()}
        else:
            sizes = {unit: shared_out(factor * self.gaussians[unit], model.occupancy) for unit, model in models.items()}
        return self.grown(models, sizes)

    def grown(self, models: Models, sizes: Mapping[str, np.ndarray]) -> Models:
        """With mixtures of these sizes, one for each state, as far as the data allow. A split at most doubles them."""
        if not models:
            return {}
        batch, rows = UnitBatch.of(models, self.device), self._rows.of(list(models))
        wanted = np.concatenate([sizes[unit] for unit in models]).clip(1, MAX_COMPONENTS)
        rounds = math.ceil(math.log2(max(wanted / np.concatenate([model.gaussians for model in models.values()]))))
        self._reestimate(batch, rows, _FRAMES_AFTER_SPLIT[:1])
        for left in reversed(range(rounds)):
            batch.emissions = batch.emissions.grow(
                torch.from_numpy(-(-wanted // 2**left)), {"occupancy": batch.occupancy}
            )
            self._reestimate(batch, rows, _FRAMES_AFTER_SPLIT)
        return self._reestimate(batch, rows, _LAST_FRAMES).models()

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
    def _reestimate(self, batch: UnitBatch, rows: SegmentRows, frames_per_gaussian: Sequence[float]) -> UnitBatch:
        """Update the batch in place, with one pass on a sample of each size."""
        firsts = batch.state_counts.cumsum() - batch.state_counts
        gaussians = np.add.reduceat(batch.emissions.component_counts.cpu().numpy(), firsts)
        for frames in frames_per_gaussian:
            sample, shares = rows.sample(np.maximum(frames * gaussians, _LEAST_SAMPLE), self.rng)
            statistics, counts, batch.log_likelihood = sample.expectation(batch)
            batch.emissions.update(statistics)
            counts, sources = counts + _PRIOR_COUNT, batch.transitions.rows
            # A state that was hardly ever left keeps its probabilities.
            batch.transitions.update(counts.where(sources.bincount(counts)[sources] > 1, 0), floor=0)
        # Whether a Gaussian has frames enough to be split depends on all the segments.
        occupancy = statistics["occupancy"]
        batch.occupancy = occupancy / torch.from_numpy(shares.repeat(batch.state_counts))[:, None].to(occupancy)
        return batch
