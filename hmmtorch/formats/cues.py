"""Text with time stamps: SubRip, WebVTT and SubViewer subtitles, and what transcription programs save as .txt."""

import html
import re
from itertools import pairwise
from typing import NamedTuple

from hmmtorch.errors import InputError

_CLOCK = r"\d{1,3}(?::\d{1,2}){1,2}(?:[.,]\d{1,9})?"
_SECONDS = r"\d{1,6}(?:\.\d{1,9})? ?s?"
# Some editors put a colon before the milliseconds.
_SUBTITLE_CLOCK = rf"\d{{1,3}}(?::\d\d){{2}}:\d{{3}}|{_CLOCK}"
_ARROW = re.compile(rf"\s*({_SUBTITLE_CLOCK})\s*(?:-{{1,2}}>|[–—]>|,)\s*({_SUBTITLE_CLOCK})(?:\s.*)?")
_TO = r"\s*(?:-{1,2}>|[-–—→]|to)\s*"
_RANGE = re.compile(
    rf"\s*(?:[\[(]\s*({_CLOCK}|{_SECONDS}){_TO}({_CLOCK}|{_SECONDS})\s*[\])]|({_CLOCK}){_TO}({_CLOCK})(?!\S)):?"
)
_BRACKETED = re.compile(rf"[\[(]({_CLOCK})[\])]:?")
_LEADING = re.compile(rf"\s*({_CLOCK})(?:\s*[-–|:])?(?!\S)")
_AFTER_NAME = re.compile(rf"\s*([^\W\d][^\d:\[(]{{0,40}}?\d{{0,3}})(?:\s\s+|\t|\s*[\[(])({_CLOCK})(?:[\])]:?|\s*$)")
# The transcription programs f4 and MAXQDA end each paragraph with its time.
_CLOSING = re.compile(r"#(\d\d:\d\d:\d\d)[-.](\d)#")
_VOICE = re.compile(r"<v(?:\.[^\s>]*)?\s+([^>]*)>")
_MARKUP = re.compile(r"<rt>.*?</rt>|</?(?:[biucv]|font|ruby|lang|span)(?:[.\s][^>]*)?>|<[\d:.]+>|\{\\[^}]*\}", re.I)
_LYRICS_TAG = re.compile(r"\[(ar|ti|al|au|by|length|offset|re|ve):[^\]]*\]")


class Cue(NamedTuple):
    """`turns` are its texts, each with the speaker that the format names. `end` is None for the recording's.

    A cue `is_rough` if it only ends where the next begins, and is stamped in whole seconds.
    """

    start: float
    end: float | None
    turns: tuple[tuple[str | None, str], ...]
    line: int
    is_rough: bool = False


def seconds(text: str) -> float:
    """Of a number, or of a clock's reading such as 1:02:03,5. Raises ValueError for anything else."""
    parts = text.strip().rstrip("s ").replace(",", ".").split(":")
    if len(parts) == 4 and len(parts[3]) == 3:
        parts = [*parts[:2], f"{parts[2]}.{parts[3]}"]
    if len(parts) > 3:
        raise ValueError(text)
    return round(sum(float(part) * 60**place for place, part in enumerate(reversed(parts))), 9)


def is_subtitles(text: str) -> bool:
    """Whether it is WebVTT, or has lines that hold only a cue's times."""
    lines = text.split("\n", 50)[:50]
    alone = (_ARROW.fullmatch(line) and not re.search(r"[^\W\d]", line) for line in lines)
    return text.lstrip().startswith("WEBVTT") or any(alone)


