"""Pronunciation dictionaries of CMUdict and Sphinx, HTK, Kaldi and the Montreal Forced Aligner, and in spreadsheets."""

import csv
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from hmmtorch.allocation import without_garbage_collection
from hmmtorch.errors import InputError, some_lines, some_words
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.table import LONGEST_TITLE, csv_rows
from hmmtorch.formats.text import read_text
from hmmtorch.htk.formats.strings import quote, unquote

# The entry that stands in training for every word that the lexicon lacks. It is never recognised.
UNKNOWN_WORD = "<unk>"
PAUSES = SILENCE, SHORT_PAUSE = "sil", "sp"

APOSTROPHES = "'’‘ʼ`´′＇"
# A pronunciation that was never heard in training may be given a probability of 0.
LEAST_PROBABILITY = 1e-5

_MOST_WORDS_WITH_A_CLITIC = 500
_ONE_APOSTROPHE = str.maketrans(dict.fromkeys(APOSTROPHES, "'"))
_TURKISH_CAPITALS = str.maketrans("Iİ", "ıi")
_GREEK_CAPITALS = re.compile("[Α-Ϋ]{2}")
_COMMENT = re.compile(r";;;|##|#\s|#$")
_QUOTED_WORD = re.compile(r'("(?:\\.|[^"\\])+")(?:\s+|$)')
_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_OUTPUT = re.compile(r"\[(\S*)\](?:\s+|$)")
_FRACTION = re.compile(r"-?(\d+[.,]\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]\d+")
_ONE_IN_A_COLUMN = re.compile(r"[^\t]+\t1\t[^\t ]+ [^\t]+$")
_HTK_STRING = re.compile(r"""\\[0-3][0-7]{2}|\\[\\"']|^".+"$""")
_COMMA_AFTER_UNIT = re.compile(r"^[^,]*[^\W\d]\d?,")
_STRESSED_VOWEL = re.compile(r"(A[AEHOWXY]|E[HRY]|I[HXY]|O[WY]|U[HW])[012]", re.IGNORECASE)
# The names of a table's columns.
_WORDS = re.compile(r"(head ?)?words?|orthography|spelling|graphemes?|lemma|entry|lexeme", re.IGNORECASE)
_UNITS = re.compile(
    r"phon(e|eme|etic)s?|pron(unciation)?s?|units|(phonetic[ _])?transcription|ipa|arpabet|(x-?)?sampa", re.IGNORECASE
)
_PROBABILITY = re.compile(r"prob(ability)?|weight", re.IGNORECASE)
_QUOTED_UNITS = re.compile(r'[\t ]"[^"\\\s]+(?: [^"\\\s]+)+"(?:\t|$)')
# What may stand between a word and its units, and what may follow them.
_BEFORE_UNITS = re.compile(r"\[\S*\]|[-+\d.,eE]*\d")
_AFTER_UNITS = re.compile(r"sil|sp|#.*")
_SAMPLE_LINES = 200
# The number of a line, its word, and the fields that follow.
_Entry = tuple[int, str, list[str]]


@dataclass(frozen=True, slots=True)
class Pronunciation:
    """`output` is what a recogniser prints: None for the word itself, "" for nothing.

    `pause` is the probability that silence follows, where that has been learned.
    """

    units: tuple[str, ...]
    probability: float = 1.0
    output: str | None = None
    pause: float | None = None

    @property
    def sounds(self) -> tuple[str, ...]:
        """The units, without the pauses that HTK's dictionaries end a word with."""
        units = self.units
        while units and units[-1] in PAUSES:
            units = units[:-1]
        return units


def fold_word(word: str) -> str:
    """The form in which spellings that differ in case, normal form or kind of apostrophe are equal."""
    plain = word.translate(_ONE_APOSTROPHE).replace("İ", "i")
    return unicodedata.normalize("NFKC", plain).casefold()


def lower_word(word: str, turkish: bool = False) -> str:
    """In small letters, with one kind of apostrophe. In `turkish` and its kin, the small letter of I has no dot."""
    # The modifier letter apostrophe is a letter of its own in many alphabets.
    plain = "ʼ".join(part.translate(_ONE_APOSTROPHE) for part in word.split("ʼ"))
    return (plain.translate(_TURKISH_CAPITALS) if turkish else plain.replace("İ", "i")).lower()


