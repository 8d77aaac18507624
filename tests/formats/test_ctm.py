from contextlib import suppress

import pytest
from damage import damaged
from hypothesis import given

from hmmtorch.errors import InputError
from hmmtorch.formats.ctm import CtmWord, read_ctm, write_ctm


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
