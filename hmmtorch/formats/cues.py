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
_ARROW = re.compile(rf"\s*({_SUBTITLE_CLOCK})\s*(?:-{{1,2}}>|[–—]>)\s*({_SUBTITLE_CLOCK})(\s.*)?")
_SUBVIEWER_CLOCK = r"\d{1,3}:\d\d?:\d\d?(?:\.\d{1,9})?"
_COMMA = re.compile(rf"\s*({_SUBVIEWER_CLOCK})\s*,\s*({_SUBVIEWER_CLOCK})(\s*)")
_FAULTY_TIMES = re.compile(r"\s*-?\d+[:.]\S*\s*-->|\s*\d+:\w+:\S+,\d+:\S+\s*$")
# What may follow a cue's times, such as align:start and X1:40.
_CUE_SETTING = re.compile(r"(?<!\S)[A-Za-z]\w*:\S+")
_SUBVIEWER_TAG = re.compile(r"\s*\[(INFORMATION|END INFORMATION|SUBTITLE|COLF|STYLE|SIZE|FONT)\]", re.IGNORECASE)
_LINE_BREAK = re.compile(r"\[br\]|<br\s*/?>|(?-i:\\N)", re.IGNORECASE)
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
# Ruby text is a reading aid above the words. Its end tag may be left out.
_MARKUP = re.compile(
    r"<r[tp](?:[.\s][^>]*)?>.*?(?:</r[tp]>|(?=</ruby>|<r[tp]\b)|\Z)"
    r"|</?(?:[biucvs]|font|ruby|rb|lang|span)(?:[.\s][^>]*)?>|<[\d:.]+>|\{\\[^}]*\}",
    re.IGNORECASE | re.DOTALL,
)
_HIGHLIGHT = re.compile(r"<u>|<font color", re.IGNORECASE)
_LYRICS_TAG = re.compile(r"\[(ar|ti|al|au|lr|by|length|offset|re|tool|ve|la):[^\]]*\]|<\d+:\d\d\.\d+>")
_LYRICS_OFFSET = re.compile(r"^\[offset:\s*([-+]?\d{1,9})\s*\]", re.MULTILINE)


class Cue(NamedTuple):
    """Timed text. `turns` are its texts, each with any speaker. An `end` of None means the end of the recording.

    A cue `is_rough` if it only ends where the next begins, and is stamped in whole seconds.
    """

    start: float
    end: float | None
    turns: tuple[tuple[str | None, str], ...]
    line: int
    is_rough: bool = False


def seconds(text: str) -> float:
    """The seconds in a number, or in a time such as 1:02:03,5. Anything else raises ValueError."""
    parts = text.strip().rstrip("s ").replace(",", ".").split(":")
    if len(parts) == 4 and len(parts[3]) == 3:
        parts = [*parts[:2], f"{parts[2]}.{parts[3]}"]
    if len(parts) > 3:
        raise ValueError(text)
    return round(sum(float(part) * 60**place for place, part in enumerate(reversed(parts))), 9)


def is_subtitles(text: str) -> bool:
    """Whether it is WebVTT, or has lines that hold only a cue's times."""
    lines = text.split("\n", 50)[:50]
    alone = (match and not _words_after(match) for match in map(_cue_times, lines))
    return text.lstrip().startswith(("WEBVTT", "[INFORMATION]")) or any(alone)