def is_turkish(words: Collection[str]) -> bool:
    """Whether they are in an alphabet that has an I with a dot and one without."""
    return 100 * sum("ı" in word or "İ" in word for word in words) > len(words)


class Lexicon(Mapping[str, tuple[Pronunciation, ...]]):
    """Words and their pronunciations, each a `Pronunciation` or a sequence of units. Repeats are dropped."""

    def __init__(self, entries: Mapping[str, Iterable[Pronunciation | Sequence[str]]] | None = None) -> None:
        self._entries = {word: _distinct(variants) for word, variants in (entries or {}).items()}

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        return self._entries[word]

    def __contains__(self, word: object) -> bool:
        return word in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return f"Lexicon({len(self)} words, {len(self.units)} units)"

    @cached_property
    def _folded(self) -> dict[str, str]:
        return {self._fold(word): word for word in reversed(self._entries)}

    @cached_property
    def _unaccented(self) -> dict[str, str]:
        return {_without_accents(folded): word for folded, word in self._folded.items()}

    @cached_property
    def is_turkish(self) -> bool:
        return is_turkish(self._entries)

    def _fold(self, word: str) -> str:
        return fold_word(word.translate(_TURKISH_CAPITALS) if self.is_turkish else word)

    @cached_property
    def units(self) -> list[str]:
        """Every unit, sorted."""
        return sorted({unit for variants in self.values() for variant in variants for unit in variant.units})

    def find(self, word: str) -> str | None:
        """The lexicon's spelling of a word: the exact one, else one that differs in case or normal form."""
        if word in self._entries:
            return word
        found = self._folded.get(self._fold(word))
        # Greek drops its accents in capitals.
        if not found and _GREEK_CAPITALS.search(word):
            return self._unaccented.get(_without_accents(fold_word(word)))
        return found

    def lists_words_with(self, clitic: str) -> bool:
        """Whether it has many whole words with this clitic on them, as CMUdict has "john's" beside the letter "'s"."""
        return self._clitic_counts[self._fold(clitic)] > _MOST_WORDS_WITH_A_CLITIC

    @cached_property
    def _clitic_counts(self) -> Counter[str]:
        return Counter(word[word.rindex("'") :] for word in self._folded if "'" in word[1:-1])

    def lacks(self, words: Sequence[str]) -> str:
        """A sentence for an error about words that `find` does not find."""
        return f"{some_words(words)} {'is' if len(words) == 1 else 'are'} not in the lexicon."

    def with_entries(self, entries: Mapping[str, Iterable[Pronunciation | Sequence[str]]]) -> "Lexicon":
        """A lexicon of this kind, with other entries."""
        return Lexicon(entries)

    def spelled(self, words: Iterable[str]) -> list[str]:
        """Each word in the lexicon's spelling, or as it is if the lexicon lacks it."""
        return [self.find(word) or word for word in words]

    def merged(self, other: "Lexicon") -> "Lexicon":
        """The words of both; a word in both has the pronunciations of both."""
        return Lexicon({word: (*self.get(word, ()), *other.get(word, ())) for word in (*self, *other)})

    def without_pauses(self) -> "Lexicon":
        """The compiler adds pauses itself, so those at a pronunciation's end go, as do words that are only a pause."""
        entries: dict[str, list[Pronunciation]] = {}
        for word, variants in self.items():
            for variant in variants:
                while variant.units and variant.units[-1].lower() in PAUSES:
                    variant = replace(variant, units=variant.units[:-1])
                if variant.units:
                    entries.setdefault(word, []).append(variant)
        return Lexicon(entries)

    def without_stress(self) -> "Lexicon":
        """ARPAbet vowels without their stress digits. A lexicon in which other units end in digits is unchanged."""
        numbered = [unit for unit in self.units if unit[-1].isdigit()]
        if not numbered or not all(_STRESSED_VOWEL.fullmatch(unit) for unit in numbered):
            return self
        plain = {unit: unit.rstrip("012") for unit in self.units}

        def unstressed(variant: Pronunciation) -> Pronunciation:
            return replace(variant, units=tuple(plain[unit] for unit in variant.units))

        return Lexicon({word: map(unstressed, variants) for word, variants in self.items()})

    def to_dict(self) -> dict[str, list[list[Any]]]:
        """For JSON: word -> [[units, probability, output], ...], with any probability of a pause as a fourth."""
        return {word: list(map(_stored, variants)) for word, variants in self.items()}

    @classmethod
    def from_dict(cls, entries: Mapping[str, Any]) -> "Lexicon":
        try:
            return cls({word: [_checked(*variant) for variant in variants] for word, variants in entries.items()})
        except (AttributeError, TypeError, ValueError):
            raise InputError("The saved lexicon is damaged. Copy the model again, or train it again.") from None


