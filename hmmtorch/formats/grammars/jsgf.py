"""Grammars in the JSpeech Grammar Format."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from hmmtorch.formats.folders import child_named
from hmmtorch.formats.grammars.rules import (
    EMPTY,
    Choice,
    Expression,
    Lexer,
    Reference,
    Repeat,
    choice,
    expand,
    optional,
    series,
)
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork
from hmmtorch.formats.text import text_pieces, whole_text

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|/\*.*?\*/|\{(?:\\.|[^}\\])*+\}|\#(?i:JSGF)[^;\n]*;?)
    |(?P<rule><[^<>\s]+>)
    |(?P<quoted>"(?:\\.|[^"\\\n])*+")
    |(?P<weight>/[^/*\n][^/\n]*/)
    |(?P<word>[^\s;=|*+<>()\[\]{}/"]+)
    |(?P<symbol>[;=|*+()\[\]])""",
    re.DOTALL | re.VERBOSE,
)
_BUILT_IN: dict[str, Expression] = {
    "<NULL>": EMPTY,
    "<VOID>": Choice(()),
    "<GARBAGE>": FILLER,
    FILLER: FILLER,
    "<s>": EMPTY,
    "</s>": EMPTY,
}
_SUFFIXES = (".gram", ".jsgf", ".jsg", ".gra")
_GRAMMAR_NAME = re.compile(r"[\w$-]+(\.[\w$-]+)*")


class _Grammar(NamedTuple):
    """One file's rules, by the names that it writes. `imports` are grammars' names, each with a rule's or `<*>`."""

    name: str
    tokens: "_JsgfLexer"
    rules: dict[str, Expression]
    public: list[str]
    imports: list[tuple[str, str, int]]


class _JsgfLexer(Lexer):
    """An imported file's references end in its `label`, so that its rules and another file's may share names."""

    label = ""

    def reference(self, name: str, line: int) -> Reference:
        return super().reference(name + self.label, line)


def parse_jsgf(text: str, place: str, encoding: str | None = None) -> WordNetwork:
    """An utterance is any one of the public rules. Weights become probabilities, and tags are dropped.

    An imported grammar is the file of its name beside `place`, or in the folders of its package.
    """
    main = _parse(text, place, "")
    if not main.public:
        raise main.tokens.error('no rule is public. Put "public" before the rule that is a whole utterance.')
    grammars, pending, rules = {main.name: main}, [main], dict[str, Expression]()

    def imported(name: str, user: _Grammar, line: int) -> _Grammar:
        if name not in grammars:
            path = _find(name, main.name, Path(place).parent)
            if path is None:
                file = name.rpartition(".")[2]
                raise user.tokens.error(f"the grammar {name} is not there. Put {file}.gram beside {place}.", line)
            grammars[name] = _parse(whole_text(text_pieces(path, encoding), path), str(path), f" of {name}")
            pending.append(grammars[name])
        return grammars[name]

    for grammar in pending:
        defined = {name + grammar.tokens.label: rule for name, rule in (_BUILT_IN | grammar.rules).items()}
        offered = [(name, imported(name, grammar, line), rule) for name, rule, line in grammar.imports]
        for use in grammar.tokens.references:
            if use.name in defined:
                continue
            owner, _, rule = use.name.removesuffix(grammar.tokens.label)[1:].rpartition(".")
            sources = {
                name: source
                for name, source, wanted in offered
                if (owner in (name, name.rpartition(".")[2]) if owner else wanted in (f"<{rule}", "<*>"))
            }
            # A rule's full name needs no import.
            sources = sources or ({owner: imported(owner, grammar, use.line)} if owner else {})
            labels = {source.tokens.label for source in sources.values() if f"<{rule}" in source.public}
            if len(labels) > 1:
                raise grammar.tokens.error(f"<{rule} is in {' and '.join(sources)}. Write its full name.", use.line)
            if not labels and any(f"<{rule}" in source.rules for source in sources.values()):
                raise grammar.tokens.error(f'<{rule} is private to its grammar. Put "public" before it.', use.line)
            if labels:
                defined[use.name] = Reference(f"<{rule}{labels.pop()}", use.line)
        grammar.tokens.require_defined(defined)
        rules |= defined
    return expand(choice([(Reference(name, 1), 0.0) for name in main.public]), rules, place)


