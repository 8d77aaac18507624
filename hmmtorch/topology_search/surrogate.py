"""What each candidate does to the errors, learned from the blame of all the genomes that have been evaluated.

Errors are local, so a genome's error rate is close to a sum with a term for each unit. One evaluation then says
something about every unit, and genomes that were heard on different speech can be compared. Each unit's terms have a
Gaussian prior. Its mean is linear in the candidates' traits, with weights that all units share, so that rare units
learn from common ones.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmmtorch.topology_search.fitness import Genome, Outcome

# Prior standard deviations, as shares of a unit's blame: of a trait's weight, of a topology's own effect, of the unit's
# own slope against the log of its size, and of all that is left.
_TRAIT, _SHAPE, _SLOPE, _REST = 0.1, 0.04, 0.05, 0.01
# What the sum over units leaves of one genome's errors is mostly chance. Times the caution, this is how much so.
_CHANCE = 6.0
_LEAST_VARIANCE = 1e-2


class Choices(NamedTuple):
    """One unit's C candidates.

    Attributes:
        sizes: (C,), in parameters.
        shapes: (C,), the same number for candidates that have one topology.
        traits: (C, F), on a scale of about 1. Each column means the same for every unit.
    """

    sizes: np.ndarray
    shapes: np.ndarray
    traits: np.ndarray


class _Round(NamedTuple):
    """Genomes (G, U) that were evaluated together, and their blame (G, U)."""

    speech: int
    tokens: int
    genomes: np.ndarray
    blame: np.ndarray


class Surrogate:
    """A linear model of a genome's error rate, with a term for each candidate.

    Args:
        choices: each unit's candidates.
        caution: two equally good models of a unit are taken to differ by this times the root of twice its errors.
        price: what a parameter costs, in percent of errors.
        limit: the most parameters that a genome may have.

    Attributes:
        sizes, effects: (U, C), each candidate's parameters and its term of the error rate, in percent. Both are
            infinite where a unit has fewer candidates.
    """

    def __init__(self, choices: Sequence[Choices], caution: float, price: float = 0, limit: float = math.inf) -> None:
        self.price, self.limit = price, limit
        width = max(len(unit.sizes) for unit in choices)
        self._exists = np.arange(width) < np.array([len(unit.sizes) for unit in choices])[:, None]
        sizes, shapes, self._traits = (
            np.stack([rows[np.arange(width).clip(max=len(rows) - 1)] for rows in part])
            for part in zip(*choices, strict=True)
        )
        slopes = _SLOPE * np.log(sizes / sizes[:, :1])
        prior = _SHAPE**2 * (shapes[:, :, None] == shapes[:, None]) + slopes[:, :, None] * slopes[:, None]
        self._covariance = prior + _REST**2 * np.eye(width)
        self._prior_precision, self._caution = np.linalg.inv(self._covariance), caution
        self._rounds: list[_Round] = []
        self._rates: dict[int, dict[Genome, float]] = defaultdict(dict)
        self._levels = np.zeros((len(choices), 1))
        self.sizes, self.effects = (np.where(self._exists, table, np.inf) for table in (sizes, 0.0))

    def observe(self, speech: int, tokens: int, genomes: Sequence[Genome], outcomes: Sequence[Outcome]) -> None:
        """Learn from genomes that were evaluated together, on the slice of `speech` with so many `tokens`."""
        errors, blame = zip(*outcomes, strict=True)
        self._rates[speech] |= {genome: 100 * count / tokens for genome, count in zip(genomes, errors, strict=True)}
        if len(genomes) > 1:
            self._rounds.append(_Round(speech, tokens, np.array(genomes), np.array(blame)))
            self._fit()

    def estimates(self) -> dict[Genome, float]:
        """The error rate of each genome that has been evaluated, as it would be on the first slice of speech."""
        residuals, offsets = defaultdict(list), []
        for rates in self._rates.values():
            left = {genome: rate - self._sum(genome) for genome, rate in rates.items()}
            offsets.append(np.mean(list(left.values())))
            for genome, residual in left.items():
                residuals[genome].append(residual - offsets[-1])
        doubt = (_CHANCE * self._caution) ** 2
        return {
            genome: round(offsets[0] + self._sum(genome) + sum(found) / (len(found) + doubt), 9)
            for genome, found in residuals.items()
        }

    def drawn(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, U, C): tables of effects from the posterior, in which a little-known candidate may be best."""
        noise = rng.standard_normal((count, *self.effects.shape, 1))
        return self.effects + self._levels * (np.linalg.cholesky(self._covariance) @ noise)[..., 0]

    def size(self, genome: Genome) -> float:
        return float(self.sizes[np.arange(len(genome)), genome].sum())

    def costs(self, effects: np.ndarray | None = None) -> np.ndarray:
        """What is minimised, (..., U, C): the candidates' effects, or these others, and the price of their size."""
        effects = self.effects if effects is None else effects
        return effects + self.price * np.nan_to_num(self.sizes, posinf=0)

    def best(self) -> Genome:
        """The genome that is thought best."""
        return self.within_limit(self.costs().argmin(1))

    def within_limit(self, genome: Sequence[int] | np.ndarray, costs: np.ndarray | None = None) -> Genome:
        """Take smaller candidates until it fits, each time where that costs least for a parameter."""
        costs, sizes = self.costs() if costs is None else costs, self.sizes
        genes = np.array(genome)[:, None]
        while (taken := np.take_along_axis(sizes, genes, 1)).sum() > self.limit and (sizes < taken).any():
            losses = (costs - np.take_along_axis(costs, genes, 1)) / (taken - sizes).clip(min=1e-9)
            unit, gene = np.unravel_index(np.where(sizes < taken, losses, np.inf).argmin(), sizes.shape)
            genes[unit] = gene
        return tuple(genes[:, 0].tolist())

    def random_genomes(self, number: int, seed: int) -> list[Genome]:
        rng, sizes = np.random.default_rng(seed), self.sizes
        tables = (np.where(np.isfinite(sizes), rng.random(sizes.shape), np.inf) for _ in range(number))
        return [self.within_limit(table.argmin(1), table) for table in tables]

    def _sum(self, genome: Genome) -> float:
        return float(self.effects[np.arange(len(genome)), genome].sum())

    def _fit(self) -> None:
        """The posterior, by generalised least squares. Only differences within a round count."""
        units, width = self.effects.shape
        precision, evidence = np.zeros((units, width, width)), np.zeros((units, width, 1))
        trials: Counter[int] = Counter()
        for speech, _, genomes, _ in self._rounds:
            trials[speech] += np.eye(width)[genomes].sum(0)
        for speech, _, genomes, blame in self._rounds:
            chosen, level = np.eye(width)[genomes.T], blame.mean(0).clip(min=1)[:, None]
            # Half the noise is that of the speech, which more trials of a candidate on the same speech do not lessen.
            repeats = np.take_along_axis(np.asarray(trials[speech]), genomes.T, 1)
            weights = (level / (self._caution**2 * (repeats + 1) + _LEAST_VARIANCE))[..., None]
            centred = chosen - (weights * chosen).sum(1, keepdims=True) / weights.sum(1, keepdims=True)
            precision += centred.mT @ (weights * centred)
            evidence += centred.mT @ (weights * (blame.T / level)[..., None])
        self._covariance = np.linalg.inv(self._prior_precision + precision)
        unexplained, traits = np.eye(width) - precision @ self._covariance, self._traits
        gram = (traits.mT @ unexplained @ precision @ traits).sum(0) + np.eye(traits.shape[2]) / _TRAIT**2
        shared = traits @ np.linalg.solve(gram, (traits.mT @ unexplained @ evidence).sum(0))
        shares = shared + self._covariance @ (evidence - precision @ shared)
        rates = [100 * blame.mean(0).clip(min=1) / tokens for _, tokens, _, blame in self._rounds]
        self._levels = np.mean(rates, 0)[:, None]
        self.effects = np.where(self._exists, self._levels * shares[..., 0], np.inf)
