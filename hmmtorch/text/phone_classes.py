"""What kind of sound a unit is, by its name in ARPAbet, the IPA or an alphabet."""

import unicodedata
from collections.abc import Collection, Iterable
from typing import NamedTuple

_PAUSES_AND_NOISES = {"sil", "sp", "spn", "nsn"}
_VOWEL_LETTERS = set("aeiouæɐɑɒɔəɘɚɛɜɝɞɤɨɪɯɵɶʉʊʌʏøœᵻıαεηιουωаеиоуыэюяіє@")
# Each manner of articulation, with its broader class and its letters in the IPA.
_MANNERS = {
    "voiceless stop": ("stop", "ptkqcʈʔʡ"),
    "voiced stop": ("stop", "bdɡgɟɖɢɓɗʄɠʛ"),
    "voiceless affricate": ("stop", "ʦʧʨ"),
    "voiced affricate": ("stop", "ʣʤʥ"),
    "nasal": ("nasal", "mnŋɲɳɴɱ"),
    "voiceless sibilant": ("fricative", "sʃʂɕ"),
    "voiced sibilant": ("fricative", "zʒʐʑ"),
    "voiceless fricative": ("fricative", "fθxχçɸħɬʍ"),
    "voiced fricative": ("fricative", "vðɣβʁʕʝɮ"),
    "glottal": ("fricative", "hɦ"),
    "lateral": ("approximant", "lɭʎʟɫ"),
    "rhotic": ("approximant", "rɾɽɹɻʀʙɺ"),
    "glide": ("approximant", "jwɥʋɰ"),
}
_CLASSES = {letter: (broad, manner) for manner, (broad, letters) in _MANNERS.items() for letter in letters}
# The consonants of ARPAbet whose names are not their letters in the IPA.
_ARPABET = {
    "ch": "tʃ",
    "jh": "dʒ",
    "sh": "ʃ",
    "zh": "ʒ",
    "th": "θ",
    "dh": "ð",
    "ng": "ŋ",
    "hh": "h",
    "dx": "ɾ",
    "y": "j",
}


class PhoneKind(NamedTuple):
    """From the broadest class to the phone itself. `base` is its letter without length, stress or other marks."""

    broad: str
    manner: str
    base: str
    name: str


def phone_kinds(units: Collection[str]) -> dict[str, PhoneKind]:
    """A consonant whose name is not known is of the class "other"."""
    plain = {unit: unit.lower().rstrip("012") for unit in units}
    is_arpabet = len({"aa", "ae", "ah", "eh", "ih", "iy", "uw", "ey", "ow", "ay"}.intersection(plain.values())) > 3
    if not is_arpabet:
        return {unit: PhoneKind(*_kind(unit), unit) for unit in units}
    return {unit: PhoneKind(*_kind(_ARPABET.get(name, name))[:2], name, unit) for unit, name in plain.items()}


def _kind(unit: str) -> tuple[str, str, str]:
    spelled = unit.lower().partition("_")[0].replace("ç", "x")
    letters = [each for each in unicodedata.normalize("NFD", spelled) if unicodedata.category(each) in ("Ll", "Lo")]
    if unit.lower() in _PAUSES_AND_NOISES or not letters:
        return ("vowel", "vowel", unit) if _is_vowel(unit) else ("other", "other", unit)
    # A glide that is tied to a vowel begins a diphthong.
    if vowel := next(filter(_is_vowel, letters[: 1 + (letters[0] in _MANNERS["glide"][1])]), None):
        return "vowel", "vowel", vowel
    (broad, manner), second = _CLASSES.get(letters[0], ("other", "other")), "".join(letters[1:2])
    if manner.endswith("stop") and second != "h" and _CLASSES.get(second, ("",))[0] == "fricative":
        return broad, manner.replace("stop", "affricate"), letters[0] + second
    return broad, manner, letters[0]


def classify_units(units: Iterable[str]) -> dict[str, str]:
    """Unit -> "vowel" or "consonant". Pauses and noises get no class."""
    return {
        unit: "vowel" if _is_vowel(unit) else "consonant" for unit in units if unit.lower() not in _PAUSES_AND_NOISES
    }


def _is_vowel(unit: str) -> bool:
    first = unicodedata.normalize("NFD", unit.lower())[0]
    name = unicodedata.name(first, "")
    return first in _VOWEL_LETTERS or any(part in name for part in ("VOWEL", "THAI CHARACTER SARA", "JUNGSEONG"))
