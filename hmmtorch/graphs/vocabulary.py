"""Fitting a user's grammar to a lexicon."""

import hashlib
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from hmmtorch.errors import InputError, InputWarning, some_words
from hmmtorch.formats.array_cache import cached_arrays
from hmmtorch.formats.grammars.read import file_format, read_grammar
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork, is_sentence_mark
from hmmtorch.graphs.backoff import NO_WORDS_IN_LEXICON, deterministic_model, network_if_exact
from hmmtorch.graphs.grammars import keywords_among_fillers, one_of, word_loop
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.graphs.units import PAUSES, POSITIONS
from hmmtorch.text.lexicon import Lexicon

Grammar = WordNetwork | LanguageModel

# Up to these sizes a grammar is compiled whole. A larger one is applied to a prefix tree as the search goes.
MAX_COMPILED_WORDS = 1000
MAX_COMPILED_NGRAMS = 50_000
# A smaller file is read as quickly as its cached form.
_CACHED_FROM_BYTES = 1 << 19


def given_grammar(
    grammar: Grammar | str | os.PathLike[str] | Iterable[str],
    lexicon: Lexicon,
    loop: bool = False,
    keywords: bool = False,
    encoding: str | None = None,
) -> Grammar:
    """A grammar, its file, or a list of phrases.

    One of its sentences is said; or with `loop` any run of its words; or with `keywords` any of its whole sentences
    among other speech.
    """
    if isinstance(grammar, str | os.PathLike):
        grammar = grammar_from_file(grammar, lexicon, encoding)
    elif not isinstance(grammar, WordNetwork | LanguageModel):
        grammar = one_of(map(str.split, grammar))
    if keywords:
        words = ([word] for word in grammar.vocabulary)
        return keywords_among_fillers(grammar if isinstance(grammar, WordNetwork) else one_of(words))
    return word_loop(grammar.vocabulary) if loop else grammar


def grammar_from_file(path: str | os.PathLike[str], lexicon: Lexicon, encoding: str | None = None) -> Grammar:
    """Any grammar file. An n-gram model goes without the words that the lexicon lacks; other grammars keep them."""
    return _fitted(load_grammar(path, encoding), lexicon, path)


def grammar_and_lexicon(
    path: str | os.PathLike[str],
    lexicon: Lexicon,
    spelling: Mapping[str, Any],
    has_unit: Callable[[str], Any],
    encoding: str | None = None,
) -> tuple[Grammar, Lexicon]:
    """Like `grammar_from_file`, but the lexicon first gains the words of an n-gram model that can be spelled.

    Args:
        spelling: the arguments of `text.spelling.pronounce`. If it is empty, no word is added.
        has_unit: whether the acoustic model has a unit.
    """
    grammar = load_grammar(path, encoding)
    if spelling and isinstance(grammar, LanguageModel):
        from hmmtorch.text.spelling import with_spelled

        lexicon = with_spelled(lexicon, grammar.vocabulary, spelling, has_unit)
    return _fitted(grammar, lexicon, path), lexicon


def _fitted(grammar: Grammar, lexicon: Lexicon, path: str | os.PathLike[str]) -> Grammar:
    if isinstance(grammar, WordNetwork):
        silent = [word for word in missing_words(grammar, lexicon) if is_sentence_mark(word) or word.lower() in PAUSES]
        return grammar.silenced(silent) if silent else grammar
    if isinstance(lexicon, SpellingLexicon) and lexicon.tokens.named_in(grammar.vocabulary):
        return grammar
    inexact = [word for word in grammar.vocabulary if word not in lexicon]
    missing = [word for word in inexact if lexicon.find(word) is None]
    if len(missing) == len(grammar.vocabulary):
        raise InputError(f"{path}: {NO_WORDS_IN_LEXICON}")
    for count, fate in (
        (len(missing), f"are not in the lexicon, and cannot be recognised: {some_words(missing)}"),
        (len(inexact) - len(missing), "are in the lexicon in another letter case, and are pronounced by that entry"),
    ):
        if count:
            message = f"{path}: {count:,} of its {len(grammar.vocabulary):,} words {fate}."
            warnings.warn(message, InputWarning, stacklevel=4)
    return compiled_if_small(grammar, lexicon)


