"""Back-off n-gram language models in the ARPA format."""

import gzip
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import atomic_path
from hmmtorch.htk.formats.strings import unescape_word
from hmmtorch.memory import free_memory

# Reading a model and laying it out take this much at their peak: so much for an n-gram, and more for each of its words.
_BYTES_AN_NGRAM, _BYTES_A_WORD = 90, 4
_MOST_NGRAMS = 2**31 - 2
_LINES_AT_ONCE = 1 << 16
_HASH_FACTOR = 2_147_483_659
_LN_10 = math.log(10)
# The format has no infinity: by custom, -99 stands for probability zero.
_LOG10_ZERO = -99.0
_DATA_LINE = re.compile(r"^[ \t]*\\data\\[ \t]*$", re.MULTILINE | re.IGNORECASE)
# Only ASCII white space parts the fields, as in programs that read bytes. A word may hold any other kind of space.
_FIELD = re.compile(r"\S+", re.ASCII)
_IRSTLM = re.compile(r"\s*([iq]ARPA)\b")
_COUNT_LINE = re.compile(r"ngram\s+([0-9]{1,3})\s*=\s*([0-9]{1,18})", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Ngrams:
    """The n-grams of one order: `words` (N, n) indices, `log_prob` and `log_backoff` (N,) in natural log."""

    words: np.ndarray
    log_prob: np.ndarray
    log_backoff: np.ndarray


@dataclass(frozen=True, eq=False)
class NgramModel:
    """`ngrams[n - 1]` holds the n-grams, as indices into `vocabulary`."""

    vocabulary: list[str]
    ngrams: list[Ngrams]

    @property
    def order(self) -> int:
        """The length of the longest n-grams."""
        return len(self.ngrams)


def is_arpa(text: str) -> bool:
    """Whether `text` has the line that opens an ARPA model."""
    return _DATA_LINE.search(text) is not None


def read_arpa(pieces: Iterable[str], place: str) -> NgramModel:
    """Parse a model from pieces of whole lines, of which only one is held at a time."""
    lines = enumerate(chain.from_iterable(piece.removesuffix("\n").split("\n") for piece in pieces), 1)
    counts, number, title = _declared_counts(lines, place, _opening_line(lines, place))
    index: dict[str, int] = {}
    ngrams = []
    for order, count in enumerate(counts, start=1):
        if title != f"\\{order}-grams:":
            raise InputError(f"{place}, line {number}: expected \\{order}-grams: here. Is the file cut short?")
        table, last, title = _parse_section(lines, order, count, index, place)
        if len(table.log_prob) != count:
            found = "more" if len(table.log_prob) > count else len(table.log_prob)
            raise InputError(
                f"{place}, line {number}: the header declares {count} {order}-grams, but {found} follow. "
                "Correct the header, or copy the file again if it is cut short."
            )
        ngrams.append(_without_repeats(table))
        number = max(number, last)
    if not title.startswith("\\end\\"):
        raise InputError(
            f"{place}, line {number}: expected \\end\\ after the {len(counts)}-grams. Is the file cut short?"
        )
    # A gzip file shows its damage only at its very end.
    for _ in lines:
        pass
    return NgramModel([unescape_word(word) for word in index], ngrams)


def write_arpa(path: str | Path, model: NgramModel) -> None:
    """Write UTF-8, gzipped if the name ends in .gz."""
    words = np.array(model.vocabulary, object)
    opener = gzip.open if Path(path).suffix.lower() == ".gz" else open
    with atomic_path(path) as temporary, opener(temporary, "wt", encoding="utf-8", newline="\n") as file:
        file.write("\\data\\\n" + "".join(f"ngram {n}={len(t.words)}\n" for n, t in enumerate(model.ngrams, 1)))
        for order, table in enumerate(model.ngrams, 1):
            file.write(f"\n\\{order}-grams:\n")
            for start in range(0, len(table.words), _LINES_AT_ONCE):
                rows = slice(start, start + _LINES_AT_ONCE)
                logs = ((each[rows] / _LN_10).clip(min=_LOG10_ZERO) for each in (table.log_prob, table.log_backoff))
                for gram, log_prob, log_backoff in zip(words[table.words[rows]].tolist(), *logs, strict=True):
                    weight = f"\t{log_backoff:.6f}" if log_backoff else ""
                    file.write(f"{log_prob:.6f}\t{' '.join(gram)}{weight}\n")
        file.write("\n\\end\\\n")


def check_memory(counts: list[int], place: str, way_out: str) -> None:
    """Refuse a model with these `counts` of n-grams, by order, if it would not fit in memory."""
    needed = sum(count * (_BYTES_AN_NGRAM + _BYTES_A_WORD * order) for order, count in enumerate(counts, 1))
    free = free_memory()
    if needed > free or sum(counts) > _MOST_NGRAMS:
        raise InputError(
            f"{place}: its {sum(counts):,} n-grams need {needed / 1e9:,.1f} GB of memory, over the limit of the "
            f"{free / 1e9:,.1f} GB that is free, or of {_MOST_NGRAMS:,} n-grams. {way_out}"
        )


def _opening_line(lines: Iterator[tuple[int, str]], place: str) -> int:
    """The number of the `\\data\\` line. Anything before it is a comment."""
    for number, line in lines:
        # IRSTLM's own formats look like ARPA, but hold unfinished or quantised probabilities.
        if match := _IRSTLM.match(line):
            raise InputError(
                f"{place}: is in IRSTLM's {match[1]} format, whose numbers are not ARPA's. "
                "`compile-lm --text=yes IN OUT` makes it ARPA."
            )
        if is_arpa(line):
            return number
    raise InputError(f"{place}: there is no \\data\\ line. Give a language model in the ARPA text format.")


def _declared_counts(lines: Iterator[tuple[int, str]], place: str, opening: int) -> tuple[list[int], int, str]:
    """The counts, and the number and the text of the line that follows them."""
    counts: list[int] = []
    number, title = opening, ""
    for number, line in lines:
        if line.lstrip().startswith("\\"):
            title = line.strip().lower()
            break
        if match := _COUNT_LINE.fullmatch(line.strip()):
            counts.append(int(match[2]))
        if line.strip() and (match is None or int(match[1]) != len(counts)):
            expected = len(counts) + (match is None)
            raise InputError(f'{place}, line {number}: expected "ngram {expected}=COUNT". Correct the header.')
    if not counts or counts[0] == 0:
        raise InputError(f'{place}, line {opening}: no words are declared. Add "ngram 1=COUNT" after \\data\\.')
    check_memory(counts, place, "Prune the model.")
    return counts, number, title


def _parse_section(
    lines: Iterator[tuple[int, str]], order: int, count: int, index: dict[str, int], place: str
) -> tuple[Ngrams, int, str]:
    """The n-grams, and the number and the text of the line that follows them. Reading stops just past `count`.

    Unigrams enter their words in `index`; longer n-grams look them up.
    """
    words, log_probs, log_backoffs = array("i"), array("d"), array("d")
    number, title = 0, ""
    for number, line in lines:
        fields = line.split() if line.isascii() else _FIELD.findall(line)
        if not fields:
            continue
        if fields[0][0] == "\\" or len(log_probs) > count:
            title = line.strip().lower()
            break
        try:
            log_prob = float(fields[0])
            log_backoff = float(fields[-1]) if len(fields) == order + 2 else 0.0
            if not (order < len(fields) <= order + 2 and log_prob < 1e-3 and log_backoff < 1e3):
                raise ValueError
            if order == 1:
                index.setdefault(fields[1], len(index))
            words.extend(map(index.__getitem__, fields[1 : order + 1]))
        except ValueError:
            raise InputError(
                f"{place}, line {number}: expected a log10 probability (0 or less), {order} word(s) and an optional "
                f'back-off weight, but found "{line.strip()[:60]}". Correct the line, or copy the file again if it is '
                "cut short."
            ) from None
        except KeyError as error:
            raise InputError(f'{place}, line {number}: "{error.args[0]}" is not a 1-gram. Add it there.') from None
        log_probs.append(log_prob)
        log_backoffs.append(log_backoff)
    return Ngrams(np.asarray(words).reshape(-1, order), _natural(log_probs), _natural(log_backoffs)), number, title


def _without_repeats(table: Ngrams) -> Ngrams:
    """Of an n-gram that is listed twice the first counts, as in KenLM. People add a second `</s>` by hand."""
    hashes = np.zeros(len(table.words), np.int64)
    for column in table.words.T:
        hashes = hashes * _HASH_FACTOR + column
    # Sorting numbers is many times faster than sorting rows, and nearly always shows that there is no repeat.
    hashes.sort()
    if np.diff(hashes).all():
        return table
    firsts = np.sort(np.unique(table.words, axis=0, return_index=True)[1])
    return Ngrams(table.words[firsts], table.log_prob[firsts], table.log_backoff[firsts])


def _natural(log10: "array[float]") -> np.ndarray:
    values = np.asarray(log10)
    return np.where(values <= _LOG10_ZERO, -np.inf, values) * _LN_10
