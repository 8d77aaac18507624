from contextlib import suppress

import pytest
from damage import damaged
from hypothesis import given

from hmmtorch.errors import InputError
from hmmtorch.formats.nist import CtmWord, read_ctm, write_ctm


def test_words_that_touch_still_do_after_rounding(tmp_path):
    write_ctm(tmp_path / "a", [CtmWord("my call", 0.1004, 0.2008, "Ça", 0.5), CtmWord("my call", 0.2008, 1, "va")])
    assert (tmp_path / "a").read_text("utf-8") == "my_call 1 0.100 0.101 Ça 0.5000\nmy_call 1 0.201 0.799 va\n"
    assert read_ctm(tmp_path / "a") == [CtmWord("my_call", 0.1, 0.201, "Ça", 0.5), CtmWord("my_call", 0.201, 1, "va")]


def test_a_file_that_lhotse_wrote(data_root):
    words = read_ctm(data_root / "formats/lhotse/supervision.ctm")
    assert (len(words), words[1]) == (5, ("recording-1", 0.18, 0.2, "of", None, "0"))


@pytest.mark.parametrize("line", ["a 1 0.1 word", "a 1 nan 1 word", "a 1 0 -1 word"])
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "a").write_text(f";; comment\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        read_ctm(tmp_path / "a")


@given(damaged(";; x\na 1 0.10 0.08 one 0.9\na 1 0.18 0.02 two\n"))
def test_any_text_gives_words_or_our_error(tmp_path, text):
    (tmp_path / "a").write_text(text, "utf-8")
    with suppress(InputError):
        assert all(0 <= word.start <= word.end + 1e-9 for word in read_ctm(tmp_path / "a"))


def test_any_name_and_word_reads_back(tmp_path):
    names = ["a b", "a_b", "a\nb", ";;a", "caf\udce9", "caf\udce8", ""]
    texts = [";;", ".", "new york", "a\rb", "\udcff", "<ALT>", ""]
    write_ctm(tmp_path / "a", [CtmWord(name, 0, 1, text, None) for name, text in zip(names, texts, strict=True)])
    words = read_ctm(tmp_path / "a")
    assert [word.recording for word in words] == ["a_b-3", "a_b", "a_b-2", "%3B;a", "caf%E9", "caf%E8", "_"]
    assert [word.word for word in words] == [";;", ".", "new_york", "a_b", "%FF", "%3CALT>", "_"]
    assert {word.confidence for word in words} == {None}


def test_the_first_alternative_is_read(tmp_path):
    text = "a A * * <ALT_BEGIN>\na A 0 1 um\na A * * <ALT>\na A 0 1 uh\na A * * <ALT_END>\na A 1 1 go ;; sure\n"
    (tmp_path / "a").write_text(text)
    assert [word.word for word in read_ctm(tmp_path / "a")] == ["um", "go"]
    (tmp_path / "a").write_text(text.replace("<ALT_END>", "<ALT>"))
    with pytest.raises(InputError, match=r"line 1.*never closed"):
        read_ctm(tmp_path / "a")
