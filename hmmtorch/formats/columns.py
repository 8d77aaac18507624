"""What the columns of a list of recordings mean, by their names or else by their content."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.folders import AUDIO_SUFFIX

# Where a table has several columns for one purpose, the earliest name here wins.
_NAMES = {
    "audio": "path audiofilepath audiopath filepath wavfilename wavpath audiofile wavfile filename audio wav file "
    "soundfile recording clip id",
    "text": "text transcript transcription sentence normalizedtext textnormalized words wrd txt word label phrase "
    "command utterance",
    "speaker": "speaker speakerid spkid spk clientid talker speakername participant",
    "start": "start starttime begin begintime offset onset tmin xmin",
    "end": "end endtime stop stoptime tmax xmax",
    "duration": "duration dur",
    "channel": "channel chan channelselector",
    "split": "split set subset",
}
_TIMES = "start", "end", "duration"
_UNIT = re.compile(r"(?:in)?(ms|msec|millis|milliseconds|s|sec|secs|seconds)?")
AUDIO_NAME = re.compile(f".+{AUDIO_SUFFIX}", re.IGNORECASE | re.DOTALL)
_NUMBER = re.compile(r"\d+([.,]\d*)?")


class TableRow(NamedTuple):
    """Cells are trimmed, and empty where the table has no such column. Times are in seconds."""

    line: int
    audio: str = ""
    text: str = ""
    speaker: str = ""
    start: str = ""
    end: str = ""
    split: str = ""
    duration: str = ""
    channel: str = ""
    # As in `Recording`. Only a manifest gives these.
    sample_rate: int | None = None
    is_altered: bool = False


def named_columns(header: Sequence[str]) -> dict[str, int] | None:
    """The `column_purposes`, if the cells are the header of a list of recordings: one that has audio and text."""
    columns = column_purposes(header)
    return columns if "audio" in columns and "text" in columns else None


def column_purposes(header: Sequence[str]) -> dict[str, int]:
    """The column for each purpose, such as "text", that the header names. The name of a time may end in its unit."""
    names, columns = list(map(_plain, header)), {}
    for purpose, known in _NAMES.items():
        ending = _UNIT if purpose in _TIMES else ""
        found = (
            n
            for wanted in known.split()
            for n, name in enumerate(names)
            if name.startswith(wanted) and re.fullmatch(ending, name[len(wanted) :])
        )
        if (column := next(found, None)) is not None:
            columns[purpose] = column
    # Phoneticians say "onset" and "offset" for the two ends.
    if "onset" in names and "offset" in names:
        columns |= {"start": names.index("onset"), "end": names.index("offset")}
    return columns


def unused_columns(
    path: object, header: Sequence[str], columns: dict[str, int], rows: Sequence[tuple[int, list[str]]]
) -> list[str]:
    """A note about the columns that hold something and have no purpose, if there are any."""
    unused = [
        name or f"column {column + 1}"
        for column, name in enumerate(header)
        if column not in columns.values() and any(cells[column : column + 1] not in ([], [""]) for _, cells in rows)
    ]
    known = "path, text, speaker, start, end, duration, channel and split"
    return (
        [f"{path}: these columns are not used: {some_words(unused)}. Those that count are {known}."] if unused else []
    )


def table_row(line: int, cells: Sequence[str], header: Sequence[str], columns: dict[str, int]) -> TableRow:
    """The cells by their purpose. Times in milliseconds or samples become seconds."""
    values: dict[str, Any] = {purpose: cells[column] for purpose, column in columns.items() if column < len(cells)}
    numbers = {p: float(values[p].replace(",", ".")) for p in _TIMES if _NUMBER.fullmatch(values.get(p, ""))}
    for purpose in numbers:
        if re.search("(ms|msec|millis|milliseconds)$", _plain(header[columns[purpose]])):
            numbers[purpose] /= 1000
            values[purpose] = str(numbers[purpose])
    # SpeechBrain counts the start and the end in samples, and the duration in seconds.
    if len(numbers) == 3 and numbers["duration"]:
        rate = round((numbers["end"] - numbers["start"]) / numbers["duration"], -1)
        if rate > 500:
            usual = min((1000, 8000, 16000, 22050, 24000, 32000, 44100, 48000), key=lambda usual: abs(usual - rate))
            values |= {purpose: str(numbers[purpose] / usual) for purpose in ("start", "end")}
    return TableRow(line, **values)


def channel_number(name: str) -> int | None:
    """The index of a channel such as 0, A, L or left, or None for all. An unknown name raises ValueError."""
    named = {"": None, "a": 0, "l": 0, "left": 0, "b": 1, "r": 1, "right": 1, "both": None, "average": None}
    if name.lower() not in named and not re.fullmatch(r"[0-9]{1,4}(\.0)?", name):
        raise ValueError(name)
    return named[name.lower()] if name.lower() in named else int(float(name))


def unnamed_columns(rows: Sequence[Sequence[str]], path: object) -> dict[str, int]:
    """The column for each purpose in a table with no header: audio, text and speaker, or as the content shows."""
    table = list(zip(*rows[:1000], strict=True))
    if len(table) <= 2:
        return {"audio": 0, "text": 1}
    audio = next((n for n, cells in enumerate(table) if all(map(AUDIO_NAME.fullmatch, cells))), 0)
    others = [n for n, cells in enumerate(table) if n != audio and any(cells)]
    numeric = [n for n in others if all(map(_NUMBER.fullmatch, table[n]))]
    worded, columns = [n for n in others if n not in numeric], {"audio": audio}
    if worded and numeric[1:2] == [numeric[0] + 1 if numeric else 0] and any("." in c for c in table[numeric[1]]):
        columns |= {"start": numeric[0], "end": numeric[1]}
    if len(worded) > 1 and _repeats(table[worded[0]], table[worded[1]]):
        # As in LJSpeech and FLEURS, the second is the text with its numbers spelled out.
        return columns | {"text": worded[1]}
    candidates = others if len(others) == 2 else worded or others
    sentences = [n for n in candidates if not _are_names(table[n])]
    if len(sentences) > 1 and len(candidates) == 2 and not any("." in cell for cell in table[audio]):
        return columns | {"text": sentences[1]}
    if len(sentences) > 1 or not candidates:
        raise InputError(f"{path}: has no header, and its text cannot be told. Add the header path and text.")
    text = (sentences or candidates)[0]
    speakers = [n for n in candidates if n != text and not any("." in cell for cell in table[n] if n in numeric)]
    return columns | {"text": text} | ({"speaker": speakers[0]} if speakers else {})


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _repeats(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two columns often say the same, but for case and punctuation."""
    return 4 * sum(_plain(a) == _plain(b) != "" for a, b in zip(first, second, strict=True)) >= len(first)


def _are_names(cells: Sequence[str]) -> bool:
    """Whether a column holds single words or recurring names with capitals, as one of speakers does."""
    names = [cell.split() for cell in cells]
    repeated = 2 * len(set(cells)) <= len(cells) and all(len(name) <= 3 and " ".join(name).istitle() for name in names)
    return repeated or all(len(name) <= 1 for name in names)
