"""Pronunciations from spelling: by eSpeak NG, pypinyin or thaiphon, or from the letters."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from hmmtorch.text import espeak, mandarin, thai
from hmmtorch.text.lexicon import Lexicon, is_turkish, lower_word
from hmmtorch.text.prose import EVENT, is_sign
from hmmtorch.text.unspaced import HAN, KANA, THAI

LETTERS = "letters"
NOISE_UNIT = "spn"
_LONGEST_WORD = 100
_THAI_CODES = ("th", "tha", "thai")
# Thai writes these vowels before the consonant that they follow in speech.
_THAI_LEADING_VOWEL = re.compile("([เ-ไ])([ก-ฮ])")
_THAI_TONE_MARKS = re.compile("[\u0e48-\u0e4b]")


def pronounce(
    words: Iterable[str], language: str | None = None, tones: bool = False, right_context: bool = True
) -> Lexicon:
    """One pronunciation for each word; a word that cannot be given one is left out.

    Args:
        words: the words, as they are written.
        language: an eSpeak code for phones in the IPA, cmn or zh for Mandarin's initials and finals, th for Thai
            phones, or None or "letters" for one unit a letter.
        tones: whether Mandarin's finals and Thai's vowels carry their tones.
        right_context: whether Mandarin's initials are told apart by how their final begins.
    """
    words = [word for word in dict.fromkeys(words) if len(word) <= _LONGEST_WORD]
    code, turkish = _code(language), has_dotless_i(language) or is_turkish(words)
    if mandarin.is_mandarin(language):
        syllables = (mandarin.to_syllables(word, tones) for word in words)
        units = [tuple(unit for s in pinyin for unit in mandarin.to_units(s, right_context)) for pinyin in syllables]
    # eSpeak's Thai rules misread everyday words.
    elif code in _THAI_CODES:
        units = [thai.to_units(word, tones) for word in words]
    elif code == LETTERS:
        units = [_letters(lower_word(word, turkish)) for word in words]
    else:
        # It would spell out a short word in capitals, which a transcript all in capitals does not mean.
        units = espeak.transcribe([_for_espeak(lower_word(word, turkish), code) for word in words], str(language))
    spoken = dict(zip(words, units, strict=True)) | dict.fromkeys(filter(EVENT.fullmatch, words), (NOISE_UNIT,))
    return Lexicon({word: [sounds] for word, sounds in spoken.items() if sounds})


def spelling_settings(language: str, tones: bool, right_context: bool) -> dict[str, Any]:
    """Those arguments of `pronounce` that the language has a use for. A model stores them."""
    if mandarin.is_mandarin(language):
        return {"language": language, "tones": tones, "right_context": right_context}
    return {"language": language, "tones": tones} if _code(language) in _THAI_CODES else {"language": language}


def with_spelled(
    lexicon: Lexicon, words: Iterable[str], settings: Mapping[str, Any], has_unit: Callable[[str], Any]
) -> Lexicon:
    """The lexicon, and those of the `words` that it lacks and that can be spelled in a model's units."""
    new = pronounce([word for word in words if lexicon.find(word) is None], **settings)
    known = set(filter(has_unit, new.units))
    return lexicon.merged(Lexicon({word: ways for word, ways in new.items() if known.issuperset(ways[0].units)}))


def has_dotless_i(language: str | None) -> bool:
    """Whether it is Turkish, Azerbaijani, Crimean Tatar or Gagauz."""
    return _code(language) in ("tr", "az", "crh", "gag")


def _code(language: str | None) -> str:
    return (language or LETTERS).lower().replace("_", "-").split("-")[0]


def guess_language(words: Iterable[str]) -> str:
    """Mandarin or Thai where most words are in that script, else the letters. Japanese has far more than a few kana."""
    words = list(words)
    han, kana, in_thai = (sum(script.search(word) is not None for word in words) for script in (HAN, KANA, THAI))
    if 2 * han > len(words) and 20 * kana < han:
        return "cmn"
    return "th" if 2 * in_thai > len(words) else LETTERS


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
