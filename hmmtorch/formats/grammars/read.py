"""One entry point for every kind of grammar and language model."""

import re
from itertools import chain
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.arpa import NgramModel, is_arpa, read_arpa
from hmmtorch.formats.grammars.hparse import parse_hparse
from hmmtorch.formats.grammars.jsgf import parse_jsgf
from hmmtorch.formats.grammars.slf import parse_slf
from hmmtorch.formats.grammars.word_list import parse_json_list, parse_word_list
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.text import text_pieces, whole_text
from hmmtorch.progress import with_progress

WORD_LIST = "word list"
# For the notations that people write. ARPA and SLF files declare their sizes instead.
MAX_CHARACTERS = 10_000_000
MAX_LINES = 6_000_000
_SNIFFED_CHARACTERS = 1_000_000
_PARSERS = {"SLF": parse_slf, "HParse": parse_hparse, "JSON list": parse_json_list, WORD_LIST: parse_word_list}
# The first match decides. Every pattern is tried at the start of each line.
_SIGNS = {
    "ARPA": r"\\[1-9]-grams:|ngram 1=",
    "JSGF": r"(?i:#JSGF)|grammar[ \t]+[^\s;]+[ \t]*;|(?:public[ \t]+)?<[^<>\s]+>\s*=",
    "SLF": r"VERSION=|(?:N|NODES|I|J)=[ \t]*[0-9]",
    "SRGS": r"<\?xml|<grammar\s|#ABNF",
    "Sphinx FSG": r"FSG_BEGIN",
    "HParse": r"\$[^\s=]+\s*=|/\*|\((?![^\s()|]+\)[ \t]*\n[ \t]*\S)|(?!#)[^\n|]*\|",
}


def grammar_format(text: str) -> str:
    """The name of the notation that `text` is in. Whatever shows no other's signs is a word list."""
    text = text[:_SNIFFED_CHARACTERS]
    if is_arpa(text):
        return "ARPA"
    if re.match(r'\s*\[\s*"', text):
        return "JSON list"
    matches = (name for name, sign in _SIGNS.items() if re.search(rf"^[ \t]*+(?:{sign})", text, re.MULTILINE))
    return next(matches, WORD_LIST)


def read_grammar(path: str | Path, encoding: str | None = None) -> WordNetwork | NgramModel:
    """Read an HParse, JSGF, SLF or ARPA file or a word list, plain or gzipped. The content decides, not the suffix."""
    pieces = text_pieces(path, encoding)
    pieces = chain([first := next(pieces)], pieces)
    name = grammar_format(first)
    if name == "ARPA":
        return read_arpa(with_progress(pieces, f"Reading {path}"), str(path))
    text = whole_text(pieces, path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: has more than the limit of {MAX_LINES:,} lines. Prune it.")
    if not text or text.isspace():
        raise InputError(f"{path}: is empty. Write a word or phrase on each line, or a grammar.")
    if name not in ("JSGF", *_PARSERS):
        raise InputError(f"{path}: {name} grammars are not supported. Rewrite it in JSGF or HParse's notation.")
    if name != "SLF" and len(text) > MAX_CHARACTERS:
        raise InputError(f"{path}: is longer than the limit of {MAX_CHARACTERS:,} characters. Use an ARPA model.")
    return parse_jsgf(text, str(path), encoding) if name == "JSGF" else _PARSERS[name](text, str(path))


def file_format(path: str | Path, encoding: str | None = None) -> str:
    """`grammar_format` of a file, from its beginning alone."""
    return grammar_format(next(text_pieces(path, encoding)))