def parse_subtitles(text: str, place: object) -> list[Cue]:
    """Without their numbers, comments and markup."""
    is_vtt, lines = text.lstrip().startswith("WEBVTT"), text.split("\n")
    timed: list[tuple[float, float, int, list[str]]] = []
    in_comment = is_vtt
    for number, (before, line, after) in enumerate(zip(["", *lines], lines, [*lines[1:], ""], strict=False), 1):
        if match := _ARROW.fullmatch(line):
            timed.append((*_stretch(match[1], match[2], f"{place}, line {number}"), number + 1, []))
            in_comment = False
        elif not line.strip():
            in_comment = in_comment and not before.strip()
        elif in_comment or (is_vtt and not before.strip() and re.match(r"(WEBVTT|NOTE|STYLE|REGION)\b", line)):
            in_comment = True
        elif _ARROW.fullmatch(after) and (line.strip().isdigit() or (is_vtt and not before.strip())):
            continue
        elif "-->" in line or (not timed and not line.strip().isdigit()):
            raise InputError(f"{place}, line {number}: expected times such as 00:00:01,500 --> 00:00:03,000. Add them.")
        elif timed and not (line.strip().isdigit() and not before.strip() and not after.strip()):
            timed[-1][3].append(line)
    # Automatic captions show each line again in the next cue, and time the words of only the new one.
    is_rolling = re.search(r"<[\d:.]+><c>", text) is not None
    cues, shown = [], ""
    for start, end, number, own in timed:
        plain = [_MARKUP.sub("", line).strip() for line in own]
        parts = _VOICE.split("\n".join(own[1:] if is_rolling and plain[:1] == [shown] else own))
        voices, texts = [None, *map(html.unescape, parts[1::2])], (_MARKUP.sub("", part) for part in parts[::2])
        turns = tuple((voice, html.unescape(t).strip()) for voice, t in zip(voices, texts, strict=True) if t.strip())
        cues += [Cue(start, end, turns, number)] * bool(turns)
        shown = plain[-1] if plain else shown
    return cues


def parse_stamped(text: str, place: object) -> list[Cue] | None:
    """Lines that begin with a stretch of time, or text with stamps in it. None for text that has no times."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    # Each stamp: its start, any end, any speaker, its line, and the text up to the next.
    stamps: list[tuple[float, float | None, str | None, int, list[str]]] = [(0.0, None, None, 1, [])]
    is_sure = False
    for number, line in lines:
        line = _LYRICS_TAG.sub("", _CLOSING.sub(r"[\1.\2]", line))
        if match := _RANGE.match(line):
            first, last = filter(None, match.groups())
            stamps.append((*_stretch(first, last, f"{place}, line {number}"), None, number, []))
        elif match := _AFTER_NAME.match(line):
            is_name = match[0].endswith(":") or not line[match.end() :].strip()
            match = match if is_name and len(match[1].split()) <= 3 and match[1].istitle() else None
            stamps += [(seconds(match[2]), None, match[1].strip(), number, [])] if match else []
        elif match := _LEADING.match(line):
            stamps.append((seconds(match[1]), None, None, number, []))
        # A sentence may begin with the time of day.
        is_sure |= bool(match and re.search(r"[\[(>]|:\d+[:.,]\d|^\s*0+:0", match[0]))
        head, *rest = _BRACKETED.split(line[match.end() if match else 0 :])
        stamps[-1][4].append(head)
        stamps += [(seconds(time), None, None, number, [own]) for time, own in zip(rest[::2], rest[1::2], strict=True)]
        is_sure |= bool(rest) and not ("(" in line and len(stamps) == 2 and head.strip())
    ordered = all(earlier[0] <= later[0] or earlier[1] is not None for earlier, later in pairwise(stamps))
    if not (is_sure or (ordered and len(stamps) > 2 and not "".join(stamps[0][4]).strip())):
        return None
    if not ordered:
        line_number = next(later[3] for earlier, later in pairwise(stamps) if earlier[0] > later[0])
        raise InputError(f"{place}, line {line_number}: its time is before the one above it. Correct it.")
    is_rough = all(end is None and start.is_integer() for start, end, *_ in stamps)
    cues = []
    for index, (start, end, speaker, number, own) in enumerate(stamps):
        later = next((each[0] for each in stamps[index + 1 : index + 100] if each[0] > start or not index), None)
        if said := "\n".join(own).strip():
            cues.append(Cue(start, later if end is None else end, ((speaker, said),), number, is_rough))
    return cues or None


def _stretch(first: str, last: str, place: str) -> tuple[float, float]:
    start, end = seconds(first), seconds(last)
    if end < start:
        raise InputError(f"{place}: {first} to {last} ends before it starts. Correct the times.")
    return start, end
