"""Tables as spreadsheets and corpora save them: reading lists of recordings, and writing results as CSV."""

import csv
import io
import os
import re
from collections.abc import Iterable

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.columns import (
    TableRow,
    column_purposes,
    named_columns,
    table_row,
    unnamed_columns,
    unused_columns,
)
from hmmtorch.formats.text import read_text

_DELIMITERS = "\t|;,"
_LONGEST_TITLE = 10
# The line on which a row begins, and its cells.
_Row = tuple[int, list[str]]
_NUMBER = re.compile(r"[-+]?\d+\.?\d*(e[-+]?\d+)?")


def read_table(
    path: str | os.PathLike[str], encoding: str | None = None, notes: list[str] | None = None
) -> tuple[list[TableRow], list[str]]:
    """The rows, and a problem for each that cannot be read. `notes` gains what is not used, and what is assumed.

    A header names the columns, in any order. Without one, their content tells them apart.
    """
    return parse_table(read_text(path, encoding), path, [] if notes is None else notes)


def parse_table(text: str, path: object, notes: list[str]) -> tuple[list[TableRow], list[str]]:
    """Like `read_table`, from text."""
    if found := _under_header(text, path, {"audio", "text"}):
        header, body = found
        notes += unused_columns(path, header, column_purposes(header), body)
        return _select(body, column_purposes(header), header, path)
    lines = _first_lines(text)
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            rows = _rows(text, delimiter, path)
            if _has_unknown_header(rows):
                break
            width = min((len(cells) for _, cells in rows if len(cells) > 1), default=2)
            columns = unnamed_columns([cells for _, cells in rows if len(cells) == width], path)
            purposes = {column: purpose for purpose, column in columns.items()}
            taken = ", ".join(purposes.get(column, "not used") for column in range(width))
            if width > 2:
                notes.append(f"{path}: has no header. Its columns are taken as: {taken}.")
            return _select(rows, columns, [""] * width, path)
    raise InputError(f"{path}: has no columns that are known. Save a CSV or TSV file with the header path and text.")


def text_column(text: str, path: object) -> list[str] | None:
    """The cells under a header such as "text" or "sentence", whether or not the table names any recordings."""
    if not (found := _under_header(text, path, {"text"})):
        return None
    header, body = found
    rows, problems = _select(body, {"text": column_purposes(header)["text"]}, header, path)
    if problems:
        raise InputError(problems[0])
    return [row.text for row in rows]


def names_columns(text: str) -> bool:
    """Whether one of the first lines is the header of a list of recordings."""
    return any(named_columns(re.split(f"[{_DELIMITERS}]", line)) for line in _first_lines(text)[:_LONGEST_TITLE])


def write_table(path: str | os.PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    """CSV that a spreadsheet shows as written: marked as UTF-8, and with no text that it would run as a formula."""
    content = "".join(map(_csv_line, rows))
    write_text(path, content if content.isascii() else "\ufeff" + content)


def _csv_line(row: Iterable[object]) -> str:
    # The writer quotes only those line ends in a cell that are part of its own.
    csv.writer(line := io.StringIO(), lineterminator="\r\n").writerow(map(_not_a_formula, row))
    return line.getvalue().removesuffix("\r\n") + "\n"


def _not_a_formula(cell: object) -> object:
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if runs else cell


def _first_lines(text: str) -> list[str]:
    return [line for line in text.split("\n", 200)[:200] if line.strip()]


def _under_header(text: str, path: object, needed: set[str]) -> tuple[list[str], list[_Row]] | None:
    """The header that names columns for the `needed` purposes, and the rows below it. A title may stand above it."""
    lines = _first_lines(text)[:_LONGEST_TITLE]
    for delimiter in sorted(_DELIMITERS, key=lambda delimiter: delimiter not in "".join(lines[:1])):
        if any(needed <= column_purposes(line.split(delimiter)).keys() for line in lines):
            rows = _rows(text, delimiter, path)
            for index, (_, header) in enumerate(rows[:_LONGEST_TITLE]):
                if needed <= column_purposes(header).keys():
                    return header, [row for row in rows[index:] if row[1] != header]
    return None


def _has_unknown_header(rows: list[_Row]) -> bool:
    """Whether every row but the first begins with a file's name."""
    named = [bool(os.path.splitext(cells[0])[1]) for _, cells in rows if len(cells) > 1]
    return len(named) > 1 and not named[0] and all(named[1:])


def _rows(text: str, delimiter: str, path: object) -> list[_Row]:
    """Rows that are not blank, each with the line on which it begins."""
    try:
        return _parse(text, delimiter, path, quoted=True)
    except InputError:
        if delimiter not in "\t|":
            raise
        # Such files are often written with no quoting, so that a sentence may open a quotation.
        return _parse(text, delimiter, path, quoted=False)


def _parse(text: str, delimiter: str, path: object, quoted: bool) -> list[_Row]:
    text = re.sub(rf'(?<=") ++(?={re.escape(delimiter)}|$)', "", text, flags=re.MULTILINE)
    quote = '"' if quoted else None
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
        raise InputError(
            f'{path}, line {line}: cannot be read ({error}). Close the quotes, and write a " inside a cell as "".'
        ) from None
    return rows


def _select(
    rows: list[_Row], columns: dict[str, int], header: list[str], path: object
) -> tuple[list[TableRow], list[str]]:
    problems = [
        f"{path}, line {line}: has {len(cells)} cells where the table has {len(header)} columns. "
        "Put quotes around a cell that holds the separator."
        for line, cells in rows
        if any(cells[len(header) :])
    ]
    return [table_row(line, cells, header, columns) for line, cells in rows if not any(cells[len(header) :])], problems
