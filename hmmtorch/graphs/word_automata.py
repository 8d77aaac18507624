"""Word lists, loops and transcripts as `LanguageModel`s, so that they too can be searched on a prefix tree."""

import math
from collections.abc import Sequence

import numpy as np

from hmmtorch.formats.grammars.word_network import FILLER, MAX_ARCS, WordNetwork
from hmmtorch.graphs.language_model import END_MARK, Automaton, LanguageModel


def deterministic_model(network: WordNetwork) -> LanguageModel | None:
    """The same sentences and weights; None if a word can lead to two places, or if that takes too many arcs."""
    words = [*network.vocabulary, END_MARK]
    if FILLER in words:
        return None
    numbers, end = {word: number for number, word in enumerate(words[:-1])}, len(words) - 1
    onward = network.neighbours()
    # A state is a set of continuations, which the words of a loop share. State 0 is a dead end.
    pending = [tuple(onward[network.start])]
    states, arcs, work = {pending[0]: 1}, list[tuple[int, int, int, float]](), 0
    for state, continuations in enumerate(pending, 1):
        best: dict[int, float] = {}
        frontier = list(continuations)
        while frontier and (work := work + 1) <= MAX_ARCS:
            node, weight = frontier.pop()
            if weight > best.get(node, -math.inf):
                best[node] = weight
                frontier += [(dst, weight + step) for dst, step in onward[node] if network.words[node] is None]
        leaving = {end: (0, best[network.end])} if network.end in best else {}
        for node, weight in best.items():
            if (word := network.words[node]) is not None:
                if (following := tuple(onward[node])) not in states:
                    pending.append(following)
                arc = states.setdefault(following, len(pending)), weight
                if leaving.setdefault(numbers[word], arc) != arc:
                    return None
        if work > MAX_ARCS:
            return None
        arcs += [(state, word, *arc) for word, arc in leaving.items()]
    return LanguageModel(words, _without_backoff(len(pending) + 1, *map(np.array, zip(*arcs, strict=True))), 1, end)


def transcript_automaton(transcripts: Sequence[Sequence[int]], end: int) -> tuple[Automaton, list[int]]:
    """A chain of states for each transcript of word numbers, and the state in which each begins."""
    words = np.array([word for transcript in transcripts for word in (*transcript, end)], np.int64)
    states = np.arange(1, len(words) + 1)
    starts = np.cumsum([1, *(len(transcript) + 1 for transcript in transcripts)])[:-1]
    arcs = states, words, np.where(words == end, 0, states + 1), np.zeros(len(words))
    return _without_backoff(len(words) + 1, *arcs), starts.tolist()


def _without_backoff(state_count: int, *arcs: np.ndarray) -> Automaton:
    return Automaton.of(np.zeros(state_count), np.full(state_count, -math.inf), *arcs)
