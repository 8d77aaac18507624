"""Pronunciations from spelling: by eSpeak NG, by pypinyin, or from the letters."""

import re
import unicodedata
from collections.abc import Iterable

from hmmtorch.data import espeak, mandarin
from hmmtorch.data.prose import EVENT, is_sign
from hmmtorch.data.unspaced import HAN, KANA
from hmmtorch.formats.lexicon import Lexicon, is_turkish, lower_word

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
    code, turkish = _code(language), has_dotless_i(language) or is_turkish(words)
    if mandarin.is_mandarin(language):
        syllables = (mandarin.to_syllables(word, tones) for word in words)
        units = [tuple(unit for s in own for unit in mandarin.to_units(s, right_context)) for own in syllables]
    # eSpeak's Thai rules misread everyday words.
    elif language is None or code in (LETTERS, "th"):
        units = [_letters(lower_word(word, turkish)) for word in words]
    else:
        # It would spell out a short word in capitals, which a transcript all in capitals does not mean.
        units = espeak.transcribe([_for_espeak(lower_word(word, turkish), code) for word in words], language)
    return Lexicon(
        {
            word: [(NOISE_UNIT,) if EVENT.fullmatch(word) else own]
            for word, own in zip(words, units, strict=True)
            if own or EVENT.fullmatch(word)
        }
    )


def has_dotless_i(language: str | None) -> bool:
    """Whether it is Turkish, Azerbaijani, Crimean Tatar or Gagauz."""
    return _code(language) in ("tr", "az", "crh", "gag")


def _code(language: str | None) -> str:
    return (language or LETTERS).lower().replace("_", "-").split("-")[0]


def guess_language(words: Iterable[str]) -> str:
    """Mandarin where most words are in Chinese characters, else the letters."""
    words = list(words)
    chinese = 2 * sum(HAN.search(word) is not None for word in words) > len(words)
    return "cmn" if chinese and not any(map(KANA.search, words)) else LETTERS


def _letters(word: str) -> tuple[str, ...]:
    text = _THAI_LEADING_VOWEL.sub(r"\2\1", _THAI_TONE_MARKS.sub("", unicodedata.normalize("NFC", word)))
    # A Korean block is a syllable, and its parts are the letters.
    text = re.sub("[가-힣]+", lambda blocks: unicodedata.normalize("NFD", blocks[0]), text)
    return tuple(letter for letter in text if unicodedata.category(letter)[0] in "LMN" or is_sign(letter))


def _for_espeak(word: str, code: str) -> str:
    # Outside Cantonese and Hakka, eSpeak reads each character as the words "Chinese letter".
    if HAN.search(word) and code not in ("yue", "hak", "zh"):
        return ""
    return word.replace("_", " ")
