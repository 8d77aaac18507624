"""Praat's TextGrid files, in the long and the short text form."""

import math
import os
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from itertools import count
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import decode_text, read_bytes

# Praat reads a stream of strings and free-standing numbers; the rest, such as `xmin =` and `[3]`, is comment.
_VALUE = re.compile(
    r'"([^"]*+(?:""[^"]*+)*+)"|(?<![^\s=])([-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)(?!\S)|![^\n]*|\[[ \d]*+\]'
)
# Python writes a smaller time with an exponent, which praatio cannot read.
_SHORTEST_SECONDS = 1e-4


class Interval(NamedTuple):
    start: float
    end: float
    label: str
    line: int


class Tier(NamedTuple):
    name: str
    intervals: list[Interval]


class PointTier(Tier):
    """Its intervals end where they start."""


def read_textgrid(path: str | os.PathLike[str], encoding: str | None = None, points: bool = False) -> list[Tier]:
    """The interval tiers, and with `points` the others, with their labelled intervals only. Names may repeat.

    praatio's reader is not used: it takes no encoding, gives no lines, and accepts a truncated file.
    """
    data = read_bytes(path)
    if data.startswith(b"ooBinaryFile"):
        raise InputError(f'{path}: is a binary TextGrid. In Praat, choose "Save as text file".')
    values = _Values(decode_text(data, path, encoding), path)
    if not values.text.lstrip().startswith(("File type", '"ooTextFile')) or "TextGrid" not in values.text[:100]:
        raise InputError(f'{path}: is not a TextGrid. In Praat, choose "Save as text file".')
    values.skip("ssnn")
    tiers: list[Tier] = []
    for _ in range(0 if "<absent>" in values.text[:200] else values.count()):
        kind, name = values.string(), values.string()
        values.skip("nn")
        if kind == "IntervalTier":
            intervals = [values.interval() for _ in range(values.count())]
            tiers.append(Tier(name, sorted(interval for interval in intervals if interval.label)))
        else:
            marks = [(values.number(), values.string(), values.line) for _ in range(values.count())]
            tiers += [PointTier(name, [Interval(time, time, mark, line) for time, mark, line in marks])] * points
    return tiers


def write_textgrid(
    path: str | os.PathLike[str],
    tiers: Mapping[str, Iterable[tuple[float, float, str]]],
    duration: float,
    points: Container[str] = (),
) -> None:
    """Write tiers of (start, end, label) that tile 0 to `duration` seconds exactly.

    Gaps become empty intervals, an overlap goes to the earlier interval, and what lies past the end is cut off.
    The tiers that are named in `points` hold a point at each start.
    """
    from praatio.utilities.textgrid_io import getTextgridAsStr

    if not _SHORTEST_SECONDS <= duration < math.inf:
        raise InputError(f"{path}: a TextGrid cannot last {duration} s. Check that the recording is not empty.")
    span = {"xmin": 0.0, "xmax": float(duration)}
    tiled = []
    for name, intervals in tiers.items():
        if name in points:
            marks = [
                (min(max(round(float(time), 7), _SHORTEST_SECONDS), duration), mark) for time, _, mark in intervals
            ]
            tiled.append({"class": "TextTier", "name": name, **span, "entries": marks})
        else:
            tiled.append({"class": "IntervalTier", "name": name, **span, "entries": _tile(intervals, float(duration))})
    write_text(path, getTextgridAsStr({**span, "tiers": tiled}, "long_textgrid", includeBlankSpaces=False))


def unused_name(name: str, taken: Container[str]) -> str:
    """`name`, with a number after it if it is taken."""
    return next(own for own in (name if n == 1 else f"{name} ({n})" for n in count(1)) if own not in taken)


def _tile(intervals: Iterable[tuple[float, float, str]], duration: float) -> list[tuple[float, float, str]]:
    def snapped(time: float, floor: float) -> float:
        time = round(float(time), 7)
        if time < floor + _SHORTEST_SECONDS:
            return floor
        return duration if time > duration - _SHORTEST_SECONDS else time

    tiles = []
    reached = 0.0
    for start, end, label in sorted(intervals):
        start = snapped(start, reached)
        end = snapped(end, start)
        if end > start:
            tiles += [(reached, start, ""), (start, end, label)]
            reached = end
    return [tile for tile in (*tiles, (reached, duration, "")) if tile[1] > tile[0]]


class _Values:
    def __init__(self, text: str, path: object) -> None:
        self.text, self.path, self.line, self.position = text, path, 1, 0
        self.matches: Iterator[re.Match[str]] = (match for match in _VALUE.finditer(text) if match.lastindex)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}. Correct it, or save the TextGrid again from Praat.")

    def next(self, group: int, wanted: str) -> str:
        match = next(self.matches, None)
        if match is None:
            raise self.error("the file ends too early")
        self.line += self.text.count("\n", self.position, match.start())
        self.position = match.start()
        if match[group] is None:
            raise self.error(f"{wanted} was expected")
        return match[group]

    def string(self) -> str:
        return self.next(1, "quoted text").replace('""', '"').strip()

    def number(self) -> float:
        number = float(self.next(2, "a number"))
        if math.isinf(number):
            raise self.error("the number is too large")
        return number + 0.0

    def count(self) -> int:
        number = self.number()
        if number < 0 or not number.is_integer():
            raise self.error("a count was expected")
        return int(number)

    def interval(self) -> Interval:
        start, end = self.number(), self.number()
        if end < start:
            raise self.error("the interval ends before it starts")
        return Interval(start, end, self.string(), self.line)

    def skip(self, kinds: str) -> None:
        """Pass over values: `s` for a string, `n` for a number."""
        for kind in kinds:
            self.string() if kind == "s" else self.number()
