"""HTK label files and master label files (MLFs)."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import filled_lines, read_text
from hmmtorch.htk.formats.parameters import UNITS_PER_SECOND
from hmmtorch.htk.formats.strings import quote, split_names, unquote

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?")
_FILE_PATTERN = re.compile(r""""?\*/.*|".*\.(?:lab|rec)\"""")


@dataclass(frozen=True)
class Label:
    """One line. Times are in seconds. `auxiliary` holds the (name, score) of each higher level that starts here."""

    name: str
    start: float | None = None
    end: float | None = None
    score: float | None = None
    auxiliary: tuple[tuple[str, float | None], ...] = ()


def is_mlf(text: str) -> bool:
    """Whether `text` opens as an MLF does."""
    return re.match(r'\s*(?:#!MLF!#|"\*/)', text, re.IGNORECASE) is not None


def read_labels(path: str | Path, encoding: str | None = None) -> list[list[Label]]:
    """A label file's alternatives, best first. There is one unless the file holds `///` lines."""
    return parse_labels(read_text(path, encoding), str(path), encoding)


def parse_labels(text: str, place: str, encoding: str | None = None) -> list[list[Label]]:
    """Like `read_labels`, from text."""
    return _alternatives((row for row in filled_lines(text) if row[1] != "."), place, encoding)


def read_mlf(path: str | Path, encoding: str | None = None) -> dict[str, list[list[Label]]]:
    """Each entry's alternatives, by its file pattern (such as `*/a.lab`)."""
    return parse_mlf(read_text(path, encoding), str(path), encoding)


def parse_mlf(text: str, place: str, encoding: str | None = None) -> dict[str, list[list[Label]]]:
    """Like `read_mlf`, from text. MLFs joined end to end are one."""
    if not is_mlf(text):
        raise InputError(f"{place}, line 1: an MLF begins with #!MLF!#. Add that line, or give another file.")
    entries: dict[str, list[list[Label]]] = {}
    pattern = None
    body: list[tuple[int, str]] = []
    for number, line in filled_lines(text):
        if pattern is None and line.upper() != "#!MLF!#":
            pattern, body = _pattern(line, f"{place}, line {number}", encoding), []
            if pattern in entries:
                raise InputError(f'{place}, line {number}: "{pattern}" appears twice. Keep one of the two entries.')
        elif pattern is not None and line == ".":
            entries[pattern], pattern = _alternatives(body, place, encoding), None
        elif _FILE_PATTERN.fullmatch(line):
            raise InputError(f'{place}, line {number}: "{pattern}" has not ended. Add a line with a full stop before.')
        else:
            body.append((number, line))
    if pattern is not None:
        raise InputError(
            f'{place}: ends inside "{pattern}". Add a line with a full stop, unless the file is cut short.'
        )
    return entries


def _pattern(line: str, place: str, encoding: str | None) -> str:
    # Windows paths hold backslashes that are not escapes.
    names = split_names(re.sub(r"""\\(?![23][0-7]{2}|["'\\ ])""", "/", line))
    if "->" in names or "=>" in names:
        raise InputError(f"{place}: search paths (-> and =>) are not supported. Give the folder of label files itself.")
    if len(names) != 1:
        raise InputError(f'{place}: expected a file name in quotes, such as "*/a.lab", not "{line[:40]}". Add it.')
    return unquote(names[0], place, encoding)


def _alternatives(lines: Iterable[tuple[int, str]], place: str, encoding: str | None) -> list[list[Label]]:
    alternatives: list[list[Label]] = [[]]
    for number, line in lines:
        if line == "///":
            alternatives.append([])
        else:
            alternatives[-1].append(_label(split_names(line), f"{place}, line {number}", encoding))
    return alternatives


def _label(fields: list[str], place: str, encoding: str | None) -> Label:
    """`[start [end]] name [score] {name [score]}`. A number where only a name can stand is a name."""
    times: list[float | None] = []
    while len(times) < 2 and len(fields) > 1 and _NUMBER.fullmatch(fields[0]):
        times.append(float(fields.pop(0)) / UNITS_PER_SECOND)
    if (len(times) == 1 and _NUMBER.fullmatch(fields[0])) or math.inf in times:
        raise InputError(f"{place}: expected a label after the times. Add it, in quotes if it is a number.")
    levels: list[tuple[str, float | None]] = []
    for text in fields:
        if levels and levels[-1][1] is None and _NUMBER.fullmatch(text):
            levels[-1] = (levels[-1][0], float(text))
        else:
            levels.append((unquote(text, place, encoding), None))
    start, end = [*times, None, None][:2]
    return Label(levels[0][0], start, end, levels[0][1], tuple(levels[1:]))


def write_mlf(path: str | Path, entries: Mapping[str, Sequence[Sequence[Label]]]) -> None:
    """Write each file pattern, such as `*/a.rec`, with its alternatives."""
    blocks = []
    for pattern, alternatives in entries.items():
        body = "///\n".join("".join(map(_format_label, labels)) for labels in alternatives)
        blocks.append(f"{quote(pattern, always=True)}\n{body}.\n")
    write_text(path, "#!MLF!#\n" + "".join(blocks))


def _format_label(label: Label) -> str:
    fields = [str(round(time * UNITS_PER_SECOND)) for time in (label.start, label.end) if time is not None]
    for name, score in ((label.name, label.score), *label.auxiliary):
        # HTK takes anything that starts like a number for one.
        fields.append(quote(name, always=re.match(r"[-+.0-9]", name) is not None))
        if score is not None and math.isfinite(score):
            fields.append(f"{score:.6f}")
    line = " ".join(fields)
    # An escape keeps a label from reading as the name of the next file.
    return (re.sub(r'\*(?=/)|[bc](?="$)', r"\\\g<0>", line) if _FILE_PATTERN.fullmatch(line) else line) + "\n"
