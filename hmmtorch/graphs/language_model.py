"""`LanguageModel`: word probabilities that the search looks up as it goes, so that no graph is compiled for them."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.arpa import NgramModel
from hmmtorch.formats.grammars.word_network import SENTENCE_ENDS, SENTENCE_STARTS, is_sentence_mark
from hmmtorch.kernel_cache import cached_njit
from hmmtorch.text.lexicon import UNKNOWN_WORD, fold_word

END_MARK = SENTENCE_ENDS[0]
UNKNOWN_WORDS = (UNKNOWN_WORD, "!!unk", "[unk]")
UNKNOWN_WORD_LOG_PROB = -12.0
_TYPES = np.int64, np.int32, np.float32, np.int32, np.int32, np.float32


class Automaton(NamedTuple):
    """States, of which each has the arcs `first[s]` to `first[s + 1]`, sorted by `word`. Logs are natural.

    A word that a state has no arc for costs `log_backoff`, and is looked up in the `shorter` state. That has a lower
    number. State 0 cannot back off.
    """

    first: np.ndarray
    shorter: np.ndarray
    log_backoff: np.ndarray
    word: np.ndarray
    target: np.ndarray
    log_prob: np.ndarray

    @classmethod
    def of(cls, shorter: np.ndarray, log_backoff: np.ndarray, source: np.ndarray, *arcs: np.ndarray) -> "Automaton":
        """From arcs in any order: the `source`, word, target and log probability of each."""
        order = np.argsort(source.astype(np.int64) << 32 | arcs[0], kind="stable")
        first = np.searchsorted(source[order], np.arange(len(shorter) + 1))
        columns = first, shorter, log_backoff, *(column[order] for column in arcs)
        return cls(*map(np.ascontiguousarray, columns, _TYPES))

    @property
    def source(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.shorter)), np.diff(self.first))

    def steps(self, states: np.ndarray, words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each word leads from each state, and its log probability."""
        targets, log_probs = np.empty(len(states), np.int64), np.empty(len(states))
        _follow_each(self, states.astype(np.int64), words.astype(np.int64), targets, log_probs)
        return targets, log_probs


@cached_njit(nogil=True, _nrt=False)
def first_at_least(values: np.ndarray, low: int, high: int, wanted: int) -> int:
    """The first place from `low` to `high` at which the sorted `values` reach `wanted`."""
    while low < high:
        middle = (low + high) >> 1
        if values[np.uint64(middle)] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


@cached_njit(nogil=True, _nrt=False)
def follow(model: Automaton, state: Any, word: int) -> tuple[Any, float]:
    """The state after `word`, and the word's log probability by the back-off formula."""
    paid = 0.0
    while paid > -math.inf:
        stop = model.first[state + 1]
        arc = first_at_least(model.word, model.first[state], stop, word)
        if arc < stop and model.word[arc] == word:
            return np.int64(model.target[arc]), paid + model.log_prob[arc]
        paid, state = paid + model.log_backoff[state], np.int64(model.shorter[state])
    return np.int64(0), paid


@cached_njit(nogil=True, _nrt=False)
def _follow_each(model: Automaton, states: np.ndarray, words: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(states)):
        targets[index], out[index] = follow(model, states[index], words[index])