@without_garbage_collection()
def read_lexicon(
    path: str | os.PathLike[str], encoding: str | None = None, problems: list[str] | None = None
) -> Lexicon:
    """Lines of `WORD[(2)] [[OUTPUT]] [PROBABILITY] UNIT...`, or a spreadsheet's rows of the same.

    Args:
        path: the dictionary's file.
        encoding: that of the file, if it is not Unicode.
        problems: gains a message for each faulty line. Without it, such lines raise an `InputError`.
    """
    # A row of a table may begin with an empty cell.
    rows = enumerate(read_text(path, encoding).split("\n"), 1)
    lines = [(number, row.rstrip()) for number, row in rows if row.strip() and not _COMMENT.match(row.strip())]
    table = _table_entries(lines, path)
    lines = [(number, line.lstrip()) for number, line in lines]
    if table is None:
        heads = [line.partition("\t")[0] for _, line in lines if "\t" in line]
        tabbed = len(heads) == len(lines) > 2 * sum(" " in head for head in heads)
        fields = [(number, *_split_line(line, tabbed)) for number, line in lines]
    else:
        fields = [(number, _VARIANT.sub("", word), None, rest) for number, word, rest in table]
    # A bare 1 is a vowel in SAMPA, so it is a probability only in a file that has probabilities.
    firsts = [rest[0] for *_, rest in fields if rest]
    weighted = any(_FRACTION.fullmatch(first) for first in firsts) or set(firsts) == {"1"}
    # Or where a tab parts it from units that spaces part.
    weighted = weighted or any(_ONE_IN_A_COLUMN.match(line) for _, line in lines)
    entries: dict[str, list[Pronunciation]] = {}
    faults = []
    for number, word, output, rest in fields:
        place = f"{path}, line {number}"
        probability, units = _split_probability(rest, weighted)
        try:
            word, printed, *units = (_unescape(name, place, encoding) for name in (word, output or "", *units))
            if not word:
                raise InputError(f"{place}: has no word. Add it, or remove the line.")
            if "," in "".join(units) and any(map(_COMMA_AFTER_UNIT.search, units)):
                raise InputError(
                    f'{place}: "{word}" has a comma among its units. Part units with spaces, and give each '
                    "pronunciation a line of its own."
                )
            if not 0 <= probability <= 1:
                raise InputError(f'{place}: "{word}" has the probability {rest[0]}. Use one from 0 to 1.')
            if not units and output is None:
                raise InputError(f'{place}: "{word}" has no pronunciation. Add its units after a space.')
        except InputError as error:
            faults.append(str(error))
            continue
        way = Pronunciation(tuple(units), probability or LEAST_PROBABILITY, output and printed)
        entries.setdefault(word, []).append(way)
    if faults and (problems is None or not entries):
        raise InputError("\n".join(some_lines(faults, 20)))
    if not entries:
        raise InputError(f"{path}: holds no pronunciations. Write one word on each line, followed by its units.")
    if problems is not None:
        problems += faults
    return Lexicon(entries)


def write_lexicon(path: str | os.PathLike[str], lexicon: Lexicon) -> None:
    """Write the dialect that HTK reads, sorted by word."""
    lines = []
    for word in sorted(lexicon):
        name = quote(word, always=word.startswith(("#", ";")) or _VARIANT.search(word) is not None)
        for variant in lexicon[word]:
            fields = [] if variant.output is None else ["[" + variant.output.replace("\\", "\\\\") + "]"]
            if variant.probability != 1 or re.match(r"[\d.[]", "".join(variant.units)):
                fields.append(repr(float(variant.probability)))
            lines.append(f"{name}\t{' '.join([*fields, *map(quote, variant.units)])}\n")
    write_text(path, "".join(lines))


def _without_accents(word: str) -> str:
    return unicodedata.normalize("NFD", word).replace("\u0301", "")


