"""Thai phones and tones, from thaiphon and its dictionary."""

import re

from hmmtorch.text.unspaced import use_cache_for_pythainlp

# In Chao's tone letters, as dictionaries write them.
_TONES = {"MID": "˧", "LOW": "˨˩", "FALLING": "˥˩", "HIGH": "˦˥", "RISING": "˩˩˦"}
# Letters and marks, and then any sign that shortens or repeats them. thaiphon would read anything else as "o".
_WORD = re.compile("[ก-ฮเ-ไ][ก-ฮะ-ฺเ-ๅ็-๎]*ฯ?ๆ?")
_NUMBER = re.compile("[0-9๐-๙]{1,15}")


def to_units(word: str, tones: bool) -> tuple[str, ...]:
    """("k", "l", "uə˥˩", "j") for กล้วย, with `tones`. Empty unless the word is in Thai letters or is a whole number."""
    from thaiphon import analyze
    from thaiphon.errors import ThaiphonError
    from thaiphon.model.phoneme import Cluster

    if _NUMBER.fullmatch(word):
        use_cache_for_pythainlp()
        from pythainlp.util import num_to_thaiword

        word = num_to_thaiword(int(word))
    try:
        syllables = analyze(word).best.syllables if _WORD.fullmatch(word) else ()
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
        is_long = syllable.vowel_length.name == "LONG" and len(vowel) == 1
        units.append(vowel + "ː" * is_long + _TONES[syllable.tone.name] * tones)
        units += [syllable.coda.symbol] if syllable.coda else []
    return tuple(units)