def parse_subtitles(text: str, place: object) -> list[Cue]:
    """The cues, without numbers, comments and markup. Words that stay on the screen into the next cue count once."""
    timed = _cue_lines(text, place)
    # Automatic captions show each line again in the next cue, and may time the words of only the new one.
    repeats = sum(len(later) > 1 and later[:1] == earlier[-1:] for (*_, earlier), (*_, later) in pairwise(timed))
    is_rolling = re.search(r"<[\d:.]+><c>", text) is not None or (repeats > 1 and 4 * repeats > len(timed))
    cues: list[Cue] = []
    shown, last_content = "", ""
    for start, end, number, lines in timed:
        plain = [_MARKUP.sub("", line).strip() for line in lines]
        content = _LINE_BREAK.sub("\n", "\n".join(lines[1:] if is_rolling and plain[:1] == [shown] else lines))
        parts = _VOICE.split(content)
        voices, texts = [None, *map(html.unescape, parts[1::2])], (_MARKUP.sub("", part) for part in parts[::2])
        turns = tuple((voice, html.unescape(t).strip()) for voice, t in zip(voices, texts, strict=True) if t.strip())
        # Whisper can repeat a sentence for each of its words, with that word highlighted.
        if cues and cues[-1].turns == turns and _highlight_moves(last_content, content):
            cues[-1] = cues[-1]._replace(end=max(end, cues[-1].end or 0.0))
        elif turns:
            cues.append(Cue(start, end, turns, number))
        shown, last_content = plain[-1] if plain else shown, content
    return cues


def _highlight_moves(earlier: str, later: str) -> bool:
    """Whether the second of two cues with the same words only goes on through them."""
    first, second = (match.start() if (match := _HIGHLIGHT.search(text)) else None for text in (earlier, later))
    return first != second and (first is None or second is None or first < second)


def _cue_times(line: str) -> re.Match[str] | None:
    return _ARROW.fullmatch(line) or _COMMA.fullmatch(line)


def _cue_lines(text: str, place: object) -> list[tuple[float, float, int, list[str]]]:
    """Each cue's start and end, the number of the line below them, and its lines of text."""
    is_vtt, lines = text.lstrip().startswith("WEBVTT"), text.split("\n")
    times = _times_by_line(lines)
    filled = [index for index, line in enumerate(lines) if line.strip()]
    cues: list[tuple[float, float, int, list[str]]] = []
    in_comment, in_header, next_number = False, False, ""
    for previous, index, following in zip([-2, *filled], filled, [*filled[1:], None], strict=False):
        line, here, opens_block = lines[index].strip(), f"{place}, line {index + 1}", index - previous > 1
        in_comment = in_comment and not opens_block
        # A number may be all that is said. A cue's number is above its times and after the last cue, or next in count.
        is_counted = line == next_number or not cues
        ends_cue = opens_block or bool(next_number and cues and cues[-1][3])
        is_number = (ends_cue or is_counted) if index + 1 in times else (opens_block and is_counted)
        is_number = is_number and (following in times or following is None or not cues)
        if match := times.get(index):
            said = _words_after(match)
            cues.append((*_stretch(match[1], match[2], here), index + 2, [said] if said else []))
            in_comment = in_header = False
        elif in_comment or (is_vtt and opens_block and re.match(r"\s*(WEBVTT|NOTE|STYLE|REGION)(\s|$)", line)):
            in_comment = True
        elif in_header or (_SUBVIEWER_TAG.match(line) and (not cues or line.startswith("[COLF]"))):
            in_header = not cues
            if re.match(r"\s*\[DELAY\]\s*-?0*[1-9]", line, re.IGNORECASE):
                raise InputError(f"{here}: players differ on what [DELAY] counts. Shift the times, and set it to 0.")
        elif is_number and re.fullmatch("[0-9]{1,9}", line):
            next_number = str(int(line) + 1)
        elif is_vtt and opens_block and index + 1 in times:
            continue
        elif not cues or (_FAULTY_TIMES.match(line) and not _cue_times(line)) or (opens_block and "-->" in line):
            raise InputError(f"{here}: expected times such as 00:00:01,500 --> 00:00:03,000. Add them.")
        else:
            cues[-1][3].append(line)
    return cues


def _times_by_line(lines: list[str]) -> dict[int, re.Match[str]]:
    """The lines that give a cue's times, by index. A line of speech may look like one, but its times are rounder."""
    matches = {index: match for index, line in enumerate(lines) if (match := _cue_times(line))}
    exact = {index for index, match in matches.items() if re.search(r"[.,]|:\d{3}$", match[1] + match[2])}
    first, times = next(iter(matches.values()), None), {}
    for index, match in matches.items():
        above = lines[index - 1].strip() if index else ""
        opens_block = match is first or not above or above.isdigit()
        is_like_first = first and match.re is first.re and not (exact and _words_after(match))
        if index in exact or (opens_block and is_like_first):
            times[index] = match
    return times


