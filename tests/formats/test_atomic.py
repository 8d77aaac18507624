import csv
import json
import os
import stat

import pytest
import torch

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import atomic_path, write_text
from hmmtorch.formats.model_folder import read_model_folder, write_model_folder
from hmmtorch.formats.table import write_table

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions, links and pipes")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_written_through(tmp_path, exists):
    real, link = tmp_path / "real", tmp_path / "link"
    link.symlink_to("real")
    if exists:
        real.write_text("old")
    write_text(link, "new")
    assert link.is_symlink() and real.read_text() == "new"


def test_a_pipe_is_written_into(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_text(pipe, "words")
    assert pipe.is_fifo() and os.read(reader, 100) == b"words"
    os.close(reader)


def test_standard_output_keeps_what_it_already_holds(tmp_path, capfd):
    (link := tmp_path / "stdout").symlink_to("/dev/fd/1")
    os.write(1, b"before ")
    write_text(link, "after")
    assert capfd.readouterr().out == "before after"


def test_a_read_only_file_is_kept(tmp_path):
    (path := tmp_path / "a").write_text("old")
    path.chmod(0o444)
    with pytest.raises(InputError, match="read-only"):
        write_text(path, "new")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("before", [0o600, 0o640, 0o666])
def test_a_file_keeps_its_mode_and_is_never_more_open(tmp_path, before):
    (path := tmp_path / "a").touch()
    path.chmod(before)
    os.utime(path, (0, 0))
    with atomic_path(path) as temporary:
        temporary.write_text("secret")
        assert mode(temporary) & ~before == 0
    assert mode(path) == before and path.stat().st_mtime > 0


def test_a_model_that_is_saved_again_stays_private_or_read_only(tmp_path):
    def save(value, folder=tmp_path / "model"):
        write_model_folder(folder, {"kind": "any"}, {"x": torch.tensor(value)})

    save(1)
    for file in (tmp_path / "model").iterdir():
        file.chmod(0o600)
    save(2)
    files = sorted((tmp_path / "model").iterdir())
    assert list(map(mode, files)) == [0o600, 0o600]
    (tmp_path / "links").mkdir()
    for file in files:
        (tmp_path / "links" / file.name).symlink_to(file)
    with pytest.raises(InputError, match="is a link"):
        save(3, tmp_path / "links")
    files[1].chmod(0o400)
    with pytest.raises(InputError, match="read-only"):
        save(3)
    assert sorted((tmp_path / "model").iterdir()) == files and read_model_folder(tmp_path)[1]["x"] == 2


def test_any_name_of_a_file_reads_back_from_json_and_csv(tmp_path):
    name = os.fsdecode(b"caf\xe9.wav")
    write_text(tmp_path / "a.json", json.dumps([name], ensure_ascii=False))
    assert json.loads((tmp_path / "a.json").read_text("utf-8")) == [name]
    write_table(tmp_path / "a.csv", [[name, 1], ["a\rb", 2], ["a\nb", None]])
    with open(tmp_path / "a.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [["caf\\udce9.wav", "1"], ["a\rb", "2"], ["a\nb", ""]]
