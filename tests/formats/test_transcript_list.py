import contextlib

import pytest
from damage import damaged
from hypothesis import given

from hmmtorch.errors import InputError
from hmmtorch.formats.transcript_list import parse_transcript_list, read_transcript_set, write_transcript_list

TRANSCRIPTS = {"u1": ["a", "B(2)"], "u2": [], "u3": ["中", "(laughs)"]}


def test_both_layouts_give_the_same_transcripts(tmp_path):
    write_transcript_list(tmp_path / "text", TRANSCRIPTS)
    assert read_transcript_set(tmp_path / "text") == TRANSCRIPTS
    assert parse_transcript_list("a B(2) (u1)\n(u2)\n中 (laughs) (u3)\n", "f") == TRANSCRIPTS


def test_sphinx_marks_and_scores_are_not_words():
    assert parse_transcript_list("<s> GO </s> (u1)\nNO (u2 -1234)", "f") == {"u1": ["GO"], "u2": ["NO"]}


def test_the_same_note_on_every_line_is_not_an_id():
    assert parse_transcript_list("u1 a (noise)\nu2 (noise)", "f") == {"u1": ["a", "(noise)"], "u2": ["(noise)"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [("u1 a\nu1 b", "line 2.*twice"), ("a (u1)\nb\nc (u3)", "line 2.*id")],
)
def test_a_faulty_list_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        parse_transcript_list(text, "f")


@given(damaged("<s> a b </s> (u1)\nc (u2 -5)\n(u3)\n"))
def test_a_damaged_list_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert all(parse_transcript_list(text, "f"))
