import json
import os
from pathlib import Path

import pytest

from hmmtorch.formats.ids import file_ids
from hmmtorch.formats.nist import CtmWord, read_ctm, write_ctm
from hmmtorch.formats.transcript_list import read_transcript_set, write_transcript_list

AWKWARD = [
    *("a b", "a_b", "a\nb", "a\rb", "a  b", "a\u2028b", "a_b-2", " ", ";;a", "..", "a\x1a", "\ufeffa", "a"),
    *("caf\u00e9", "cafe\u0301", "caf%E9", os.fsdecode(b"caf\xe9"), os.fsdecode(b"caf\xe8")),
]


@pytest.mark.parametrize(
    ("paths", "ids"),
    [
        (["x/a.wav", "y/b.flac", "x/a.wav"], ["a", "b", "a"]),
        (["x/a.wav", "y/a.wav", "y/b.wav"], ["x/a", "y/a", "b"]),
        (["x/a.wav", "x/a.flac"], ["a.wav", "a.flac"]),
        (["x/a b.wav", "x/a_b.wav", "x/take 1.wav"], ["a_b-2", "a_b", "take_1"]),
        (["/x/y/a.wav", "/x/y/../a.wav", "/a.wav"], ["y/a", "x/a", "a"]),
    ],
)
def test_an_id_is_as_little_of_the_path_as_tells_it_apart(paths, ids):
    assert file_ids([Path(path) for path in paths]) == ids


def test_ids_of_awkward_names_differ_and_read_back(tmp_path):
    ids = file_ids([Path(folder, f"{name}.wav") for folder in (".", "..", "x y", "x_y") for name in AWKWARD])
    assert len(set(ids)) == 4 * len(AWKWARD)
    assert all((tmp_path / name).resolve().parent.is_relative_to(tmp_path) for name in ids)
    ids = file_ids([Path(f"{name}.wav") for name in AWKWARD])
    write_transcript_list(tmp_path / "text", {name: ["yes"] for name in ids})
    assert list(read_transcript_set(tmp_path / "text")) == ids
    write_ctm(tmp_path / "a.ctm", [CtmWord(name, 0, 1, "yes") for name in ids])
    assert [word.recording for word in read_ctm(tmp_path / "a.ctm")] == ids
    assert json.loads(json.dumps(ids, ensure_ascii=False).encode()) == ids
