"""Grammars in the JSpeech Grammar Format."""

import math
import re
from contextlib import suppress
from pathlib import Path

from hmmtorch.formats.folders import child_named
from hmmtorch.formats.grammars.rules import Expression, Lexer, Reference, Repeat, choice, expand, optional, series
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
    "<NULL>": series([]),
    "<VOID>": choice([]),
    "<GARBAGE>": FILLER,
    FILLER: FILLER,
    "<s>": series([]),
    "</s>": series([]),
}
_SUFFIXES = (".gram", ".jsgf", ".jsg", ".gra")
_GRAMMAR_NAME = re.compile(r"[\w$-]+(\.[\w$-]+)*")


class _Grammar(Lexer):
    """One file, parsed. Its `rules` have the names that it writes.

    `imports` are grammars' names, each with a rule's or `<*>`, and the line. An imported file's references end in its
    `label`, so that its rules and another file's may share names.
    """

    def __init__(self, text: str, place: str, label: str = "") -> None:
        super().__init__(text, _TOKEN, place)
        self.name, self.label = "", label
        self.rules: dict[str, Expression] = {}
        self.public: list[str] = []
        self.imports: list[tuple[str, str, int]] = []
        while self.next.kind != "end":
            self._statement()

    def _statement(self) -> None:
        keyword = self.next.text.lower()
        if keyword in ("grammar", "import", "public"):
            self.take("word")
        if keyword == "import":
            wanted = self.expect("rule", "<grammar.rule> or <grammar.*>")
            source, _, rule = wanted.text[1:].rpartition(".")
            self.imports.append((source, f"<{rule}", wanted.line) if source else (rule[:-1], "<*>", wanted.line))
            self.expect(";")
        elif keyword == "grammar":
            self.name = self.expect("word", "the grammar's name").text
            self.expect(";")
        else:
            name = self.expect("rule", 'a rule such as "public <name> = words;"')
            if name.text in self.rules:
                raise self.error(f"{name.text} is defined twice. Join the two definitions with |.", name.line)
            self.expect("=")
            self.rules[name.text] = self._alternatives()
            self.expect(";", f'";" to end the definition of {name.text}')
            if keyword == "public":
                self.public.append(name.text)

    def _alternatives(self) -> Expression:
        line = self.next.line
        options, weights = [], []
        while True:
            if token := self.take("weight"):
                weights.append(self._weight(token.text, token.line))
            options.append(self.row(self._item, "word", "quoted", "rule", "(", "["))
            if not self.take("|"):
                break
        if not weights:
            return choice([(option, 0.0) for option in options])
        if len(weights) < len(options) or not any(weights):
            raise self.error("give a weight to every alternative or to none, and at least one above 0.", line)
        total = math.log(sum(weights))
        return choice([(option, math.log(w) - total) for option, w in zip(options, weights, strict=True) if w > 0])

    def _weight(self, text: str, line: int) -> float:
        with suppress(ValueError):
            if 0 <= (weight := float(text[1:-1].strip().rstrip("fFdD"))) < 1e30:
                return weight
        raise self.error(f"{text[:40]} is not a weight. Write a number of 0 or more, as in /2.5/.", line)

    def _item(self) -> Expression:
        item: Expression
        if token := self.take("word"):
            item = token.text
        elif token := self.take("quoted"):
            item = series(list(re.sub(r"\\(.)", r"\1", token.text[1:-1]).split()))
        elif token := self.take("rule"):
            owner, _, name = token.text[1:].rpartition(".")
            is_local = owner and owner in (self.name, self.name.rpartition(".")[2])
            item = self.reference((f"<{name}" if is_local else token.text) + self.label, token.line)
        elif token := self.take("("):
            item = self.enclosed(token, self._alternatives)
        elif token := self.take("["):
            item = optional(self.enclosed(token, self._alternatives))
        else:
            raise self.unexpected("a word, a <rule> or an opening bracket")
        operators = set()
        while token := self.take("*", "+"):
            operators.add(token.kind)
        item = Repeat(item) if operators else item
        return optional(item) if "*" in operators else item


def parse_jsgf(text: str, place: str, encoding: str | None = None) -> WordNetwork:
    """An utterance is any one of the public rules. Weights become probabilities, and tags are dropped.

    An imported grammar is the file of its name beside `place`, or in the folders of its package.
    """
    main = _Grammar(text, place)
    if not main.public:
        raise main.error('no rule is public. Put "public" before the rule that is a whole utterance.')
    grammars, pending, rules = {main.name: main}, [main], dict[str, Expression]()

    def imported(name: str, user: _Grammar, line: int) -> _Grammar:
        if name not in grammars:
            path = _find(name, main.name, Path(place).parent)
            if path is None:
                file = name.rpartition(".")[2]
                raise user.error(f"the grammar {name} is not there. Put {file}.gram beside {place}.", line)
            grammars[name] = _Grammar(whole_text(text_pieces(path, encoding), path), str(path), f" of {name}")
            pending.append(grammars[name])
        return grammars[name]

    for grammar in pending:
        defined = {name + grammar.label: rule for name, rule in (_BUILT_IN | grammar.rules).items()}
        offered = [(name, imported(name, grammar, line), rule) for name, rule, line in grammar.imports]
        for use in grammar.references:
            if use.name in defined:
                continue
            owner, _, rule = use.name.removesuffix(grammar.label)[1:].rpartition(".")
            sources = {
                name: source
                for name, source, wanted in offered
                if (owner in (name, name.rpartition(".")[2]) if owner else wanted in (f"<{rule}", "<*>"))
            }
            # A rule's full name needs no import.
            sources = sources or ({owner: imported(owner, grammar, use.line)} if owner else {})
            labels = {source.label for source in sources.values() if f"<{rule}" in source.public}
            if len(labels) > 1:
                raise grammar.error(f"<{rule} is in {' and '.join(sources)}. Write its full name.", use.line)
            if not labels and any(f"<{rule}" in source.rules for source in sources.values()):
                raise grammar.error(f'<{rule} is private to its grammar. Put "public" before it.', use.line)
            if labels:
                defined[use.name] = Reference(f"<{rule}{labels.pop()}", use.line)
        grammar.require_defined(defined)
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
