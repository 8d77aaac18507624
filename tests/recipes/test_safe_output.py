"""What commands print cannot be mistaken, and what they write harms nothing."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile

from hmmtorch.formats.transcript_list import parse_transcript_list
from hmmtorch.recipes.cli import main
from hmmtorch.recipes.listen import output_line
from hmmtorch.recognizer import Recognizer
from hmmtorch.results import Recognition, Word


@pytest.fixture
def work(tiny_corpus, tmp_path, monkeypatch):
    """The working folder, with a.wav in it and in the one above."""
    (folder := tmp_path / "work").mkdir()
    for each in tmp_path, folder:
        shutil.copy(tiny_corpus.test[0].audio.path, each / "a.wav")
    monkeypatch.chdir(folder)
    return folder


def test_lattices_stay_in_their_folder_and_replace_only_lattices(tiny_run, work, capsys):
    grammar = "VERSION=1.0\nN=1 L=0\nI=0 W=one\n"
    (work / "a.slf").write_text(grammar)
    for _ in range(2):
        assert main(["recognize", str(tiny_run), "a.wav", "../a.wav", "--lattices", "out"]) == 0
    assert len(list(work.glob("out/*/a.slf"))) == 2
    assert main(["recognize", str(tiny_run), "a.wav", "--lattices", "."]) == 1
    assert "a.slf: exists and holds no lattice" in capsys.readouterr().err
    assert (work / "a.slf").read_text() == grammar
    assert main(["recognize", str(tiny_run), "a.wav", "--lattices", "out"]) == 0
    assert main(["recognize", str(tiny_run), "a.wav", "--lattices", "out", "--grammar", "out/a.slf"]) == 1
    assert "files that are read" in capsys.readouterr().err


def test_features_replace_neither_labels_nor_a_picture(work):
    np.save("a.npy", np.arange(5))
    (work / "a.htk.png").write_bytes(b"\x89PNG of the user's")
    assert main(["features", "a.wav", "--out", ".", "--format", "npy"]) == 1
    assert main(["features", "a.wav", "--out", ".", "--plot"]) == 1
    assert np.load("a.npy").tolist() == [0, 1, 2, 3, 4] and (work / "a.htk.png").read_bytes().endswith(b"user's")
    for _ in range(2):
        assert main(["features", "a.wav", "--out", "new", "--format", "npy", "--plot"]) == 0


def test_check_keeps_the_lexicon_that_it_is_given(work, capsys):
    (work / "guessed.dict").write_text("one w ah n\n")
    (work / "a.txt").write_text("one\n")
    assert main(["check", ".", "--lexicon", "guessed.dict", "--out", "."]) == 1
    assert "files that are read" in capsys.readouterr().err


def test_a_rejected_answer_prints_no_words(tiny_run, work, capsys, monkeypatch):
    heard = Recognition([Word("open", 1.0, 1.5)], accepted=False)
    heard = replace(heard, alternatives=[heard, heard])
    monkeypatch.setattr(Recognizer, "recognize", lambda *_, **__: [heard])
    assert main(["recognize", str(tiny_run), "a.wav", "--nbest", "2"]) == 0
    printed = capsys.readouterr().out
    assert printed == "a (rejected)\n" and parse_transcript_list(printed, "") == {"a": []}
    assert output_line(heard, False) == "1.00 1.50 (rejected)"
    assert output_line(replace(heard, accepted=True), False) == "1.00 1.50 open"


def test_a_recording_that_fits_no_sentence_fails_the_command(tiny_run, work, capsys):
    samples, rate = soundfile.read("a.wav")
    soundfile.write("cut.wav", samples[: rate // 5], rate)
    (work / "long.txt").write_text("seven seven seven seven\n")
    assert main(["recognize", str(tiny_run), "cut.wav", "--grammar", "long.txt"]) == 1
    assert "no sentence of the grammar fits" in capsys.readouterr().err
