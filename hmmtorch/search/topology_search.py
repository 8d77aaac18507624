"""Both stages of a search, run on a corpus with checkpoints and a time budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.model_folder import DESCRIPTION_FILE
from hmmtorch.search.candidates import Candidate, Candidates, find_candidates, origin_genomes
from hmmtorch.search.checkpoint import Evaluations, read_pool, write_pool
from hmmtorch.search.config import Budget, SearchConfig
from hmmtorch.search.fitness import Fitness, Genome, HeldOut, Outcome, Pool
from hmmtorch.search.folds import thinned
from hmmtorch.search.score_cache import BYTES_PER_SCORE
from hmmtorch.search.selection import Selection, Selector
from hmmtorch.search.systems import Workshop
from hmmtorch.search.unit_model import UnitModel
from hmmtorch.search.unit_trainer import Models
from hmmtorch.training.feature_cache import Example, cached_examples
from hmmtorch.training.task import Choices, default_tuning

# Training and scoring the candidates on each fold takes about as long again.
_STAGE_ONE_SHARE = 0.35
_VALIDATION_SHARE = 0.25
_FITNESS_BEAM = 150.0
_FIRST_PHONE_PENALTY = -18.0
_PENALTY_STEPS = {"phones": 6.0, "words": 15.0}


@dataclass(frozen=True)
class Findings:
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


def search_topologies(workshop: Workshop, config: SearchConfig, controls: bool = False) -> Findings:
    """Fold 0 judges the candidates, and the other folds judge the genomes. `controls` are outside the budget."""
    budget, runner, aligner = Budget(60 * config.minutes), workshop.runner, workshop.aligner
    candidates = _candidates(workshop, config, budget)
    pools = []
    with runner.progress("Training the candidates on each fold", config.folds - 1):
        for fold in range(1, config.folds):
            pools.append(_pool(workshop, config, budget, candidates, fold))
            runner.advance(fold)

    automatic = "phones" if workshop.plan.model.units == "phone" else "words"
    kind = automatic if config.fitness == "auto" else config.fitness
    task = workshop.phones if kind == "phones" else workshop.words
    engine = task.engine(aligner.model, aligner.lexicon, Choices(default_tuning(aligner.model)), workshop.corpus.train)
    settings = replace(engine.settings, beam=min(engine.settings.beam, _FITNESS_BEAM))
    pdfs = sum(model.state_count for own in pools[0].values() for model in own)
    frames = min(
        config.fitness_frames, config.cache_megabytes * 2**20 / BYTES_PER_SCORE / pdfs / (1 + _VALIDATION_SHARE)
    )

    def fitness_on(parts: Sequence[tuple[Pool, Sequence[Example]]], most_frames: float) -> Fitness:
        held_out = []
        for pool, examples in parts:
            kept = thinned(examples, most_frames / len(parts))
            held_out.append(HeldOut(pool, [e.features() for e in kept], [task.reference(e.utterance) for e in kept]))
        return Fitness(aligner.model, engine.lexicon, engine.grammar, held_out)

    runner.say(f"Scoring held-out speech with all {pdfs} candidate states.")
    fitness = fitness_on(list(zip(pools, workshop.folds.examples[1:], strict=True)), frames)

    def outcome(genome: Genome, penalty: float) -> Outcome:
        return fitness(genome, replace(settings, word_penalty=penalty))

    def show(row: dict[str, Any]) -> None:
        runner.say(f"generation {row['generation']}: {row['best']:.2f}% errors in {kind}; new ones {row['mean']:.2f}%")
        runner.advance(row["generation"])

    selector = Selector(
        Evaluations(outcome, budget, workshop.checkpoints / "evaluations.jsonl"),
        origin_genomes(candidates),
        [[model.parameter_count for model in own] for own in pools[0].values()],
        fitness.words,
        _FIRST_PHONE_PENALTY if kind == "phones" else settings.word_penalty,
        _PENALTY_STEPS[kind],
    )
    with runner.progress("Selecting", config.generations):
        selection = selector.select(config, workshop.plan.seed, show)
    seconds, default_error = budget.spent, None
    if selection.out_of_time:
        runner.say(f"search.minutes={config.minutes:g} is spent; going on with the best so far.")

    if workshop.corpus.validation:
        examples = cached_examples(aligner.model.front_end, workshop.corpus.validation)
        check = fitness_on([(pools[-1], examples)], _VALIDATION_SHARE * frames)

        @cache
        def error(genome: Genome, penalty: float) -> float:
            return 100 * check(genome, replace(settings, word_penalty=penalty)).errors / max(check.words, 1)

        default_error = error((0,) * len(candidates), selection.default_penalty)
        for row, leader in zip(selection.history, selection.leaders, strict=True):
            row["validation"] = error(leader, selection.penalty)
    rivals = selector.controls(selection, workshop.plan.seed) if controls else {}
    return Findings(candidates, selection, rivals, kind, fitness.words, default_error, seconds)


def _candidates(workshop: Workshop, config: SearchConfig, budget: Budget) -> Candidates:
    path, runner = workshop.checkpoints / "candidates", workshop.runner
    if not (path / DESCRIPTION_FILE).exists():
        trainer, held_out = workshop.trainer(0, config.max_segments), workshop.folds.held_out(0, config.max_segments)
        if not any(trainer.segments.values()) or not any(held_out.values()):
            raise InputError(f"search.folds={config.folds}: a fold has no aligned speech. Use fewer, or more data.")

        def go_on(done: float) -> bool:
            runner.advance(100 * done)
            return not budget.is_past(_STAGE_ONE_SHARE)

        with runner.progress("Generating candidates", 100):
            found = find_candidates(trainer, held_out, workshop.defaults, config, go_on)
            runner.advance(100)
        notes = [[[candidate.values, candidate.origins] for candidate in own] for own in found.values()]
        write_pool(path, {unit: [candidate.model for candidate in own] for unit, own in found.items()}, budget, notes)
    # Going by what was stored makes a resumed run the same as an unbroken one.
    pool, notes = read_pool(path, budget)
    return {
        unit: [Candidate(m, values, list(map(tuple, origins))) for m, (values, origins) in zip(own, facts, strict=True)]
        for (unit, own), facts in zip(pool.items(), notes, strict=True)
    }


def _pool(workshop: Workshop, config: SearchConfig, budget: Budget, candidates: Candidates, fold: int) -> Pool:
    """Every candidate, with its mixtures trained on the other folds."""
    path = workshop.checkpoints / f"fold{fold}"
    if not (path / DESCRIPTION_FILE).exists():
        trainer = workshop.trainer(fold, config.max_segments)
        pool: dict[str, list[UnitModel]] = {unit: [] for unit in candidates}
        for number in range(max(map(len, candidates.values()))):
            models = {unit: own[number].model for unit, own in candidates.items() if number < len(own)}
            for unit, model in trainer.with_mixtures(models).items():
                pool[unit].append(model)
        write_pool(path, pool, budget)
    return read_pool(path, budget)[0]
