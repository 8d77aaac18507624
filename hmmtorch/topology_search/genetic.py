"""Stage two: a genetic algorithm over choices of one candidate per unit."""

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
from hmmtorch.topology_search.fitness import Genome, Outcome

Evaluate = Callable[[Sequence[Genome]], list[Outcome]]

_MUTATED_SHARE = 0.1
_TRUST_IN_BLAME = 0.8


@dataclass(frozen=True)
class Costs:
    """What is minimised, in errors: the errors made, a toll for each unit that leaves `anchor`, and a price on size.

    `parameters[u][c]` is the size of unit u's candidate c, `tolls` is (U,), and `price` is per parameter.
    """

    parameters: Sequence[Sequence[float]]
    anchor: Genome
    tolls: np.ndarray
    price: float = 0.0

    @classmethod
    def anchored(
        cls, parameters: Sequence[Sequence[float]], anchor: Genome, outcome: Outcome, caution: float, price: float
    ) -> "Costs":
        """Two equally good models of a unit differ by about the root of its errors, so a change must gain more."""
        return cls(parameters, anchor, caution * np.sqrt(outcome.blame + 1), price)

    def size(self, genome: Genome) -> float:
        return sum(own[gene] for own, gene in zip(self.parameters, genome, strict=True))

    def unit_tolls(self, genome: Genome) -> np.ndarray:
        return self.tolls * np.not_equal(genome, self.anchor)

    def __call__(self, genome: Genome, outcome: Outcome) -> float:
        return outcome.errors + float(self.unit_tolls(genome).sum()) + self.price * self.size(genome)


def evolve(
    evaluate: Evaluate, costs: Costs, founders: Sequence[Genome], config: SearchConfig, seed: int
) -> Iterator[list[Genome]]:
    """Each generation's new genomes, once they are evaluated. The first holds the `founders`.

    With a price on size the algorithm is NSGA-II, which spreads the population along the front of errors against size.
    """
    counts = [len(own) for own in costs.parameters]
    first = list(dict.fromkeys([*founders, *random_genomes(counts, config.population - len(set(founders)), seed)]))
    problem = _Choices(evaluate, costs)
    Config.warnings["not_compiled"] = False
    operators = {"sampling": np.array(first), "crossover": _BlameCrossover(), "mutation": _BlameMutation()}
    algorithm = (NSGA2 if costs.price else GA)(pop_size=config.population, **operators)
    algorithm.setup(problem, termination=("n_gen", config.generations), seed=seed)
    while algorithm.has_next() and (offspring := algorithm.ask()) is not None:
        algorithm.evaluator.eval(problem, offspring)
        algorithm.tell(infills=offspring)
        yield _genomes(offspring.get("X"))


def random_genomes(counts: Sequence[int], number: int, seed: int) -> list[Genome]:
    return _genomes(np.random.default_rng(seed).integers(counts, size=(max(number, 0), len(counts))))


class _Choices(Problem):
    """Keeps the blame that each genome's units got, and each candidate's average."""

    def __init__(self, evaluate: Evaluate, costs: Costs) -> None:
        self.counts = np.array([len(own) for own in costs.parameters])
        super().__init__(n_var=len(self.counts), n_obj=2 if costs.price else 1, xl=0, xu=self.counts - 1, vtype=int)
        self.costs, self.outcomes = costs, evaluate
        self.blame: dict[Genome, np.ndarray] = {}
        self.total_blame, self.trials = np.zeros((2, self.n_var, self.counts.max()))

    def _evaluate(self, rows: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        genomes, objectives = _genomes(rows), []
        for genome, outcome in zip(genomes, self.outcomes(genomes), strict=True):
            self.blame[genome] = outcome.blame + self.costs.unit_tolls(genome) / 2
            self.total_blame[np.arange(self.n_var), genome] += self.blame[genome]
            self.trials[np.arange(self.n_var), genome] += 1
            on_front = [outcome.errors, self.costs.size(genome)]
            objectives.append(on_front if self.costs.price else [self.costs(genome, outcome)])
        out["F"] = np.array(objectives, float)


class _BlameCrossover(Crossover):
    """Errors are local, so each unit comes more often from the parent in which it was blamed for fewer."""

    def __init__(self) -> None:
        super().__init__(n_parents=2, n_offsprings=1, prob=1.0)

    def _do(self, problem: _Choices, parents: np.ndarray, *args: Any, random_state: Any, **kwargs: Any) -> np.ndarray:
        first, second = (np.array([problem.blame[genome] for genome in _genomes(side)]) for side in parents)
        odds = 0.5 + (_TRUST_IN_BLAME - 0.5) * np.sign(second - first)
        return np.where(random_state.random(odds.shape) < odds, *parents)[None]


class _BlameMutation(Mutation):
    """Redraws a few units, favouring the candidates that have been blamed least or never tried."""

    def _do(self, problem: _Choices, rows: np.ndarray, *args: Any, random_state: Any, **kwargs: Any) -> np.ndarray:
        blame = problem.total_blame / problem.trials.clip(min=1)
        least = blame.min(1, keepdims=True, where=problem.trials > 0, initial=np.inf)
        appeal = -(blame - least).clip(min=0) / np.sqrt(least + 1)
        appeal[np.arange(blame.shape[1]) >= problem.counts[:, None]] = -np.inf
        drawn = (appeal + random_state.gumbel(size=(len(rows), *appeal.shape))).argmax(2)
        return np.where(random_state.random(rows.shape) < max(_MUTATED_SHARE, 1 / problem.n_var), drawn, rows)


def _genomes(rows: np.ndarray) -> list[Genome]:
    return [tuple(row) for row in rows.astype(int).tolist()]
