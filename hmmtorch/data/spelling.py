"""Pronunciations from spelling: by eSpeak NG, by pypinyin, or from the letters."""

import re
import unicodedata
from collections.abc import Iterable

from hmmtorch.data import espeak, mandarin
from hmmtorch.data.transcripts import EVENT
from hmmtorch.data.unspaced import HAN, KANA
from hmmtorch.formats.lexicon import Lexicon

LETTERS = "letters"
NOISE_UNIT = "spn"
_LONGEST_WORD = 100
# Thai writes these vowels before the consonant that they follow in speech.
_THAI_LEADING_VOWEL = re.compile("([เ-ไ])([ก-ฮ])")
_THAI_TONE_MARKS = re.compile("[\u0e48-\u0e4b]")


def pronounce(
    words: Iterable[str], language: str | None = None, tones: bool = False, right_context: bool = True
) -> Lexicon:
    """One pronunciation for each word; a word that cannot be given one is left out.

    `language` is an eSpeak code, cmn or zh for initials and finals (which `tones` and `right_context` shape),
    or None or "letters" for one unit a letter.
    """
    words = [word for word in dict.fromkeys(words) if len(word) <= _LONGEST_WORD]
    code = (language or LETTERS).lower().replace("_", "-").split("-")[0]
    if mandarin.is_mandarin(language):
        syllables = (mandarin.to_syllables(word, tones) for word in words)
        units = [tuple(unit for s in own for unit in mandarin.to_units(s, right_context)) for own in syllables]
    # eSpeak's Thai rules misread everyday words.
    elif language is None or code in (LETTERS, "th"):
        units = [_letters(word) for word in words]
    else:
        units = espeak.transcribe([_for_espeak(word, code) for word in words], language)
    return Lexicon(
        {
            word: [(NOISE_UNIT,) if EVENT.fullmatch(word) else own]
            for word, own in zip(words, units, strict=True)
            if own or EVENT.fullmatch(word)
        }
    )


def guess_language(words: Iterable[str]) -> str:
    """Mandarin where most words are in Chinese characters, else the letters."""
    words = list(words)
    chinese = 2 * sum(HAN.search(word) is not None for word in words) > len(words)
    return "cmn" if chinese and not any(map(KANA.search, words)) else LETTERS


def _letters(word: str) -> tuple[str, ...]:
    text = _THAI_LEADING_VOWEL.sub(r"\2\1", _THAI_TONE_MARKS.sub("", unicodedata.normalize("NFC", word.lower())))
    # A Korean block is a syllable, and its parts are the letters.
    text = re.sub("[가-힣]+", lambda blocks: unicodedata.normalize("NFD", blocks[0]), text)
    return tuple(character for character in text if unicodedata.category(character)[0] in "LMN")


def _for_espeak(word: str, code: str) -> str:
    # Outside Cantonese and Hakka, eSpeak reads each character as the words "Chinese letter".
    if HAN.search(word) and code not in ("yue", "hak", "zh"):
        return ""
    # It would spell out a short word in capitals, which a transcript all in capitals does not mean.
    return word.lower().replace("_", " ")
