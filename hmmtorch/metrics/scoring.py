"""Word error counts, from the same alignment as HTK's HResults, and sclite's choice among alternatives."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.nist import Choices

SUBSTITUTION_COST = 10
GAP_COST = 7
MAX_CELLS = 2_500_000_000
# A row of savings is kept for each set of alternatives.
MAX_CHOICE_CELLS = 250_000_000
_BLOCK = 256

Pair = tuple[str | None, str | None]


@dataclass(frozen=True)
class ErrorCounts:
    """Counts that add up over utterances. Rates are in percent of the reference's words."""

    hits: int = 0
    deletions: int = 0
    substitutions: int = 0
    insertions: int = 0

    def __add__(self, other: "ErrorCounts") -> "ErrorCounts":
        return ErrorCounts(
            self.hits + other.hits,
            self.deletions + other.deletions,
            self.substitutions + other.substitutions,
            self.insertions + other.insertions,
        )

    @classmethod
    def of(cls, alignment: Iterable[Pair]) -> "ErrorCounts":
        """Count the pairs of `align_words`."""
        kinds = Counter(
            "I" if ref is None else "D" if hyp is None else "H" if ref == hyp else "S" for ref, hyp in alignment
        )
        return cls(kinds["H"], kinds["D"], kinds["S"], kinds["I"])

    @property
    def words(self) -> int:
        """The length of the reference."""
        return self.hits + self.deletions + self.substitutions

    @property
    def errors(self) -> int:
        """Deletions, substitutions and insertions."""
        return self.deletions + self.substitutions + self.insertions

    @property
    def wer(self) -> float:
        """Word error rate. An empty reference counts as one word, so that its insertions show."""
        return 100 * self.errors / max(self.words, 1)

    @property
    def correct(self) -> float:
        """HTK's %Corr, which ignores insertions."""
        return 100 * self.hits / max(self.words, 1)

    @property
    def accuracy(self) -> float:
        """HTK's %Acc."""
        return 100 * (self.hits - self.insertions) / max(self.words, 1)


@dataclass(frozen=True)
class Scores:
    """A scored set of utterances, by id in the references' order."""

    total: ErrorCounts
    per_utterance: dict[str, ErrorCounts]
    alignments: dict[str, list[Pair]]

    @property
    def confusions(self) -> Counter[Pair]:
        """How often each error (reference word, recognised word) occurs; None marks an insertion or a deletion."""
        return Counter(pair for pairs in self.alignments.values() for pair in pairs if pair[0] != pair[1])

    def in_units(self, split: Callable[[list[str]], Sequence[str]]) -> "Scores":
        """The same utterances, scored again in the units that `split` makes of a sentence's words."""
        refs, hyps = (
            {name: split([word for pair in pairs if (word := pair[side])]) for name, pairs in self.alignments.items()}
            for side in (0, 1)
        )
        return score(refs, hyps)


