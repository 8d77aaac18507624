"""Spelling any word in the tokens of a CTC model, which are letters, word pieces or phones, and reading them back."""

import heapq
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

from hmmtorch.errors import some_words
from hmmtorch.graphs.ctc import CtcUnits, unit_name
from hmmtorch.text.lexicon import Lexicon, Pronunciation, fold_word
from hmmtorch.text.spelling import NOISE_UNIT, pronounce

# SentencePiece, byte-pair encoders and flashlight mark the first piece of a word with these.
_START_MARKS = "▁", "Ġ", "_"
# WordPiece marks every piece but the first, and subword-nmt every piece but the last.
_GOES_ON_FROM, _GOES_ON_TO = "##", "@@"
_SPECIAL = re.compile(r"<.+>|\[.+\]")
# SentencePiece writes a character that it has no piece for as its bytes, and only as a last resort.
_BYTE, _BYTE_COST = re.compile(r"<0x[0-9A-F]{2}>"), 100.0
# GPT-2's tokenizer writes the bytes that Latin-1 cannot print as the letters from U+0100 on, so a space is "Ġ".
_PRINTABLE = [*range(33, 127), *range(161, 173), *range(174, 256)]
_UNPRINTABLE = {256 + place: byte for place, byte in enumerate(sorted(set(range(256)) - set(_PRINTABLE)))}
_BYTE_LETTERS = frozenset(map(chr, [*_PRINTABLE, *_UNPRINTABLE]))
# What language models of letters call the delimiter, besides the model's own name for it.
_DELIMITER_NAMES = "|", "<space>", "▁", "_"
_MOST_SPELLINGS = 3
_LONGEST_WORD = 200
# Some alphabets have two or three of these letters, and a set of phones in the IPA has more.
_IPA_LETTERS, _LEAST_IPA_LETTERS = frozenset("ɪʊʃʒɹɾʌɑɡːʁɐɚɝθ"), 5
_ARPABET_VOWELS = frozenset(["ae", "ah", "eh", "ih", "iy", "uw"])
# Of length, aspiration and a second articulation, which a coarser set of phones goes without.
_DIACRITICS = str.maketrans("", "", "ːʰʲʷ")


