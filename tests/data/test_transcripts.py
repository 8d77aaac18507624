from contextlib import suppress

import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st

from hmmtorch.data.prose import tokenize
from hmmtorch.data.transcripts import read_passages, read_transcript
from hmmtorch.errors import InputError
from hmmtorch.formats.lexicon import Lexicon

LEXICON = Lexicon(
    {
        word: ["x"]
        for word in ("TWENTY", "ONE", "DON'T", "MR.", "'EM", "café", "研究", "研究生", "生命", "ตา", "ตาก", "กลม")
    }
)


@pytest.mark.parametrize(
    ("text", "spellings", "words"),
    [
        ("“Twenty-one,” Mr. Who… don’t!", "Twenty one Mr. Who don’t", "TWENTY ONE MR. who DON'T"),
        ("<s> 'em - 'one' [noise]. </s>", "'em one [noise]", "'EM ONE [noise]"),
        ("CAFE\u0301—one,one well-known 3,000", "CAFÉ one one well-known 3,000", "café ONE ONE well-known 3,000"),
        ("研究生命。起源one", "研究 生命 起源 one", "研究 生命 起源 ONE"),
        ("ตากลมตาก\u200bน้ำ", "ตา กลม ตาก น้ำ", "ตา กลม ตาก น้ำ"),
        ("नमस्ते। =1+1 <script>", "नमस्ते =1+1 <script>", "नमस्ते =1+1 <script>"),
    ],
)
def test_tokens_keep_the_users_spelling_beside_the_lexicons(text, spellings, words):
    assert tokenize(text, LEXICON) == list(zip(spellings.split(), words.split(), strict=True))


@pytest.mark.parametrize(
    "text", ["0 1000000 sil\n1000000 5000000 go -310.5\n5000000 9000000 on\n", "0.1\t0.5\tgo\n0.5\t0.9\ton\n"]
)
def test_htk_and_audacity_labels(tmp_path, text):
    (tmp_path / "a.lab").write_text(text)
    assert read_passages(tmp_path / "a.lab")[0].words == (("go", 0.1, 0.5), ("on", 0.5, 0.9))
    assert read_transcript(tmp_path / "a.lab") == "go on"


@pytest.mark.parametrize("text", ["1 2 3", "3 5 go", "555 1234567", "1.5 2.5 3.5"])
def test_spoken_numbers_are_not_times(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read_transcript(tmp_path / "a.txt") == text


def test_timit_puts_sample_numbers_before_the_sentence(tmp_path):
    (tmp_path / "a.TXT").write_text("0 46797 Go home.\n")
    assert read_transcript(tmp_path / "a.TXT") == "Go home."


def test_a_long_run_of_timed_words_is_cut_at_pauses(tmp_path):
    (tmp_path / "a.txt").write_text("".join(f"{second}.0\t{second}.5\tgo\n" for second in range(1, 41)))
    passages = read_passages(tmp_path / "a.txt")
    assert [(p.start, p.end, len(p.words)) for p in passages] == [(0.9, 15.6, 15), (15.9, 30.6, 15), (30.9, 40.6, 10)]


def test_the_word_tier_of_textgrids_that_other_tools_wrote(data_root):
    for name in ("mary", "mary_longfile_with_negative_zero"):
        assert read_transcript(data_root / f"formats/praatio/{name}.TextGrid") == "mary rolled the barrel"


@settings(max_examples=150)
@given(st.text() | st.text("研究生命ตากลม้one'-. "))
def test_any_text_gives_words_without_white_space(text):
    assert all(token.word.split() == [token.word] for token in tokenize(text, LEXICON))


@given(damaged("0 1000000 sil\n1000000 5000000 go -310.5\n"))
def test_any_label_file_gives_passages_or_our_error(tmp_path, text):
    (tmp_path / "a.lab").write_text(text, "utf-8")
    with suppress(InputError):
        assert all(word.start <= word.end for passage in read_passages(tmp_path / "a.lab") for word in passage.words)
