"""Back-off n-gram language models in the ARPA format."""

import math
import re
from dataclasses import dataclass

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.htk.strings import unescape_word

MAX_NGRAMS = 5_000_000
MAX_ORDER = 6
_LN_10 = math.log(10)
# The format has no infinity: by custom, -99 stands for probability zero.
_LOG10_ZERO = -99.0
_DATA_LINE = re.compile(r"^[ \t]*\\data\\[ \t]*$", re.MULTILINE | re.IGNORECASE)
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


def parse_arpa(text: str, place: str) -> NgramModel:
    """Parse an ARPA model. Anything before the `\\data\\` line is a comment."""
    opening = _DATA_LINE.search(text)
    if opening is None:
        raise InputError(f"{place}: there is no \\data\\ line. Give a language model in the ARPA text format.")
    line = text.count("\n", 0, opening.end()) + 1
    header, *sections = re.split(r"\n[ \t]*\\", text[opening.end() :], maxsplit=MAX_ORDER + 2)
    counts = _declared_counts(header, place, line)
    line += header.count("\n") + 1
    index: dict[str, int] = {}
    ngrams = []
    for order, count in enumerate(counts, start=1):
        title, _, body = (sections[order - 1] if order <= len(sections) else "").partition("\n")
        if title.strip().lower() != f"{order}-grams:":
            raise InputError(f"{place}, line {line}: expected \\{order}-grams: here. Is the file cut short?")
        ngrams.append(_parse_section(body, order, count, index, place, line + 1))
        if len(ngrams[-1].log_prob) != count:
            found = "more" if len(ngrams[-1].log_prob) > count else len(ngrams[-1].log_prob)
            raise InputError(
                f"{place}, line {line}: the header declares {count} {order}-grams, but {found} follow. "
                "Correct the header, or copy the file again if it is cut short."
            )
        line += sections[order - 1].count("\n") + 1
    if len(sections) <= len(counts) or not sections[len(counts)].lower().startswith("end\\"):
        raise InputError(
            f"{place}, line {line}: expected \\end\\ after the {len(counts)}-grams. Is the file cut short?"
        )
    return NgramModel([unescape_word(word) for word in index], ngrams)


def _declared_counts(header: str, place: str, first_line: int) -> list[int]:
    counts: list[int] = []
    for number, line in enumerate(header.split("\n"), start=first_line):
        if not line.strip():
            continue
        match = _COUNT_LINE.fullmatch(line.strip())
        if match is None or int(match[1]) != len(counts) + 1:
            raise InputError(f'{place}, line {number}: expected "ngram {len(counts) + 1}=COUNT". Correct the header.')
        counts.append(int(match[2]))
    if not counts or counts[0] == 0:
        raise InputError(f'{place}, line {first_line}: no words are declared. Add "ngram 1=COUNT" after \\data\\.')
    if sum(counts) > MAX_NGRAMS or len(counts) > MAX_ORDER:
        raise InputError(
            f"{place}: declares {sum(counts):,} n-grams up to order {len(counts)}; the limits are {MAX_NGRAMS:,} "
            f"and order {MAX_ORDER}. Prune the model."
        )
    return counts


def _parse_section(body: str, order: int, count: int, index: dict[str, int], place: str, first_line: int) -> Ngrams:
    """Unigrams enter their words in `index`; longer n-grams look them up. Reading stops just past `count`."""
    words: list[int] = []
    log_probs: list[float] = []
    log_backoffs = []
    for number, line in enumerate(body.split("\n"), start=first_line):
        fields = line.split(maxsplit=order + 2)
        if not fields:
            continue
        if len(log_probs) > count:
            break
        try:
            log_prob = float(fields[0])
            log_backoff = float(fields[-1]) if len(fields) == order + 2 else 0.0
            if not (order < len(fields) <= order + 2 and log_prob < 1e-3 and log_backoff < 1e3):
                raise ValueError
            if order == 1:
                if fields[1] in index:
                    raise InputError(f'{place}, line {number}: "{fields[1]}" is listed twice. Keep one of them.')
                index[fields[1]] = len(index)
            words.extend(map(index.__getitem__, fields[1 : order + 1]))
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"{place}, line {number}: expected a log10 probability (0 or less), {order} word(s) and an optional "
                f'back-off weight, but found "{line.strip()[:60]}". Correct the line.'
            ) from None
        except KeyError as error:
            raise InputError(f'{place}, line {number}: "{error.args[0]}" is not a 1-gram. Add it there.') from None
        log_probs.append(log_prob)
        log_backoffs.append(log_backoff)
    return Ngrams(np.array(words, dtype=np.int64).reshape(-1, order), _natural(log_probs), _natural(log_backoffs))


def _natural(log10: list[float]) -> np.ndarray:
    values = np.array(log10, dtype=np.float64)
    return np.where(values <= _LOG10_ZERO, -np.inf, values) * _LN_10
