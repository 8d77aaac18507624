"""An n-gram model as states with arcs and a back-off each, and making its best paths exact.

A search takes the best path, so it would back off past a listed n-gram wherever that scores better. Only the states
where it can are given an arc for every word, in place of their back-off.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

END = -1
MAX_EXACT_ARCS = 500_000
# ARPA files round their logs to about four decimals.
_NEGLIGIBLE = 1e-3
# Stands in for log zero, so that two of them can be subtracted.
_IMPOSSIBLE = -1e6


@dataclass(frozen=True, eq=False)
class BackoffAutomaton:
    """`shorter` and `log_backoff` are per state, the rest per arc. State 0, the empty history, has every word."""

    shorter: np.ndarray
    log_backoff: np.ndarray
    source: np.ndarray
    word: np.ndarray
    target: np.ndarray
    log_prob: np.ndarray

    def step(self, states: np.ndarray, words: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each word leads from each state, and its log probability, backing off up to `depth` times."""
        order, keys = self._sorted_arcs
        paid = np.zeros(len(states))
        for _ in range(depth + 1):
            position, listed = find_sorted(keys, states << 32 | words)
            paid += np.where(listed, 0.0, self.log_backoff[states])
            states = np.where(listed, states, self.shorter[states])
        return self.target[order[position]], paid + self.log_prob[order[position]]

    def with_exact_scores(self, depth: int) -> "BackoffAutomaton":
        """`depth` is the length of the longest history. Past the limit on arcs, the worst states are mended first."""
        excess, words = self._excess(depth), self.word[self.source == 0]
        mended = np.argsort(-excess, kind="stable")[
            : min(int((excess > _NEGLIGIBLE).sum()), MAX_EXACT_ARCS // len(words))
        ]
        states, words = np.repeat(mended, len(words)), np.tile(words, len(mended))
        kept = ~np.isin(self.source, mended)
        old, new = (
            (self.source, self.word, self.target, self.log_prob),
            (states, words, *self.step(states, words, depth)),
        )
        log_backoff = self.log_backoff.copy()
        log_backoff[mended] = -np.inf
        return BackoffAutomaton(
            self.shorter, log_backoff, *(np.append(a[kept], b) for a, b in zip(old, new, strict=True))
        )

    @cached_property
    def _sorted_arcs(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.source << 32 | self.word
        order = np.argsort(keys, kind="stable")
        return order, keys[order]

    def _excess(self, depth: int) -> np.ndarray:
        """Per state, a bound on what a sentence can gain by backing off from it past one of its own arcs."""
        own = self.source > 0
        source, target = self.source[own], self.target[own]
        other_target, other = self.step(self.shorter[source], self.word[own], depth)
        at_once = other.clip(min=_IMPOSSIBLE) - self.log_prob[own].clip(min=_IMPOSSIBLE)
        log_backoff = self.log_backoff.clip(min=_IMPOSSIBLE)
        # Backing off also forgets history. `forgetting` bounds what the words to come gain if all of it is forgotten;
        # its spare last place is END's.
        forgetting = np.zeros(len(self.shorter) + 1)
        for _ in range(depth):
            gain = -log_backoff
            np.maximum.at(gain, source, at_once + forgetting[target] - forgetting[other_target])
            for _ in range(depth):
                forgetting[1:-1] = (gain + forgetting[self.shorter])[1:]
        return np.where(np.isfinite(self.log_backoff), gain + log_backoff, 0.0)


def find_sorted(sorted_keys: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The position of each key, and whether it is there at all."""
    position = np.searchsorted(sorted_keys, keys).clip(max=len(sorted_keys) - 1)
    return position, sorted_keys[position] == keys
