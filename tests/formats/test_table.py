from contextlib import suppress

import pytest
from damage import damaged
from hypothesis import given, settings

from hmmtorch.errors import InputError
from hmmtorch.formats.table import parse_table
from hmmtorch.formats.text import read_text

CSV = 'path,text,speaker\na.wav,"Yes, go",ann\nb.wav,"""No"" é",bob\n'


def read(folder, text, encoding="utf-8"):
    (folder / "list").write_bytes(text.encode(encoding))
    return parse_table(read_text(folder / "list"), "list")[:2]


@pytest.mark.parametrize(
    "text",
    [
        CSV,
        CSV.partition("\n")[2],
        'sep=;\nMy list\n\n Speaker ID ;File Name;Transcript;\nann;a.wav;Yes, go;\n;;;\nbob;b.wav;"""No"" é";\n',
        'client_id\tpath\tsentence\tage\r\nann\ta.wav\tYes, go\t\r\nbob\tb.wav\t"No" é\t30\r\n',
        '"path", "text", "speaker"\n"a.wav", "Yes, go" , "ann"\n"b.wav", """No"" é", "bob" \n',
        'a.wav|Yes, go|ann\nb.wav|"No" é|bob\n',
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_ways_to_save_one_list(tmp_path, text, encoding):
    rows, problems = read(tmp_path, text, encoding)
    assert [row[1:4] for row in rows] == [("a.wav", "Yes, go", "ann"), ("b.wav", '"No" é', "bob")]
    assert not problems


def test_ljspeech_has_the_spoken_text_last(tmp_path):
    rows, _ = read(tmp_path, "a|in 1469|in fourteen sixty-nine\nb|go|go\n")
    assert [(row.text, row.speaker) for row in rows] == [("in fourteen sixty-nine", ""), ("go", "")]


@pytest.mark.parametrize("header", ["path,text\n", "\n"])
def test_an_unquoted_comma_is_a_problem_and_does_not_cut_the_text(tmp_path, header):
    rows, problems = read(tmp_path, header + "a.wav,yes, go\nb.wav,no\n")
    assert [row[:3] for row in rows] == [(3, "b.wav", "no")]
    assert "line 2: has 3 cells" in problems[0]


def test_an_open_quote_is_named(tmp_path):
    with pytest.raises(InputError, match="line 2: cannot be read"):
        read(tmp_path, 'path,text\na.wav,"yes\nb.wav,no\n')


def test_a_header_without_known_names_is_refused_and_not_guessed(tmp_path):
    with pytest.raises(InputError, match="path and text"):
        read(tmp_path, "path,duration,orthographe\na.wav,1.5,oui\n")


@settings(max_examples=150)
@given(damaged(CSV))
def test_any_text_gives_rows_or_our_error(tmp_path, text):
    with suppress(InputError):
        assert all(row.line >= 1 for row in read(tmp_path, text)[0])