def _find(name: str, main: str, folder: Path) -> Path | None:
    """The file of the grammar `name`, for the grammar `main` in `folder`."""
    if not _GRAMMAR_NAME.fullmatch(name):
        return None
    *package, short = name.split(".")
    main_package = main.split(".")[:-1]
    roots = [folder, folder.joinpath(*[".."] * len(main_package))]
    places = [*((root.joinpath(*package), short) for root in roots), (folder, name), (folder, short)]
    found = (child_named(parent, *(stem.lower() + suffix for suffix in _SUFFIXES)) for parent, stem in places)
    return next(filter(None, found), None)


def _parse(text: str, place: str, label: str) -> _Grammar:
    tokens = _JsgfLexer(text, _TOKEN, place)
    tokens.label, grammar = label, _Grammar("", tokens, {}, [], [])
    while tokens.next.kind != "end":
        keyword = tokens.take("word") if tokens.next.text.lower() in ("grammar", "import", "public") else None
        role = keyword.text.lower() if keyword else "private"
        if role == "import":
            wanted = tokens.expect("rule", "<grammar.rule> or <grammar.*>")
            source, _, rule = wanted.text[1:].rpartition(".")
            grammar.imports.append((source, f"<{rule}", wanted.line) if source else (rule[:-1], "<*>", wanted.line))
            tokens.expect(";")
        elif role == "grammar":
            grammar = grammar._replace(name=tokens.expect("word", "the grammar's name").text)
            tokens.expect(";")
        else:
            name = tokens.expect("rule", 'a rule such as "public <name> = words;"')
            if name.text in grammar.rules:
                raise tokens.error(f"{name.text} is defined twice. Join the two definitions with |.", name.line)
            tokens.expect("=")
            grammar.rules[name.text] = _alternatives(tokens, grammar.name)
            tokens.expect(";", f'";" to end the definition of {name.text}')
            if role == "public":
                grammar.public.append(name.text)
    return grammar


def _alternatives(tokens: Lexer, grammar: str) -> Expression:
    line = tokens.next.line
    options, weights = [], []
    while True:
        if tokens.next.kind == "weight":
            weights.append(_weight(tokens))
        items = [_item(tokens, grammar)]
        while tokens.next.kind in ("word", "quoted", "rule", "(", "[") and tokens.second.kind != "=":
            items.append(_item(tokens, grammar))
        options.append(series(items))
        if not tokens.take("|"):
            break
    if not weights:
        return choice([(option, 0.0) for option in options])
    if len(weights) < len(options) or not any(weights):
        raise tokens.error("give a weight to every alternative or to none, and at least one above 0.", line)
    total = math.log(sum(weights))
    return choice([(option, math.log(w) - total) for option, w in zip(options, weights, strict=True) if w > 0])


def _weight(tokens: Lexer) -> float:
    token = tokens.expect("weight")
    try:
        weight = float(token.text[1:-1].strip().rstrip("fFdD"))
    except ValueError:
        weight = math.nan
    if not 0 <= weight < 1e30:
        raise tokens.error(f"{token.text[:40]} is not a weight. Write a number of 0 or more, as in /2.5/.", token.line)
    return weight


def _item(tokens: Lexer, grammar: str) -> Expression:
    item: Expression
    if token := tokens.take("word"):
        item = token.text
    elif token := tokens.take("quoted"):
        item = series(list(re.sub(r"\\(.)", r"\1", token.text[1:-1]).split()))
    elif token := tokens.take("rule"):
        owner, _, name = token.text[1:].rpartition(".")
        is_local = owner and owner in (grammar, grammar.rpartition(".")[2])
        item = tokens.reference(f"<{name}" if is_local else token.text, token.line)
    elif token := tokens.take("(", "["):
        tokens.opened()
        item = _alternatives(tokens, grammar)
        tokens.close(")" if token.kind == "(" else "]", token)
        item = item if token.kind == "(" else optional(item)
    else:
        raise tokens.unexpected("a word, a <rule> or an opening bracket")
    operators = set()
    while token := tokens.take("*", "+"):
        operators.add(token.kind)
    item = Repeat(item) if operators else item
    return optional(item) if "*" in operators else item
