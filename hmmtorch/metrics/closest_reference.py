"""Choosing among a reference's alternatives, as NIST's sclite does: the ones that suit the hypothesis best count."""

from collections.abc import Sequence

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.alternatives import Choices
from hmmtorch.metrics.scoring import GAP_COST, SUBSTITUTION_COST

# A row of costs is kept for each set of alternatives.
MAX_CHOICE_CELLS = 250_000_000


def closest_reference(choices: Choices, hypothesis: Sequence[str]) -> list[str]:
    """The words that align with the hypothesis most cheaply. Of alternatives that do equally well, the first wins."""
    count = sum(not isinstance(part, str) for part in choices)
    if count * len(hypothesis) > MAX_CHOICE_CELLS:
        raise InputError(
            f"Choosing among {count:,} alternatives for {len(hypothesis):,} words passes the limit of "
            f"{MAX_CHOICE_CELLS:,} pairs. Split the utterance."
        )
    insertions = GAP_COST * np.arange(len(hypothesis) + 1, dtype=np.int32)
    return _choose(choices, np.array(hypothesis, dtype=str), insertions, insertions)


def _choose(choices: Choices, hypothesis: np.ndarray, before: np.ndarray, after: np.ndarray) -> list[str]:
    """`before[j]` is the cost of all that precedes `choices` against the first j words of the hypothesis.

    `after[j]` is the cost of all that follows them against the last j.
    """
    places = [place for place, part in enumerate(choices) if not isinstance(part, str)]
    rest_costs, stop = {}, len(choices)
    for place in reversed(places):
        after = rest_costs[place] = _extended(after, choices[place + 1 : stop], hypothesis[::-1], backwards=True)
        stop = place + 1
    words: list[str] = []
    for place, part in enumerate(choices):
        if isinstance(part, str):
            chosen = [part]
        else:
            rest = rest_costs[place]
            best = min(part, key=lambda branch: (_extended(before, branch, hypothesis) + rest[::-1]).min())
            chosen = _choose(best, hypothesis, before, rest)
        words += chosen
        if places and place < places[-1]:
            before = _extended(before, list(chosen), hypothesis)
    return words


def _extended(costs: np.ndarray, choices: Choices, hypothesis: np.ndarray, backwards: bool = False) -> np.ndarray:
    """The cost against each prefix of the hypothesis, once the reference has gone on by `choices`."""
    insertions = GAP_COST * np.arange(len(costs), dtype=np.int32)
    for part in reversed(choices) if backwards else choices:
        if isinstance(part, str):
            paired = costs[:-1] + np.where(hypothesis == part, np.int32(0), np.int32(SUBSTITUTION_COST))
            costs = costs + GAP_COST
            costs[1:] = np.minimum(costs[1:], paired)
            costs = np.minimum.accumulate(costs - insertions) + insertions
        else:
            costs = np.min([_extended(costs, branch, hypothesis, backwards) for branch in part], axis=0)
    return costs
