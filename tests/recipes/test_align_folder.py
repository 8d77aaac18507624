"""The folder that `hmmtorch align` writes: shared by runs, after a full disk, and with awkward names."""

import builtins
import csv
import errno
import json
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import soxr
from recordings import problem_with
from spoken import RATE, samples, sentences, tier, write_speech

from hmmtorch.formats.nist import read_ctm
from hmmtorch.htk.formats.labels import read_mlf
from hmmtorch.recipes.cli import main


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def words_by_file(out):
    rows = table(out / "words.csv")
    return {name: tuple(r["word"] for r in rows if r["file"] == name) for name in {row["file"] for row in rows}}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_another_folders_recording_of_the_same_name_replaces_nothing(align, tmp_path):
    for folder, said in zip(("in", "other"), sentences(), strict=False):
        write_speech(tmp_path / folder / "a.wav", said)
    assert align() == (0, [])
    before = contents(tmp_path / "out")
    status, lines = align(source=tmp_path / "other")
    assert status == 1 and problem_with(lines, str(tmp_path / "in/a.wav"), "another --out")
    assert contents(tmp_path / "out") == before
    assert align() == align(source=tmp_path / "in/a.wav") == (0, [])
    (tmp_path / "in").rename(tmp_path / "moved")
    assert align(source=tmp_path / "moved") == (0, []) and contents(tmp_path / "out").keys() == before.keys()
    for path in (tmp_path / "out").glob("[!.]*"):
        path.unlink()
    assert align(source=tmp_path / "other") == (0, [])
    assert tuple(word.label for word in tier(tmp_path / "out/a.TextGrid")) == sentences()[1].words


def test_the_files_for_all_keep_every_source(align, tmp_path):
    first, second, third = sentences()[:3]
    out = tmp_path / "out"
    write_speech(tmp_path / "in/x/a.wav", first, " ".join([*first.words[:-1], "blumph"]))
    write_speech(tmp_path / "in/=gone.wav", third)
    write_speech(tmp_path / "other/y/a.wav", second)
    assert [align("--format", name)[0] for name in ("ctm", "mlf")] == [0, 0]
    reviewed = {name: (out / name).read_bytes() for name in ("review.html", "unknown_words.txt")}
    assert [align("--format", name, source=tmp_path / "other")[0] for name in ("ctm", "mlf")] == [0, 0]
    assert words_by_file(out).keys() == {"x/a.wav", "'=gone.wav", "y/a.wav"}
    assert {name: (out / name).read_bytes() for name in reviewed} == reviewed and (out / "review-2.html").exists()

    write_speech(tmp_path / "in/x/a.wav", first)
    for path in (tmp_path / "in").glob("=gone.*"):
        path.unlink()
    assert [align("--format", name)[0] for name in ("ctm", "mlf")] == [0, 0]
    assert words_by_file(out) == {"x/a.wav": first.words, "y/a.wav": second.words}
    assert sorted(row["file"] for row in table(out / "fit.csv")) == ["x/a.wav", "y/a.wav"]
    expected = [(name, word) for name, said in (("a", first), ("y_a", second)) for word in said.words]
    assert [(word.recording, word.word) for word in read_ctm(out / "alignments.ctm")] == expected
    entries = sorted(read_mlf(out / "alignments.mlf").items())
    assert [(name[2:-4], label.name) for name, [labels] in entries for label in labels] == expected


def test_runs_at_once_lose_nothing(align, tiny_run, tmp_path):
    names = ["a", "b", "a"]
    for name, said in zip("ab", sentences(), strict=False):
        write_speech(tmp_path / f"{name}/{name}.wav", said)
    assert align(source=tmp_path / "a", out=tmp_path / "warm") == (0, [])
    commands = [["align", str(tiny_run / "model"), str(tmp_path / n), "--out", str(tmp_path / "out")] for n in names]
    with ThreadPoolExecutor(len(names)) as pool:
        assert list(pool.map(main, commands)) == [0, 0, 0]
    assert words_by_file(tmp_path / "out") == {"a.wav": sentences()[0].words, "b.wav": sentences()[1].words}


def test_a_full_disk_leaves_nothing_that_seems_the_users(align, tmp_path, monkeypatch):
    write_speech(tmp_path / "in/a.wav", sentences()[0])

    def open_on_full_disk(path, mode="r", *others, real=open, **options):
        if mode == "ab":
            with real(path, mode) as record:
                record.write(b"\n0123")
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(path, mode, *others, **options)

    with monkeypatch.context() as patch:
        patch.setattr(builtins, "open", open_on_full_disk)
        status, lines = align()
    assert status == 1 and problem_with(lines, "a.TextGrid", "No space")
    assert align() == align() == (0, [])


def test_guesses_that_serve_as_the_lexicon_are_kept(align, tmp_path):
    said = next(each for each in sentences() if "two" in each.words)
    write_speech(tmp_path / "in/a.wav", said, " ".join(said.words).replace("two", "too"))
    assert align()[0] == 0
    guesses = (path := tmp_path / "out/guessed.dict").read_text("utf-8")
    assert align("--lexicon", path) == (0, []) and path.read_text("utf-8") == guesses
    # Whether or not the user has corrected it, a new word's guess goes into another file.
    write_speech(tmp_path / "in/b.wav", said, " ".join(said.words).replace("two", "tue"))
    for content in guesses, guesses + "\n":
        path.write_text(content, "utf-8")
        assert align("--lexicon", path)[0] == 0 and path.read_text("utf-8") == content
        assert (tmp_path / "out/guessed-more.dict").read_text("utf-8").lower().startswith("tue")


