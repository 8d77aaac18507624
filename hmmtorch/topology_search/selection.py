"""Stage two: a genetic algorithm, guided by the surrogate, chooses one candidate for each unit."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.config import Config
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.topology_search.candidates import ANY, CHAIN, DEFAULT
from hmmtorch.topology_search.config import Budget, SearchConfig
from hmmtorch.topology_search.fitness import Genome, Outcome
from hmmtorch.topology_search.surrogate import Choices, Surrogate

_MOST_PENALTY_STEPS = 12
_MUTATED_SHARE = 0.5
_TRUST_IN_SURROGATE = 0.8


class OutOfTime(Exception):
    """The budget ran out before a batch that is not yet known could be evaluated."""


class Evaluations:
    """Evaluates each batch of genomes once, at a penalty and on a slice of speech, and logs the outcomes to `path`.

    A seeded search that is run again asks for the same batches in the same order, so the log is all it needs.
    """

    def __init__(
        self, fitness: Callable[[Sequence[Genome], float, int], list[Outcome]], budget: Budget, path: Path
    ) -> None:
        self._fitness, self._budget, self._path = fitness, budget, path
        self._known: dict[tuple[tuple[Genome, ...], float, int], list[Outcome]] = {}
        whole = []
        for line in path.read_text("ascii", "replace").splitlines() if path.exists() else []:
            # A kill may have cut the last line short.
            with suppress(ValueError, TypeError):
                genomes, penalty, speech, outcomes, spent = json.loads(line)
                found = [Outcome(errors, np.array(blame, float)) for errors, blame in outcomes]
                self._known[tuple(map(tuple, genomes)), penalty, speech] = found
                budget.resume(spent)
                whole.append(line + "\n")
        write_text(path, "".join(whole))

    def __call__(self, genomes: Sequence[Genome], penalty: float, speech: int = 0, timed: bool = True) -> list[Outcome]:
        """With `timed`, raises `OutOfTime` once the budget is spent."""
        if (key := (tuple(genomes), penalty, speech)) not in self._known:
            if timed and self._budget.is_past():
                raise OutOfTime
            self._known[key] = self._fitness(*key)
            outcomes = [(errors, blame.tolist()) for errors, blame in self._known[key]]
            try:
                with open(self._path, "a", encoding="ascii") as log:
                    log.write(json.dumps([*key, outcomes, self._budget.spent]) + "\n")
            except OSError as error:
                raise InputError(f"{self._path}: cannot be written ({error.strerror}). Check free space.") from None
        return self._known[key]


@dataclass(frozen=True)
class Selection:
    """What stage two found. Error rates are in percent, for the first slice of speech.

    Attributes:
        penalty: the insertion penalty that the search ran at.
        default_error: the measured error rate of the default topologies, at the `default_penalty` that suits them.
        tried: the surrogate's estimate of the error rate of every genome that was evaluated.
        leaders: the best genome so far, after each generation.
        history: a row of figures for each generation.
    """

    winner: Genome
    penalty: float
    default_error: float
    default_penalty: float
    tried: dict[Genome, float]
    parameters: dict[Genome, int]
    leaders: list[Genome]
    history: list[dict[str, Any]]
    out_of_time: bool

    @property
    def front(self) -> list[Genome]:
        """From small to large, the genomes that make fewer errors than every smaller one."""
        front: list[Genome] = []
        for genome in sorted(self.tried, key=lambda genome: (self.parameters[genome], self.tried[genome])):
            if not front or self.tried[genome] < self.tried[front[-1]]:
                front.append(genome)
        return front


@dataclass(frozen=True)
class Selector:
    """Generation n is heard on slice n of the speech, and on the first again once there are no more.

    Attributes:
        founders: from `origin_genomes`.
        tokens: the length of each slice's references.
        first_penalty: insertion penalties are tried from this, in steps of `penalty_step`.
        limit: the most parameters that a genome may have.
    """

    evaluations: Evaluations
    founders: Mapping[tuple[str, str], Genome]
    choices: Sequence[Choices]
    tokens: Sequence[int]
    first_penalty: float
    penalty_step: float
    limit: float = math.inf

    def select(self, config: SearchConfig, seed: int, on_generation: Callable[[dict[str, Any]], None]) -> Selection:
        default, own_best = self.founders[DEFAULT, ""], self._own_best()
        default_penalty, default_errors = self._tuned(default, self.first_penalty)
        # Longer models insert less by themselves, so the search runs at the penalty that suits a likely winner.
        penalty, _ = self._tuned(own_best, default_penalty)
        price = config.size_penalty / sum(unit.sizes[0] for unit in self.choices)
        surrogate = Surrogate(self.choices, config.caution, price, self.limit)
        leaders, history = list[Genome](), list[dict[str, Any]]()

        def evaluate(genomes: Sequence[Genome], timed: bool = True) -> None:
            speech = len(history) % len(self.tokens)
            outcomes = self.evaluations(genomes, penalty, speech, timed)
            surrogate.observe(speech, max(self.tokens[speech], 1), genomes, outcomes)

        def leader() -> Genome:
            # Ties go to the earliest, so nothing changes without a reason.
            estimates = surrogate.estimates()
            return min(estimates, key=lambda genome: estimates[genome] + price * surrogate.size(genome))

        evaluate(list(dict.fromkeys([default, own_best])), timed=False)
        founders, out_of_time = list(map(surrogate.within_limit, self.founders.values())), True
        with suppress(OutOfTime):
            for genomes in _evolve(evaluate, surrogate, founders, config, seed):
                if len(history) + 1 == config.generations:
                    evaluate([surrogate.best()], timed=False)
                leaders.append(leader())
                tried = surrogate.estimates()
                errors = {"best": tried[leaders[-1]], "mean": mean(map(tried.__getitem__, genomes))}
                history.append({"generation": len(leaders), "evaluations": len(tried), **errors})
                on_generation(history[-1])
            out_of_time = False
        tried, baseline = surrogate.estimates(), 100 * default_errors / max(self.tokens[0], 1)
        sizes = {genome: round(surrogate.size(genome)) for genome in tried}
        return Selection(leader(), penalty, baseline, default_penalty, tried, sizes, leaders, history, out_of_time)

    def controls(self, selection: Selection, seed: int) -> dict[str, Genome]:
        """The best uniform chain, each unit's own best, and the best of as many random genomes as were tried."""
        blind = Surrogate(self.choices, 0, limit=self.limit)
        chains = [blind.within_limit(genome) for (kind, _), genome in self.founders.items() if kind in (DEFAULT, CHAIN)]
        drawn = blind.random_genomes(len(selection.tried), seed)
        errors = [outcome.errors for outcome in self.evaluations(drawn, selection.penalty, timed=False)]
        return {
            "uniform": min(chains, key=lambda genome: self._tuned(genome, selection.default_penalty)[1]),
            "own_best": self._own_best(),
            "random": drawn[errors.index(min(errors))],
        }

    def _own_best(self) -> Genome:
        """Each unit's best candidate by the first objective."""
        origin = next(origin for origin in self.founders if origin[0] == ANY)
        return Surrogate(self.choices, 0, limit=self.limit).within_limit(self.founders[origin])

    def _tuned(self, genome: Genome, start: float) -> tuple[float, int]:
        """The penalty at which neither neighbour makes fewer errors, and those errors."""

        def errors(penalty: float) -> int:
            return self.evaluations([genome], penalty, timed=False)[0].errors

        best = start
        for _ in range(_MOST_PENALTY_STEPS):
            best, last = min((best, best - self.penalty_step, best + self.penalty_step), key=errors), best
            if best == last:
                break
        return best, errors(best)


