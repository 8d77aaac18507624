"""HHEd's phonetic questions (QS) and the decision trees that its ST command saves."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import read_text
from hmmtorch.htk.formats.strings import quote, split_names, unquote

MAX_TREE_DEPTH = 200
_QUESTION = re.compile(r"""^[ \t]*QS\s+("[^"\n]*"|'[^'\n]*'|[^\s{]+)\s*\{([^{}]*)\}|^[ \t]*QS\b""", re.MULTILINE)
_PATTERN = re.compile(r"""\"(?:\\.|[^"\\])*+"|[^\s,()]+""")
_TREE_NAME = re.compile(r"(\S+)\[([0-9]{1,4})\]")
_NODE_NUMBER = re.compile(r"0|-[0-9]{1,9}")


class Branch(NamedTuple):
    """A question, by name, and where each answer leads. A leaf is the name of a state's macro."""

    question: str
    no: "Branch | str"
    yes: "Branch | str"


@dataclass(frozen=True)
class Trees:
    """Each question's patterns, such as `a-*`, and a tree per (unit, state). States count from 2, as in HTK."""

    questions: dict[str, tuple[str, ...]]
    trees: dict[tuple[str, int], Branch | str]


def read_questions(path: str | Path, encoding: str | None = None) -> dict[str, tuple[str, ...]]:
    """The patterns of each QS command in a tree file or an HHEd script. Other commands are not read."""
    questions = _questions(read_text(path, encoding), str(path), encoding)
    if not questions:
        raise InputError(f'{path}: holds no questions. Write each as QS "L_Nasal" {{m-*,n-*}}.')
    return questions


def read_trees(path: str | Path, encoding: str | None = None) -> Trees:
    """Read what HHEd's ST command wrote."""
    text = read_text(path, encoding)
    questions = _questions(text, str(path), encoding)
    rest = _QUESTION.sub(lambda match: "\n" * match[0].count("\n"), text).split("\n")
    lines = ((f"{path}, line {n}", split_names(line)) for n, line in enumerate(rest, start=1) if line.strip())
    trees: dict[tuple[str, int], Branch | str] = {}
    for place, fields in lines:
        title = _TREE_NAME.fullmatch(" ".join(fields))
        if title is None:
            raise InputError(f"{place}: expected a state's tree, such as aa[2]. Give the file that HHEd's ST wrote.")
        key = unquote(title[1], place, encoding), int(title[2])
        if key in trees:
            raise InputError(f"{place}: {title[0]} has a tree already. Keep one of them.")
        place, fields = next(lines, (place, []))
        if len(fields) != 1:
            raise InputError(f"{place}: expected {{ or the name of a state after {title[0]}. Is the file cut short?")
        is_leaf = fields != ["{"]
        trees[key] = unquote(fields[0], place, encoding) if is_leaf else _tree(lines, questions, place, encoding)
    if not trees:
        raise InputError(f"{path}: holds no trees. Give the file that HHEd's ST command wrote.")
    return Trees(questions, trees)


def _questions(text: str, path: str, encoding: str | None) -> dict[str, tuple[str, ...]]:
    questions: dict[str, tuple[str, ...]] = {}
    for match in _QUESTION.finditer(text):
        patterns = tuple(unquote(pattern, path, encoding) for pattern in _PATTERN.findall(match[2] or ""))
        name = unquote(match[1] or "", path, encoding)
        if not patterns or questions.setdefault(name, patterns) != patterns:
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(f'{path}, line {line}: expected a new name and its patterns, as in QS "L_m" {{m-*}}.')
    return questions


def _tree(
    lines: Iterator[tuple[str, list[str]]], questions: Mapping[str, object], opening: str, encoding: str | None
) -> Branch | str:
    """Rows of `node question no yes` up to a closing brace. Node 0 is the root."""
    rows: dict[str, list[str]] = {}
    for place, fields in lines:
        if fields == ["}"]:
            break
        if len(fields) != 4 or not _NODE_NUMBER.fullmatch(fields[0]) or fields[0] in rows:
            raise InputError(f"{place}: expected a new node's number, a question and two children. Correct the line.")
        if unquote(fields[1], place, encoding) not in questions:
            raise InputError(f"{place}: the question {fields[1]} is not defined. Add its QS line.")
        rows[fields[0]] = fields[1:]
    else:
        raise InputError(f"{opening}: this tree never closes. Is the file cut short?")

    def build(child: str, depth: int) -> Branch | str:
        if not _NODE_NUMBER.fullmatch(child):
            return unquote(child, opening, encoding)
        if child not in rows or depth > MAX_TREE_DEPTH:
            raise InputError(
                f"{opening}: node {child} is missing, has two parents, or lies deeper than the limit of "
                f"{MAX_TREE_DEPTH}. Save the trees again."
            )
        question, no, yes = rows.pop(child)
        return Branch(unquote(question, opening, encoding), build(no, depth + 1), build(yes, depth + 1))

    return build("0", 0)


def write_trees(path: str | Path, trees: Trees) -> None:
    """Write what HHEd's LT command reads."""
    lines = [
        f"QS {quote(name, always=True)} {{ {','.join(quote(pattern, always=True) for pattern in patterns)} }}"
        for name, patterns in trees.questions.items()
    ]
    for (unit, state), tree in trees.trees.items():
        lines += ["", f"{quote(unit)}[{state}]"]
        lines += [f"   {quote(tree, always=True)}"] if isinstance(tree, str) else ["{", *_rows(tree), "}"]
    write_text(path, "\n".join([*lines, ""]))


def _rows(root: Branch) -> Iterator[str]:
    branches = [root]
    for number, branch in enumerate(branches):
        children = []
        for child in branch.no, branch.yes:
            children.append(quote(child, always=True) if isinstance(child, str) else str(-len(branches)))
            branches += [] if isinstance(child, str) else [child]
        yield f"{-number:4d} {quote(branch.question, always=True)} {' '.join(children)}"
