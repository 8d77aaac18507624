"""Tables as spreadsheets and corpora save them: reading lists of recordings, and writing results as CSV."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.atomic import write_text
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
_DELIMITERS = "\t|;,"
LONGEST_TITLE = 10
# The line on which a row begins, and its cells.
_Row = tuple[int, list[str]]
_SIGNED_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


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


def parse_table(text: str, path: object) -> tuple[list[TableRow], list[str], list[str]]:
    """The rows, a problem for each that cannot be read, and notes on what is not used or is assumed.

    A header names the columns, in any order. Without one, their content tells them apart.
    """
    if found := _under_header(text, path, {"audio", "text"}):
        header, body = found
        return table_rows(body, header, column_purposes(header), path)
    lines = _first_lines(text)
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            rows = csv_rows(text, delimiter, path)
            if _has_unknown_header(rows):
                break
            width = min((len(cells) for _, cells in rows if len(cells) > 1), default=2)
            columns = _unnamed_columns([cells for _, cells in rows if len(cells) == width], path)
            purposes = {column: purpose for purpose, column in columns.items()}
            taken = ", ".join(purposes.get(column, "not used") for column in range(width))
            notes = [f"{path}: has no header. Its columns are taken as: {taken}."] if width > 2 else []
            return *table_rows(rows, [""] * width, columns, path)[:2], notes
    raise InputError(f"{path}: has no columns that are known. Save a CSV or TSV file with the header path and text.")


def text_column(text: str, path: object) -> list[str] | None:
    """The cells under a header such as "text" or "sentence", whether or not the table names any recordings."""
    if not (found := _under_header(text, path, {"text"})):
        return None
    header, body = found
    rows, problems, _ = table_rows(body, header, {"text": column_purposes(header)["text"]}, path)
    if problems:
        raise InputError(problems[0])
    return [row.text for row in rows]


def names_columns(text: str) -> bool:
    """Whether one of the first lines is the header of a list of recordings."""
    return any(named_columns(re.split(f"[{_DELIMITERS}]", line)) for line in _first_lines(text)[:LONGEST_TITLE])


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


def table_rows(
    body: list[_Row], header: list[str], columns: dict[str, int], path: object
) -> tuple[list[TableRow], list[str], list[str]]:
    """The rows, a problem for each that has too many cells, and a note on any filled columns that have no purpose."""
    rows, problems = [], []
    for line, cells in body:
        if any(cells[len(header) :]):
            problems.append(
                f"{path}, line {line}: has {len(cells)} cells where the table has {len(header)} columns. "
                "Put quotes around a cell that holds the separator."
            )
        else:
            rows.append(table_row(line, cells, header, columns))
    unused = [
        name or f"column {column + 1}"
        for column, name in enumerate(header)
        if column not in columns.values() and any(any(cells[column : column + 1]) for _, cells in body)
    ]
    known = "path, text, speaker, start, end, duration, channel and split"
    note = f"{path}: these columns are not used: {some_words(unused)}. Those that count are {known}."
    return rows, problems, [note] if unused else []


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


def write_table(path: str | os.PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    """CSV that a spreadsheet shows as written: marked as UTF-8, and with no text that it would run as a formula."""
    content = "".join(map(_csv_line, rows))
    write_text(path, content if content.isascii() else "\ufeff" + content)


def _csv_line(row: Iterable[object]) -> str:
    # The writer quotes only those line ends in a cell that are part of its own.
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(map(_not_a_formula, row))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _not_a_formula(cell: object) -> object:
    runs = (
        isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(cell)
    )
    return f"'{cell}" if runs else cell


def _first_lines(text: str) -> list[str]:
    return [line for line in text.split("\n", 200)[:200] if line.strip()]


def _under_header(text: str, path: object, needed: set[str]) -> tuple[list[str], list[_Row]] | None:
    """The header that names columns for the `needed` purposes, and the rows below it. A title may stand above it."""
    lines = _first_lines(text)[:LONGEST_TITLE]
    for delimiter in sorted(_DELIMITERS, key=lambda delimiter: delimiter not in "".join(lines[:1])):
        if any(needed <= column_purposes(line.split(delimiter)).keys() for line in lines):
            rows = csv_rows(text, delimiter, path)
            for index, (_, header) in enumerate(rows[:LONGEST_TITLE]):
                if needed <= column_purposes(header).keys():
                    return header, [row for row in rows[index:] if row[1] != header]
    return None


def _has_unknown_header(rows: list[_Row]) -> bool:
    """Whether every row but the first begins with a file's name."""
    named = [bool(os.path.splitext(cells[0])[1]) for _, cells in rows if len(cells) > 1]
    return len(named) > 1 and not named[0] and all(named[1:])


def csv_rows(text: str, delimiter: str, path: object, quote: str | None = '"') -> list[_Row]:
    """Rows that are not blank, each with the line on which it begins."""
    text = re.sub(rf'(?<=") ++(?={re.escape(delimiter)}|$)', "", text, flags=re.MULTILINE)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, quotechar=quote, strict=True, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if delimiter in "\t|" and any(delimiter in cell and "\n" in cell for cell in cells):
                raise csv.Error("a quotation runs over other rows")
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                rows.append((line, trimmed))
            line = reader.line_num + 1
    except csv.Error as error:
        if quote and delimiter in "\t|":
            # Such files are often written with no quoting, so that a sentence may open a quotation.
            return csv_rows(text, delimiter, path, quote=None)
        raise InputError(
            f'{path}, line {line}: cannot be read ({error}). Close the quotes, and write a " inside a cell as "".'
        ) from None
    return rows


def _unnamed_columns(rows: Sequence[Sequence[str]], path: object) -> dict[str, int]:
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
