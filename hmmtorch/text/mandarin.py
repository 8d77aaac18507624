"""Mandarin syllables, initials and finals, from characters or pinyin."""

import functools
import re
import unicodedata

from hmmtorch.text.unspaced import HAN

_INITIALS = ("zh", "ch", "sh", *"bpmfdtnlgkhjqxrzcsyw")
_TONE_MARKS = {"\u0304": "1", "\u0301": "2", "\u030c": "3", "\u0300": "4"}
_NEUTRAL = "5"
_DIGITS = str.maketrans("0123456789", "零一二三四五六七八九")
_LONGEST_SYLLABLE = 6
# Pinyin shortens these finals, and drops their first vowel after y and w.
_FULL_FINALS = {"iu": "iou", "ui": "uei", "un": "uen"}
_SYLLABIC_NASALS = {"n": "en", "ng": "en", "m": "en", "hm": "hen", "hng": "heng", "r": "er", "ê": "ei"}


def is_mandarin(language: str | None) -> bool:
    code = (language or "").lower().replace("_", "-")
    return code.split("-")[0] in ("cmn", "zh", "mandarin", "chinese") and code not in ("zh-hk", "zh-yue")


def to_syllables(word: str, tones: bool) -> list[str]:
    """Pinyin as it is spoken, such as ["ni2", "hao3"], with v for ü; empty unless the word is characters or pinyin."""
    from pypinyin import Style, lazy_pinyin

    syllables = []
    text = word.translate(_DIGITS) if not re.search("[a-zA-Z]", word) else word
    for part in re.findall(f"{HAN.pattern}|(?:(?!{HAN.pattern})[^-'’_. ])+", text):
        spelled = lazy_pinyin(part, Style.TONE3, neutral_tone_with_five=True) if HAN.match(part) else [part]
        for piece in spelled:
            if not (parsed := _parse_pinyin(piece)):
                return []
            syllables += parsed
    if not tones:
        return [syllable[:-1] for syllable in syllables]
    # A third tone rises before another.
    following = [*syllables[1:], _NEUTRAL]
    return [s[:-1] + "2" if s[-1] == after[-1] == "3" else s for s, after in zip(syllables, following, strict=False)]


def to_units(syllable: str, right_context: bool) -> tuple[str, ...]:
    """("zh_u", "uang1") for "zhuang1": the initial, marked by how the final begins, and the final with its tone."""
    base = syllable.rstrip("12345")
    tone = syllable[len(base) :]
    base = _SYLLABIC_NASALS.get(base, base)
    initial = next((initial for initial in _INITIALS if base.startswith(initial)), "")
    final = _final(initial, base[len(initial) :])
    if not initial:
        return (final + tone,)
    # y and w already say how the final begins, and the i of "zi" and "zhi" is nearest to e.
    if right_context and initial not in "yw":
        initial += "_" + ("e" if final in ("ii", "iii") else "u" if final == "ong" else final[0])
    return initial, final + tone


def unit_class(unit: str) -> str:
    return "initial" if unit.split("_")[0] in _INITIALS else "final"


def _final(initial: str, rest: str) -> str:
    if rest == "i" and initial in ("z", "c", "s"):
        return "ii"
    if rest == "i" and initial in ("zh", "ch", "sh", "r"):
        return "iii"
    if initial in ("j", "q", "x", "y") and rest.startswith("u"):
        return "v" + rest[1:]
    if initial == "y":
        return rest if rest.startswith("i") else "i" + rest
    if initial == "w" or (rest == "o" and initial in ("b", "p", "m", "f")):
        return rest if rest == "u" else "u" + rest
    return "ve" if rest == "ue" else _FULL_FINALS.get(rest, rest)


def _letters_and_tones(text: str) -> tuple[str, dict[int, str]]:
    """Plain letters, and the tone that is written on or after each."""
    letters, tones = "", {}
    for character in unicodedata.normalize("NFD", text.lower()).replace("u\u0308", "v").replace("u:", "v"):
        if character in _TONE_MARKS or character in "012345":
            tones[len(letters) - 1] = _TONE_MARKS.get(character, character.replace("0", _NEUTRAL))
        else:
            letters += character
    return letters, tones


@functools.cache
def _inventory() -> frozenset[str]:
    from pypinyin.pinyin_dict import pinyin_dict

    readings = set(",".join(pinyin_dict.values()).split(","))
    plain = {_letters_and_tones(reading)[0] for reading in readings}
    return frozenset({syllable for syllable in plain if syllable.isascii()} | {"r", "lue", "nue"})


def _parse_pinyin(text: str) -> list[str]:
    """Syllables with tone digits. Each holds one tone at most, and as few as possible begin with a vowel."""
    letters, tones = _letters_and_tones(text)
    numbered = any(character.isdigit() for character in text)
    best: dict[int, tuple[int, int, list[str]]] = {0: (0, 0, [])}
    for end in range(1, min(len(letters), 200) + 1):
        options = []
        for start in range(max(0, end - _LONGEST_SYLLABLE), end):
            base, marked = letters[start:end], [index for index in range(start, end) if index in tones]
            misplaced = len(marked) > 1 or (numbered and marked not in ([], [end - 1]))
            # A bare n or m is a syllable only as an interjection.
            stray = base in _SYLLABIC_NASALS and base not in (letters, "r")
            if start in best and base in _inventory() and not misplaced and not stray:
                vowels, count, syllables = best[start]
                syllable = base + (tones[marked[0]] if marked else _NEUTRAL)
                options.append((vowels + (base[0] in "aeo" or base == "r"), count + 1, [*syllables, syllable]))
        if options:
            best[end] = min(options)
    return best[len(letters)][2] if len(letters) in best else []
