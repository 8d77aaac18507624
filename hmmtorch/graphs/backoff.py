"""Language models as word networks, for a `Graph` and for HTK, and word networks as models, for a prefix tree.

A search of a network takes the best path, so it would back off past a listed n-gram wherever that scores better. Only
the states where it can are given an arc for every word, in place of their back-off.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.arpa import NgramModel
from hmmtorch.formats.grammars.word_network import FILLER, MAX_ARCS, WordNetwork
from hmmtorch.graphs.language_model import END_MARK, Automaton, LanguageModel

MAX_EXACT_ARCS = 500_000
NO_WORDS_IN_LEXICON = "None of the language model's words is in the lexicon. Give a lexicon that holds them."
# ARPA files round their logs to about four decimals.
_NEGLIGIBLE = 1e-3
# Stands in for log zero, so that two of them can be subtracted.
_IMPOSSIBLE = -1e6


def ngram_network(model: NgramModel | LanguageModel, vocabulary: Callable[[str], bool] | None = None) -> WordNetwork:
    """A node for each history that the model can continue, an arc for each n-gram, and back-off through null nodes.

    Sentence marks become the start and the end. Words that `vocabulary` rejects, and the unknown word, are left out.
    A sentence's best path has its exact probability, unless that would take more than `MAX_EXACT_ARCS` further arcs.
    """
    return network_if_exact(model, vocabulary)[0]


def network_if_exact(
    model: NgramModel | LanguageModel, vocabulary: Callable[[str], bool] | None = None
) -> tuple[WordNetwork, bool]:
    """`ngram_network`, and whether every sentence has its exact probability in it."""
    if isinstance(model, NgramModel):
        model = LanguageModel.from_ngrams(model)
    wanted = set(filter(vocabulary, model.vocabulary))
    if not wanted:
        raise InputError(NO_WORDS_IN_LEXICON)
    automaton, opening = _reachable(model, np.array([word in wanted for word in model.words]))
    count = len(automaton.shorter)
    excess = _excess(automaton, model.end, max(model.order - 1, 1))
    inexact = np.argsort(-excess, kind="stable")[: int((excess > _NEGLIGIBLE).sum())]
    mended = inexact[: MAX_EXACT_ARCS // automaton.first[1]]
    automaton = _without_backing_off(automaton, mended)

    # History `h` is entered at node `h`, which speaks its last word. Where a longer history backs off to it, that
    # word is already spoken, so its arcs leave from a null node behind it.
    needs_null = np.zeros(count, dtype=bool)
    needs_null[automaton.shorter] = True
    needs_null[0] = False
    leave = np.where(needs_null, count + np.cumsum(needs_null) - 1, np.arange(count))
    start = count + int(needs_null.sum())
    end, ends = start + 1, automaton.word == model.end
    arcs = [
        (np.flatnonzero(needs_null), leave[needs_null], np.zeros(start - count)),
        (leave[1:], leave[automaton.shorter[1:]], automaton.log_backoff[1:]),
        (leave[automaton.source], np.where(ends, end, automaton.target), automaton.log_prob),
        (np.array([start]), np.array([opening]), np.zeros(1)),
    ]
    src, dst, log_weight = (np.concatenate(column) for column in zip(*arcs, strict=True))
    possible = log_weight > -np.inf
    last_word = np.full(end + 1, -1)
    last_word[automaton.target[~ends]] = automaton.word[~ends]
    words = [None if word < 0 else model.words[word] for word in last_word.tolist()]
    return WordNetwork(words, src[possible], dst[possible], log_weight[possible], start, end), len(mended) == len(
        inexact
    )


def _reachable(model: LanguageModel, spoken: np.ndarray) -> tuple[Automaton, int]:
    """The part of the model that the `spoken` words can reach, and the number that its start has there."""
    whole, source = model.automaton, model.automaton.source
    reached = np.zeros(len(whole.shorter), bool)
    reached[[0, model.start]] = True
    for _ in range(model.order):
        reached[whole.target[reached[source] & spoken[whole.word]]] = True
    number, kept = np.cumsum(reached) - 1, reached[source] & (spoken[whole.word] | (whole.word == model.end))
    arcs = number[source[kept]], whole.word[kept], np.where(spoken[whole.word], number[whole.target], 0)[kept]
    by_state = number[whole.shorter[reached]], whole.log_backoff[reached]
    return Automaton.of(*by_state, *arcs, whole.log_prob[kept]), int(number[model.start])


def _without_backing_off(automaton: Automaton, mended: np.ndarray) -> Automaton:
    words = automaton.word[: automaton.first[1]]
    states, words = np.repeat(mended, len(words)), np.tile(words, len(mended))
    kept = ~np.isin(automaton.source, mended)
    old, new = (automaton.source, *automaton[3:]), (states, words, *automaton.steps(states, words))
    log_backoff = automaton.log_backoff.copy()
    log_backoff[mended] = -np.inf
    arcs = (np.append(a[kept], b) for a, b in zip(old, new, strict=True))
    return Automaton.of(automaton.shorter, log_backoff, *arcs)


def _excess(automaton: Automaton, end: int, depth: int) -> np.ndarray:
    """Per state, a bound on what a sentence can gain by backing off from it past one of its own arcs."""
    longer = slice(automaton.first[1], None)
    source, target = automaton.source[longer], automaton.target[longer]
    log_backoff = automaton.log_backoff.clip(min=_IMPOSSIBLE).astype(np.float64)
    finite = automaton._replace(log_backoff=automaton.log_backoff.clip(min=_IMPOSSIBLE))
    other_target, other = finite.steps(automaton.shorter[source], automaton.word[longer])
    at_once = other.clip(min=_IMPOSSIBLE) - automaton.log_prob[longer].clip(min=_IMPOSSIBLE)
    # Backing off also forgets history. `forgetting` bounds what the words to come gain if all of it is forgotten.
    forgetting = np.zeros(len(automaton.shorter))
    for _ in range(depth):
        gain = -log_backoff
        np.maximum.at(gain, source, at_once + forgetting[target] - forgetting[other_target])
        for _ in range(depth):
            forgetting[1:] = (gain + forgetting[automaton.shorter])[1:]
    return np.where(np.isfinite(automaton.log_backoff), gain + log_backoff, 0.0)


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
