"""Regular expressions over words, with named rules: what HParse and JSGF grammars have in common."""

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import count, repeat
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import MAX_NODES, NetworkBuilder, WordNetwork, too_large

MAX_NESTING = 100
# One level of brackets is at most three expressions deep: an option, a repetition and a choice.
_MAX_DEPTH = 3 * MAX_NESTING
_MAX_STEPS = 2 * MAX_NODES
CLOSING = {"(": ")", "[": "]", "{": "}", "<": ">"}


class Series(NamedTuple):
    """One item after another. With no items, the empty sentence."""

    items: tuple["Expression", ...]


class Choice(NamedTuple):
    """One of the (expression, log weight) options. With none, nothing can be said."""

    options: tuple[tuple["Expression", float], ...]


class Repeat(NamedTuple):
    """`body` once or more."""

    body: "Expression"


class Reference(NamedTuple):
    """A rule, by its name as the file writes it."""

    name: str
    line: int


Expression = str | Series | Choice | Repeat | Reference
EMPTY = Series(())


def series(items: list[Expression]) -> Expression:
    """`items` in a row, with inner rows flattened."""
    flat = tuple(part for item in items for part in (item.items if isinstance(item, Series) else [item]))
    return flat[0] if len(flat) == 1 else Series(flat)


def choice(options: list[tuple[Expression, float]]) -> Expression:
    """One of `options`."""
    return options[0][0] if len(options) == 1 and options[0][1] == 0 else Choice(tuple(options))


def optional(body: Expression) -> Expression:
    """`body` or nothing."""
    return Choice(((body, 0.0), (EMPTY, 0.0)))


class Lexeme(NamedTuple):
    """`kind` is the name of the pattern's group, or for a symbol the symbol itself."""

    kind: str
    text: str
    line: int


class Lexer:
    """A cursor over `text`. `pattern` has one named group per kind; `skip` and `symbol` are special."""

    def __init__(self, text: str, pattern: re.Pattern[str], place: str) -> None:
        self.place = place
        self.references: list[Reference] = []
        self._nesting = 0
        self._tokens = self._scan(text, pattern)
        self.next = next(self._tokens)
        self.second = next(self._tokens)

    def take(self, *kinds: str) -> Lexeme | None:
        """Consume the next token if it is one of `kinds`."""
        if self.next.kind not in kinds:
            return None
        token, self.next, self.second = self.next, self.second, next(self._tokens)
        return token

    def expect(self, kind: str, wanted: str | None = None) -> Lexeme:
        """Consume the next token, which must be a `kind`."""
        token = self.take(kind)
        if token is None:
            raise self.unexpected(wanted or f'"{kind}"')
        return token

    def unexpected(self, wanted: str) -> InputError:
        """The error for a next token that is not what the syntax wants."""
        found = "the end of the file" if self.next.kind == "end" else f'"{self.next.text[:40]}"'
        return self.error(f"expected {wanted}, but found {found}. Correct the grammar here or just before.")

    def error(self, message: str, line: int | None = None) -> InputError:
        """An error at `line`, by default the next token's."""
        return InputError(f"{self.place}, line {line or self.next.line}: {message}")

    def row(self, item: Callable[[], Expression], *starts: str) -> Expression:
        """An `item`, and more while the next token is one that `starts` an item, and is not the name being defined."""
        items = [item()]
        while self.next.kind in starts and self.second.kind != "=":
            items.append(item())
        return series(items)

    def enclosed(self, opening: Lexeme, content: Callable[[], Expression]) -> Expression:
        """The `content` after an opening bracket, and then the closing one."""
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise self.error(f"brackets nest deeper than the limit of {MAX_NESTING}. Flatten the grammar.")
        body, bracket = content(), CLOSING[opening.kind]
        self.expect(bracket, f'"{bracket}" to close the "{opening.text}" of line {opening.line}')
        self._nesting -= 1
        return body

    def reference(self, name: str, line: int) -> Reference:
        """A use of a rule, remembered for `require_defined`."""
        self.references.append(Reference(name, line))
        return self.references[-1]

    def require_defined(self, rules: Mapping[str, Expression]) -> None:
        """Refuse a reference to a rule that does not exist."""
        for use in self.references:
            if use.name not in rules:
                raise self.error(f"{use.name} is not defined. Define it, or correct its spelling.", use.line)

    def _scan(self, text: str, pattern: re.Pattern[str]) -> Iterator[Lexeme]:
        position, line, steps = 0, 1, count(1)
        while match := pattern.match(text, position):
            if match.lastgroup != "skip":
                if next(steps) > _MAX_STEPS:
                    raise too_large(self.place)
                yield Lexeme(match[0] if match.lastgroup == "symbol" else str(match.lastgroup), match[0], line)
            position, line = match.end(), line + match[0].count("\n")
        if stray := text[position : position + 20].split():
            cause = "is out of place, or opens something that never closes. Close, escape or remove it."
            raise self.error(f'"{stray[0]}" {cause}', line)
        yield from repeat(Lexeme("end", "", line))


def expand(root: Expression, rules: Mapping[str, Expression], place: str) -> WordNetwork:
    """The network of `root`, with a copy of a rule for each use. A rule may call itself only as its last item."""
    builder = NetworkBuilder(place)
    open_rules: dict[str, int] = {}
    steps = count(1)

    def attach(expression: Expression, node: int, depth: int, last_in: frozenset[str]) -> int:
        """Hang `expression` behind `node` and return its final node. `last_in`: the open rules that it would end."""
        if next(steps) > _MAX_STEPS:
            raise too_large(place)
        if depth > _MAX_DEPTH:
            raise InputError(f"{place}: rules and brackets nest deeper than the limit of {_MAX_DEPTH}. Flatten them.")
        if isinstance(expression, str):
            return builder.after(node, expression)
        if isinstance(expression, Series):
            for position, item in enumerate(expression.items, start=1):
                node = attach(item, node, depth, last_in if position == len(expression.items) else frozenset())
            return node
        if isinstance(expression, Choice):
            joint = builder.node()
            for option, log_weight in expression.options:
                entry = builder.after(node, None, log_weight) if log_weight else node
                builder.arc(attach(option, entry, depth + 1, last_in), joint)
            return joint
        entry = builder.after(node)
        if isinstance(expression, Repeat):
            node = attach(expression.body, entry, depth + 1, frozenset())
            builder.arc(node, entry)
            return node
        if expression.name in last_in:
            builder.arc(entry, open_rules[expression.name])
            return builder.node()
        if expression.name in open_rules:
            raise InputError(
                f"{place}, line {expression.line}: {expression.name} calls itself with more to follow. Only right "
                "recursion, where the call comes last, fits a finite network. Rewrite it as a repetition."
            )
        open_rules[expression.name] = entry
        node = attach(rules[expression.name], entry, depth + 1, last_in | {expression.name})
        del open_rules[expression.name]
        return node

    start = builder.node()
    return builder.finish(start, attach(root, start, 0, frozenset()))
