"""Thai words, phones and tones, from PyThaiNLP and thaiphon. Only this module imports the extra `thai`."""

import os
import re
from importlib import import_module
from types import ModuleType

from hmmtorch.cache import cache_folder
from hmmtorch.errors import InputError

# In Chao's tone letters, as dictionaries write them.
_TONES = {"MID": "˧", "LOW": "˨˩", "FALLING": "˥˩", "HIGH": "˦˥", "RISING": "˩˩˦"}
# Letters and marks, and then any sign that shortens or repeats them. thaiphon would read anything else as "o".
_WORD = re.compile("[ก-ฮเ-ไ][ก-ฮะ-ฺเ-ๅ็-๎]*ฯ?ๆ?")
_NUMBER = re.compile("[0-9๐-๙]{1,15}")


def split_words(text: str) -> list[str]:
    """Running text as the words of PyThaiNLP's dictionary."""
    words = _import("pythainlp.tokenize").word_tokenize(text, engine="newmm")
    # The sign that repeats a word is said as part of it.
    return " ".join(words).replace(" ๆ", "ๆ").split()


def to_units(word: str, tones: bool) -> tuple[str, ...]:
    """("k", "l", "uə˥˩", "j") for กล้วย, with `tones`. Empty unless the word is in Thai letters or is a whole number."""
    # Without its dictionary, thaiphon would go by its rules alone, and misread many words.
    thaiphon, _ = _import("thaiphon"), _import("thaiphon_data_volubilis")
    from thaiphon.errors import ThaiphonError
    from thaiphon.model.phoneme import Cluster

    if _NUMBER.fullmatch(word):
        word = _import("pythainlp.util").num_to_thaiword(int(word))
    try:
        syllables = thaiphon.analyze(word).best.syllables if _WORD.fullmatch(word) else ()
    except ThaiphonError:
        return ()
    units: list[str] = []
    for syllable in syllables:
        onset, vowel = syllable.onset, syllable.vowel.symbol
        if isinstance(onset, Cluster):
            units += onset.first.symbol, onset.second.symbol
        else:
            units.append(onset.symbol if onset else "ʔ")
        # A diphthong's length tells no words apart.
        if syllable.vowel_length.name == "LONG" and len(vowel) == 1:
            vowel += "ː"
        units.append(vowel + _TONES[syllable.tone.name] if tones else vowel)
        if syllable.coda:
            units.append(syllable.coda.symbol)
    return tuple(units)


def _import(name: str) -> ModuleType:
    # PyThaiNLP would make a folder in the user's home. Either variable may name another, but it refuses both at once.
    if not os.environ.get("PYTHAINLP_DATA_DIR") and "PYTHAINLP_DATA" not in os.environ:
        os.environ["PYTHAINLP_DATA"] = str(cache_folder() / "pythainlp")
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Thai needs the package {error.name}, which is part of the extra thai. "
            "Install it with: pip install 'hmmtorch[thai]'"
        ) from None
