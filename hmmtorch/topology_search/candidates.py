"""Stage one: each unit's candidates, from every generator crossed with every objective."""

import math
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.graphs.topology import Topology, left_to_right
from hmmtorch.topology_search.config import MAX_CANDIDATE_STATES, SearchConfig
from hmmtorch.topology_search.generators import GENERATORS, Generator
from hmmtorch.topology_search.objectives import OBJECTIVES, EvidenceCollector, Objective
from hmmtorch.topology_search.segment_rows import Segments
from hmmtorch.topology_search.unit_model import Models, UnitModel
from hmmtorch.topology_search.unit_trainer import UnitTrainer

DEFAULT = "default"
CHAIN = "chain"
ANY = "any"
# No more batches than this are taken from a generator, so that the search ends even if the generator does not.
_MOST_BATCHES = 200
# For all units at once, longer chains than this many times the default only lose; `presets` still tries them.
_LONGEST_CHAIN = 2.0
# A topology that was judged before is judged again only if its log-likelihood has risen by this much a frame.
_BETTER_PER_FRAME = 0.05


@dataclass
class Candidate:
    """A model with one Gaussian a state, each objective's value for it, and how it came to be a candidate.

    An origin is `(generator, objective)`, `(CHAIN, multiple of the default size)` or `(DEFAULT, "")`.
    """

    model: UnitModel
    values: dict[str, float]
    origins: list[tuple[str, str]] = field(default_factory=list)


Candidates = dict[str, list[Candidate]]
"""Each unit's candidates. The first is its default."""


def named_methods(config: SearchConfig) -> tuple[dict[str, Generator], dict[str, Objective]]:
    """The generators and objectives that the config names: built-in ones, or functions as `module.name`."""
    generators = {name: _function("generators", name, GENERATORS) for name in config.generators}
    return generators, {name: _function("objectives", name, OBJECTIVES) for name in config.objectives}


def find_candidates(
    trainer: UnitTrainer,
    held_out: Segments,
    defaults: Mapping[str, Topology],
    config: SearchConfig,
    go_on: Callable[[], bool] = lambda: True,
) -> Candidates:
    """The default, the plain chains up to twice its size, and each objective's pick of each generator's models.

    A model that too many of its unit's segments are too short for is passed over. It would look good here, where those
    are left out of its training, but in whole utterances it takes the frames that it lacks from its neighbours.

    Args:
        trainer: holds the training segments.
        held_out: other segments of the same units, for the objectives.
        defaults: each unit's usual topology.
        config: names the generators, the objectives and the sizes.
        go_on: is asked before each batch of models. The generators take turns, so that all have run if it ends them.
    """
    generators, objectives = named_methods(config)
    starts = trainer.start(defaults)
    rating = _Rating(trainer, EvidenceCollector(trainer, held_out, trainer.with_mixtures(starts)), objectives)
    picks = {(unit, DEFAULT, ""): candidate for unit, candidate in rating.rate(starts).items()}
    counts = {unit: len(trainer.segments[unit]) + len(held_out[unit]) for unit in defaults}
    searched = [u for u in defaults if held_out[u] and trainer.segments[u] and counts[u] >= config.min_segments]
    sizes = {size: {unit: _size(defaults[unit], size) for unit in searched} for size in sorted(config.sizes)}
    lengths = {unit: np.array([len(segment) for segment in trainer.segments[unit]]) for unit in searched}

    def fits(unit: str, frames: int) -> bool:
        return bool((lengths[unit] < frames).mean() <= config.too_short)

    for size, states in sizes.items():
        if size <= _LONGEST_CHAIN and go_on():
            chains = rating.rate(trainer.start({u: left_to_right(n) for u, n in states.items() if fits(u, n)}))
            picks |= {(unit, CHAIN, f"{size:g}"): candidate for unit, candidate in chains.items()}
    streams = {
        name: islice(make(trainer, list(sizes.values())), _MOST_BATCHES)
        for name, make in generators.items()
        if searched
    }
    while streams and go_on():
        name = next(iter(streams))
        stream = streams.pop(name)
        if (models := next(stream, None)) is not None:
            streams[name] = stream
            models = {u: m for u, m in _checked(name, models, searched).items() if fits(u, m.topology.shortest_path)}
            for unit, candidate in rating.rate(models).items():
                for objective, value in candidate.values.items():
                    if value > picks.setdefault((unit, name, objective), candidate).values[objective]:
                        picks[unit, name, objective] = candidate

    candidates: Candidates = {unit: [] for unit in defaults}
    for (unit, generator, objective), candidate in picks.items():
        if not candidate.origins:
            candidates[unit].append(candidate)
        candidate.origins.append((generator, objective))
    return candidates


