"""A pronunciation dictionary as a spreadsheet, pandas or R saves it."""

import csv
import re
from collections.abc import Sequence

from hmmtorch.errors import InputError

_WORDS = re.compile(r"(head ?)?words?|orthography|spelling|graphemes?|lemma|entry|lexeme", re.IGNORECASE)
_UNITS = re.compile(
    r"phon(e|eme|etic)s?|pron(unciation)?s?|units|(phonetic[ _])?transcription|ipa|arpabet|(x-?)?sampa", re.IGNORECASE
)
_PROBABILITY = re.compile(r"prob(ability)?|weight", re.IGNORECASE)
_QUOTED_UNITS = re.compile(r'[\t ]"[^"\\\s]+(?: [^"\\\s]+)+"(?:\t|$)')
# What may stand between a word and its units, and what may follow them.
_BEFORE_UNITS = re.compile(r"\[\S*\]|[-+\d.,eE]*\d")
_AFTER_UNITS = re.compile(r"sil|sp|#.*")
_LONGEST_TITLE, _SAMPLE_LINES = 10, 200

Entry = tuple[int, str, list[str]]
"""The number of a line, its word, and the fields that follow."""


def table_entries(lines: Sequence[tuple[int, str]], path: object) -> list[Entry] | None:
    """Those of numbered lines that have a header, quoted cells, or commas or semicolons between the cells; or None."""
    sample = [line for _, line in lines[:_SAMPLE_LINES]]
    for delimiter in "\t;, ":
        for index, line in enumerate(sample[:_LONGEST_TITLE]):
            header = _cells(line, delimiter)
            is_header = any(map(_WORDS.fullmatch, header)) and any(map(_UNITS.fullmatch, header))
            # A title may be a sentence about words and phones, and stands above the header only in a true table.
            if is_header and (delimiter != " " or index == 0):
                return _by_header(header, _rows(lines[index + 1 :], delimiter, path))
    for delimiter in ";,":
        after_word = re.compile(rf'(?:"[^"]*"|[^\s{delimiter}]+) ?{delimiter}(?!\S*\t)')
        if 2 * sum(bool(after_word.match(line)) for line in sample) > len(sample):
            rows = _rows(lines, delimiter, path)
            number, (first, *others) = rows[0]
            if _WORDS.fullmatch(first) and any(re.fullmatch(r"[^\W\d]{4,}", name) for name in others if name != first):
                raise InputError(f"{path}, line {number}: names no column of units. Call that column phones.")
            return _by_position(rows, path)
    if any(map(_QUOTED_UNITS.search, sample)):
        delimiter = "\t" if any("\t" in line for line in sample) else " "
        return _by_position(_rows(lines, delimiter, path), path)
    # Any dialect may have tabs, but none has more columns after the units.
    _by_position([(number, line.lstrip().split("\t")) for number, line in lines if line.count("\t") > 1], path)
    return None


def _rows(lines: Sequence[tuple[int, str]], delimiter: str, path: object) -> list[tuple[int, list[str]]]:
    """Each with the line on which it begins. Between commas or semicolons, a quoted cell may run over several."""
    if delimiter not in ",;":
        return [(number, _cells(line, delimiter)) for number, line in lines]
    reader = csv.reader((f"{line}\n" for _, line in lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, index = [], 0
    try:
        for cells in reader:
            rows.append((lines[index][0], [cell.strip() for cell in cells]))
            index = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {lines[index][0]}: cannot be read ({error}). Close the quotes, and double any in a cell."
        ) from None
    return rows


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        # SAMPA marks stress with a quotation mark, which is never closed.
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _by_header(header: list[str], rows: list[tuple[int, list[str]]]) -> list[Entry]:
    """The units run on into any columns without a name. Other columns, such as glosses, are passed over."""
    # R numbers the rows in a column that it leaves out of the header.
    if all(len(cells) > len(header) and cells[0].isdigit() for _, cells in rows):
        header = ["", *header]
    word, units, probability = (
        next((column for column, name in enumerate(header) if pattern.fullmatch(name)), None)
        for pattern in (_WORDS, _UNITS, _PROBABILITY)
    )
    assert word is not None and units is not None
    stop = next((column for column, name in enumerate(header) if column > units and name), None)
    entries = []
    for number, cells in rows:
        if any(cells) and cells != header:
            cells = cells + [""] * (len(header) - len(cells))
            fields = cells[units:stop] if probability is None else [cells[probability], *cells[units:stop]]
            entries.append((number, cells[word], " ".join(fields).split()))
    return entries


def _by_position(rows: list[tuple[int, list[str]]], path: object) -> list[Entry]:
    """The word, any numbers, and then the units, in one cell or in one each."""
    for number, (_, *cells) in rows:
        filled = [cell.strip() for cell in cells if cell.strip() and not _AFTER_UNITS.fullmatch(cell.strip())]
        while filled and _BEFORE_UNITS.fullmatch(filled[0]):
            del filled[0]
        if len(filled) > 1 and any(" " in cell for cell in filled):
            raise InputError(
                f'{path}, line {number}: has "{filled[0]}" and "{filled[1]}" in columns of their own, so its units '
                "cannot be told. Add a header that names the columns word and phones, or remove the other columns."
            )
    return [(number, cells[0], " ".join(cells[1:]).split()) for number, cells in rows if any(cells)]
