"""Language-model look-ahead: a bound on the probability of any word below a branch of the prefix tree.

A branch holds a range of pronunciations, so each state's own words are sorted by their place in the tree. Where a state
has no word of its own below a branch, every word there backs off. The token then pays for that at once and takes the
shorter history, which is exact, and lets it merge with others.
"""

import hashlib
import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from hmmtorch.formats.array_cache import cached_arrays
from hmmtorch.graphs.language_model import Automaton, first_at_least
from hmmtorch.graphs.ragged import ranges
from hmmtorch.kernel_cache import cached_njit

REMEMBERED = np.dtype([("key", "i8"), ("paid", "f4"), ("best", "f4"), ("state", "i4")], align=True)
_ARCS_AT_ONCE = 1 << 20
MIXER = np.uint64(0x9E3779B97F4A7C15)


class LookAhead(NamedTuple):
    """State s predicts the pronunciations `place[first[s] : first[s + 1]]`, in rising order, with `log_prob`.

    Branch b holds those from `low[b]` to `high[b]`, and `unigram[b]` is the best of them from state 0.
    """

    first: np.ndarray
    place: np.ndarray
    log_prob: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unigram: np.ndarray

    @classmethod
    def of(cls, model: Automaton, words: np.ndarray, branches: np.ndarray, digest: str = "") -> "LookAhead":
        """For pronunciations of these `words`, and `branches` (N, 2). A model with a `digest` has its table cached."""

        def make() -> dict[str, np.ndarray]:
            return _in_tree_order(model, words)

        table = cached_arrays(f"{digest}-{hashlib.sha256(words.data).hexdigest()[:24]}", make) if digest else make()
        unigrams, of_state_0 = np.full(len(words) + 1, -np.inf, np.float32), slice(table["first"][1])
        unigrams[table["place"][of_state_0]] = table["log_prob"][of_state_0]
        best = np.maximum.reduceat(unigrams, branches.ravel())[::2]
        low, high = branches.T.astype(np.int32, "C")
        return cls(table["first"], table["place"], table["log_prob"], low, high, best.copy())


def _in_tree_order(model: Automaton, words: np.ndarray) -> dict[str, np.ndarray]:
    by_word, counts = np.argsort(words, kind="stable"), np.bincount(words, minlength=model.word.max() + 1)
    starts, ends = np.cumsum(counts) - counts, np.concatenate([[0], np.cumsum(counts[model.word])])
    place, log_prob = np.empty(ends[-1], np.int32), np.empty(ends[-1], np.float32)
    cuts = np.unique(np.searchsorted(model.first, [*range(0, len(model.word), _ARCS_AT_ONCE), len(model.word)]))
    for low, high in pairwise(cuts):
        arcs, out = slice(model.first[low], model.first[high]), slice(*ends[model.first[[low, high]]])
        repeats = counts[model.word[arcs]]
        places = by_word[ranges(starts[model.word[arcs]], repeats)]
        states = np.repeat(np.arange(high - low), np.diff(ends[model.first[low : high + 1]]))
        order = np.argsort(states << 32 | places)
        place[out], log_prob[out] = places[order], np.repeat(model.log_prob[arcs], repeats)[order]
    return {"first": ends[model.first], "place": place, "log_prob": log_prob}


@njit(inline="always")
def look_ahead(model: Automaton, table: LookAhead, remembered: np.ndarray, state: int, branch: int) -> Any:
    """The state that a token has in `branch`, the back-off weight paid on the way there, and the bound from there."""
    key = state << 32 | branch
    entry = remembered[(np.uint64(key) * MIXER >> np.uint64(40)) & np.uint64(len(remembered) - 1)]
    if entry.key != key:
        entry.key = key
        entry.state, entry.paid, entry.best = _computed(model, table, state, branch)
    return np.int64(entry.state), np.float64(entry.paid), entry.best


@cached_njit(nogil=True, _nrt=False)
def _computed(model: Automaton, table: LookAhead, state: Any, branch: int) -> Any:
    kept, paid, further, best = 0, 0.0, 0.0, -math.inf
    while state > 0 and paid + further > -math.inf:
        stop = table.first[state + 1]
        arc = first_at_least(table.place, table.first[state], stop, table.low[branch])
        while arc < stop and table.place[np.uint64(arc)] < table.high[branch]:
            kept, best, arc = kept or state, max(best, further + table.log_prob[np.uint64(arc)]), arc + 1
        if kept:
            further += model.log_backoff[state]
        else:
            paid += model.log_backoff[state]
        state = np.int64(model.shorter[state])
    return kept, paid, max(best, further + table.unigram[branch])
