"""Telling vowels from consonants by their names in ARPAbet, the IPA or an alphabet."""

import unicodedata
from collections.abc import Iterable

_PAUSES_AND_NOISES = {"sil", "sp", "spn", "nsn"}
_VOWEL_LETTERS = set("aeiouæɐɑɒɔəɘɚɛɜɝɞɤɨɪɯɵɶʉʊʌʏøœᵻıαεηιουωаеиоуыэюяіє@")


def classify_units(units: Iterable[str]) -> dict[str, str]:
    """Unit -> "vowel" or "consonant". Pauses and noises get no class."""
    return {
        unit: "vowel" if _is_vowel(unit) else "consonant" for unit in units if unit.lower() not in _PAUSES_AND_NOISES
    }


def _is_vowel(unit: str) -> bool:
    first = unicodedata.normalize("NFD", unit.lower())[0]
    name = unicodedata.name(first, "")
    return first in _VOWEL_LETTERS or any(part in name for part in ("VOWEL", "THAI CHARACTER SARA", "JUNGSEONG"))
