"""Both stages of a search, run on a corpus with checkpoints and any time limit."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch

from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.errors import InputError
from hmmtorch.features.cache import Example, cached_examples, thinned
from hmmtorch.formats.model_folder import DESCRIPTION_FILE, damage_named, read_model_folder, write_model_folder
from hmmtorch.graphs.topology import Topology
from hmmtorch.recognition.setup import TunedSearch, default_tuning
from hmmtorch.topology_search.candidates import (
    CHAIN,
    DEFAULT,
    Candidate,
    Candidates,
    at_every_size,
    find_candidates,
    origin_genomes,
)
from hmmtorch.topology_search.config import Budget, SearchConfig
from hmmtorch.topology_search.fitness import Fitness, Genome, HeldOut, Outcome, Pool
from hmmtorch.topology_search.segment_start import SystemBuilder
from hmmtorch.topology_search.selection import Evaluations, Selection, Selector
from hmmtorch.topology_search.surrogate import Choices
from hmmtorch.topology_search.unit_model import Models, UnitModel
from hmmtorch.topology_search.unit_trainer import UnitTrainer, unit_shares

log = logging.getLogger(__name__)
# Training and scoring the candidates on each fold takes about as long again.
_STAGE_ONE_SHARE = 0.35
_VALIDATION_SHARE = 0.25
# At equal size the winner may have 1.05 times the parameters. This leaves room for a count that takes in transitions.
_MOST_SIZE = 1.035
_HEARINGS_TO_CACHE = 4
_FITNESS_BEAM = 150.0
_FIRST_PHONE_PENALTY = -12.0
_PENALTY_STEPS = {"phones": 4.0, "words": 15.0}
_STORED = "weights", "means", "variances"


@dataclass(frozen=True)
class SearchResult:
    """`fitness` is "phones" or "words", and `tokens` how many of them it counts errors in.

    The rows of the selection's history have the leader's error on the `validation` speakers, who steered nothing.
    """

    candidates: Candidates
    selection: Selection
    controls: dict[str, Genome]
    fitness: str
    tokens: int
    default_validation_error: float | None
    seconds: float
    pool: Pool

    def models(self, genome: Genome) -> Models:
        """The genome's models, with the mixtures that they were judged with."""
        return {unit: self.pool[unit][gene] for unit, gene in zip(self.pool, genome, strict=True)}


