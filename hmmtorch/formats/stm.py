"""NIST's STM files: one timed segment of a recording on each line."""

import re
from collections.abc import Sequence

from hmmtorch.formats.columns import TableRow

_TIME = r"(\d+[.,]?\d*|\.\d+)"
_LINE = re.compile(rf"(\S+)\s+(\S+)\s+(\S+)\s+{_TIME}\s+{_TIME}(?:\s+(<[^\s>]*>))?(?:\s+(.*))?")
_LABEL_LINE = re.compile(r';;\s*LABEL\s+"([^"]+)"')
_OPTIONAL = re.compile(r"(?<!\S)\(([^\s()]+)\)(?!\S)")
_CHANNELS = ("A", "B", "0", "1", "2")
_UNSCORED = "ignore_time_segment_in_scoring"


def is_stm(name: str, lines: Sequence[tuple[int, str]]) -> bool:
    """By the file's name, which in Kaldi is just stm, or else by its first lines."""
    matches = [_LINE.fullmatch(line) for _, line in lines[:50] if not line.startswith(";;")]
    are_segments = all(match and "." in match[5] and match[2] in _CHANNELS for match in matches)
    # The third field of a CTM line is a time.
    is_ctm = any(match and re.fullmatch(r"\d*\.\d+", match[3]) for match in matches)
    return name.lower().rpartition(".")[2] == "stm" or (bool(matches) and are_segments and not is_ctm)


def parse_stm(lines: Sequence[tuple[int, str]], path: object) -> tuple[list[TableRow], list[str]]:
    """Every segment with its text as written, and a problem for each line that is none."""
    subsets = {"o", "na"} | {match[1].lower() for _, line in lines if (match := _LABEL_LINE.match(line))}
    # NIST counts channels from 1, and some other programs from 0.
    has_zero = any(line.split()[1:2] == ["0"] for _, line in lines if not line.startswith(";;"))
    channels = dict(zip("01" if has_zero else "12", "AB", strict=True))
    rows, problems = [], []
    for number, line in lines:
        if line.startswith(";;"):
            continue
        if not (match := _LINE.fullmatch(line)):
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
    return _UNSCORED in row.text.lower()


def with_noises_marked(text: str) -> str:
    """NIST's %hesitation becomes [hesitation]."""
    return re.sub(r"(?<!\S)\(?%([^\W\d][^\s()]*)\)?", r"[\1]", text)


def spoken_text(text: str) -> str:
    """A word in round brackets is said, though a recogniser may miss it. A fragment of a word is a noise."""
    marked = with_noises_marked(text)
    return _OPTIONAL.sub(lambda match: match[1] if match[1].strip("-") == match[1] else f"[{match[1]}]", marked)
