"""Fitting a user's grammar to a lexicon."""

import os
from collections.abc import Iterable

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.read import read_grammar
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork, is_sentence_mark
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.grammars import ngram_network
from hmmtorch.graphs.units import PAUSES


def grammar_from_file(path: str | os.PathLike[str], lexicon: Lexicon, encoding: str | None = None) -> WordNetwork:
    """Any grammar file. An n-gram model loses the words that the lexicon lacks; other grammars keep them."""
    grammar = read_grammar(os.fspath(path), encoding)
    if not isinstance(grammar, WordNetwork):
        try:
            return ngram_network(grammar, lambda word: lexicon.find(word) is not None)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
    silent = [word for word in missing_words(grammar, lexicon) if is_sentence_mark(word) or word.lower() in PAUSES]
    return grammar.silenced(silent) if silent else grammar


def missing_words(grammar: WordNetwork, lexicon: Lexicon) -> list[str]:
    return [word for word in grammar.vocabulary if word != FILLER and lexicon.find(word) is None]


def checked_grammar(grammar: WordNetwork, lexicon: Lexicon, place: object) -> WordNetwork:
    if missing := missing_words(grammar, lexicon):
        listed = ", ".join(f'"{word}"' for word in missing[:10]) + (", ..." if len(missing) > 10 else "")
        raise InputError(
            f"{place}: {listed} {'is' if len(missing) == 1 else 'are'} not in the lexicon. "
            "Give pronunciations in a lexicon file (--lexicon, or data.lexicon in training)."
        )
    return grammar


def unit_lexicon(units: Iterable[str]) -> Lexicon:
    """Each unit as a word, for loops and n-grams of phones."""
    return Lexicon({unit: [(unit,)] for unit in units if unit not in PAUSES})
