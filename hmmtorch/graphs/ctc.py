"""CTC as units of an HMM, so that its scores are searched and aligned as any others are.

A token is a state, and inside a word a blank may follow it; between two equal tokens one must. Silence is the blank.
A token that parts words, such as "|", is the short pause, with any blanks around it.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import ALONE, FINAL, NO_CONTEXT, PAUSES, SHORT_PAUSE, SILENCE, UnitHmm, UnitSet

_ALONE, _BLANK_MAY_FOLLOW, _BLANK_FOLLOWS, _DELIMITER, _OPTIONAL_DELIMITER, _LETTERS = range(6)
# In that order, with the states: token; token and blank, twice; blank, delimiter and blank, twice; letter and blank.
_MATRICES = (
    [[0, 1, 0], [0, 1, 1], [0, 0, 0]],
    [[0, 1, 0, 0], [0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0]],
    [[0, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 0]],
    [[0, 1, 1, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 1], [0, 0, 0, 1, 1], [0, 0, 0, 0, 0]],
    [[0, 1, 1, 0, 1], [0, 1, 1, 0, 0], [0, 0, 1, 1, 1], [0, 0, 0, 1, 1], [0, 0, 0, 0, 0]],
    [[0, 1, 0, 0], [0, 1, 1, 1], [0, 1, 1, 0], [0, 0, 0, 0]],
)
# The unit that a word outside the vocabulary is spelled with. No token has a space in it.
ANY_LETTERS = "any letters"
# Thai, Lao, Burmese, Khmer, kana and Chinese characters, which are written without spaces.
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff]")


def unit_name(token: str) -> str:
    """A token as a unit's name, clear of the names of the pauses: "sp" is a common word piece."""
    return f"{token} token" if token in PAUSES else token


@dataclass(frozen=True, eq=False)
class CtcUnits(UnitSet):
    """Make them with `of`.

    Attributes:
        tokens: by column.
        blank: its column.
        word_end: the token that parts words, or a mark that tokens bear; None if there is neither.
        spells: whether words are spelled in the tokens, and not pronounced by a dictionary.
        language: if the tokens are phones, the eSpeak language that words are pronounced in, or "" if none is known.
    """

    tokens: tuple[str, ...] = ()
    blank: int = 0
    word_end: str | None = None
    spells: bool = True
    language: str | None = None

    @classmethod
    def of(
        cls, tokens: Sequence[str], blank: int, word_end: str | None, spells: bool = True, language: str | None = None
    ) -> "CtcUnits":
        columns = {token: column for column, token in reversed(list(enumerate(tokens))) if column != blank and token}
        hmms = {SILENCE: UnitHmm(_ALONE, (blank,))}
        if word_end in columns and not any(
            t.startswith(word_end) or t.endswith(word_end) for t in columns.keys() - {word_end}
        ):
            is_unspaced = 2 * sum(map(bool, map(_UNSPACED.match, columns))) > len(columns)
            delimiter = columns.pop(word_end)
            hmms[SHORT_PAUSE] = UnitHmm(_OPTIONAL_DELIMITER if is_unspaced else _DELIMITER, (blank, delimiter, blank))
        hmms |= {unit_name(token): UnitHmm(_BLANK_MAY_FOLLOW, (n, blank)) for token, n in reversed(columns.items())}
        # With a delimiter, equal tokens never meet across two words.
        context = "word" if SHORT_PAUSE in hmms else "cross_word"
        topologies = [Topology(np.array(matrix)) for matrix in _MATRICES]
        return cls(topologies, hmms, {}, context, False, tuple(tokens), blank, word_end, spells, language)

    @property
    def pdf_count(self) -> int:  # type: ignore[override]
        return len(self.tokens)

    @property
    def speech_units(self) -> list[str]:  # type: ignore[override]
        return [name for name in self.hmms if name not in PAUSES]

    @property
    def delimiter(self) -> int | None:
        """The column of the token that parts words."""
        return self.hmms[SHORT_PAUSE].pdfs[1] if SHORT_PAUSE in self.hmms else None

    @property
    def needs_delimiter(self) -> bool:
        """Whether the short pause is a token that must stand between any two words, and need not after the last."""
        return SHORT_PAUSE in self.hmms and self.hmms[SHORT_PAUSE].topology == _DELIMITER

    def with_any_letters(self) -> "CtcUnits":
        """With the unit `ANY_LETTERS`, which reads a column after the tokens' own."""
        return replace(self, hmms={**self.hmms, ANY_LETTERS: UnitHmm(_LETTERS, (len(self.tokens), self.blank))})

    @cached_property
    def columns(self) -> dict[str, int]:
        """By the name of each token's unit, the delimiter's too."""
        named = ((unit_name(token), column) for column, token in enumerate(self.tokens) if column != self.blank)
        return dict(reversed(list(named)))

    def hmm(self, unit: str, left: str = "", right: str = "", position: str = "") -> UnitHmm | None:
        plain = self.hmms.get(unit)
        if plain is None or unit in PAUSES or unit == ANY_LETTERS:
            return plain
        if right == unit:
            return UnitHmm(_BLANK_FOLLOWS, plain.pdfs)
        # The blanks after a word belong to the pause, so that the word's end is that of its last token.
        return UnitHmm(_ALONE, plain.pdfs[:1]) if position in (FINAL, ALONE) else plain

    def knows(self, unit: str) -> bool:
        return unit in self.hmms

    def left_context(self, unit: str) -> str:
        return SILENCE if self.context == "cross_word" else NO_CONTEXT

    def to_dict(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in ("blank", "word_end", "spells", "language")}
        return {"tokens": list(self.tokens), **settings}


def units_from_dict(stored: Mapping[str, Any]) -> UnitSet:
    """The inverse of `to_dict`, for units of either kind."""
    if "tokens" not in stored:
        return UnitSet.from_dict(stored)
    tokens = list(map(str, stored["tokens"]))
    blank = range(len(tokens)).index(stored["blank"])
    return CtcUnits.of(tokens, blank, stored["word_end"], bool(stored["spells"]), stored["language"])