@pytest.mark.skipif(os.name != "posix", reason="needs Unix permissions")
def test_a_private_output_stays_private_when_it_is_replaced(align, tmp_path):
    write_speech(tmp_path / "in/a.wav", sentences()[0])
    assert align() == (0, [])
    outputs = [tmp_path / "out" / name for name in ("a.TextGrid", "words.csv", "review.html")]
    for path in outputs:
        path.chmod(0o640)
    before = [path.stat().st_ino for path in outputs]
    assert align() == (0, [])
    assert [path.stat().st_mode & 0o777 for path in outputs] == [0o640] * 3
    assert all(path.stat().st_ino != old for path, old in zip(outputs, before, strict=True))


def test_narrow_audio_gets_a_warning(align, tmp_path):
    said = sentences()[0]
    soundfile.write(write_speech(tmp_path / "in/a.wav", said), soxr.resample(samples(said), RATE, 8000), 8000)
    status, lines = align()
    assert status == 0 and problem_with(lines, "a.wav", "kHz")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse some of these names")
def test_awkward_names_stay_apart_and_read_back(align, tmp_path):
    stems = ["a b", "a_b", "a\nb", "a\rb", ";;c", "d\udce9", "d\udce8", "d\\udce8", 'e"\\f', "g", "g.wav"]
    names, said = [*(f"{stem}.wav" for stem in stems), "g.flac"], sentences()[0]
    audio, out = write_speech(tmp_path / "plain.wav", said), tmp_path / "out"
    (tmp_path / "in").mkdir()
    for name in names:
        shutil.copy(audio, tmp_path / "in" / name)
        (tmp_path / "in" / name).with_suffix(".txt").write_text(" ".join(said.words))
    # The second round reads what the first one wrote.
    for format in "ctm", "mlf", "json", "ctm", "mlf":
        assert align("--format", format, "--review", 1) == (0, [])
    ids = {json.loads(path.read_text("utf-8"))["id"] for path in out.glob("*.json")}
    assert len(ids) == len(names) and ids == {word.recording for word in read_ctm(out / "alignments.ctm")}
    assert len(read_ctm(out / "alignments.ctm")) == len(names) * len(said.words)
    assert len(read_mlf(out / "alignments.mlf")) == len(names)
    assert list(words_by_file(out).values()) == [said.words for _ in names]


def test_a_listed_recording_called_dot_is_written_inside_the_folder(align, tmp_path):
    said = sentences()[0]
    write_speech(tmp_path / "a.wav", said).rename(tmp_path / "..wav")
    (tmp_path / "list.csv").write_text(f"path,text\n..wav,{' '.join(said.words)}\n")
    assert align(source=tmp_path / "list.csv") == (0, [])
    assert [path.parent for path in tmp_path.rglob("*.TextGrid")] == [tmp_path / "out"]


def test_every_output_shows_what_was_not_judged_or_not_written(tiny_run, tmp_path, capsys):
    first, second = sentences()[:2]
    folder, out = tmp_path / "in", tmp_path / "out"
    write_speech(folder / "true.wav", first)
    write_speech(folder / "absorbed.wav", first, "blumph " * len(first.words))
    soundfile.write(write_speech(folder / "part.wav", first), np.append(samples(first), samples(second)), RATE)
    for format in "textgrid", "elan", "mlf", "ctm", "json":
        capsys.readouterr()
        assert main(["align", str(tiny_run / "model"), str(folder), "--out", str(out), "--format", format]) == 0
    lines, fits = capsys.readouterr().out.splitlines(), {row["file"]: row for row in table(out / "fit.csv")}
    assert problem_with(lines, "absorbed.wav", "could not be judged")
    assert float(fits["absorbed.wav"]["fit"]) < float(fits["true.wav"]["fit"]) - 2
    assert [fits[name]["unjudged_words"] for name in ("absorbed.wav", "true.wav")] == [str(len(first.words)), "0"]
    assert {row["confidence"] for row in table(out / "words.csv") if row["word"] == "blumph"} == {""}
    assert {word.confidence for word in read_ctm(out / "alignments.ctm") if word.word == "blumph"} == {None}
    absorbed = json.loads((out / "absorbed.json").read_text("utf-8"))
    assert {each["confidence"] for each in absorbed["words"] + absorbed["phones"]} == {None}

    [(start, end)] = json.loads((out / "part.json").read_text("utf-8"))["unwritten"]
    times = np.array([start, end]) - len(samples(first)) / RATE
    np.testing.assert_allclose(times, [second.word_segments[0].start, second.word_segments[-1].end], atol=0.2)
    assert problem_with(lines, "part.wav", f"from {start:.1f} to {end:.1f} s") and fits["part.wav"]["unwritten"]
    page = (out / "review.html").read_text("utf-8")
    assert "not judged" in page and "that its transcript lacks" in page
