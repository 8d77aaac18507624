"""Spelling any word in the tokens of a CTC model, which are letters or word pieces, and reading tokens as words."""

import heapq
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hmmtorch.formats.lexicon import Lexicon, Pronunciation, fold_word, some_words
from hmmtorch.graphs.ctc import CtcUnits, unit_name

# SentencePiece and byte-pair encoders mark the first piece of a word with these.
_START_MARKS = "▁", "Ġ"
# WordPiece marks every piece but the first, and subword-nmt every piece but the last.
_GOES_ON_FROM, _GOES_ON_TO = "##", "@@"
_SPECIAL = re.compile(r"<.+>|\[.+\]")
_MOST_SPELLINGS = 3
_LONGEST_WORD = 200


class Tokens:
    """Each token as the text that it writes, in which a space stands for the edge of a word."""

    def __init__(self, units: CtcUnits) -> None:
        usable = [token for token in units.tokens if unit_name(token) in units.hmms]
        plain, end = [token for token in usable if not _SPECIAL.fullmatch(token)], units.word_end
        start = next((mark for mark in _START_MARKS if any(token.startswith(mark) for token in plain)), None)
        self._before = self._after = ""
        if units.delimiter is not None:
            written = {token: token for token in plain}
        elif start:
            self._before, written = " ", {token: token.replace(start, " ") for token in plain}
        elif end and any(token.endswith(end) for token in usable):
            marked = (token for token in usable if token in plain or token.endswith(end))
            self._after, written = " ", {token: token.replace(end, " ") for token in marked}
        elif any(token.startswith(_GOES_ON_FROM) for token in plain):
            self._before, written = " ", {t: t[2:] if t.startswith(_GOES_ON_FROM) else f" {t}" for t in plain}
        elif any(token.endswith(_GOES_ON_TO) for token in plain):
            self._after, written = " ", {t: t[:-2] if t.endswith(_GOES_ON_TO) else f"{t} " for t in plain}
        else:
            written = {token: token for token in plain}
        # Longer tokens with no marks, such as phones, are printed apart.
        apart = " " * (
            units.delimiter is None and not self._before + self._after and max(map(len, plain), default=1) > 1
        )
        self.texts = [written.get(token, token) + apart for token in units.tokens]
        self.texts[units.blank] = ""
        if units.delimiter is not None:
            self.texts[units.delimiter] = " "
        # Vocabularies list their commoner pieces first, so by Zipf's law this is about minus a log probability.
        ranked = reversed(list(enumerate(written.items())))
        self._pieces = {text: (unit_name(token), math.log(rank + 100)) for rank, (token, text) in ranked if text}
        self.letter_columns = [units.columns[name] for name, _ in self._pieces.values()]
        self._longest = max(map(len, self._pieces), default=1)
        self._letters = set("".join(self._pieces))
        self._are_letters = self._longest == 1

    def form(self, word: str) -> str | None:
        """The word as the tokens write it, which may be in another case or normal form. None if they cannot."""
        if not word or len(word) > _LONGEST_WORD or _SPECIAL.fullmatch(word):
            return None
        return next(filter(self._can_write, _forms(word)), None)

    def _can_write(self, form: str) -> bool:
        letter_by_letter = self._pieces.keys() >= set(self._before + form + self._after)
        return letter_by_letter or (self._letters.issuperset(form) and bool(self.spellings(form)))

    def spellings(self, form: str) -> list[tuple[str, ...]]:
        """The likeliest few ways to write it in units, best first."""
        text = self._before + form + self._after
        if self._are_letters:
            return [tuple(self._pieces[letter][0] for letter in text)] if self._letters.issuperset(text) else []
        best: list[list[tuple[float, tuple[str, ...]]]] = [[(0.0, ())]]
        for stop in range(1, len(text) + 1):
            ways = (
                (cost + piece[1], (*units, piece[0]))
                for start in range(max(stop - self._longest, 0), stop)
                if (piece := self._pieces.get(text[start:stop]))
                for cost, units in best[start]
            )
            best.append(heapq.nsmallest(_MOST_SPELLINGS, ways))
        return [units for _, units in best[-1]]

    def missing(self, word: str) -> list[str]:
        """The word's characters that no token has, in any case."""
        return [own for own in dict.fromkeys(word) if not any(map(self._letters.issuperset, _forms(own)))]


class SpellingLexicon(Lexicon):
    """Has every word that the tokens can spell. Iterating gives only the `entries`, which are spelled as given."""

    def __init__(self, tokens: Tokens, entries: Mapping[str, Iterable[Pronunciation | Sequence[str]]]) -> None:
        super().__init__(entries)
        self.tokens = tokens
        self._forms: dict[str, str | None] = {}

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        form = self.find(word)
        if form is None:
            raise KeyError(word)
        return self._entries.get(form) or tuple(map(Pronunciation, self.tokens.spellings(form)))

    def __contains__(self, word: Any) -> bool:
        return self.find(word) is not None

    def __bool__(self) -> bool:
        return True

    def find(self, word: str) -> str | None:
        if word not in self._forms:
            self._forms[word] = super().find(word) or self.tokens.form(word)
        return self._forms[word]

    def lacks(self, words: Sequence[str]) -> str:
        missing = self.tokens.missing("".join(words))
        cause = f", which lack {some_words(missing)}" if missing else ""
        return f"{some_words(words)} cannot be spelled in the model's tokens{cause}."

    def with_entries(self, entries: Mapping[str, Iterable[Pronunciation | Sequence[str]]]) -> "SpellingLexicon":
        return SpellingLexicon(self.tokens, entries)


def _forms(word: str) -> Iterable[str]:
    yield word
    for normal_form in "NFC", "NFD":
        for cased in word, word.lower(), word.upper(), fold_word(word), fold_word(word).upper():
            yield unicodedata.normalize(normal_form, cased)
