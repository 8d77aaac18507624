"""Grammars in the notation of HTK's HParse."""

import re

from hmmtorch.formats.grammars.rules import CLOSING, EMPTY, Expression, Lexer, Repeat, choice, expand, optional
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.htk.formats.strings import unquote

_NAME = r"(?:\\.|[^\s{}\[\]<>|=$();\\/*])++"
_TOKEN = re.compile(
    rf"(?P<skip>\s+|/\*.*?\*/)|(?P<variable>\${_NAME})|(?P<word>{_NAME})|(?P<symbol><<|[{{}}\[\]<>|=();])", re.DOTALL
)


def parse_hparse(text: str, place: str) -> WordNetwork:
    """`$name = ...;` definitions, then the sentence in round brackets. Every arc has log weight 0."""
    tokens = Lexer(text, _TOKEN, place)
    rules: dict[str, Expression] = {}
    while tokens.second.kind == "=":
        name = tokens.expect("variable", "a variable such as $name before the =").text
        tokens.expect("=")
        rules[name] = _alternatives(tokens)
        tokens.expect(";", f'";" to end the definition of {name}')
    if tokens.next.kind == "end":
        raise tokens.error("there is no sentence. End the grammar with one in round brackets, such as ( $command ).")
    root = _alternatives(tokens)
    tokens.take(";")
    tokens.expect("end", "the end of the file after the sentence")
    tokens.require_defined(rules)
    return expand(root, rules, place)


def _alternatives(tokens: Lexer) -> Expression:
    options = []
    while True:
        options.append((tokens.row(lambda: _factor(tokens), "word", "variable", "<<", *CLOSING), 0.0))
        if not tokens.take("|"):
            # HParse links alternatives from last to first, and that order decides between homophones.
            return choice(options[::-1])


def _factor(tokens: Lexer) -> Expression:
    if token := tokens.take("word"):
        # What follows a % is an output name for HTK 1.5, which HParse drops too.
        name = re.split(r"(?<=[^\\])%", token.text, maxsplit=1)[0]
        if name in ("WD_BEGIN", "WD_END"):
            raise tokens.error(f"{name} (HTK 1.5's notation) is not supported. Convert it with HParse -c.", token.line)
        return EMPTY if name == "!NULL" else unquote(name, f"{tokens.place}, line {token.line}")
    if token := tokens.take("variable"):
        return tokens.reference(token.text, token.line)
    if tokens.next.kind == "<<":
        raise tokens.error(
            "context-dependent loops, << >>, are not supported. Give the SLF network that HParse makes of them, "
            "or write < < for two plain loops."
        )
    opening = tokens.take(*CLOSING)
    if opening is None:
        raise tokens.unexpected("a word, a $variable or an opening bracket")
    body = tokens.enclosed(opening, lambda: _alternatives(tokens))
    body = Repeat(body) if opening.kind in "{<" else body
    return optional(body) if opening.kind in "[{" else body