class Tokens:
    """Each token as the text that it writes, in which a space stands for the edge of a word.

    A byte that is only a part of a character is a lone surrogate there, until `readable` joins it with the others.
    """

    def __init__(self, units: CtcUnits) -> None:
        usable = [token for token in units.tokens if unit_name(token) in units.hmms]
        plain, self._units = [token for token in usable if not _SPECIAL.fullmatch(token)], units
        self._before, self._after, written = _written(units, usable, plain)
        spare = {token: _text(bytes.fromhex(token[3:5])) for token in usable if _BYTE.fullmatch(token)}
        # Longer tokens with no marks, such as phones, are printed apart.
        is_unmarked = units.delimiter is None and not self._before + self._after
        are_phones = units.language is not None or max(map(len, plain), default=1) > 1
        apart = " " if is_unmarked and are_phones else ""
        self.texts = [spare.get(token) or written.get(token, token) + apart for token in units.tokens]
        self.texts[units.blank] = ""
        if units.delimiter is not None:
            self.texts[units.delimiter] = " "
        self._letters = set("".join(written.values()))
        self._has_bytes = bool(spare) or any(readable(letter) != letter for letter in self._letters)
        self._pieces = {text: (token, _BYTE_COST) for token, text in spare.items()}
        # Vocabularies list their commoner pieces first, so by Zipf's law this is about minus a log probability.
        ranked = reversed(list(enumerate(written.items())))
        self._pieces |= {self._key(text): (unit_name(t), math.log(rank + 100)) for rank, (t, text) in ranked if text}
        self.letter_columns = [units.columns[name] for name, _ in self._pieces.values()]
        self._longest = max(map(len, self._pieces), default=1)

    def form(self, word: str) -> str | None:
        """The word as the tokens write it, or None if they cannot.

        That may be in another case or normal form, or without the accents and vowel marks that no token has.
        """
        if not word or len(word) > _LONGEST_WORD or _SPECIAL.fullmatch(word):
            return None
        forms = _forms(word)
        if self._has_bytes:
            forms = sorted(forms, key=lambda form: sum(letter not in self._letters for letter in form))
        return next(filter(self._can_write, chain(forms, map(self._without_unknown_marks, _forms(word)))), None)

    def _key(self, text: str) -> str:
        """Where some pieces are bytes, all text is matched byte by byte."""
        return _text(text.encode(errors="surrogateescape"), "ascii") if self._has_bytes else text

    def _can_write(self, form: str) -> bool:
        letter_by_letter = self._pieces.keys() >= set(self._before + form + self._after)
        might_be = self._has_bytes or self._letters.issuperset(form)
        return bool(form) and (letter_by_letter or (might_be and bool(self.spellings(form))))

    def _without_unknown_marks(self, text: str) -> str:
        kept = ""
        for letter in unicodedata.normalize("NFD", text):
            if kept and (joined := unicodedata.normalize("NFC", kept[-1] + letter)) in self._letters:
                kept = kept[:-1] + joined
            elif letter in self._letters or not _is_mark(letter):
                kept += letter
        return kept if self._letters.issuperset(kept) else unicodedata.normalize("NFC", kept)

    def spellings(self, form: str) -> list[tuple[str, ...]]:
        """The likeliest few ways to write it in units, best first."""
        return self._divisions(self._key(self._before + form + self._after))

    def _divisions(self, text: str) -> list[tuple[str, ...]]:
        if self._longest == 1:
            return [tuple(self._pieces[letter][0] for letter in text)] if self._pieces.keys() >= set(text) else []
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

    def lacks(self, words: Sequence[str]) -> str:
        """Why the words have no spelling, for a message."""
        letters = (letter for letter in dict.fromkeys("".join(words)) if not _is_mark(letter))
        missing = [letter for letter in letters if not any(map(self._letters.issuperset, _forms(letter)))]
        cause = f", which lack {some_words(missing)}" if missing else ""
        return f"{some_words(words)} cannot be spelled in the model's tokens{cause}."

    def named_in(self, vocabulary: Sequence[str]) -> dict[str, int]:
        """If a language model's words are tokens, each one's column. For a model of whole words, nothing.

        A model of tokens must say where words end, by the delimiter or by the marks on its pieces.
        """
        units = self._units
        if len(vocabulary) > 2 * len(units.tokens) + 1000:
            return {}
        columns = {token: column for column, token in enumerate(units.tokens) if column != units.blank}
        columns = {fold_word(token): column for token, column in columns.items()} | columns
        if units.delimiter is not None:
            columns = dict.fromkeys(_DELIMITER_NAMES, units.delimiter) | columns
        found = {word: n for word in vocabulary if (n := columns.get(word, columns.get(fold_word(word)))) is not None}
        parts_words = any(n == units.delimiter or self.texts[n].strip() != units.tokens[n] for n in found.values())
        letters = sum(word in found or len(word) == 1 for word in vocabulary)
        return found if parts_words and letters >= 0.9 * len(vocabulary) else {}


