"""Word networks from word lists, transcripts and n-gram models."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.arpa import NgramModel, Ngrams
from hmmtorch.formats.grammars.word_list import phrase_network
from hmmtorch.formats.grammars.word_network import FILLER, SENTENCE_ENDS, SENTENCE_STARTS, NetworkBuilder, WordNetwork
from hmmtorch.graphs.backoff import END, BackoffAutomaton, find_sorted

_UNKNOWN_WORDS = ("<unk>", "!!unk", "[unk]")


def word_loop(words: Iterable[str]) -> WordNetwork:
    """One or more of `words` in any order. Every arc has log weight 0."""
    return _loop(dict.fromkeys(((word,) for word in words), 0.0))


def one_of(phrases: Iterable[Sequence[str]]) -> WordNetwork:
    """Exactly one of `phrases`, each a sequence of words. Every arc has log weight 0."""
    return phrase_network(phrases, "the list of phrases")


def word_sequence(words: Sequence[str]) -> WordNetwork:
    """Just `words`, which may be empty: word `i` is node `i + 1`."""
    nodes = np.arange(len(words) + 2)
    return WordNetwork([None, *words, None], nodes[:-1], nodes[1:], np.zeros(len(words) + 1), 0, len(words) + 1)


def keywords_among_fillers(keywords: Iterable[str], filler_log_weight: float = 0.0) -> WordNetwork:
    """Any run of keywords and other speech. A keyword may be a phrase, with spaces between its words."""
    return _loop({**{tuple(keyword.split()): 0.0 for keyword in keywords}, (FILLER,): filler_log_weight})


def _loop(log_weights: dict[tuple[str, ...], float]) -> WordNetwork:
    builder = NetworkBuilder("the list of words")
    start = builder.node()
    before, behind = builder.after(start), builder.node()
    for phrase, log_weight in log_weights.items():
        node = before
        for position, word in enumerate(phrase):
            node = builder.after(node, word, 0.0 if position else log_weight)
        builder.arc(node, behind)
    builder.arc(behind, before)
    return builder.finish(start, builder.after(behind))


def count_bigram(
    sentences: Iterable[Sequence[str]], vocabulary: Iterable[str] | None = None, discount: float = 0.5
) -> NgramModel:
    """A bigram with absolute discounting, interpolated with an add-one unigram so that every word stays possible.

    Interpolation keeps a seen bigram above its own back-off path, so that `ngram_network` needs no further arcs to
    be exact. Words outside `vocabulary` are skipped.
    """
    sentences = list(sentences)
    known = {word for sentence in sentences for word in sentence} if vocabulary is None else set(vocabulary)
    words = ["<s>", "</s>", *sorted(known - {"<s>", "</s>"})]
    index = {word: number for number, word in enumerate(words) if number >= 2}
    counts = Counter(
        pair for sentence in sentences for pair in pairwise([0, *(index[w] for w in sentence if w in index), 1])
    )
    pairs = np.array(sorted(counts), dtype=np.int64).reshape(-1, 2)
    seen = np.array([counts[pair] for pair in sorted(counts)], dtype=np.float64)
    history, follower = pairs.T
    unigram = np.bincount(follower, seen, len(words)) + (np.arange(len(words)) > 0)
    unigram = unigram / unigram.sum()
    totals = np.bincount(history, seen, len(words))
    backoff = np.where(totals > 0, discount * np.bincount(history, minlength=len(words)) / totals.clip(min=1), 1.0)
    bigram = (seen - discount) / totals[history] + backoff[history] * unigram[follower]
    with np.errstate(divide="ignore"):
        unigrams = Ngrams(np.arange(len(words))[:, None], np.log(unigram), np.log(backoff))
        return NgramModel(words, [unigrams, Ngrams(pairs, np.log(bigram), np.zeros(len(pairs)))])


def ngram_network(model: NgramModel, vocabulary: Callable[[str], bool] | None = None) -> WordNetwork:
    """A node for each history that the model can continue, an arc for each n-gram, and back-off through null nodes.

    Sentence marks become the start and the end. Words that `vocabulary` rejects, and the unknown word, are left out.
    A sentence's best path has its exact probability, unless that would take more than `MAX_EXACT_ARCS` further arcs.
    """
    first, last = _mark(model, SENTENCE_STARTS), _mark(model, SENTENCE_ENDS)
    spoken = np.array([w.lower() not in _UNKNOWN_WORDS and (not vocabulary or vocabulary(w)) for w in model.vocabulary])
    spoken &= ~(first | last)
    if not spoken.any():
        raise InputError("None of the language model's words is in the lexicon. Give a lexicon that holds them.")
    histories = _Histories(model, spoken, first, last)
    count = len(histories.keys)
    automaton = histories.automaton(first, last).with_exact_scores(histories.length)

    # History `h` is entered at node `h`, which speaks its last word. Where a longer history backs off to it, that
    # word is already spoken, so its arcs leave from a null node behind it.
    needs_null = np.zeros(count, dtype=bool)
    needs_null[automaton.shorter] = True
    needs_null[0] = False
    leave = np.where(needs_null, count + np.cumsum(needs_null) - 1, np.arange(count))
    start = count + int(needs_null.sum())
    end = start + 1
    opening = np.searchsorted(histories.keys, np.flatnonzero(first) + 1) if first.any() else np.array([0])
    arcs = [
        (np.flatnonzero(needs_null), leave[needs_null], np.zeros(start - count)),
        (leave[1:], leave[automaton.shorter[1:]], automaton.log_backoff[1:]),
        (leave[automaton.source], np.where(automaton.target == END, end, automaton.target), automaton.log_prob),
        (np.full(len(opening), start), opening, np.zeros(len(opening))),
    ]
    src, dst, log_weight = (np.concatenate(column) for column in zip(*arcs, strict=True))
    possible = log_weight > -np.inf
    names = [None, *(word if keep else None for word, keep in zip(model.vocabulary, spoken, strict=True))]
    words = [names[digit] for digit in (histories.keys % histories.base).tolist()] + [None] * (end + 1 - count)
    return WordNetwork(words, src[possible], dst[possible], log_weight[possible], start, end)


def _mark(model: NgramModel, names: Sequence[str]) -> np.ndarray:
    """(V,) mask of the words that are one of `names`."""
    upper = {name.upper() for name in names}
    return np.array([word.upper() in upper for word in model.vocabulary])


class _Histories:
    """The word sequences that a model continues. Each is one integer, with a digit per word; 0 is the empty one."""

    def __init__(self, model: NgramModel, spoken: np.ndarray, first: np.ndarray, last: np.ndarray) -> None:
        self.base = len(model.vocabulary) + 1
        self.length = max(model.order - 1, 1)
        if self.base**self.length >= 2**63:
            raise InputError(f"A {model.order}-gram over {self.base - 1:,} words is too large. Prune it to a trigram.")
        self.tables = []
        for table in model.ngrams:
            usable = spoken[table.words]
            usable[:, 0] |= first[table.words[:, 0]]
            usable[:, -1] |= last[table.words[:, -1]]
            rows = usable.all(axis=1)
            self.tables.append(Ngrams(table.words[rows], table.log_prob[rows], table.log_backoff[rows]))
        prefixes = [self.key(table.words[:, :-1]) for table in self.tables]
        self.keys = np.unique(np.concatenate([np.flatnonzero(spoken | first) + 1, *prefixes]))
        weighted = self.tables[: model.order - 1]
        keys = np.concatenate([np.zeros(1, dtype=np.int64), *(self.key(table.words) for table in weighted)])
        order = np.argsort(keys)
        self._weighted_keys = keys[order]
        self._log_backoff = np.concatenate([np.zeros(1), *(table.log_backoff for table in weighted)])[order]

    def key(self, words: np.ndarray) -> np.ndarray:
        """(N, n) word indices -> (N,)."""
        return (words + 1) @ (self.base ** np.arange(words.shape[1] - 1, -1, -1, dtype=np.int64))

    def longest(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sequence's longest suffix that is a history, and the back-off weight paid on the way there."""
        paid = np.zeros(len(keys))
        for _ in range(self.length):
            missing = ~find_sorted(self.keys, keys)[1]
            paid += np.where(missing, self._backoff_of(keys), 0.0)
            keys = np.where(missing, self._without_oldest_word(keys), keys)
        return np.searchsorted(self.keys, keys), paid

    def automaton(self, first: np.ndarray, last: np.ndarray) -> BackoffAutomaton:
        """A state for each history. A model without an end mark may end wherever it has backed off all the way."""
        arcs = [] if last.any() else [(np.array([0]), np.array([len(last)]), np.array([END]), np.zeros(1))]
        for table in self.tables:
            word = table.words[:, -1]
            target, skipped = self.longest(self.key(table.words[:, -self.length :]))
            source = np.searchsorted(self.keys, self.key(table.words[:, :-1]))
            row = source, word, np.where(last[word], END, target), table.log_prob + np.where(last[word], 0.0, skipped)
            arcs.append(tuple(column[~first[word]] for column in row))  # type: ignore[arg-type]
        shorter, paid = self.longest(self._without_oldest_word(self.keys))
        columns = map(np.concatenate, zip(*arcs, strict=True))
        return BackoffAutomaton(shorter, paid + self._backoff_of(self.keys), *columns)

    def _without_oldest_word(self, keys: np.ndarray) -> np.ndarray:
        powers = self.base ** np.arange(self.length, dtype=np.int64)
        return keys % powers[(np.searchsorted(powers, keys, side="right") - 1).clip(min=0)]

    def _backoff_of(self, keys: np.ndarray) -> np.ndarray:
        position, found = find_sorted(self._weighted_keys, keys)
        return np.where(found, self._log_backoff[position], 0.0)
