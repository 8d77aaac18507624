"""Tables as spreadsheets and corpora save them: reading lists of recordings, and writing results as CSV."""

import csv
import io
import os
import re
from collections.abc import Iterable

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.columns import TableRow, named_columns, table_row, unnamed_columns, unused_columns
from hmmtorch.formats.text import read_text

_DELIMITERS = "\t|;,"
_LONGEST_TITLE = 10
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
    lines = [line for line in text.split("\n", 200)[:200] if line.strip()]
    for delimiter in _DELIMITERS:
        if any(named_columns(line.split(delimiter)) for line in lines[:_LONGEST_TITLE]):
            rows = _rows(text, delimiter, path)
            for index, (_, cells) in enumerate(rows[:_LONGEST_TITLE]):
                if columns := named_columns(cells):
                    body = [row for row in rows[index:] if row[1] != cells]
                    notes += unused_columns(path, cells, columns, body)
                    return _select(body, columns, cells, path)
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            rows = _rows(text, delimiter, path)
            if _has_unknown_header(rows):
                break
            width = min((len(cells) for _, cells in rows if len(cells) > 1), default=2)
            columns = unnamed_columns([cells for _, cells in rows if len(cells) == width], path)
            purposes = {column: purpose for purpose, column in columns.items()}
            taken = ", ".join(purposes.get(column, "not used") for column in range(width))
            notes += [f"{path}: has no header. Its columns are taken as: {taken}."] * (width > 2)
            return _select(rows, columns, [""] * width, path)
    raise InputError(f"{path}: has no columns that are known. Save a CSV or TSV file with the header path and text.")


def text_column(text: str, path: object) -> list[str] | None:
    """The cells under a header such as "text" or "sentence", whether or not the table names any recordings."""
    for delimiter in sorted(_DELIMITERS, key=lambda delimiter: delimiter not in text.lstrip().partition("\n")[0]):
        if any(named_columns([*line.split(delimiter), "path"]) for line in text.split("\n", _LONGEST_TITLE)[:-1]):
            rows = _rows(text, delimiter, path)
            for index, (_, header) in enumerate(rows[:_LONGEST_TITLE]):
                if columns := named_columns([*header, "path"]):
                    body = [row for row in rows[index:] if row[1] != header]
                    selected, problems = _select(body, {"text": columns["text"]}, header, path)
                    if problems:
                        raise InputError(problems[0])
                    return [row.text for row in selected]
    return None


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


def _has_unknown_header(rows: list[tuple[int, list[str]]]) -> bool:
    """Whether every row but the first begins with a file's name."""
    named = [bool(os.path.splitext(cells[0])[1]) for _, cells in rows if len(cells) > 1]
    return len(named) > 1 and not named[0] and all(named[1:])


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
    rows: list[tuple[int, list[str]]], columns: dict[str, int], header: list[str], path: object
) -> tuple[list[TableRow], list[str]]:
    problems = [
        f"{path}, line {line}: has {len(cells)} cells where the table has {len(header)} columns. "
        "Put quotes around a cell that holds the separator."
        for line, cells in rows
        if any(cells[len(header) :])
    ]
    return [table_row(line, cells, header, columns) for line, cells in rows if not any(cells[len(header) :])], problems