def _written(units: CtcUnits, usable: list[str], plain: list[str]) -> tuple[str, str, dict[str, str]]:
    """What stands before a word's text and after it, which is a space or nothing, and the text of each token."""
    mark = None if units.word_end in (_GOES_ON_FROM, _GOES_ON_TO) else units.word_end
    longer = [token for token in usable if token != mark]
    ends = sum(token.endswith(mark) for token in longer) if mark else 0
    begins = bool(mark and sum(token.startswith(mark) for token in longer) > ends)
    # By itself, an underscore is more likely a character than a mark.
    starts = (each for each in _START_MARKS if any(token.startswith(each) and token != "_" for token in plain))
    start = mark if begins else next(starts, None)
    if units.delimiter is not None:
        return "", "", {token: token for token in plain}
    if start == "Ġ" and _BYTE_LETTERS.issuperset("".join(plain)):
        return " ", "", {token: _text(token.translate(_UNPRINTABLE).encode("latin-1")) for token in plain}
    if start:
        return " ", "", {token: token.replace(start, " ") for token in plain}
    if mark and ends:
        return "", " ", {t: t.replace(mark, " ") for t in usable if t.endswith(mark) or not _SPECIAL.fullmatch(t)}
    if any(token.startswith(_GOES_ON_FROM) for token in plain):
        return " ", "", {t: t[2:] if t.startswith(_GOES_ON_FROM) else f" {t}" for t in plain}
    if any(token.endswith(_GOES_ON_TO) for token in plain):
        return "", " ", {t: t[:-2] if t.endswith(_GOES_ON_TO) else f"{t} " for t in plain}
    return "", "", {token: token for token in plain}


def readable(text: str) -> str:
    """The joined texts of tokens, with their bytes as characters."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def _text(data: bytes, encoding: str = "utf-8") -> str:
    return data.decode(encoding, "surrogateescape")


def _is_mark(letter: str) -> bool:
    """An accent, a vowel point, a joiner or a soft hyphen; or the stroke that stretches Arabic words."""
    return unicodedata.category(letter) in ("Mn", "Cf") or letter == "\u0640"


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
        return self.tokens.lacks(words)

    def with_entries(self, entries: Mapping[str, Iterable[Pronunciation | Sequence[str]]]) -> "SpellingLexicon":
        return SpellingLexicon(self.tokens, entries)


def _forms(word: str) -> Iterable[str]:
    yield word
    for normal_form in "NFC", "NFD":
        for cased in word, word.lower(), word.upper(), fold_word(word), fold_word(word).upper():
            yield unicodedata.normalize(normal_form, cased)


def are_phones(tokens: Sequence[str]) -> bool:
    """Whether they are those of the IPA or of CMUdict. Word pieces, which may hold anything, are far more."""
    is_ipa = len(_IPA_LETTERS.intersection("".join(tokens))) >= _LEAST_IPA_LETTERS
    return len(tokens) < 500 and (is_ipa or _ARPABET_VOWELS.issubset(token.lower().rstrip("012") for token in tokens))


class PhoneTokens(Tokens):
    """Words are pronounced by eSpeak, in the language of the units. Without one, no word has a spelling."""

    def form(self, word: str) -> str | None:
        return word if self.spellings(word) else None

    def spellings(self, form: str) -> list[tuple[str, ...]]:
        phones = list(map(self._in_tokens, self._phones(form)))
        return [tuple(token for phone in phones for token in phone)] if phones and all(phones) else []

    def lacks(self, words: Sequence[str]) -> str:
        if not self._units.language:
            return (
                f"{some_words(words)} cannot be pronounced: the model's tokens are phones, and it names no language. "
                "If they are in the IPA, give one, such as --language en-us."
            )
        missing = sorted({phone for word in words for phone in self._phones(word) if not self._in_tokens(phone)})
        cause = f", which lack {some_words(missing)}" if missing else ""
        return f"{some_words(words)} cannot be pronounced in the model's phones{cause}."

    def _phones(self, word: str) -> tuple[str, ...]:
        ways = pronounce([word], self._units.language).get(word) if self._units.language else None
        return ways[0].units if ways and ways[0].units != (NOISE_UNIT,) else ()

    def _in_tokens(self, phone: str) -> tuple[str, ...]:
        """A phone that is no token may be several, as a diphthong is, or be one without its diacritics."""
        plain = self._without_unknown_marks(phone.translate(_DIACRITICS))
        ways = self._divisions(phone) or self._divisions(plain) or self._divisions(plain.replace("ɡ", "g"))
        return ways[0] if ways else ()
