"""NIST's notations: CTM files of timed words, STM files of timed segments, and alternatives in a transcript."""

import math
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.ids import safe_id, unused_name
from hmmtorch.formats.table import TableRow
from hmmtorch.formats.text import numbered_lines

_MARKS = _BEGIN, _NEXT, _END = "<ALT_BEGIN>", "<ALT>", "<ALT_END>"
_CTM_LINE = re.compile(r"\S+\s+[AB012]\s+(?:(?:\d*[.,]\d+\s+){2}\S+(?:\s+[-\d.,e]+)?|\*\s+\*\s+<ALT\w*>)")
_TIME = r"(\d+[.,]?\d*|\.\d+)"
_STM_LINE = re.compile(rf"(\S+)\s+(\S+)\s+(\S+)\s+{_TIME}\s+{_TIME}(?:\s+(<[^\s>]*>))?(?:\s+(.*))?")
_LABEL_LINE = re.compile(r';;\s*LABEL\s+"([^"]+)"')
_OPTIONAL = re.compile(r"(?<!\S)\(([^\s()]+)\)(?!\S)")
_CHANNELS = ("A", "B", "0", "1", "2")
_UNSCORED = "ignore_time_segment_in_scoring"
_INNERMOST = re.compile(r"\{([^{}/]*/[^{}]*)\}")
_MOST_LEVELS = 100

Choices = list["str | list[Choices]"]
"""Words, and among them lists of alternatives, any one of which may have been said."""


class CtmWord(NamedTuple):
    """Times are in seconds."""

    recording: str
    start: float
    end: float
    word: str
    confidence: float | None = None
    channel: str = "1"


def is_ctm(name: str, lines: Sequence[tuple[int, str]]) -> bool:
    """Whether a file is a CTM, by its name (in Kaldi just "ctm") or else by its first lines."""
    matches = [_CTM_LINE.fullmatch(line) for _, line in _without_comments(lines[:50])]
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
    for number, line in _without_comments(lines):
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


def is_stm(name: str, lines: Sequence[tuple[int, str]]) -> bool:
    """Whether a file is an STM, by its name (in Kaldi just "stm") or else by its first lines."""
    matches = [_STM_LINE.fullmatch(line) for _, line in _without_comments(lines[:50])]
    are_segments = all(match and "." in match[5] and match[2] in _CHANNELS for match in matches)
    # The third field of a CTM line is a time.
    has_ctm_times = any(match and re.fullmatch(r"\d*\.\d+", match[3]) for match in matches)
    return name.lower().rpartition(".")[2] == "stm" or (bool(matches) and are_segments and not has_ctm_times)


def parse_stm(lines: Sequence[tuple[int, str]], path: object) -> tuple[list[TableRow], list[str]]:
    """Every segment with its text as written, and a problem for each line that is none."""
    subsets = {"o", "na"} | {match[1].lower() for _, line in lines if (match := _LABEL_LINE.match(line))}
    # NIST counts channels from 1, and some other programs from 0.
    has_zero = any(line.split()[1:2] == ["0"] for _, line in _without_comments(lines))
    channels = dict(zip("01" if has_zero else "12", "AB", strict=True))
    rows, problems = [], []
    for number, line in _without_comments(lines):
        if not (match := _STM_LINE.fullmatch(line)):
            problems.append(f"{path}, line {number}: is not RECORDING CHANNEL SPEAKER START END WORDS. Correct it.")
            continue
        audio, channel, speaker, start, end, label, text = match.groups("")
        # The text may itself begin with a noise, such as <unk>.
        if "," not in label and label[1:-1].lower() not in ("", *subsets):
            text = f"{label} {text}".strip()
        # TED-LIUM's words carry the number of their pronunciation.
        text = re.sub(r"(?<=\S)\(\d\)", "", text)
        rows.append(TableRow(number, audio, text, speaker, start, end, channel=channels.get(channel, channel)))
    return rows, problems


def is_unscored(row: TableRow) -> bool:
    """Whether an STM's segment marks a stretch that scoring must pass over."""
    return _UNSCORED in row.text.lower()


def with_noises_marked(text: str) -> str:
    """NIST's %hesitation becomes [hesitation]."""
    return re.sub(r"(?<!\S)\(?%([^\W\d][^\s()]*)\)?", r"[\1]", text)


def spoken_text(text: str) -> str:
    """A word in round brackets is said, though a recogniser may miss it. A fragment of a word is a noise."""
    marked = with_noises_marked(text)
    return _OPTIONAL.sub(lambda match: match[1] if match[1].strip("-") == match[1] else f"[{match[1]}]", marked)


def parse_alternatives(text: str, place: object) -> Choices:
    """Read "i've { um / uh / @ } gone", where @ is no word. Braces with no slash, as in {breath}, are plain text."""
    if "{" not in text or "/" not in text:
        return list(text.split())
    spaced = _INNERMOST.sub(
        lambda match: f" {{ {match[1] if ' / ' in match[1] else match[1].replace('/', ' / ')} }} ", text
    )
    # The alternatives so far of each brace that is open, below those of the whole text.
    stack: list[list[Choices]] = [[[]]]
    for word in spaced.split():
        is_inside = len(stack) > 1
        if word == "{":
            stack.append([[]])
            if len(stack) > _MOST_LEVELS:
                raise InputError(f"{place}: its braces nest deeper than the limit of {_MOST_LEVELS}. Simplify them.")
        elif is_inside and word == "/":
            stack[-1].append([])
        elif is_inside and word == "}":
            closed = stack.pop()
            stack[-1][-1].append(closed)
        elif not (is_inside and word == "@"):
            stack[-1][-1].append(word)
    if len(stack) > 1:
        raise InputError(f"{place}: a brace is never closed. Write alternatives as {{ one / other }}.")
    return stack[0][0]


def first_choice(choices: Iterable["str | list[Choices]"]) -> list[str]:
    """The words, with the first of each set of alternatives."""
    return [word for part in choices for word in ([part] if isinstance(part, str) else first_choice(part[0]))]


def _without_comments(lines: Sequence[tuple[int, str]]) -> list[tuple[int, str]]:
    return [(number, line) for number, line in lines if not line.startswith(";;")]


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