def search_topologies(
    builder: SystemBuilder, config: SearchConfig, baseline: Models, controls: bool = False
) -> SearchResult:
    """Find each unit's candidates on fold 0, and choose among them by the errors on the other folds.

    Args:
        builder: holds the aligned speech, and the folder for checkpoints.
        config: the settings under `search.`.
        baseline: the default models. At equal size, their Gaussians are first shared out among the units.
        controls: also choose genomes in three simpler ways, outside any time limit.
    """
    budget = Budget(math.inf if config.minutes is None else 60 * config.minutes)
    base, folds = builder.base, range(1, config.folds)
    gaussians = unit_shares(baseline, builder.folds.training()) if config.equal_size else None
    stored = partial(_stored_pool, builder, budget)
    shapes, notes = stored("candidates", partial(_generate, builder, config, budget, gaussians))
    candidates: Candidates = {unit: [] for unit in shapes}
    for unit, facts in zip(shapes, notes, strict=True):
        for model, (values, origins) in zip(shapes[unit], facts, strict=True):
            candidates[unit].append(Candidate(model, values, list(map(tuple, origins))))
    # The factor that is nearest to 1 comes first, so that the first generation uses it.
    factors = sorted(set(config.gaussians), key=lambda factor: abs(math.log(factor))) if gaussians else [1.0]
    candidates = at_every_size(candidates, len(factors)) if gaussians else candidates

    def trained_without(fold: int) -> tuple[Pool, None]:
        trainer = builder.trainer(fold, None if gaussians else config.max_segments, gaussians)
        return _with_mixtures(trainer, shapes, factors), None

    log.info(f"Training the candidates for {len(folds)} fold(s).")
    pools = [stored(f"fold{fold}", partial(trained_without, fold))[0] for fold in folds]

    automatic = "phones" if builder.config.model.units == "phone" else "words"
    kind = automatic if config.fitness == "auto" else config.fitness
    setup = builder.phones if kind == "phones" else builder.words
    engine = setup.engine(base, builder.aligner.lexicon, TunedSearch(default_tuning(base)), builder.corpus.train)
    settings = replace(engine.settings, beam=min(engine.settings.beam, _FITNESS_BEAM))

    def held_out(pool: Pool, examples: Sequence[Example]) -> HeldOut:
        return HeldOut(pool, [e.features() for e in examples], [setup.reference(e.utterance) for e in examples])

    fitness_on = partial(Fitness, base, engine.lexicon, engine.word_network())
    speech = _slices([builder.folds.examples[fold] for fold in folds], config)
    # A generation uses few of the candidates, so scoring them all pays only for speech that is heard again and again.
    room = config.cache_megabytes * 2**20 if _HEARINGS_TO_CACHE * len(speech) <= config.generations else 0
    fitness = fitness_on([list(map(held_out, pools, by_fold)) for by_fold in speech], room)

    def outcomes(genomes: Sequence[Genome], penalty: float, number: int) -> list[Outcome]:
        return fitness(genomes, replace(settings, word_penalty=penalty), number)

    def show(row: dict[str, Any]) -> None:
        log.info(f"generation {row['generation']}: {row['best']:.2f}% errors in {kind}; new ones {row['mean']:.2f}%")

    log.info(f"Choosing among {sum(map(len, candidates.values()))} candidates, on {len(speech)} slice(s) of speech.")
    selector = Selector(
        Evaluations(outcomes, budget, builder.checkpoints / "evaluations.jsonl"),
        origin_genomes(candidates),
        _choices(candidates, pools[0]),
        fitness.tokens,
        _FIRST_PHONE_PENALTY if kind == "phones" else settings.word_penalty,
        _PENALTY_STEPS[kind],
        _MOST_SIZE * sum(model.parameter_count for model in baseline.values()) if config.equal_size else math.inf,
    )
    selection = selector.select(config, builder.config.seed, show)
    seconds, default_error = budget.spent, None
    if selection.out_of_time:
        log.info(f"search.minutes={config.minutes:g} is spent; going on with the best so far.")

    if builder.corpus.validation:
        examples = cached_examples(base.feature_source, builder.corpus.validation, device=base.device)
        check = fitness_on([[held_out(pools[-1], thinned(examples, _VALIDATION_SHARE * config.fitness_frames))]])

        def errors(genomes: Sequence[Genome], penalty: float) -> list[float]:
            found = check(genomes, replace(settings, word_penalty=penalty)) if genomes else []
            return [100 * outcome.errors / max(check.tokens[0], 1) for outcome in found]

        [default_error] = errors([(0,) * len(candidates)], selection.default_penalty)
        for row, error in zip(selection.history, errors(selection.leaders, selection.penalty), strict=True):
            row["validation"] = error
    genomes = selector.controls(selection, builder.config.seed) if controls else {}
    return SearchResult(candidates, selection, genomes, kind, sum(fitness.tokens), default_error, seconds, pools[0])


def _slices(folds: Sequence[Sequence[Example]], config: SearchConfig) -> list[list[Sequence[Example]]]:
    """Each has a part of every fold. There is one for each generation, if each can have half of `fitness_frames`."""
    filled = sum(example.frames for example in chain(*folds)) / config.fitness_frames
    count = min(max(math.ceil(filled), min(int(2 * filled), config.generations)), *map(len, folds))
    return [[examples[first::count] for examples in folds] for first in range(min(count, config.generations))]


def _choices(candidates: Candidates, pool: Pool) -> list[Choices]:
    """The traits are how large a candidate is, how short its paths can be, what found it, and how it was rated."""
    origins = {origin for candidate in chain(*candidates.values()) for origin in candidate.origins}
    groups = sorted({name for origin in origins for name in origin if origin[0] not in (DEFAULT, CHAIN)} | {CHAIN})
    choices = []
    for found, models in zip(candidates.values(), pool.values(), strict=True):
        counts = np.array([[m.parameter_count, m.state_count, m.topology.shortest_path + 1] for m in models], float)
        found_by = [[any(name in origin for origin in each.origins) for name in groups] for each in found]
        values = np.array([list(each.values.values()) for each in found])
        values = np.where(np.isfinite(values), values, values[min(1, len(found) - 1)])
        rated = (values - values[0]) / (4 * values.std(0) + 1e-9)
        shapes = [next(n for n, other in enumerate(found) if other.model is each.model) for each in found]
        sizes = np.log(counts / counts[0])
        choices.append(Choices(counts[:, 0], np.array(shapes), np.hstack([sizes, sizes**2, found_by, rated])))
    return choices