def _distinct(variants: Iterable[Pronunciation | Sequence[str]]) -> tuple[Pronunciation, ...]:
    variants = tuple(variants)
    if len(variants) == 1 and isinstance(variants[0], Pronunciation):
        return (variants[0],)
    kept: dict[tuple[tuple[str, ...], str | None], Pronunciation] = {}
    for variant in variants:
        if not isinstance(variant, Pronunciation):
            variant = Pronunciation(tuple(variant.split() if isinstance(variant, str) else variant))
        key = variant.units, variant.output
        if key not in kept or variant.probability > kept[key].probability:
            kept[key] = variant
    return tuple(kept.values())


def _stored(variant: Pronunciation) -> list[Any]:
    fields = [list(variant.units), variant.probability, variant.output]
    return fields if variant.pause is None else [*fields, variant.pause]


def _checked(units: list[str], probability: float, output: str | None, pause: float | None = None) -> Pronunciation:
    # Joining fails on anything but text, and is far quicker than looking at each unit.
    named = isinstance(units, list) and "" not in units and isinstance("".join(units), str)
    in_range = 0 < probability <= 1 and (pause is None or 0 < pause < 1)
    if not (named and in_range and (output is None or isinstance(output, str))):
        raise ValueError
    return Pronunciation(tuple(units), float(probability), output, pause)


def _split_line(line: str, tabbed: bool) -> tuple[str, str | None, list[str]]:
    """The word, its output symbol and the other fields. Where a tab ends each word, one may hold single spaces."""
    if quoted := _QUOTED_WORD.match(line):
        word, rest = quoted[1], line[quoted.end() :]
    else:
        # A word may hold a no-break space, unless the line has no other kind.
        space = "[ \t]" if re.search("[ \t]", line) else r"\s"
        word, *others = re.split(r"\s*\t\s*|\s\s+| (?=\[)" if tabbed else rf"\s*{space}\s*", line, maxsplit=1)
        word, rest = _VARIANT.sub("", word), "".join(others)
    output = _OUTPUT.match(rest)
    rest = rest[output.end() if output else 0 :].split(" # ")[0]
    return word, output[1] if output else None, rest.split()


def _split_probability(fields: list[str], weighted: bool) -> tuple[float, list[str]]:
    if not fields or not (fields[0] in ("0", "1") or _FRACTION.fullmatch(fields[0])):
        return 1.0, fields
    # The Montreal Forced Aligner adds three numbers about the silence around the word.
    silence = len(fields) > 4 and all(field.isdigit() or _FRACTION.fullmatch(field) for field in fields[1:4])
    if not (weighted or (silence and any(_FRACTION.fullmatch(f) or f == "0" for f in fields[1:4]))):
        return 1.0, fields
    return float(fields[0].replace(",", ".")), fields[4 if silence else 1 :]


def _unescape(name: str, place: str, encoding: str | None) -> str:
    """Only what HTK would write: in other dialects, `'N'` and SAMPA's `r\\` mean themselves."""
    return unquote(name, place, encoding) if _HTK_STRING.search(name) else name


def _table_entries(lines: Sequence[tuple[int, str]], path: object) -> list[_Entry] | None:
    """Those of numbered lines that have a header, quoted cells, or commas or semicolons between the cells; or None."""
    sample = [line for _, line in lines[:_SAMPLE_LINES]]
    for delimiter in "\t;, ":
        for index, line in enumerate(sample[:LONGEST_TITLE]):
            header = _cells(line, delimiter)
            is_header = any(map(_WORDS.fullmatch, header)) and any(map(_UNITS.fullmatch, header))
            # A title may be a sentence about words and phones, and stands above the header only in a true table.
            if is_header and (delimiter != " " or index == 0):
                return _by_header(header, _rows(lines[index + 1 :], delimiter, path))
    for delimiter in ";,":
        after_word = re.compile(rf'(?:"[^"]*"|[^\s{delimiter}]+) ?{delimiter}(?!\S*\t)')
        if 2 * sum(bool(after_word.match(line)) for line in sample) > len(sample):
            rows = _rows(lines, delimiter, path)
            number, (first, *others) = rows[0] if rows else (0, [""])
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
    kept = dict(lines)
    return csv_rows("\n".join(kept.get(number + 1, "") for number in range(max(kept, default=0))), delimiter, path)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        # SAMPA marks stress with a quotation mark, which is never closed.
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]


def _by_header(header: list[str], rows: list[tuple[int, list[str]]]) -> list[_Entry]:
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


def _by_position(rows: list[tuple[int, list[str]]], path: object) -> list[_Entry]:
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