def _words_after(times: re.Match[str]) -> str:
    return _CUE_SETTING.sub("", times[3] or "").strip()


def parse_stamped(text: str, place: object) -> list[Cue] | None:
    """Lines that begin with a stretch of time, or text with stamps in it. None for text that has no times."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    # Each stamp: its start, any end, any speaker, its line, and the text up to the next.
    stamps: list[tuple[float, float | None, str | None, int, list[str]]] = [(0.0, None, None, 1, [])]
    is_sure, first_stamp = False, None
    marks_stamps = _CLOSING.search(text) or re.search(rf"^\s*{_BRACKETED.pattern}", text, re.MULTILINE)
    for number, line in lines:
        line = _LYRICS_TAG.sub("", _CLOSING.sub(r"[\1.\2]", line))
        match = _RANGE.match(line) or _named_stamp(line) or _LEADING.match(line)
        # Where stamps are marked as such, a bare time with words after it is a time of day.
        if match and not _is_marked(match) and (marks_stamps or (first_stamp and _is_marked(first_stamp))):
            match = None
        first_stamp = first_stamp or match
        if match and match.re is _RANGE:
            first, last = filter(None, match.groups())
            stamps.append((*_stretch(first, last, f"{place}, line {number}"), None, number, []))
        elif match:
            *name, clock = match.groups()
            stamps.append((seconds(clock), None, name[0].strip() if name else None, number, []))
        # A sentence may begin with the time of day.
        is_sure |= bool(match and re.search(r"[\[(>]|:\d+[:.,]\d|^\s*0+:0", match[0]))
        head, *rest = _BRACKETED.split(line[match.end() if match else 0 :])
        stamps[-1][4].append(head)
        stamps += [
            (seconds(time), None, None, number, [said]) for time, said in zip(rest[::2], rest[1::2], strict=True)
        ]
        is_sure |= bool(rest) and not ("(" in line and len(stamps) == 2 and head.strip())
    ordered = all(earlier[0] <= later[0] or earlier[1] is not None for earlier, later in pairwise(stamps))
    if not (is_sure or (ordered and len(stamps) > 2 and not "".join(stamps[0][4]).strip())):
        return None
    if not ordered:
        line_number = next(later[3] for earlier, later in pairwise(stamps) if earlier[0] > later[0])
        raise InputError(f"{place}, line {line_number}: its time is before the one above it. Correct it.")
    is_rough = all(end is None and start.is_integer() for start, end, *_ in stamps)
    if offset := _LYRICS_OFFSET.search(text):
        stamps = [(max(stamp[0] - int(offset[1]) / 1000, 0.0), *stamp[1:]) for stamp in stamps]
    cues = []
    for index, (start, end, speaker, number, texts) in enumerate(stamps):
        later = next((each[0] for each in stamps[index + 1 : index + 100] if each[0] > start or not index), None)
        if said := "\n".join(texts).strip():
            cues.append(Cue(start, later if end is None else end, ((speaker, said),), number, is_rough))
    return cues or None


def _named_stamp(line: str) -> re.Match[str] | None:
    """A speaker's name and a time, as in "Ann  0:03" and "Ann (0:03): Go on."."""
    match = _AFTER_NAME.match(line)
    is_name = match and (match[0].endswith(":") or not line[match.end() :].strip())
    return match if match and is_name and len(match[1].split()) <= 3 and match[1].istitle() else None


def _is_marked(stamp: re.Match[str]) -> bool:
    """Whether it is in brackets, follows a name, has seconds or their fractions, or has the line to itself."""
    is_alone = not stamp.string[stamp.end() :].strip()
    return is_alone or stamp.re is _AFTER_NAME or re.search(r"[\[(]|-->|:\d+[:.,]\d", stamp[0]) is not None


def _stretch(first: str, last: str, place: str) -> tuple[float, float]:
    start, end = seconds(first), seconds(last)
    if end < start:
        raise InputError(f"{place}: {first} to {last} ends before it starts. Correct the times.")
    return start, end
