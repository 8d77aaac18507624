import json
from contextlib import suppress

import pytest
from damage import damaged
from htk_tools import needs_htk, run_htk
from hypothesis import given, settings

from hmmtorch.errors import InputError
from hmmtorch.text.lexicon import Lexicon, Pronunciation, read_lexicon, write_lexicon

HTK = 'SENT-END [] sil\nA [a] 0.25 ah sp\nA ey sp\n\\\'EM m\n"NEW YORK" n y\n\\344\\275\\240 n i\n'
AWKWARD = Lexicon(
    {
        "'em": [Pronunciation(("@", "m"), 0.5), ["E", "m"]],
        "#1": [["1", '"a', "r\\"]],
        "f(2)": [Pronunciation(("f",), 1.0, "")],
        "new york": [Pronunciation(("n",), 1e-5, "NY")],
        "你": [["n_i", "i3"]],
    }
)


def read(folder, text, encoding="utf-8", **options):
    (folder / "dict").write_bytes(text.encode(encoding))
    return read_lexicon(folder / "dict", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_cmudict(tmp_path, encoding):
    text = ";;; notes\r\nA  AH0\r\nA(1)  EY1\r\nA(2)  AH1 # weak\r\n\r\n'N'  N\r\n\"QUOTE  K\r\n#HASH  HH\r\n"
    lexicon = read(tmp_path, text, encoding)
    others = {"'N'": ["N"], '"QUOTE': ["K"], "#HASH": ["HH"]}
    assert lexicon == Lexicon({"A": ["AH0", "EY1", "AH1"], **others})
    assert lexicon.without_stress() == Lexicon({"A": ["AH", "EY"], **others})


def test_tones_are_not_stress():
    lexicon = Lexicon({"猫": ["m ao1"], "马": ["m a3"]})
    assert lexicon.without_stress() == lexicon


def test_htk(tmp_path):
    assert read(tmp_path, HTK) == Lexicon(
        {
            "SENT-END": [Pronunciation(("sil",), 1, "")],
            "A": [Pronunciation(("ah", "sp"), 0.25, "a"), "ey sp"],
            "'EM": ["m"],
            "NEW YORK": ["n y"],
            "你": ["n i"],
        }
    )


def test_montreal_forced_aligner(tmp_path):
    text = "the\t0.99\t0.05\t1.0\t1.27\tð ə\nthe\t0.01\tð iː\na\t1\t0.1\t1\t1\tə\n[bracketed]\tspn\n"
    the = [Pronunciation(("ð", "ə"), 0.99), Pronunciation(("ð", "iː"), 0.01)]
    assert read(tmp_path, text) == Lexicon({"the": the, "a": ["ə"], "[bracketed]": ["spn"]})


def test_sampa_digits_and_backslashes_are_units(tmp_path):
    assert read(tmp_path, "eux 2\ny 1 r\\\n") == Lexicon({"eux": ["2"], "y": ["1 r\\"]})


def test_a_tab_in_one_place_and_spaces_in_others(tmp_path):
    assert read(tmp_path, "one w\tah n\ntwo\tt uw\n") == Lexicon({"one": ["w ah n"], "two": ["t uw"]})


def test_a_tab_may_end_a_word_that_holds_a_space(tmp_path):
    assert list(read(tmp_path, "a\tə\nnew york\tn j\nb\tb i\n")) == ["a", "new york", "b"]


def test_every_bad_line_is_listed(tmp_path):
    text = "a ah\nb\nc 1.5 s iy\n"
    with pytest.raises(InputError, match=r'(?s)line 2: "b" has no pronunciation.*line 3: "c" has the probability 1\.5'):
        read(tmp_path, text)
    problems = []
    assert list(read(tmp_path, text, problems=problems)) == ["a"]
    assert len(problems) == 2


def test_find_prefers_the_exact_spelling():
    lexicon = Lexicon({"US": ["y"], "us": ["s"], "café": ["k"], "DON'T": ["d"]})
    found = [lexicon.find(word) for word in ("us", "US", "CAFE\u0301", "don’t", "cafe")]
    assert found == ["us", "US", "café", "DON'T", None]


def test_merging_keeps_both_pronunciations():
    merged = Lexicon({"a": ["x"]}).merged(Lexicon({"a": ["y", "x"], "b": ["z"]}))
    assert (merged, merged.units) == (Lexicon({"a": ["x", "y"], "b": ["z"]}), ["x", "y", "z"])


def test_saving_loses_nothing(tmp_path):
    write_lexicon(tmp_path / "dict", AWKWARD)
    assert read_lexicon(tmp_path / "dict") == AWKWARD
    assert Lexicon.from_dict(json.loads(json.dumps(AWKWARD.to_dict()))) == AWKWARD
    with pytest.raises(InputError, match="damaged"):
        Lexicon.from_dict({"a": [[[3], 1, None]]})


@needs_htk
def test_htk_reads_what_we_write(tmp_path):
    write_lexicon(tmp_path / "dict", AWKWARD)
    run_htk("HBuild", "dict", "net", cwd=tmp_path)
    words = {line.split("W=")[1].strip() for line in (tmp_path / "net").read_text().splitlines() if "W=" in line}
    assert {"\\'em", "#1", "f(2)", "\\344\\275\\240"} <= words


@settings(max_examples=150)
@given(damaged(HTK + "the\t0.99\t0.05\t1.0\t1.27\tð ə\nA(2) EY1 # x\n"))
def test_any_text_gives_a_lexicon_or_our_error(tmp_path, text):
    with suppress(InputError):
        assert all(0 < variant.probability <= 1 for variants in read(tmp_path, text).values() for variant in variants)


@pytest.mark.parametrize(
    ("text", "ways"),
    [
        ("go\t1\t0.0\t0.0\t0.0\tG OW\nyes\tY EH S\n", [("G OW", 1)]),
        ("go 1 0 1 1 G OW\nyes Y EH S\n", [("G OW", 1)]),
        ("go\t1\tG OW\nyes\tY EH S\n", [("G OW", 1)]),
        ("go\t1 g o\nyes\tj e s\n", [("1 g o", 1)]),
        ("go 0.0 G OW\ngo 1.0 G AH\n", [("G OW", 1e-5), ("G AH", 1)]),
        ("go G OW\nno\u00a0! N OW\n", [("G OW", 1)]),
    ],
)
def test_whole_numbers_and_zero_as_probabilities(tmp_path, text, ways):
    lexicon = read(tmp_path, text)
    assert [(" ".join(way.units), way.probability) for way in lexicon["go"]] == ways
    assert "!" not in lexicon.units


def test_each_languages_own_letter_case():
    turkish = Lexicon({word: ["x"] for word in ("kır", "kir", "IŞIK", "istanbul")})
    found = [turkish.find(word) for word in ("KIR", "KİR", "ışık", "İstanbul", "ISTANBUL")]
    assert found == ["kır", "kir", "IŞIK", "istanbul", None]
    others = Lexicon({word: ["x"] for word in ("it", "straße", "καλημέρα", "don't")})
    assert [others.find(word) for word in ("IT", "İt", "STRASSE", "ΚΑΛΗΜΕΡΑ", "Don´t")] == ["it", *others]


@pytest.mark.parametrize(
    "text",
    [
        '"go"\t"G OW"\n"a"\t"AH"\n"a"\t"EY"\n',
        "go,G OW\na,AH\na(2),EY\n,\n",
        "go;G;OW\na;AH;\na;EY;\n",
        "go,1.0,G OW\na,1.0,AH\na,1.0,EY\n",
        "Word\tPronunciation\ngo\tG OW\na\tAH\na\tEY\n",
        'My words,,\ngloss,word,phones\n"ir,\nandar",go,G OW\n,a,AH\nun,a,EY\n',
        "gloss\tword\tphones\t\t\nir\tgo\tG\tOW\t\n\ta\tAH\nun\ta\tEY\n",
        '"word" "phones"\n"1" "go" "G OW"\n"2" "a" "AH"\n"3" "a" "EY"\n',
        ",word,phones\n0,go,G OW\n1,a,AH\n2,a,EY\n",
    ],
)
def test_a_dictionary_from_a_spreadsheet(tmp_path, text):
    assert read(tmp_path, text) == Lexicon({"go": ["G OW"], "a": ["AH", "EY"]})


@pytest.mark.parametrize("text", ["a\tAH\ngo\tG OW\tir\n", "a,AH,un\ngo,G OW,ir\n", "a\tAH\t9\ngo\tG OW\t7\n"])
def test_a_column_that_may_be_glosses_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=r"line 2.*Add a header"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"), [("word,gloss\ngo,ir\n", "no column of units"), ("a\tAH0, EY1\n", "comma"), ("go G,OW", "comma")]
)
def test_other_things_than_units_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=f"line 1.*{cause}"):
        read(tmp_path, text)


def test_colour_codes_from_grep_are_no_part_of_a_word(tmp_path):
    (tmp_path / "a.dict").write_text("\x1b[01;31m\x1b[KGO\x1b[m\x1b[KNE G AO N\n")
    assert read_lexicon(tmp_path / "a.dict") == Lexicon({"GONE": ["G AO N"]})
