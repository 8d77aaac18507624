"""Stage two as a whole: from a fitness to a winner, and the rivals that it is checked against."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import mean
from typing import Any

from hmmtorch.topology_search.candidates import ANY, CHAIN, DEFAULT
from hmmtorch.topology_search.checkpoint import Evaluations, OutOfTime
from hmmtorch.topology_search.config import SearchConfig
from hmmtorch.topology_search.fitness import Genome
from hmmtorch.topology_search.genetic import Costs, evolve
from hmmtorch.topology_search.surrogate import Choices, Surrogate

_MOST_PENALTY_STEPS = 12


@dataclass(frozen=True)
class Selection:
    """Error rates are in percent, for the first slice of speech. A generation has a row of `history`, and a leader.

    `tried` gives the surrogate's estimate for every genome at `penalty`. The default's error is measured, at the
    penalty that suits it.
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
        surrogate, leaders, history = Surrogate(self.choices, config.caution), list[Genome](), list[dict[str, Any]]()
        costs = Costs(surrogate, config.size_penalty / sum(own.sizes[0] for own in self.choices), self.limit)

        def evaluate(genomes: Sequence[Genome], timed: bool = True) -> None:
            speech = len(history) % len(self.tokens)
            outcomes = self.evaluations(genomes, penalty, speech, timed)
            surrogate.observe(speech, max(self.tokens[speech], 1), genomes, outcomes)

        def leader() -> Genome:
            # Ties go to the earliest, so nothing changes without a reason.
            estimates = surrogate.estimates()
            return min(estimates, key=lambda genome: estimates[genome] + costs.price * costs.size(genome))

        evaluate(list(dict.fromkeys([default, own_best])), timed=False)
        founders, out_of_time = list(map(costs.within_limit, self.founders.values())), True
        with suppress(OutOfTime):
            for genomes in evolve(evaluate, costs, founders, config, seed):
                if len(history) + 1 == config.generations:
                    evaluate([costs.best()], timed=False)
                leaders.append(leader())
                tried = surrogate.estimates()
                errors = {"best": tried[leaders[-1]], "mean": mean(map(tried.__getitem__, genomes))}
                history.append({"generation": len(leaders), "evaluations": len(tried), **errors})
                on_generation(history[-1])
            out_of_time = False
        tried, baseline = surrogate.estimates(), 100 * default_errors / max(self.tokens[0], 1)
        sizes = {genome: round(costs.size(genome)) for genome in tried}
        return Selection(leader(), penalty, baseline, default_penalty, tried, sizes, leaders, history, out_of_time)

    def controls(self, selection: Selection, seed: int) -> dict[str, Genome]:
        """The best uniform chain, each unit's own best, and the best of as many random genomes as were tried."""
        costs = self._blind_costs()
        chains = [costs.within_limit(own) for (origin, _), own in self.founders.items() if origin in (DEFAULT, CHAIN)]
        drawn = costs.random_genomes(len(selection.tried), seed)
        errors = [outcome.errors for outcome in self.evaluations(drawn, selection.penalty, timed=False)]
        return {
            "uniform": min(chains, key=lambda genome: self._tuned(genome, selection.default_penalty)[1]),
            "own_best": self._own_best(),
            "random": drawn[errors.index(min(errors))],
        }

    def _blind_costs(self) -> Costs:
        return Costs(Surrogate(self.choices, 0), limit=self.limit)

    def _own_best(self) -> Genome:
        """By the first objective."""
        return self._blind_costs().within_limit(
            next(own for (origin, _), own in self.founders.items() if origin == ANY)
        )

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
