"""Stage two as a whole: from a fitness to a winner, and the rivals that it is checked against."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from hmmtorch.topology_search.candidates import ANY, CHAIN, DEFAULT
from hmmtorch.topology_search.checkpoint import Evaluations, OutOfTime
from hmmtorch.topology_search.config import SearchConfig
from hmmtorch.topology_search.fitness import Genome
from hmmtorch.topology_search.genetic import Costs, evolve, random_genomes

_MOST_PENALTY_STEPS = 12


@dataclass(frozen=True)
class Selection:
    """Error rates are in percent. `history` has a row per generation, and `leaders` its best genome so far.

    `tried` gives every genome's error rate at `penalty`. The default's is at the penalty that suits it.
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
    """`founders` are `origin_genomes`, `parameters[u][c]` a candidate's size, and `words` the references' length.

    Insertion penalties are tried from `first_penalty` in steps of `penalty_step`.
    """

    evaluations: Evaluations
    founders: Mapping[tuple[str, str], Genome]
    parameters: Sequence[Sequence[float]]
    words: int
    first_penalty: float
    penalty_step: float

    def select(self, config: SearchConfig, seed: int, on_generation: Callable[[dict[str, Any]], None]) -> Selection:
        default, own_best = self.founders[DEFAULT, ""], self._own_best()
        default_penalty, default_errors = self._tuned(default)
        # Longer models insert less by themselves, so the search runs at the penalty that suits a likely winner.
        penalty, _ = self._tuned(own_best)
        self.evaluations([default], penalty, timed=False)
        known, founders = self.evaluations.known, list(dict.fromkeys(self.founders.values()))
        with suppress(OutOfTime):
            self.evaluations(founders, penalty)
        tried = {genome: known[genome, penalty] for genome in founders if (genome, penalty) in known}

        size = sum(own[0] for own in self.parameters)
        price = config.size_penalty / 100 * self.words / size
        free = Costs.anchored(self.parameters, default, tried[default], 0, price)
        anchor = min(tried, key=lambda genome: free(genome, tried[genome]))
        costs = Costs.anchored(self.parameters, anchor, tried[anchor], config.caution, price)
        winner, leaders, history, out_of_time = anchor, [], [], True
        with suppress(OutOfTime):
            for genomes in evolve(lambda batch: self.evaluations(batch, penalty), costs, founders, config, seed):
                tried |= {genome: known[genome, penalty] for genome in genomes}
                # Ties go to the earliest, so nothing changes without a reason.
                winner = min([winner, *genomes], key=lambda genome: costs(genome, tried[genome]))
                leaders.append(winner)
                mean = sum(tried[genome].errors for genome in genomes) / len(genomes)
                errors = {"best": self._percent(tried[winner].errors), "mean": self._percent(mean)}
                history.append({"generation": len(leaders), "evaluations": len(tried), **errors})
                on_generation(history[-1])
            out_of_time = False
        rates = {genome: self._percent(outcome.errors) for genome, outcome in tried.items()}
        sizes = {genome: round(costs.size(genome)) for genome in tried}
        baseline = self._percent(default_errors), default_penalty
        return Selection(winner, penalty, *baseline, rates, sizes, leaders, history, out_of_time)

    def controls(self, selection: Selection, seed: int) -> dict[str, Genome]:
        """The best uniform chain, each unit's own best, and the best of as many random genomes as were tried."""
        chains = [genome for (origin, _), genome in self.founders.items() if origin in (DEFAULT, CHAIN)]
        drawn = random_genomes([len(own) for own in self.parameters], len(selection.tried), seed)
        errors = [outcome.errors for outcome in self.evaluations(drawn, selection.penalty, timed=False)]
        return {
            "uniform": min(chains, key=lambda genome: self._tuned(genome)[1]),
            "own_best": self._own_best(),
            "random": drawn[errors.index(min(errors))],
        }

    def _own_best(self) -> Genome:
        """By the first objective."""
        return next(genome for (origin, _), genome in self.founders.items() if origin == ANY)

    def _tuned(self, genome: Genome) -> tuple[float, int]:
        """The penalty at which neither neighbour makes fewer errors, and those errors."""

        def errors(penalty: float) -> int:
            return self.evaluations([genome], penalty, timed=False)[0].errors

        best = self.first_penalty
        for _ in range(_MOST_PENALTY_STEPS):
            best, last = min((best, best - self.penalty_step, best + self.penalty_step), key=errors), best
            if best == last:
                break
        return best, errors(best)

    def _percent(self, errors: float) -> float:
        return 100 * errors / max(self.words, 1)
