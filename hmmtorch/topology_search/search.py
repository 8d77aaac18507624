"""Both stages of a search, run on a corpus with checkpoints and any time limit."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.features.cache import Example, cached_examples, thinned
from hmmtorch.formats.model_folder import DESCRIPTION_FILE
from hmmtorch.models.acoustic import acoustic_model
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
from hmmtorch.topology_search.checkpoint import Evaluations, read_pool, write_pool
from hmmtorch.topology_search.config import Budget, SearchConfig
from hmmtorch.topology_search.fitness import Fitness, Genome, HeldOut, Outcome, Pool
from hmmtorch.topology_search.selection import Selection, Selector
from hmmtorch.topology_search.surrogate import Choices
from hmmtorch.topology_search.system_builder import SystemBuilder
from hmmtorch.topology_search.unit_model import UnitModel
from hmmtorch.topology_search.unit_trainer import Models, unit_shares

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

    def chosen(self, genome: Genome) -> dict[str, Candidate]:
        return {unit: own[gene] for (unit, own), gene in zip(self.candidates.items(), genome, strict=True)}

    def models(self, genome: Genome) -> Models:
        """With the mixtures that they were judged with."""
        return {unit: own[gene] for (unit, own), gene in zip(self.pool.items(), genome, strict=True)}


def search_topologies(
    builder: SystemBuilder, config: SearchConfig, baseline: Models, controls: bool = False
) -> SearchResult:
    """Fold 0 judges the candidates, and the other folds judge the genomes. `controls` are outside the budget.

    At equal size, the Gaussians of the `baseline` are first shared out among the units.
    """
    budget = Budget(math.inf if config.minutes is None else 60 * config.minutes)
    aligner, folds = builder.aligner, range(1, config.folds)
    gaussians = unit_shares(baseline, builder.folds.training()) if config.equal_size else None
    candidates = _candidates(builder, config, budget, gaussians)
    log.info(f"Training the candidates for {len(folds)} fold(s).")
    pools = [_pool(builder, config, budget, candidates, fold, gaussians) for fold in folds]

    automatic = "phones" if builder.config.model.units == "phone" else "words"
    kind = automatic if config.fitness == "auto" else config.fitness
    setup = builder.phones if kind == "phones" else builder.words
    engine = setup.engine(
        aligner.model, aligner.lexicon, TunedSearch(default_tuning(aligner.model)), builder.corpus.train
    )
    settings = replace(engine.settings, beam=min(engine.settings.beam, _FITNESS_BEAM))

    def fitness_on(slices: Sequence[Sequence[tuple[Pool, Sequence[Example]]]], cache_bytes: float = 0) -> Fitness:
        def held_out(pool: Pool, examples: Sequence[Example]) -> HeldOut:
            return HeldOut(pool, [e.features() for e in examples], [setup.reference(e.utterance) for e in examples])

        parts = [[held_out(*part) for part in own] for own in slices]
        return Fitness(
            acoustic_model(aligner.model, "be searched"), engine.lexicon, engine.word_network(), parts, cache_bytes
        )

    speech = _slices([builder.folds.examples[fold] for fold in folds], config)
    # A generation uses few of the candidates, so scoring them all pays only for speech that is heard again and again.
    room = config.cache_megabytes * 2**20 * (_HEARINGS_TO_CACHE * len(speech) <= config.generations)
    fitness = fitness_on([list(zip(pools, own, strict=True)) for own in speech], room)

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
        examples = cached_examples(aligner.model.feature_source, builder.corpus.validation, device=aligner.model.device)
        check = fitness_on([[(pools[-1], thinned(examples, _VALIDATION_SHARE * config.fitness_frames))]])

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
    filled = sum(example.frames for own in folds for example in own) / config.fitness_frames
    count = min(max(math.ceil(filled), min(int(2 * filled), config.generations)), *map(len, folds))
    return [[own[first::count] for own in folds] for first in range(min(count, config.generations))]


def _choices(candidates: Candidates, pool: Pool) -> list[Choices]:
    """The traits are how large a candidate is, how short its paths can be, what found it, and how it was rated."""
    origins = sorted({origin for own in candidates.values() for each in own for origin in each.origins})
    groups = sorted({name for origin in origins for name in origin if origin[0] not in (DEFAULT, CHAIN)} | {CHAIN})
    choices = []
    for own, models in zip(candidates.values(), pool.values(), strict=True):
        counts = np.array([[m.parameter_count, m.state_count, m.topology.shortest_path + 1] for m in models], float)
        found_by = [[any(name in origin for origin in each.origins) for name in groups] for each in own]
        values = np.array([list(each.values.values()) for each in own])
        values = np.where(np.isfinite(values), values, values[min(1, len(own) - 1)])
        rated = (values - values[0]) / (4 * values.std(0) + 1e-9)
        shapes = [next(n for n, other in enumerate(own) if other.model is each.model) for each in own]
        sizes = np.log(counts / counts[0])
        choices.append(Choices(counts[:, 0], np.array(shapes), np.hstack([sizes, sizes**2, found_by, rated])))
    return choices


def _candidates(
    builder: SystemBuilder, config: SearchConfig, budget: Budget, gaussians: dict[str, int] | None
) -> Candidates:
    path = builder.checkpoints / "candidates"
    if not (path / DESCRIPTION_FILE).exists():
        trainer, held_out = builder.trainer(0, config.max_segments), builder.folds.held_out(0, config.max_segments)
        if not any(trainer.segments.values()) or not any(held_out.values()):
            raise InputError(f"search.folds={config.folds}: a fold has no aligned speech. Use fewer, or more data.")

        if gaussians:
            # Fewer segments bear fewer Gaussians.
            counts = {unit: len(own) + 1 for unit, own in builder.folds.training().items()}
            trainer.gaussians = {u: own * (len(trainer.segments[u]) / counts[u]) ** 0.5 for u, own in gaussians.items()}
        log.info("Generating candidates.")
        found = find_candidates(
            trainer, held_out, builder.defaults, config, lambda _: not budget.is_past(_STAGE_ONE_SHARE)
        )
        notes = [[[candidate.values, candidate.origins] for candidate in own] for own in found.values()]
        write_pool(path, {unit: [candidate.model for candidate in own] for unit, own in found.items()}, budget, notes)
    # Going by what was stored makes a resumed run the same as an unbroken one.
    pool, notes = read_pool(path, budget)
    found = {
        unit: [Candidate(m, values, list(map(tuple, origins))) for m, (values, origins) in zip(own, facts, strict=True)]
        for (unit, own), facts in zip(pool.items(), notes, strict=True)
    }
    return at_every_size(found, config.gaussians) if gaussians else found


def _pool(
    builder: SystemBuilder,
    config: SearchConfig,
    budget: Budget,
    candidates: Candidates,
    fold: int,
    gaussians: dict[str, int] | None,
) -> Pool:
    """Every candidate, with its mixtures trained on the other folds. At equal size that takes all their segments."""
    path = builder.checkpoints / f"fold{fold}"
    if not (path / DESCRIPTION_FILE).exists():
        trainer = builder.trainer(fold, None if gaussians else config.max_segments, gaussians)
        pool: dict[str, list[UnitModel]] = {unit: [] for unit in candidates}
        count, first = len(set(config.gaussians)) if gaussians else 1, int(bool(gaussians))
        longest = max(map(len, candidates.values()))
        for numbers in [[0]] * first + [list(range(start, start + count)) for start in range(first, longest, count)]:
            shown = {unit: own for unit, own in candidates.items() if numbers[0] < len(own)}
            models, trained = {unit: own[numbers[0]].model for unit, own in shown.items()}, {}
            # The larger mixtures of one topology grow from the smaller.
            factors = {number: next(iter(shown.values()))[number].factor for number in numbers}
            for number, factor in sorted(factors.items(), key=lambda item: item[1] or 0):
                components = None if factor else builder.components
                sizes = {unit: trainer.sizes(unit, model, components, factor or 1) for unit, model in models.items()}
                trained[number] = models = trainer.grown(models, sizes)
            for unit in shown:
                pool[unit] += [trained[number][unit] for number in numbers]
        write_pool(path, pool, budget)
    return read_pool(path, budget)[0]
