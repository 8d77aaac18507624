"""Counting an n-gram model from text, with Chen and Goodman's interpolated, modified Kneser-Ney smoothing."""

import warnings
from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.grammars.arpa import NgramModel, Ngrams, check_memory
from hmmtorch.text.lexicon import UNKNOWN_WORD

MAX_ORDER = 10
_START, _END, _MARKS = 0, 1, ("<s>", "</s>", UNKNOWN_WORD)
# For counts of 1, 2, and 3 or more, where the text is too short to estimate them.
_FALLBACK_DISCOUNTS = 0.5, 1.0, 1.5


class _Level(NamedTuple):
    """The distinct n-grams of one order. `history` and `suffix` are indices among those of the order below."""

    words: np.ndarray
    seen: np.ndarray
    history: np.ndarray
    suffix: np.ndarray


def count_ngrams(
    sentences: Iterable[Sequence[str]], order: int = 3, vocabulary: Iterable[str] = (), place: str = "The text"
) -> NgramModel:
    """A back-off model of the `sentences`, which have no marks. Any words of `vocabulary` get a probability too."""
    index = {word: number for number, word in enumerate(dict.fromkeys([*_MARKS, *vocabulary]))}
    text = array("i")
    for words in filter(None, sentences):
        text.extend([_START, *(index.setdefault(word, len(index)) for word in words), _END])
    if not text:
        raise InputError(f"{place}: holds no words. Give text with one sentence on each line.")
    # At worst every word begins a new n-gram of each order; a third of that is usual.
    check_memory([len(text) // 3] * order, place, "Use less text, or a lower order.")
    levels = _levels(np.asarray(text, np.int64), len(index), order)

    tables, lower = list[Ngrams](), np.array([1 / (len(index) - 1)])
    for length, level in enumerate(levels, 1):
        count = level.seen
        if length < len(levels):
            # What counts below the highest order is how many different words come before; none can before <s>.
            preceded = np.bincount(levels[length].suffix, minlength=len(count))
            count = np.where(level.words[:, 0] == _START, count, preceded)
        count = count * (level.words[:, -1] != _START)
        discount = np.array([0, *_discounts(count, length, place)])[count.clip(max=3)]
        totals = np.bincount(level.history, count, len(lower)).clip(min=1)
        freed = np.bincount(level.history, discount, len(lower)) / totals
        lower = (count - discount) / totals[level.history] + freed[level.history] * lower[level.suffix]
        if tables:
            np.log(freed, out=tables[-1].log_backoff, where=freed > 0)
        tables.append(Ngrams(level.words, np.log(lower), np.zeros(len(lower))))
    tables[0].log_prob[_START] = -np.inf
    return NgramModel(list(index), tables)


def _levels(text: np.ndarray, size: int, order: int) -> list[_Level]:
    nothing = np.zeros(size, np.int64)
    levels = [_Level(np.arange(size, dtype=np.int32)[:, None], np.bincount(text, minlength=size), nothing, nothing)]
    # Where n-grams begin, and at each place of the text the index of the one that begins there.
    begins, number = np.arange(len(text)), text.copy()
    for length in range(1, order):
        begins = begins[text[begins + length - 1] != _END]
        if not len(begins):
            break
        keys, first, which, count = np.unique(number[begins] * size + text[begins + length], True, True, True)
        words = np.column_stack([levels[-1].words[keys // size], (keys % size).astype(np.int32)])
        levels.append(_Level(words, count, keys // size, number[begins[first] + 1]))
        number[begins] = which
    return levels


def _discounts(count: np.ndarray, length: int, place: str) -> Sequence[float]:
    n = np.bincount(count.clip(max=5), minlength=6)
    if n[1:4].all():
        ratio = n[1] / (n[1] + 2 * n[2])
        discounts = [k - (k + 1) * ratio * n[k + 1] / n[k] for k in (1, 2, 3)]
        if min(discounts) > 0:
            return discounts
    message = f"{place}: is too short or too even to estimate the discounts of {length}-grams. They are 0.5, 1 and 1.5."
    warnings.warn(message, InputWarning, stacklevel=3)
    return _FALLBACK_DISCOUNTS
