import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypinyin.contrib.tone_convert import to_finals

from hmmtorch.data import mandarin
from hmmtorch.data.spelling import pronounce
from hmmtorch.data.units import classify_units


def units(word, *arguments, **options):
    return " ".join(pronounce([word], *arguments, **options)[word][0].units)


@pytest.mark.parametrize(
    ("word", "language", "expected"),
    [
        ("SIX", "en_US", "s ɪ k s"),
        ("acht", "de", "a x t"),
        ("bonjour", "fr-FR", "b ɔ̃ ʒ u ʁ"),
        ("[laugh]", "es", "spn"),
        ("L'E\u0301te\u0301", None, "l é t é"),
        ("เก้า", "th", "ก เ า"),
        ("한", "letters", "\u1112 \u1161 \u11ab"),
    ],
)
def test_pronunciations(word, language, expected):
    assert units(word, language) == expected


def test_a_switch_of_language_is_not_a_phone():
    assert units("weekend", "fr") == "w iː k ɛ n d"


def test_what_cannot_be_said_is_left_out():
    assert list(pronounce(["日本", "すし"], "ja")) == ["すし"]
    assert list(pronounce(["wifi", "你"], "zh")) == ["你"]


@pytest.mark.parametrize("word", ["女学生", "nv3xue2sheng1", "Nǚxuéshēng", "nü3-xue2-sheng1"])
def test_characters_and_pinyin_give_the_same_initials_and_finals(word):
    assert units(word, "cmn", tones=True, right_context=False) == "n v3 x ve2 sh eng1"
    assert units(word, "zh-CN") == "n_v v x_v ve sh_e eng"


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ("银行", "yin2 hang2"),
        ("你好", "ni2 hao3"),
        ("xian", "xian5"),
        ("Xī'ān", "xi1 an1"),
        ("xi1an1", "xi1 an1"),
        ("fangan", "fan5 gan5"),
        ("10", "yi1 ling2"),
    ],
)
def test_syllables(word, expected):
    assert mandarin.to_syllables(word, tones=True) == expected.split()


def test_every_final_is_pypinyins_but_for_three_finer_distinctions():
    finer = {"ii": "i", "iii": "i"}
    for syllable in mandarin._inventory() - {"n", "ng", "m", "hm", "hng", "r", "lue", "nue", "yo", "wong"}:
        *initial, final = mandarin.to_units(syllable, right_context=True)
        expected = "uo" if syllable in ("bo", "po", "mo", "fo") else to_finals(syllable)
        assert finer.get(final, final) == expected
        assert [mandarin.unit_class(unit) for unit in (*initial, final)] == ["initial"] * len(initial) + ["final"]


def test_vowels_and_consonants():
    classes = classify_units(["AH0", "ER", "ɔːɹ", "é", "я", "า", "Y", "ng", "tʃ", "ก", "sil", "SP"])
    assert list(classes.values()) == ["vowel"] * 6 + ["consonant"] * 4


@settings(max_examples=25)
@given(st.lists(st.text() | st.text("nihao3ǎ你'"), max_size=4), st.sampled_from([None, "en", "cmn"]))
def test_any_word_gets_plain_units_or_none(words, language):
    assert all(unit.split() == [unit] for unit in pronounce(words, language).units)