def _evolve(
    evaluate: Callable[[list[Genome]], None],
    surrogate: Surrogate,
    founders: Sequence[Genome],
    config: SearchConfig,
    seed: int,
) -> Iterator[list[Genome]]:
    """Each generation's new genomes, once `evaluate` has shown them to the surrogate. The first holds the `founders`.

    Generations may be heard on different speech, so parents and offspring are all ranked by the surrogate's estimates.
    With a price on size the algorithm is NSGA-II, which spreads the population along the front of errors against size.
    """
    drawn = surrogate.random_genomes(config.population - len(set(founders)), seed)
    first = list(dict.fromkeys([*founders, *drawn]))
    problem = _Choices(surrogate)
    Config.warnings["not_compiled"] = False
    operators = {"crossover": _GuidedCrossover(n_parents=2, n_offsprings=1, prob=1.0), "mutation": _GuidedMutation()}
    algorithm = (NSGA2 if surrogate.price else GA)(pop_size=config.population, sampling=np.array(first), **operators)
    algorithm.setup(problem, termination=("n_gen", config.generations), seed=seed)
    while algorithm.has_next() and (offspring := algorithm.ask()) is not None:
        evaluate(genomes := _genomes(offspring.get("X")))
        for population in offspring, algorithm.pop:
            if population is not None and len(population):
                algorithm.evaluator.eval(problem, population, skip_already_evaluated=False)
        algorithm.tell(infills=offspring)
        yield genomes


class _Choices(Problem):
    def __init__(self, surrogate: Surrogate) -> None:
        counts = np.isfinite(surrogate.sizes).sum(1)
        super().__init__(n_var=len(counts), n_obj=2 if surrogate.price else 1, xl=0, xu=counts - 1, vtype=int)
        self.surrogate = surrogate

    def _evaluate(self, rows: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        errors = self.surrogate.estimates()
        out["F"] = np.array([[errors[genome], self.surrogate.size(genome)][: self.n_obj] for genome in _genomes(rows)])


class _GuidedCrossover(Crossover):
    """Each unit comes more often from the parent whose candidate is thought better."""

    def _do(self, problem: _Choices, parents: np.ndarray, *args: Any, random_state: Any, **kwargs: Any) -> np.ndarray:
        first, second = problem.surrogate.costs()[np.arange(problem.n_var), parents.astype(int)]
        odds = 0.5 + (_TRUST_IN_SURROGATE - 0.5) * np.sign(second - first)
        return np.where(random_state.random(odds.shape) < odds, *parents)[None]


class _GuidedMutation(Mutation):
    """Redraws some units, each candidate as often as it may be the best. One offspring is the surrogate's choice."""

    def _do(self, problem: _Choices, rows: np.ndarray, *args: Any, random_state: Any, **kwargs: Any) -> np.ndarray:
        surrogate = problem.surrogate
        tables = surrogate.costs(surrogate.drawn(len(rows), random_state))
        redrawn = np.array([surrogate.within_limit(table.argmin(1), table) for table in tables])
        # Chance alone picks one gene in about half the offspring, so that the search never comes to a halt.
        is_blind = random_state.random(rows.shape) < 0.5 / problem.n_var
        redrawn = np.where(is_blind, random_state.integers(problem.xu + 1, size=rows.shape), redrawn)
        mixed = np.where(is_blind | (random_state.random(rows.shape) < _MUTATED_SHARE), redrawn, rows.astype(int))
        return np.array([surrogate.best(), *map(surrogate.within_limit, mixed[1:], tables[1:])])


def _genomes(rows: np.ndarray) -> list[Genome]:
    return [tuple(row) for row in rows.astype(int).tolist()]
