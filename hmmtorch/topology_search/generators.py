"""Ways to come up with topologies.

A generator takes a trainer and the state counts to try, as a list of `{unit: count}` from small to large. It yields
models with one Gaussian a state, one for each of any of the units at a time.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from hmmtorch.graphs.topology import PRESETS, Topology, left_to_right, parallel_paths
from hmmtorch.topology_search.config import MAX_CANDIDATE_STATES
from hmmtorch.topology_search.unit_model import Models, UnitModel
from hmmtorch.topology_search.unit_trainer import UnitTrainer

Sizes = Sequence[Mapping[str, int]]
Generator = Callable[[UnitTrainer, Sizes], Iterator[Models]]

_RARE_ARC = 0.05
_PASSES_PER_EDIT = 3
_STATES_TRIED = 2
# Larger ergodic models are slow to train, and are no more than a mixture.
_ERGODIC_SIZES = 2


def presets(trainer: UnitTrainer, sizes: Sizes) -> Iterator[Models]:
    """Each preset at each size."""
    for step, counts in enumerate(sizes):
        for name, preset in PRESETS.items():
            if name != "ergodic" or step < _ERGODIC_SIZES:
                yield trainer.start({unit: preset(count) for unit, count in counts.items()})


def grow(trainer: UnitTrainer, sizes: Sizes) -> Iterator[Models]:
    """From one state, split the broadest states in time or in parallel, whichever gains most likelihood."""
    models = trainer.start({unit: left_to_right(1) for unit in sizes[0]})
    for counts in sizes:
        # Pruning may undo a split, so the rounds are counted beforehand.
        for _ in range(max(min(counts[unit] - model.state_count, 3) for unit, model in models.items())):
            small = {unit: model for unit, model in models.items() if model.state_count < counts[unit]}
            trials = [
                {unit: _split(model, counts[unit], rank, in_time, trainer.rng) for unit, model in small.items()}
                for rank in range(_STATES_TRIED)
                for in_time in (True, False)
            ]
            trials = [trainer.refine(trial, _PASSES_PER_EDIT) for trial in trials]
            best = {unit: max((trial[unit] for trial in trials), key=lambda m: m.log_likelihood) for unit in small}
            models = models | _pruned(trainer, best)
        yield models


def shrink(trainer: UnitTrainer, sizes: Sizes) -> Iterator[Models]:
    """From two cross-linked chains with skips, merge the closest states and prune the rare arcs."""
    models = trainer.start({unit: _lattice(count + count // 3) for unit, count in sizes[-1].items()})
    for counts in reversed(sizes):
        for unit, model in models.items():
            for _ in range(model.state_count - counts[unit]):
                models[unit] = models[unit].without_closest_pair()
        models = _pruned(trainer, trainer.refine(models, _PASSES_PER_EDIT))
        yield dict(models)


def paths(trainer: UnitTrainer, sizes: Sizes) -> Iterator[Models]:
    """Two or three separate chains of unequal length side by side, for the quick and the slow ways to say a unit."""
    for count in 2, 3:
        for first in range(len(sizes) - 2 * (count - 1)):
            chosen = sizes[first : first + 2 * count : 2]
            lengths = {unit: [counts[unit] for counts in chosen] for unit in sizes[0]}
            fitting = [unit for unit in lengths if sum(lengths[unit]) <= MAX_CANDIDATE_STATES]
            yield trainer.start({unit: separate_chains(lengths[unit]) for unit in fitting})


GENERATORS: dict[str, Generator] = {"presets": presets, "grow": grow, "shrink": shrink, "paths": paths}


def separate_chains(lengths: Sequence[int]) -> Topology:
    """Left-to-right chains that share only the entry and the exit."""
    matrix, first = np.zeros((sum(lengths) + 2,) * 2), 1
    for length in lengths:
        nodes = [0, *range(first, first + length), -1]
        matrix[np.ix_(nodes, nodes)] += left_to_right(length).matrix
        first += length
    return Topology(matrix)


def _split(model: UnitModel, target: int, rank: int, in_time: bool, rng: np.random.Generator) -> UnitModel:
    """Split the `rank`-th broadest state, and those after it too if the `target` count is far off."""
    _, variances = model.moments
    scatter = model.occupancy * (variances / variances.mean(0)).mean(1)
    wanted = (target - model.state_count + 1) // 2
    for state in sorted(np.roll(np.argsort(-scatter), -rank)[:wanted], reverse=True):
        model = model.split_in_time(state) if in_time else model.split_in_parallel(state, rng)
    return model


def _pruned(trainer: UnitTrainer, models: Models) -> Models:
    return trainer.refine({unit: model.pruned(_RARE_ARC) for unit, model in models.items()}, 2)


def _lattice(states: int) -> Topology:
    matrix = parallel_paths(states).matrix
    onward = np.triu(matrix, 1)
    skips = onward @ onward
    skips[0, -1] = 0
    return Topology(matrix + 0.2 * skips)
