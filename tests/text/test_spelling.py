import re
import sys
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pypinyin.contrib.tone_convert import to_finals

from hmmtorch.errors import InputError
from hmmtorch.formats.migration import migrate
from hmmtorch.text import mandarin
from hmmtorch.text.phone_classes import classify_units
from hmmtorch.text.spelling import guess_language, pronounce, spelling_settings
from hmmtorch.text.unspaced import split_by_library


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
        ("เก้า", "letters", "ก เ า"),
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


# From the English Wiktionary, which writes each tone after its syllable, and the end of a diphthong as "a̯".
THAI_WORDS = """\
กล้วย k l uə˥˩ j
เก้า k aː˥˩ w
ไก่ k a˨˩ j
หมา m aː˩˩˦
ม้า m aː˦˥
ขาว kʰ aː˩˩˦ w
เรียน r iə˧ n
โรงเรียน r oː˧ ŋ r iə˧ n
ครับ kʰ r a˦˥ p̚
สวัสดี s a˨˩ w a˨˩ t̚ d iː˧
ประเทศ p r a˨˩ tʰ eː˥˩ t̚
ภาษา pʰ aː˧ s aː˩˩˦
แม่ m ɛː˥˩
อ่าน ʔ aː˨˩ n
คน kʰ o˧ n
ผม pʰ o˩˩˦ m
ขนม kʰ a˨˩ n o˩˩˦ m
อาหาร ʔ aː˧ h aː˩˩˦ n
ใหม่ m a˨˩ j
ทราย s aː˧ j"""


@pytest.mark.parametrize(("word", "expected"), [line.split(" ", 1) for line in THAI_WORDS.splitlines()])
def test_thai_words_are_said_as_a_dictionary_has_them(word, expected):
    assert units(word, "th", tones=True) == expected
    assert units(word, "th-TH") == re.sub("[˥˦˧˨˩]", "", expected)


def test_thai_numbers_and_repetitions_are_said_and_other_scripts_are_left_out():
    assert units("๑๒", "th") == units("12", "th") == "s i p̚ s ɔː ŋ"
    assert units("ดีๆ", "th") == "d iː d iː"
    assert not pronounce(["wifi", "ๆ", "\u0e48", "1.5"], "th")


@pytest.mark.parametrize(
    ("stored", "expected"), [({"language": "th-TH"}, "ก เ า"), (spelling_settings("th", False, True), "k aː w")]
)
def test_a_model_that_was_trained_on_thai_letters_keeps_them(stored, expected):
    description, _ = migrate({"kind": "templates", "spelling": stored}, {}, version=1)
    assert units("เก้า", **description["spelling"]) == expected


@pytest.mark.parametrize("missing", ["thaiphon", "thaiphon_data_volubilis", "pythainlp.tokenize"])
def test_thai_without_its_extra_names_the_extra(missing, monkeypatch):
    monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(InputError, match=r"hmmtorch\[thai\]"):
        pronounce(split_by_library("ไปโรงเรียน"), "th")
    assert units("เก้า", "letters") == "ก เ า"


@pytest.mark.parametrize("variable", ["PYTHAINLP_DATA_DIR", "PYTHAINLP_DATA"])
def test_a_users_own_folder_for_pythainlp_is_kept(variable, tmp_path, monkeypatch):
    for name in "PYTHAINLP_DATA_DIR", "PYTHAINLP_DATA":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, str(tmp_path))
    assert split_by_library("เด็กๆไปโรงเรียน") == ["เด็กๆ", "ไป", "โรงเรียน"]
    from pythainlp.tools import get_pythainlp_data_path

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        assert get_pythainlp_data_path() == str(tmp_path)


@pytest.mark.parametrize(
    ("words", "language"),
    [
        ([*map(chr, range(0x4E00, 0x4E40)), "アドベンチャー"], "cmn"),
        (["日本", "語", "を", "話し", "ます"], "letters"),
        (["ไป", "โรงเรียน", "ok"], "th"),
    ],
)
def test_the_script_of_most_words_gives_the_language(words, language):
    assert guess_language(words) == language