def align_words(ref: Sequence[str], hyp: Sequence[str]) -> list[Pair]:
    """The cheapest alignment as (reference word, recognised word) pairs, with None for a gap.

    Ties are broken from the end: a match or substitution first, then a deletion, then an insertion.
    """
    if list(ref) == list(hyp):
        return list(zip(ref, hyp, strict=True))
    if len(ref) * len(hyp) > MAX_CELLS:
        raise InputError(
            f"Aligning {len(ref):,} words to {len(hyp):,} passes the limit of {MAX_CELLS:,} word pairs. "
            "Split the utterance."
        )
    codes: dict[str, int] = {}
    ref_codes = [codes.setdefault(word, len(codes)) for word in ref]
    hyp_codes = np.array([codes.get(word, -1) for word in hyp], dtype=np.int32)

    # Only every `_BLOCK`-th row is kept and the rest computed again, so that an hour of speech needs little memory.
    first_rows = [np.zeros(len(hyp) + 1, dtype=np.int32)]
    for top in range(_BLOCK, len(ref), _BLOCK):
        first_rows.append(_savings(first_rows[-1], ref_codes[top - _BLOCK : top], hyp_codes)[-1].copy())
    pairs: list[Pair] = []
    i, j = len(ref), len(hyp)
    while i:
        top = (i - 1) // _BLOCK * _BLOCK
        saved = _savings(first_rows[top // _BLOCK][: j + 1], ref_codes[top:i], hyp_codes[:j])
        while i > top:
            here, above = saved[i - top, j], saved[i - top - 1]
            if j and here == above[j - 1] + 2 * GAP_COST - (0 if ref[i - 1] == hyp[j - 1] else SUBSTITUTION_COST):
                i, j = i - 1, j - 1
                pairs.append((ref[i], hyp[j]))
            elif here == above[j]:
                i -= 1
                pairs.append((ref[i], None))
            else:
                j -= 1
                pairs.append((None, hyp[j]))
    return [*((None, word) for word in hyp[:j]), *reversed(pairs)]


def _savings(first_row: np.ndarray, ref: Sequence[int | str], hyp: np.ndarray) -> np.ndarray:
    """(len(ref) + 1, len(hyp) + 1): what the best alignment of two prefixes saves over gaps alone.

    Counted this way gaps are free, so a row is a running maximum.
    """
    rows = np.zeros((len(ref) + 1, len(hyp) + 1), dtype=np.int32)
    rows[0] = first_row
    matches = np.array(ref, dtype=hyp.dtype.type)[:, None] == hyp
    rows[1:, 1:] = np.where(matches, np.int32(2 * GAP_COST), np.int32(2 * GAP_COST - SUBSTITUTION_COST))
    for above, row in pairwise(rows):
        row[1:] += above[:-1]
        np.maximum.accumulate(np.maximum(row, above), out=row)
    return rows


def count_errors(ref: Sequence[str], hyp: Sequence[str]) -> ErrorCounts:
    """The counts for one utterance."""
    return ErrorCounts.of(align_words(ref, hyp))


def score(refs: Mapping[str, Sequence[str]], hyps: Mapping[str, Sequence[str]]) -> Scores:
    """Score every reference. One without a hypothesis counts as deleted; a hypothesis without one is an error."""
    if extra := [name for name in hyps if name not in refs]:
        raise InputError(f'{len(extra)} hypotheses have no reference, "{extra[0]}" first. Add or remove them.')
    alignments = {name: align_words(words, hyps.get(name, ())) for name, words in refs.items()}
    per_utterance = {name: ErrorCounts.of(pairs) for name, pairs in alignments.items()}
    return Scores(sum(per_utterance.values(), ErrorCounts()), per_utterance, alignments)


def closest_reference(choices: Choices, hypothesis: Sequence[str]) -> list[str]:
    """The words that align with the hypothesis most cheaply. Of alternatives that do equally well, the first wins."""
    count = sum(not isinstance(part, str) for part in choices)
    if count * len(hypothesis) > MAX_CHOICE_CELLS:
        raise InputError(
            f"Choosing among {count:,} alternatives for {len(hypothesis):,} words passes the limit of "
            f"{MAX_CHOICE_CELLS:,} pairs. Split the utterance."
        )
    nothing_saved = np.zeros(len(hypothesis) + 1, dtype=np.int32)
    return _choose(choices, np.array(hypothesis, dtype=str), nothing_saved, nothing_saved)


def _choose(choices: Choices, hypothesis: np.ndarray, before: np.ndarray, after: np.ndarray) -> list[str]:
    """`before[j]` is what all that precedes `choices` saves over inserting the first j words of the hypothesis.

    `after[j]` is the same for all that follows them, and the last j words.
    """
    places = [place for place, part in enumerate(choices) if not isinstance(part, str)]
    rest_savings, stop = {}, len(choices)
    for place in reversed(places):
        after = rest_savings[place] = _extended(after, choices[place + 1 : stop], hypothesis[::-1], backwards=True)
        stop = place + 1
    words: list[str] = []
    for place, part in enumerate(choices):
        if isinstance(part, str):
            chosen = [part]
        else:
            rest = rest_savings[place]
            best = max(part, key=lambda branch: (_extended(before, branch, hypothesis) + rest[::-1]).max())
            chosen = _choose(best, hypothesis, before, rest)
        words += chosen
        if places and place < places[-1]:
            before = _extended(before, list(chosen), hypothesis)
    return words


def _extended(saved: np.ndarray, choices: Choices, hypothesis: np.ndarray, backwards: bool = False) -> np.ndarray:
    """What is saved against each prefix of the hypothesis, once the reference has gone on by `choices`."""
    for part in reversed(choices) if backwards else choices:
        if isinstance(part, str):
            # Alternatives differ in length, so here the gap that a word would otherwise cost is counted.
            saved = _savings(saved, [part], hypothesis)[-1] - GAP_COST
        else:
            saved = np.max([_extended(saved, branch, hypothesis, backwards) for branch in part], axis=0)
    return saved