def _generate(
    builder: SystemBuilder, config: SearchConfig, budget: Budget, gaussians: dict[str, int] | None
) -> tuple[Pool, Any]:
    """Stage one: each unit's candidates with one Gaussian a state, and their values and origins."""
    trainer, held_out = builder.trainer(0, config.max_segments), builder.folds.held_out(0, config.max_segments)
    if not any(trainer.segments.values()) or not any(held_out.values()):
        raise InputError(f"search.folds={config.folds}: a fold has no aligned speech. Use fewer, or more data.")
    if gaussians:
        # Fewer segments bear fewer Gaussians.
        every = builder.folds.training()
        shares = {unit: len(trainer.segments[unit]) / (len(every[unit]) + 1) for unit in gaussians}
        trainer.gaussians = {unit: gaussians[unit] * share**0.5 for unit, share in shares.items()}
    log.info("Generating candidates.")
    found = find_candidates(trainer, held_out, builder.defaults, config, lambda: not budget.is_past(_STAGE_ONE_SHARE))
    notes = [[[candidate.values, candidate.origins] for candidate in found[unit]] for unit in found]
    return {unit: [candidate.model for candidate in found[unit]] for unit in found}, notes


def _with_mixtures(trainer: UnitTrainer, shapes: Pool, factors: Sequence[float]) -> Pool:
    """Every candidate with its mixtures trained. At equal size they are in the order of `at_every_size`."""
    pool: dict[str, list[UnitModel]] = {unit: [] for unit in shapes}
    if trainer.gaussians:
        defaults = trainer.with_mixtures({unit: shapes[unit][0] for unit in shapes}, trainer.components)
        pool = {unit: [model] for unit, model in defaults.items()}
    for number in range(max(map(len, shapes.values()))):
        models, by_factor = {unit: shapes[unit][number] for unit in shapes if number < len(shapes[unit])}, {}
        # The larger mixtures of one topology grow from the smaller.
        for factor in sorted(factors):
            by_factor[factor] = models = trainer.with_mixtures(models, factor=factor)
        for unit in models:
            pool[unit] += [by_factor[factor][unit] for factor in factors]
    return pool


def _stored_pool(
    builder: SystemBuilder, budget: Budget, name: str, make: Callable[[], tuple[Pool, Any]]
) -> tuple[Pool, Any]:
    """The pool and the JSON notes that `make` returns, unless an earlier attempt at this search left them in `name`.

    Either way they are read from there, which makes a resumed run the same as an unbroken one.
    """
    path, like = builder.checkpoints / name, builder.background
    if not (path / DESCRIPTION_FILE).exists():
        pool, notes = make()
        tensors: dict[str, torch.Tensor] = {}
        for place, models in enumerate(pool.values()):
            for number, model in enumerate(models):
                tensors |= {f"{place}.{number}.{key}": getattr(model.emissions, key).detach() for key in _STORED}
                tensors[f"{place}.{number}.occupancy"] = torch.from_numpy(model.occupancy)
        matrices = {unit: [model.topology.matrix.tolist() for model in pool[unit]] for unit in pool}
        write_model_folder(
            path, {"kind": "checkpoint", "topologies": matrices, "spent": budget.spent, "notes": notes}, tensors
        )
    description, tensors = read_model_folder(path)

    def stored_model(prefix: str, matrix: Any) -> UnitModel:
        weights, means, variances = (tensors[f"{prefix}.{key}"] for key in _STORED)
        emissions = DiagonalMixture(weights, means, variances, like.variance_floor, like.rule)
        return UnitModel(Topology(matrix), emissions, tensors[f"{prefix}.occupancy"].numpy())

    with damage_named(path):
        budget.resume(description["spent"])
        pool = {
            unit: [stored_model(f"{place}.{number}", matrix) for number, matrix in enumerate(matrices)]
            for place, (unit, matrices) in enumerate(description["topologies"].items())
        }
        return pool, description["notes"]