def load_grammar(path: str | os.PathLike[str], encoding: str | None = None) -> Grammar:
    """A grammar file, whole. A large n-gram model is read only once, and from then on mapped from the cache."""

    def read() -> Grammar:
        grammar = read_grammar(os.fspath(path), encoding)
        return grammar if isinstance(grammar, WordNetwork) else LanguageModel.from_ngrams(grammar)

    digest = ""
    with suppress(OSError):
        is_large = os.path.isfile(path) and os.path.getsize(path) >= _CACHED_FROM_BYTES
        if is_large and file_format(os.fspath(path), encoding) == "ARPA":
            with open(path, "rb") as file:
                digest = hashlib.file_digest(file, lambda: hashlib.sha256(repr(encoding).encode())).hexdigest()[:24]
    return LanguageModel.from_arrays(cached_arrays(digest, lambda: read().arrays()), digest) if digest else read()


def ngram_model(path: str | os.PathLike[str], encoding: str | None = None, words: Sequence[str] = ()) -> LanguageModel:
    """An ARPA file, with a warning if it lacks any of the `words` that lattices may hold."""
    model = load_grammar(path, encoding)
    if not isinstance(model, LanguageModel):
        raise InputError(f"{path}: is not an n-gram model. Give an ARPA file.")
    if missing := [word for word in words if model.number(word) == len(model.words)]:
        message = (
            f"{path}: lacks {len(missing):,} of the grammar's words, which rescoring drops: {some_words(missing)}."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return model


def compiled_if_small(model: LanguageModel, lexicon: Lexicon) -> Grammar:
    """A network of the words that the lexicon has, if that is small and exact, and otherwise the model itself."""
    known = {word for word in model.vocabulary if lexicon.find(word)}
    if len(known) > MAX_COMPILED_WORDS or len(model.automaton.word) > MAX_COMPILED_NGRAMS:
        return model
    network, is_exact = network_if_exact(model, known.__contains__)
    return network if is_exact else model


def applied_on_the_fly(grammar: Grammar, lexicon: Lexicon) -> LanguageModel | None:
    """The grammar as a model for a prefix tree, or None if it is better compiled or can only be."""
    if isinstance(grammar, LanguageModel):
        return grammar
    words = grammar.vocabulary
    if len(words) <= MAX_COMPILED_WORDS or missing_words(grammar, lexicon):
        return None
    # A grammar that places its own pauses, or has words that take no time, needs them where they are.
    is_plain = all(way.sounds for word in words for way in lexicon.get(lexicon.find(word) or "", ()))
    return deterministic_model(grammar) if is_plain else None


def missing_words(grammar: Grammar, lexicon: Lexicon) -> list[str]:
    """The words that the grammar needs and the lexicon lacks. A language model needs none."""
    needed = grammar.vocabulary if isinstance(grammar, WordNetwork) else []
    return [word for word in needed if word != FILLER and lexicon.find(word) is None]


def checked_grammar(grammar: Grammar, lexicon: Lexicon, place: object) -> Grammar:
    if missing := missing_words(grammar, lexicon):
        raise InputError(
            f"{place}: {lexicon.lacks(missing)} "
            "Give pronunciations in a lexicon file (--lexicon, or data.lexicon in training)."
        )
    return grammar


def unit_lexicon(units: Iterable[str], positions: bool = False) -> Lexicon:
    """Each unit as a word, for loops and n-grams of phones. With `positions` it may sound as at any place in a word."""
    suffixes = [f" {position}" for position in POSITIONS] if positions else [""]
    return Lexicon({unit: [(unit + suffix,) for suffix in suffixes] for unit in units if unit not in PAUSES})
