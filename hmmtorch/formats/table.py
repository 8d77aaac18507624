"""Tables as spreadsheets and corpora save them: reading lists of recordings, and writing results as CSV."""

import csv
import io
import os
import re
from collections.abc import Iterable
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import read_text

_DELIMITERS = "\t|;,"
# Where a table has several columns for one purpose, the earliest name here wins.
_COLUMN_NAMES = {
    "audio": "path audiofilepath audiopath filepath wavfilename wavpath audiofile wavfile filename audio wav file "
    "recording clip id",
    "text": "text transcript transcription sentence words wrd word label phrase command utterance",
    "speaker": "speaker speakerid spkid spk clientid talker speakername",
    "start": "start starttime begin",
    "end": "end endtime",
    "split": "split set subset",
}
_LONGEST_TITLE = 10
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


class TableRow(NamedTuple):
    """Cells are trimmed, and empty where the table has no such column."""

    line: int
    audio: str = ""
    text: str = ""
    speaker: str = ""
    start: str = ""
    end: str = ""
    split: str = ""


def read_table(path: str | os.PathLike[str], encoding: str | None = None) -> tuple[list[TableRow], list[str]]:
    """The rows, and a problem for each that cannot be read.

    A header names the columns, in any order. Without one they are audio, text and, if there is a third, speaker.
    """
    text = read_text(path, encoding)
    lines = [line for line in text.split("\n", 200)[:200] if line.strip()]
    for delimiter in _DELIMITERS:
        if any(_columns(line.split(delimiter)) for line in lines[:_LONGEST_TITLE]):
            rows = _rows(text, delimiter, path)
            for index, (_, cells) in enumerate(rows[:_LONGEST_TITLE]):
                if columns := _columns(cells):
                    return _select([row for row in rows[index:] if row[1] != cells], columns, len(cells), path)
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            rows = _rows(text, delimiter, path)
            if _has_unknown_header(rows):
                break
            # LJSpeech's third column is the text with its numbers spelled out.
            if delimiter == "|" and all(len(cells) == 3 for _, cells in rows) and _repeats_text(rows):
                return _select(rows, {"audio": 0, "text": 2}, 3, path)
            width = min(3, min((len(cells) for _, cells in rows if len(cells) > 1), default=2))
            return _select(rows, dict(zip(("audio", "text", "speaker"), range(width), strict=False)), width, path)
    raise InputError(f"{path}: has no columns that are known. Save a CSV or TSV file with the header path and text.")


def write_table(path: str | os.PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    """CSV that a spreadsheet shows as written: marked as UTF-8, and with no text that it would run as a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_not_a_formula, row) for row in rows)
    content = text.getvalue()
    write_text(path, content if content.isascii() else "\ufeff" + content)


def _not_a_formula(cell: object) -> object:
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if runs else cell


def _columns(cells: list[str]) -> dict[str, int] | None:
    """Purpose -> column, if the cells are a header."""
    names = [re.sub(r"[\W_]", "", cell).lower() for cell in cells]
    columns = {
        purpose: names.index(name)
        for purpose, known in _COLUMN_NAMES.items()
        for name in reversed(known.split())
        if name in names
    }
    return columns if "audio" in columns and "text" in columns else None


def _has_unknown_header(rows: list[tuple[int, list[str]]]) -> bool:
    """Whether every row but the first begins with a file's name."""
    named = [bool(os.path.splitext(cells[0])[1]) for _, cells in rows if len(cells) > 1]
    return len(named) > 1 and not named[0] and all(named[1:])


def _repeats_text(rows: list[tuple[int, list[str]]]) -> bool:
    return any(cells[1] == cells[2] for _, cells in rows)


def _rows(text: str, delimiter: str, path: object) -> list[tuple[int, list[str]]]:
    """Rows that are not blank, each with the line on which it begins."""
    try:
        return _parse(text, delimiter, path, quoted=True)
    except InputError:
        if delimiter not in "\t|":
            raise
        # Such files are often written with no quoting, so that a sentence may open a quotation.
        return _parse(text, delimiter, path, quoted=False)


def _parse(text: str, delimiter: str, path: object, quoted: bool) -> list[tuple[int, list[str]]]:
    text = re.sub(rf'(?<=") ++(?={re.escape(delimiter)}|$)', "", text, flags=re.MULTILINE)
    quote = '"' if quoted else None
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, quotechar=quote, strict=True, skipinitialspace=True)
    rows, line = [], 1
    try:
        for cells in reader:
            if delimiter == "\t" and any("\t" in cell and "\n" in cell for cell in cells):
                raise csv.Error("a quotation runs over other rows")
            trimmed = [cell.strip() for cell in cells]
            if any(trimmed):
                rows.append((line, trimmed))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f'{path}, line {line}: cannot be read ({error}). Close the quotes, and write a " inside a cell as "".'
        ) from None
    return rows


def _select(
    rows: list[tuple[int, list[str]]], columns: dict[str, int], width: int, path: object
) -> tuple[list[TableRow], list[str]]:
    selected, problems = [], []
    for line, cells in rows:
        if any(cells[width:]):
            problems.append(
                f"{path}, line {line}: has {len(cells)} cells where the table has {width} columns. "
                "Put quotes around a cell that holds the separator."
            )
        else:
            selected.append(TableRow(line, **{name: cells[i] for name, i in columns.items() if i < len(cells)}))
    return selected, problems