@dataclass(frozen=True, eq=False)
class LanguageModel:
    """An automaton over `words`. A sentence begins in the state `start`, and ends with the word number `end`.

    `order` is that of an n-gram model, and 1 for any other automaton. `digest` names a model that is in the cache.
    """

    words: list[str]
    automaton: Automaton
    start: int
    end: int
    order: int = 1
    digest: str = ""

    @cached_property
    def vocabulary(self) -> list[str]:
        """The words that can be recognised: all but sentence marks and the unknown word."""
        return [word for word in self.words if not is_sentence_mark(word) and word.lower() not in UNKNOWN_WORDS]

    @classmethod
    def from_ngrams(cls, model: NgramModel) -> "LanguageModel":
        """A state for each word, and for each longer history that has n-grams of its own or a back-off weight."""
        words = list(model.vocabulary)
        opening, closing = _first_of(words, SENTENCE_STARTS), _first_of(words, SENTENCE_ENDS)
        if closing < 0:
            closing, words = len(words), [*words, END_MARK]
        trie, sizes = _trie(model, len(words))
        # Arc number a of the trie leads to node a + 1. A model without an end mark may end at no cost.
        trie.log_prob[len(model.vocabulary) : len(words)] = 0
        parents, free = trie.source, trie._replace(log_backoff=np.zeros_like(trie.log_backoff))
        for first, last in zip(np.cumsum(sizes)[:-1], np.cumsum(sizes)[1:], strict=True):
            arcs = np.arange(first, last)
            trie.shorter[arcs + 1] = free.steps(trie.shorter[parents[arcs]], trie.word[arcs])[0]
            # Pruning can take away an n-gram and leave longer ones that begin with it.
            arcs = arcs[np.isnan(trie.log_prob[arcs])]
            backed_off = trie.steps(trie.shorter[parents[arcs]], trie.word[arcs])[1]
            trie.log_prob[arcs] = trie.log_backoff[parents[arcs]] + backed_off
        is_state = (np.diff(trie.first) > 0) | (trie.log_backoff != 0)
        is_state[: len(words) + 1] = True
        nearest = np.where(is_state, np.arange(len(is_state), dtype=np.int32), trie.shorter)
        for _ in range(model.order.bit_length()):
            nearest = nearest[nearest]
        state = (np.cumsum(is_state, dtype=np.int32) - 1)[nearest]
        first_arcs = np.append(trie.first[:-1][is_state], len(trie.word))
        by_state = first_arcs, state[trie.shorter[is_state]], trie.log_backoff[is_state]
        return cls(words, Automaton(*by_state, trie.word, state[1:], trie.log_prob), opening + 1, closing, model.order)

    @cached_property
    def unknown(self) -> int | None:
        """The number of the word that stands for all others, if it has one."""
        return next((n for n in map(self.number, UNKNOWN_WORDS) if n < len(self.words)), None)

    def with_unknown(self) -> "LanguageModel":
        """A model that has such a word: this one, or one in which it is a rare word that no history predicts."""
        if self.unknown is not None:
            return self
        old, place, log_prob = self.automaton, self.automaton.first[1], UNKNOWN_WORD_LOG_PROB
        arcs = (np.insert(*pair) for pair in zip(old[3:], [place] * 3, (len(self.words), 0, log_prob), strict=True))
        automaton = Automaton(old.first + (np.arange(len(old.first)) > 0), old.shorter, old.log_backoff, *arcs)
        digest = self.digest and f"{self.digest}{log_prob:g}"
        return LanguageModel([*self.words, UNKNOWN_WORD], automaton, self.start, self.end, self.order, digest)

    def number(self, word: str) -> int:
        """The number of a word, in its own letter case or else in another. A word that it lacks gets one of no word."""
        return self._numbers.get(word, self._numbers.get(fold_word(word), len(self.words)))

    @cached_property
    def _numbers(self) -> dict[str, int]:
        exact = {word: number for number, word in enumerate(self.words)}
        return {fold_word(word): number for word, number in reversed(exact.items())} | exact

    def log_probabilities(self, sentence: Sequence[str]) -> list[float]:
        """Of each word and then of the end. An unknown word gets -inf, and the history starts afresh after it."""
        state, values = self.start, []
        for word in *map(self.number, sentence), self.end:
            state, value = follow(self.automaton, state, word)
            values.append(value)
        return values

    def arrays(self) -> dict[str, np.ndarray]:
        """All of it, for saving."""
        text = np.frombuffer(json.dumps([self.words, self.start, self.end, self.order]).encode(), np.uint8)
        return {**self.automaton._asdict(), "description": text}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], digest: str = "") -> "LanguageModel":
        """The inverse of `arrays`. The kernels trust every index, so all are checked here."""
        words, start, end, order = json.loads(arrays["description"].tobytes())
        stored = Automaton(*map(np.ascontiguousarray, (arrays[name] for name in Automaton._fields), _TYPES))
        states, arcs = len(stored.shorter), len(stored.word)
        if not (
            [column.shape for column in stored] == [(states + 1,), (states,), (states,), (arcs,), (arcs,), (arcs,)]
            and stored.first[0] == 0 < stored.first[-1] == arcs
            and np.diff(stored.first).min() >= 0
            and stored.log_backoff[0] == -math.inf
            and (stored.shorter < np.arange(states).clip(min=1)).all()
            and min(stored.shorter.min(), stored.word.min(), stored.target.min(), start, end) >= 0
            and max(stored.word.max(), end) < len(words)
            and max(stored.target.max(), start) < states
        ):
            raise InputError("The saved language model is damaged: its arcs do not fit its words. Copy it again.")
        return cls(list(map(str, words)), stored, int(start), int(end), int(order), digest)


def _first_of(words: list[str], names: Sequence[str]) -> int:
    upper = {name.upper() for name in names}
    return next((index for index, word in enumerate(words) if word.upper() in upper), -1)


def _trie(model: NgramModel, base: int) -> tuple[Automaton, list[int]]:
    """A node for every n-gram and every beginning of one, and how many there are of each length.

    The probability of one that is not listed is NaN. No node has its `shorter` one yet.
    """
    keys, log_probs, log_backoffs = [], [], [np.array([-math.inf], np.float32)]
    nodes, count = [np.zeros(len(table.words), np.int64) for table in model.ngrams], 1
    for length, listed in enumerate(model.ngrams):
        for numbers, table in zip(nodes[length:], model.ngrams[length:], strict=True):
            numbers *= base
            numbers += table.words[:, length]
        distinct = np.sort(np.concatenate(nodes[length:])) if length else np.arange(base)
        distinct = distinct[np.diff(distinct, prepend=-1) > 0]
        nodes[length:] = [np.searchsorted(distinct, numbers) + count for numbers in nodes[length:]]
        log_prob, log_backoff = np.full(len(distinct), np.nan, np.float32), np.zeros(len(distinct), np.float32)
        log_prob[nodes[length] - count] = listed.log_prob
        if length + 1 < model.order:
            log_backoff[nodes[length] - count] = listed.log_backoff
        keys.append(distinct)
        log_probs.append(log_prob)
        log_backoffs.append(log_backoff)
        count += len(distinct)
    parents, words = np.divmod(np.concatenate(keys), base)
    first = np.searchsorted(parents, np.arange(count + 1))
    columns = (
        first,
        np.zeros(count),
        np.concatenate(log_backoffs),
        words,
        np.arange(1, count),
        np.concatenate(log_probs),
    )
    return Automaton(*map(np.ascontiguousarray, columns, _TYPES)), list(map(len, keys))