def at_every_size(candidates: Candidates, sizes: int) -> Candidates:
    """Each unit's default, for the baseline's mixtures, and then every candidate once for each of so many `sizes`."""
    repeated: Candidates = {}
    for unit, found in candidates.items():
        repeated[unit] = [Candidate(found[0].model, dict.fromkeys(found[0].values, -math.inf), [(DEFAULT, "")])]
        for candidate in found:
            origins = [origin for origin in candidate.origins if origin[0] != DEFAULT]
            repeated[unit] += [replace(candidate, origins=origins)] * sizes
    return repeated


def origin_genomes(candidates: Candidates) -> dict[tuple[str, str], tuple[int, ...]]:
    """For each origin, each unit's candidate that came from it; and for each objective, each unit's best of all."""
    by_unit = list(candidates.values())
    origins = dict.fromkeys(origin for candidate in chain(*by_unit) for origin in candidate.origins)
    genomes = {
        origin: tuple(next((i for i, c in enumerate(found) if origin in c.origins), 0) for found in by_unit)
        for origin in origins
    }
    for name in by_unit[0][0].values:
        genomes[ANY, name] = tuple(int(np.argmax([c.values[name] for c in found])) for found in by_unit)
    return genomes


class _Rating:
    """Models of a unit with the same arcs are one candidate, which is judged again only if it comes better trained."""

    def __init__(self, trainer: UnitTrainer, examine: EvidenceCollector, objectives: Mapping[str, Objective]) -> None:
        self._trainer, self._examine, self._objectives = trainer, examine, objectives
        self._known: dict[tuple[str, bytes], Candidate] = {}

    def rate(self, models: Models) -> dict[str, Candidate]:
        candidates = {
            unit: self._known.setdefault((unit, (model.topology.matrix > 0).tobytes()), Candidate(model, {}))
            for unit, model in models.items()
        }
        fresh = {
            unit: model
            for unit, model in models.items()
            if not candidates[unit].values
            or model.log_likelihood - candidates[unit].model.log_likelihood > _BETTER_PER_FRAME * model.occupancy.sum()
        }
        for unit, evidence in (self._examine(self._trainer.with_mixtures(fresh)) if fresh else {}).items():
            candidates[unit].model = fresh[unit]
            candidates[unit].values = {name: _value(name, judge(evidence)) for name, judge in self._objectives.items()}
        return candidates


def _size(default: Topology, multiple: float) -> int:
    return max(1, min(round(default.state_count * multiple), max(MAX_CANDIDATE_STATES, default.state_count)))


def _checked(name: str, models: Any, units: Sequence[str]) -> Models:
    if not isinstance(models, dict) or not all(u in units and isinstance(m, UnitModel) for u, m in models.items()):
        raise InputError(f"search.generators: {name} gave {models!r:.60}. Make it yield what trainer.start returns.")
    return models


def _value(name: str, value: Any) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"search.objectives: {name} gave {value!r:.60}. Make it return a finite number.")


def _function(setting: str, name: str, built_in: Mapping[str, Any]) -> Any:
    try:
        function = built_in[name] if "." not in name else pkgutil.resolve_name(name)
    except (KeyError, ImportError, AttributeError, ValueError):
        function = None
    if not callable(function):
        raise InputError(
            f'search.{setting}: "{name}" is not known. Use {", ".join(built_in)}, '
            "or a function of yours as module.name, with its folder on PYTHONPATH."
        )
    return function
