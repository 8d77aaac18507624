"""NIST's CTM files: one timed word on each line."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.ids import safe_id, unused_name
from hmmtorch.formats.text import numbered_lines

_MARKS = _BEGIN, _NEXT, _END = "<ALT_BEGIN>", "<ALT>", "<ALT_END>"
_LINE = re.compile(r"\S+\s+[AB012]\s+(?:(?:\d*[.,]\d+\s+){2}\S+(?:\s+[-\d.,e]+)?|\*\s+\*\s+<ALT\w*>)")


class CtmWord(NamedTuple):
    """Times are in seconds."""

    recording: str
    start: float
    end: float
    word: str
    confidence: float | None = None
    channel: str = "1"


def is_ctm(name: str, lines: Sequence[tuple[int, str]]) -> bool:
    """By the file's name, which in Kaldi is just ctm, or else by its first lines."""
    matches = [_LINE.fullmatch(line) for _, line in lines[:50] if not line.startswith(";;")]
    return name.lower().rpartition(".")[2] == "ctm" or (bool(matches) and all(matches))


def read_ctm(path: str | os.PathLike[str], encoding: str | None = None) -> list[CtmWord]:
    """Lines of `RECORDING CHANNEL START DURATION WORD [CONFIDENCE]`. Later fields and `;;` comments are passed over.

    Of the alternatives between `<ALT_BEGIN>` and `<ALT_END>`, the first is taken.
    """
    return [word for branches in parse_ctm(numbered_lines(path, encoding), path) for word in branches[0]]


def parse_ctm(lines: Sequence[tuple[int, str]], path: object) -> list[list[list[CtmWord]]]:
    """For each place in the text its alternatives, each a list of words. Most places have one, of one word."""
    places: list[list[list[CtmWord]]] = []
    opened_on = None
    for number, line in lines:
        if line.startswith(";;"):
            continue
        fields = line.split()
        mark = fields[4].upper() if len(fields) > 4 and fields[4].upper() in _MARKS else None
        if mark is None and opened_on is None:
            places.append([[_word(fields, f"{path}, line {number}")]])
        elif mark is None:
            places[-1][-1].append(_word(fields, f"{path}, line {number}"))
        elif (mark == _BEGIN) != (opened_on is None):
            raise InputError(f"{path}, line {number}: {mark} is out of place. Write {', then '.join(_MARKS)}.")
        elif mark == _BEGIN:
            places.append([[]])
            opened_on = number
        elif mark == _NEXT:
            places[-1].append([])
        else:
            opened_on = None
    if opened_on is not None:
        raise InputError(f"{path}, line {opened_on}: {_BEGIN} is never closed. Add {_END} below its last alternative.")
    return places


def write_ctm(path: str | os.PathLike[str], words: Iterable[CtmWord]) -> None:
    """Times are rounded to milliseconds so that words which touch still do. Names are written as `safe_id` gives them.

    A recording whose name would then be another's gets a number.
    """
    words = list(words)
    ids: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted({word.recording for word in words}, key=lambda name: (safe_id(name) != name, name)):
        ids[name] = unused_name(safe_id(name), taken, "{}-{}")
        taken.add(ids[name])
    lines = []
    for word in words:
        start, end = round(word.start, 3), round(word.end, 3)
        # A full stop may be a word, though it could not name a file.
        text = word.word if word.word.isprintable() and word.word.split() == [word.word] else safe_id(word.word)
        text = text.replace("<", "%3C") if text.upper() in _MARKS else text
        fields = [ids[word.recording], safe_id(word.channel), f"{start:.3f}", f"{end - start:.3f}", text]
        if word.confidence is not None and math.isfinite(word.confidence):
            fields.append(f"{word.confidence:.4f}")
        lines.append(" ".join(fields) + "\n")
    write_text(path, "".join(lines))


def _word(fields: list[str], place: str) -> CtmWord:
    try:
        recording, channel, begin, length, word, *rest = fields
        start, duration = _number(begin), _number(length)
        has_confidence = rest and rest[0].upper() not in ("NA", "<NA>") and not rest[0].startswith(";;")
        confidence = _number(rest[0]) if has_confidence else None
        if start < 0 or duration < 0:
            raise ValueError
    except ValueError:
        raise InputError(
            f"{place}: is not a CTM line. Write RECORDING CHANNEL START DURATION WORD, "
            "in seconds from 0, and then a confidence if there is one."
        ) from None
    return CtmWord(recording, start, round(start + duration, 9), word, confidence, channel)


def _number(text: str) -> float:
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        raise ValueError
    return number
