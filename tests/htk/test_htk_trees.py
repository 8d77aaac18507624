import contextlib

import pytest
from damage import damaged
from hypothesis import given, settings

from hmmtorch.errors import InputError
from hmmtorch.htk.formats.trees import Branch, read_questions, read_trees, write_trees

TREES = """QS 'L_Nasal' { "m-*","n-*" }
QS "R_a" {*+a}

a[2]
   "ST_a_1"

b[2]
{
   0   'L_Nasal'   -1   "ST_b_3"
  -1   'R_a'   "ST_b_1"   "ST_b_2"
}
"""


def read(folder, text):
    (folder / "trees").write_text(text)
    return read_trees(folder / "trees")


def test_trees_survive_writing(tmp_path):
    write_trees(tmp_path / "again", read(tmp_path, TREES))
    found = read_trees(tmp_path / "again")
    assert found.questions == {"L_Nasal": ("m-*", "n-*"), "R_a": ("*+a",)}
    assert found.trees == {("a", 2): "ST_a_1", ("b", 2): Branch("L_Nasal", Branch("R_a", "ST_b_1", "ST_b_2"), "ST_b_3")}


def test_a_cycle_is_refused(tmp_path):
    with pytest.raises(InputError, match="two parents"):
        read(tmp_path, TREES.replace('"ST_b_1"', "0"))


def test_an_hhed_script_holds_the_questions_that_the_saved_trees_do(data_root):
    asked, saved = read_questions(data_root / "htk/tied/tie.hed"), read_trees(data_root / "htk/tied/trees").questions
    assert len(saved) > 50
    assert all(sorted(asked[name]) == sorted(patterns) for name, patterns in saved.items())


@settings(max_examples=200)
@given(damaged(TREES))
def test_damaged_trees_are_read_or_refused(tmp_path, text):
    with contextlib.suppress(InputError):
        assert read(tmp_path, text).trees
