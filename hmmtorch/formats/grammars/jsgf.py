"""Grammars in the JSpeech Grammar Format."""

import math
import re

from hmmtorch.formats.grammars.rules import EMPTY, Choice, Expression, Repeat, Tokens, choice, expand, optional, series
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork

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


def parse_jsgf(text: str, place: str) -> WordNetwork:
    """An utterance is any one of the public rules. Weights become probabilities, and tags are dropped."""
    tokens = Tokens(text, _TOKEN, place)
    rules: dict[str, Expression] = {}
    public: list[tuple[Expression, float]] = []
    grammar = ""
    while tokens.next.kind != "end":
        keyword = tokens.take("word") if tokens.next.text.lower() in ("grammar", "import", "public") else None
        role = keyword.text.lower() if keyword else "private"
        if role == "import":
            raise tokens.error(f"import {tokens.next.text} is not supported. Copy the rules into this file.")
        if role == "grammar":
            grammar = tokens.expect("word", "the grammar's name").text
            tokens.expect(";")
            continue
        name = tokens.expect("rule", 'a rule such as "public <name> = words;"')
        if name.text in rules:
            raise tokens.error(f"{name.text} is defined twice. Join the two definitions with |.", name.line)
        tokens.expect("=")
        rules[name.text] = _alternatives(tokens, grammar)
        tokens.expect(";", f'";" to end the definition of {name.text}')
        if role == "public":
            public.append((tokens.reference(name.text, name.line), 0.0))
    if not public:
        raise tokens.error('no rule is public. Put "public" before the rule that is a whole utterance.')
    rules = _BUILT_IN | rules
    tokens.require_defined(rules)
    return expand(choice(public), rules, place)


def _alternatives(tokens: Tokens, grammar: str) -> Expression:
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


def _weight(tokens: Tokens) -> float:
    token = tokens.expect("weight")
    try:
        weight = float(token.text[1:-1].strip().rstrip("fFdD"))
    except ValueError:
        weight = math.nan
    if not 0 <= weight < 1e30:
        raise tokens.error(f"{token.text[:40]} is not a weight. Write a number of 0 or more, as in /2.5/.", token.line)
    return weight


def _item(tokens: Tokens, grammar: str) -> Expression:
    item: Expression
    if token := tokens.take("word"):
        item = token.text
    elif token := tokens.take("quoted"):
        item = series(list(re.sub(r"\\(.)", r"\1", token.text[1:-1]).split()))
    elif token := tokens.take("rule"):
        owner, _, name = token.text[1:].rpartition(".")
        is_own = owner and owner in (grammar, grammar.rpartition(".")[2])
        item = tokens.reference(f"<{name}" if is_own else token.text, token.line)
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
