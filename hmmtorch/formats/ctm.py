"""NIST's CTM files: one timed word on each line."""

import math
import os
from collections.abc import Iterable
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import numbered_lines


class CtmWord(NamedTuple):
    """Times are in seconds."""

    recording: str
    start: float
    end: float
    word: str
    confidence: float | None = None
    channel: str = "1"


def read_ctm(path: str | os.PathLike[str], encoding: str | None = None) -> list[CtmWord]:
    """Lines of `RECORDING CHANNEL START DURATION WORD [CONFIDENCE]`. Later fields and `;;` comments are passed over."""
    words = []
    for number, line in numbered_lines(path, encoding):
        if line.startswith(";;"):
            continue
        try:
            recording, channel, begin, length, word, *rest = line.split(" ;;")[0].split()
            start, duration = _number(begin), _number(length)
            confidence = _number(rest[0]) if rest and rest[0].upper() not in ("NA", "<NA>") else None
            if start < 0 or duration < 0:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{path}, line {number}: is not a CTM line. Write RECORDING CHANNEL START DURATION WORD, "
                "in seconds from 0, and then a confidence if there is one."
            ) from None
        words.append(CtmWord(recording, start, round(start + duration, 9), word, confidence, channel))
    return words


def write_ctm(path: str | os.PathLike[str], words: Iterable[CtmWord]) -> None:
    """Times are rounded to milliseconds so that words which touch still do. White space in a name becomes `_`."""
    lines = []
    for word in words:
        start, end = round(word.start, 3), round(word.end, 3)
        fields = [word.recording, word.channel, f"{start:.3f}", f"{end - start:.3f}", word.word]
        if word.confidence is not None:
            fields.append(f"{word.confidence:.4f}")
        lines.append(" ".join("_".join(field.split()) for field in fields) + "\n")
    write_text(path, "".join(lines))


def _number(text: str) -> float:
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        raise ValueError
    return number
