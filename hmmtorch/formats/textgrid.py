"""Praat's TextGrid files, in the long and the short text form."""

import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import decode_text, read_bytes
from hmmtorch.segments import Segment

# Praat reads a stream of strings and free-standing numbers; the rest, such as `xmin =` and `[3]`, is comment.
_VALUE = re.compile(
    r'"([^"]*+(?:""[^"]*+)*+)"|(?<![^\s=])([-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?)(?!\S)|![^\n]*|\[[ \d]*+\]'
)
# Python writes a smaller time with an exponent, which praatio cannot read.
_SHORTEST_SECONDS = 1e-4
_INTERVAL_TIER = "IntervalTier", "intervals", ("xmin", "xmax", "text")
_POINT_TIER = "TextTier", "points", ("number", "mark")
_BY_TIME = attrgetter("start", "end", "label")


class Tier(NamedTuple):
    """A tier of a TextGrid or of an ELAN file.

    Attributes:
        intervals: those that have a label, in seconds and in the order of time.
        lines: the line of the file on which each interval stands.
        has_points: whether it is one of Praat's point tiers, whose intervals end where they start.
        participant: the speaker that ELAN names for it.
        parent: the name of the tier that it depends on in ELAN.
        is_timed: False if its intervals only divide their parent's time evenly.
        wholes: in that case, its labels joined for each stretch that does have times.
        is_coded: whether its labels come from a controlled vocabulary.
    """

    name: str
    intervals: Sequence[Segment[float]]
    lines: Mapping[Segment[float], int] = {}
    has_points: bool = False
    participant: str | None = None
    parent: str | None = None
    is_timed: bool = True
    wholes: Sequence[Segment[float]] = ()
    is_coded: bool = False


def read_textgrid(path: str | os.PathLike[str], encoding: str | None = None, points: bool = False) -> list[Tier]:
    """The interval tiers, and with `points` the point tiers too. Their names may repeat."""
    data = read_bytes(path)
    if data.startswith(b"ooBinaryFile"):
        raise InputError(f'{path}: is a binary TextGrid. In Praat, choose "Save as text file".')
    values = _Values(decode_text(data, path, encoding), path)
    if not values.text.lstrip().startswith(("File type", '"ooTextFile')) or "TextGrid" not in values.text[:100]:
        raise InputError(f'{path}: is not a TextGrid. In Praat, choose "Save as text file".')
    # The file's type, its class and its two ends are not needed, and nor are a tier's ends.
    for read_value in values.string, values.string, values.number, values.number:
        read_value()
    tiers = []
    for _ in range(0 if "<absent>" in values.text[:200] else values.count()):
        has_points, name = values.string() != "IntervalTier", values.string()
        values.number()
        values.number()
        read = [(values.interval(has_points), values.line) for _ in range(values.count())]
        intervals = sorted((interval for interval, _ in read if interval.label or has_points), key=_BY_TIME)
        if points or not has_points:
            tiers.append(Tier(name, intervals, dict(read), has_points))
    return tiers


def write_textgrid(path: str | os.PathLike[str], tiers: Sequence[Tier], duration: float) -> None:
    """Write tiers that cover 0 to `duration` seconds exactly.

    Gaps become empty intervals, an overlap goes to the earlier interval, and what lies past the end is cut off.
    """
    if not _SHORTEST_SECONDS <= duration < math.inf:
        raise InputError(f"{path}: a TextGrid cannot last {duration} s. Check that the recording is not empty.")
    span = ["xmin = 0 ", _field("xmax", duration)]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span]
    lines += ["tiers? <exists> ", _field("size", len(tiers)), "item []: "]
    for number, tier in enumerate(tiers, 1):
        kind, plural, keys = _POINT_TIER if tier.has_points else _INTERVAL_TIER
        entries = (_points if tier.has_points else _without_gaps)(tier.intervals, duration)
        body = [_field("class", kind), _field("name", tier.name), *span, _field(f"{plural}: size", len(entries))]
        for index, entry in enumerate(entries, 1):
            body += [f"{plural} [{index}]:", *(f"    {line}" for line in map(_field, keys, entry))]
        lines += [f"    item [{number}]:", *(f"        {line}" for line in body)]
    write_text(path, "\n".join([*lines, ""]))


def _field(key: str, value: str | float) -> str:
    if isinstance(value, str):
        return '{} = "{}" '.format(key, value.replace('"', '""'))
    return f"{key} = {str(float(value)).removesuffix('.0')} "


def _points(intervals: Iterable[Segment[float]], duration: float) -> list[tuple[float, str]]:
    return [(min(max(round(float(start), 7), _SHORTEST_SECONDS), duration), label) for label, start, _ in intervals]


def _without_gaps(intervals: Iterable[Segment[float]], duration: float) -> list[tuple[float, float, str]]:
    def snapped(time: float, floor: float) -> float:
        time = round(float(time), 7)
        if time < floor + _SHORTEST_SECONDS:
            return floor
        return duration if time > duration - _SHORTEST_SECONDS else time

    tiles = []
    reached = 0.0
    for label, start, end in sorted(intervals, key=_BY_TIME):
        start = snapped(start, reached)
        end = snapped(end, start)
        if end > start:
            tiles += [(reached, start, ""), (start, end, label)]
            reached = end
    return [tile for tile in (*tiles, (reached, duration, "")) if tile[1] > tile[0]]


class _Values:
    """A cursor over the strings and numbers of a TextGrid."""

    def __init__(self, text: str, path: object) -> None:
        self.text, self.path, self.line, self.position = text, path, 1, 0
        self.matches = (match for match in _VALUE.finditer(text) if match.lastindex)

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

    def interval(self, is_point: bool) -> Segment[float]:
        start = self.number()
        end = start if is_point else self.number()
        if end < start:
            raise self.error("the interval ends before it starts")
        return Segment(self.string(), start, end)
