"""Both stages of a search, run on a corpus with checkpoints and a time budget."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from hmmtorch.decoding.setup import TunedSearch, default_tuning
from hmmtorch.errors import InputError
from hmmtorch.formats.model_folder import DESCRIPTION_FILE
from hmmtorch.models.feature_cache import Example, cached_examples, thinned
from hmmtorch.topology_search.candidates import Candidate, Candidates, find_candidates, origin_genomes
from hmmtorch.topology_search.checkpoint import Evaluations, read_pool, write_pool
from hmmtorch.topology_search.config import Budget, SearchConfig
from hmmtorch.topology_search.fitness import Fitness, Genome, HeldOut, Outcome, Pool
from hmmtorch.topology_search.score_cache import BYTES_PER_SCORE
from hmmtorch.topology_search.selection import Selection, Selector
from hmmtorch.topology_search.system_builder import SystemBuilder
from hmmtorch.topology_search.unit_model import UnitModel
from hmmtorch.topology_search.unit_trainer import Models

log = logging.getLogger(__name__)
# Training and scoring the candidates on each fold takes about as long again.
_STAGE_ONE_SHARE = 0.35
_VALIDATION_SHARE = 0.25
_FITNESS_BEAM = 150.0
_FIRST_PHONE_PENALTY = -18.0
_PENALTY_STEPS = {"phones": 6.0, "words": 15.0}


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

    def chosen(self, genome: Genome) -> dict[str, Candidate]:
        return {unit: own[gene] for (unit, own), gene in zip(self.candidates.items(), genome, strict=True)}

    def models(self, genome: Genome) -> Models:
        return {unit: candidate.model for unit, candidate in self.chosen(genome).items()}


def search_topologies(builder: SystemBuilder, config: SearchConfig, controls: bool = False) -> SearchResult:
    """Fold 0 judges the candidates, and the other folds judge the genomes. `controls` are outside the budget."""
    budget, aligner = Budget(60 * config.minutes), builder.aligner
    candidates = _candidates(builder, config, budget)
    log.info("Training the candidates on each fold.")
    pools = [_pool(builder, config, budget, candidates, fold) for fold in range(1, config.folds)]

    automatic = "phones" if builder.config.model.units == "phone" else "words"
    kind = automatic if config.fitness == "auto" else config.fitness
    setup = builder.phones if kind == "phones" else builder.words
    engine = setup.engine(
        aligner.model, aligner.lexicon, TunedSearch(default_tuning(aligner.model)), builder.corpus.train
    )
    settings = replace(engine.settings, beam=min(engine.settings.beam, _FITNESS_BEAM))
    pdfs = sum(model.state_count for own in pools[0].values() for model in own)
    frames = min(
        config.fitness_frames, config.cache_megabytes * 2**20 / BYTES_PER_SCORE / pdfs / (1 + _VALIDATION_SHARE)
    )

    def fitness_on(parts: Sequence[tuple[Pool, Sequence[Example]]], most_frames: float) -> Fitness:
        held_out = []
        for pool, examples in parts:
            kept = thinned(examples, most_frames / len(parts))
            held_out.append(HeldOut(pool, [e.features() for e in kept], [setup.reference(e.utterance) for e in kept]))
        return Fitness(aligner.model, engine.lexicon, engine.word_network(), held_out)

    log.info(f"Scoring held-out speech with all {pdfs} candidate states.")
    fitness = fitness_on(list(zip(pools, builder.folds.examples[1:], strict=True)), frames)

    def outcome(genome: Genome, penalty: float) -> Outcome:
        return fitness(genome, replace(settings, word_penalty=penalty))

    def show(row: dict[str, Any]) -> None:
        log.info(f"generation {row['generation']}: {row['best']:.2f}% errors in {kind}; new ones {row['mean']:.2f}%")

    selector = Selector(
        Evaluations(outcome, budget, builder.checkpoints / "evaluations.jsonl"),
        origin_genomes(candidates),
        [[model.parameter_count for model in own] for own in pools[0].values()],
        fitness.words,
        _FIRST_PHONE_PENALTY if kind == "phones" else settings.word_penalty,
        _PENALTY_STEPS[kind],
    )
    selection = selector.select(config, builder.config.seed, show)
    seconds, default_error = budget.spent, None
    if selection.out_of_time:
        log.info(f"search.minutes={config.minutes:g} is spent; going on with the best so far.")

    if builder.corpus.validation:
        examples = cached_examples(aligner.model.front_end, builder.corpus.validation, device=aligner.model.device)
        check = fitness_on([(pools[-1], examples)], _VALIDATION_SHARE * frames)

        @cache
        def error(genome: Genome, penalty: float) -> float:
            return 100 * check(genome, replace(settings, word_penalty=penalty)).errors / max(check.words, 1)

        default_error = error((0,) * len(candidates), selection.default_penalty)
        for row, leader in zip(selection.history, selection.leaders, strict=True):
            row["validation"] = error(leader, selection.penalty)
    genomes = selector.controls(selection, builder.config.seed) if controls else {}
    return SearchResult(candidates, selection, genomes, kind, fitness.words, default_error, seconds)


def _candidates(builder: SystemBuilder, config: SearchConfig, budget: Budget) -> Candidates:
    path = builder.checkpoints / "candidates"
    if not (path / DESCRIPTION_FILE).exists():
        trainer, held_out = builder.trainer(0, config.max_segments), builder.folds.held_out(0, config.max_segments)
        if not any(trainer.segments.values()) or not any(held_out.values()):
            raise InputError(f"search.folds={config.folds}: a fold has no aligned speech. Use fewer, or more data.")

        log.info("Generating candidates.")
        found = find_candidates(
            trainer, held_out, builder.defaults, config, lambda _: not budget.is_past(_STAGE_ONE_SHARE)
        )
        notes = [[[candidate.values, candidate.origins] for candidate in own] for own in found.values()]
        write_pool(path, {unit: [candidate.model for candidate in own] for unit, own in found.items()}, budget, notes)
    # Going by what was stored makes a resumed run the same as an unbroken one.
    pool, notes = read_pool(path, budget)
    return {
        unit: [Candidate(m, values, list(map(tuple, origins))) for m, (values, origins) in zip(own, facts, strict=True)]
        for (unit, own), facts in zip(pool.items(), notes, strict=True)
    }


def _pool(builder: SystemBuilder, config: SearchConfig, budget: Budget, candidates: Candidates, fold: int) -> Pool:
    """Every candidate, with its mixtures trained on the other folds."""
    path = builder.checkpoints / f"fold{fold}"
    if not (path / DESCRIPTION_FILE).exists():
        trainer = builder.trainer(fold, config.max_segments)
        pool: dict[str, list[UnitModel]] = {unit: [] for unit in candidates}
        for number in range(max(map(len, candidates.values()))):
            models = {unit: own[number].model for unit, own in candidates.items() if number < len(own)}
            for unit, model in trainer.with_mixtures(models).items():
                pool[unit].append(model)
        write_pool(path, pool, budget)
    return read_pool(path, budget)[0]
