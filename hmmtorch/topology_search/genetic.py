"""Stage two: a genetic algorithm over choices of one candidate per unit, guided by the surrogate."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.config import Config
from pymoo.core.crossover import Crossover
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem

from hmmtorch.topology_search.config import SearchConfig
from hmmtorch.topology_search.fitness import Genome
from hmmtorch.topology_search.surrogate import Surrogate

_MUTATED_SHARE = 0.5
_TRUST_IN_SURROGATE = 0.8


@dataclass(frozen=True)
class GenomeCosts:
    """What is minimised: the error rate in percent and a `price` for each parameter, within a `limit` on those."""

    surrogate: Surrogate
    price: float = 0.0
    limit: float = math.inf

    def size(self, genome: Genome) -> float:
        return float(self.surrogate.sizes[np.arange(len(genome)), genome].sum())

    def of_candidates(self, effects: np.ndarray | None = None) -> np.ndarray:
        """(..., U, C), by the surrogate's effects or by others."""
        effects = self.surrogate.effects if effects is None else effects
        return effects + self.price * np.nan_to_num(self.surrogate.sizes, posinf=0)

    def best(self) -> Genome:
        """The genome that the surrogate thinks best."""
        return self.within_limit(self.of_candidates().argmin(1))

    def within_limit(self, genome: Sequence[int] | np.ndarray, costs: np.ndarray | None = None) -> Genome:
        """Take smaller candidates until it fits, each time where that costs least for a parameter."""
        costs, sizes = self.of_candidates() if costs is None else costs, self.surrogate.sizes
        genes = np.array(genome)[:, None]
        while (taken := np.take_along_axis(sizes, genes, 1)).sum() > self.limit and (sizes < taken).any():
            losses = (costs - np.take_along_axis(costs, genes, 1)) / (taken - sizes).clip(min=1e-9)
            unit, gene = np.unravel_index(np.where(sizes < taken, losses, np.inf).argmin(), sizes.shape)
            genes[unit] = gene
        return tuple(genes[:, 0].tolist())

    def random_genomes(self, number: int, seed: int) -> list[Genome]:
        rng, sizes = np.random.default_rng(seed), self.surrogate.sizes
        tables = (np.where(np.isfinite(sizes), rng.random(sizes.shape), np.inf) for _ in range(number))
        return [self.within_limit(table.argmin(1), table) for table in tables]


def evolve(
    evaluate: Callable[[list[Genome]], None],
    costs: GenomeCosts,
    founders: Sequence[Genome],
    config: SearchConfig,
    seed: int,
) -> Iterator[list[Genome]]:
    """Each generation's new genomes, once `evaluate` has shown them to the surrogate. The first holds the `founders`.

    Generations may be heard on different speech, so parents and offspring are all ranked by the surrogate's estimates.
    With a price on size the algorithm is NSGA-II, which spreads the population along the front of errors against size.
    """
    first = list(dict.fromkeys([*founders, *costs.random_genomes(config.population - len(set(founders)), seed)]))
    problem = _Choices(costs)
    Config.warnings["not_compiled"] = False
    operators = {"sampling": np.array(first), "crossover": _GuidedCrossover(), "mutation": _GuidedMutation()}
    algorithm = (NSGA2 if costs.price else GA)(pop_size=config.population, **operators)
    algorithm.setup(problem, termination=("n_gen", config.generations), seed=seed)
    while algorithm.has_next() and (offspring := algorithm.ask()) is not None:
        evaluate(genomes := _genomes(offspring.get("X")))
        for population in offspring, algorithm.pop:
            if population is not None and len(population):
                algorithm.evaluator.eval(problem, population, skip_already_evaluated=False)
        algorithm.tell(infills=offspring)
        yield genomes


class _Choices(Problem):
    def __init__(self, costs: GenomeCosts) -> None:
        counts = np.isfinite(costs.surrogate.sizes).sum(1)
        super().__init__(n_var=len(counts), n_obj=2 if costs.price else 1, xl=0, xu=counts - 1, vtype=int)
        self.costs = costs

    def _evaluate(self, rows: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        errors = self.costs.surrogate.estimates()
        out["F"] = np.array([[errors[genome], self.costs.size(genome)][: self.n_obj] for genome in _genomes(rows)])


class _GuidedCrossover(Crossover):
    """Each unit comes more often from the parent whose candidate is thought better."""

    def __init__(self) -> None:
        super().__init__(n_parents=2, n_offsprings=1, prob=1.0)

    def _do(self, problem: _Choices, parents: np.ndarray, *args: Any, random_state: Any, **kwargs: Any) -> np.ndarray:
        first, second = problem.costs.of_candidates()[np.arange(problem.n_var), parents.astype(int)]
        odds = 0.5 + (_TRUST_IN_SURROGATE - 0.5) * np.sign(second - first)
        return np.where(random_state.random(odds.shape) < odds, *parents)[None]


class _GuidedMutation(Mutation):
    """Redraws some units, each candidate as often as it may be the best. One offspring is the surrogate's choice."""

    def _do(self, problem: _Choices, rows: np.ndarray, *args: Any, random_state: Any, **kwargs: Any) -> np.ndarray:
        costs = problem.costs
        tables = costs.of_candidates(costs.surrogate.drawn(len(rows), random_state))
        redrawn = np.array([costs.within_limit(table.argmin(1), table) for table in tables])
        # Chance alone picks one gene in about half the offspring, so that the search never comes to a halt.
        is_blind = random_state.random(rows.shape) < 0.5 / problem.n_var
        redrawn = np.where(is_blind, random_state.integers(problem.xu + 1, size=rows.shape), redrawn)
        mixed = np.where(is_blind | (random_state.random(rows.shape) < _MUTATED_SHARE), redrawn, rows.astype(int))
        return np.array([costs.best(), *map(costs.within_limit, mixed[1:], tables[1:])])


def _genomes(rows: np.ndarray) -> list[Genome]:
    return [tuple(row) for row in rows.astype(int).tolist()]
