"""Word networks from word lists and transcripts, and a bigram from a little text."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from hmmtorch.formats.grammars.arpa import NgramModel, Ngrams
from hmmtorch.formats.grammars.word_list import phrase_network
from hmmtorch.formats.grammars.word_network import FILLER, NetworkBuilder, WordNetwork


def word_loop(words: Iterable[str], log_weight: float = 0.0) -> WordNetwork:
    """One or more of `words` in any order, each with this `log_weight`."""
    builder = NetworkBuilder("the list of words")
    start = builder.node()
    before, behind = builder.after(start), builder.node()
    for word in dict.fromkeys(words):
        builder.arc(builder.after(before, word, log_weight), behind)
    builder.arc(behind, before)
    return builder.finish(start, builder.after(behind))


def one_of(phrases: Iterable[Sequence[str]]) -> WordNetwork:
    """Exactly one of `phrases`, each a sequence of words. Every arc has log weight 0."""
    return phrase_network(phrases, "the list of phrases")


def word_sequence(words: Sequence[str]) -> WordNetwork:
    """Just `words`, which may be empty: word `i` is node `i + 1`."""
    nodes = np.arange(len(words) + 2)
    return WordNetwork([None, *words, None], nodes[:-1], nodes[1:], np.zeros(len(words) + 1), 0, len(words) + 1)


def repeated(grammar: WordNetwork) -> WordNetwork:
    """One or more whole sentences of `grammar`."""
    builder = NetworkBuilder.around(grammar)
    builder.arc(grammar.end, grammar.start)
    return builder.finish(grammar.start, grammar.end)


def keywords_among_fillers(keywords: WordNetwork) -> WordNetwork:
    """Any run of other speech and of whole sentences of `keywords`."""
    builder = NetworkBuilder.around(keywords)
    builder.arc(builder.after(keywords.start, FILLER), keywords.end)
    builder.arc(keywords.end, keywords.start)
    return builder.finish(keywords.start, keywords.end)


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
