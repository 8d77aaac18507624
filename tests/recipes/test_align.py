"""`hmmtorch align`, with the faults that users of other aligners have met."""

import csv
import json
import unicodedata

import numpy as np
import pytest
import soundfile
from praatio import textgrid
from recordings import problem_with, write_textgrid_file
from spoken import RATE, assert_true_times, edges, samples, sentences, tier, write_speech

from hmmtorch.formats.nist import read_ctm
from hmmtorch.htk.formats.labels import read_mlf


@pytest.fixture
def said(tiny_run):
    return sentences()[0]


def table(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_textgrid_tiles_the_recording_and_keeps_the_users_spelling(align, said, tmp_path):
    spelled = [said.words[0].title(), said.words[1].upper(), *said.words[2:]]
    audio = write_speech(tmp_path / "in/张三 (1), [a]/take 1.2.wav", said, f"“{', '.join(spelled)}!”", rate=22050)
    assert align() == (0, [])
    path = tmp_path / "out/张三 (1), [a]/take 1.2.TextGrid"
    grid = textgrid.openTextgrid(str(path), includeEmptyIntervals=True, reportingMode="error")
    assert grid.tierNames == ("words", "phones") and [word.label for word in tier(path)] == spelled
    for entries in (each.entries for each in grid.tiers):
        assert [0, *(e.end for e in entries)] == [*(e.start for e in entries), soundfile.info(audio).frames / 22050]
    assert_true_times(tier(path), said)


def test_every_format_gives_the_same_words_and_tells_files_of_one_name_apart(align, tmp_path):
    for folder, utterance in zip(("ann", "bob"), sentences(), strict=False):
        write_speech(tmp_path / f"in/{folder}/a.wav", utterance)
    assert [align("--format", name)[0] for name in ("textgrid", "ctm", "mlf", "json")] == [0] * 4
    out = tmp_path / "out"
    for folder, utterance in zip(("ann", "bob"), sentences(), strict=False):
        grid, words = tier(out / folder / "a.TextGrid"), json.loads((out / folder / "a.json").read_text())["words"]
        ctm = [word for word in read_ctm(out / "alignments.ctm") if word.recording == f"{folder}_a"]
        [mlf] = read_mlf(out / "alignments.mlf")[f"*/{folder}_a.lab"]
        listed = [row for row in table(out / "words.csv") if row["file"] == f"{folder}/a.wav"]
        texts = [w.label for w in grid], [w["text"] for w in words], [w.word for w in ctm], [w.name for w in mlf]
        assert {*map(tuple, texts), tuple(row["word"] for row in listed)} == {utterance.words}
        for times in edges(ctm), edges(mlf), [(word["start"], word["end"]) for word in words]:
            np.testing.assert_allclose(times, edges(grid), atol=0.00051)
        assert [w.confidence for w in ctm] == pytest.approx([w["confidence"] for w in words], abs=1e-4)
        assert [w.score for w in mlf] == pytest.approx([float(row["score"]) for row in listed], abs=0.01)


def test_the_wrong_transcript_heads_the_list(align, tmp_path):
    for index, utterance in enumerate(sentences()[:6]):
        write_speech(tmp_path / f"in/{index}.wav", utterance, "seven six" if index == 3 else None)
    assert align() == (0, [])
    fits = table(tmp_path / "out/fit.csv")
    assert len(fits) == 6 and fits[0]["file"] == "3.wav" and float(fits[0]["fit"]) < float(fits[1]["fit"]) - 2


def test_any_depth_rate_channels_and_encoding_align_alike(align, said, tmp_path):
    text = unicodedata.normalize("NFD", " ".join(said.words) + " …\r\n")
    kinds = {
        "24.wav": {"subtype": "PCM_24", "text": text.encode("utf-16")},
        "float.wav": {"subtype": "FLOAT", "text": text.encode("utf-8-sig")},
        "stereo.wav": {"channels": 2, "rate": 44100, "text": ("\ufeff" + text).encode("utf-16-be")},
        "named.wav": {"format": "FLAC", "text": text.encode("cp1252")},
        "nist.sph": {"format": "NIST"},
        "big.raw": {"format": "RAW", "subtype": "PCM_16", "endian": "BIG"},
    }
    for name, options in {"plain.wav": {}, "narrow.wav": {"rate": 8000}, **kinds}.items():
        write_speech(tmp_path / "in" / name, said, **options)
    status, lines = align("--encoding", "cp1252", "--raw-rate", RATE, "--raw-byte-order", "big")
    assert (status, len(lines)) == (0, 1) and problem_with(lines, "narrow.wav", "8 kHz")
    plain = edges(tier(tmp_path / "out/plain.TextGrid"))
    for name in kinds:
        np.testing.assert_allclose(edges(tier(tmp_path / f"out/{name[:-4]}.TextGrid")), plain, atol=0.011)
    # Half of the band that the model knows is missing.
    assert_true_times(tier(tmp_path / "out/narrow.TextGrid"), said, tolerance=0.05)


def test_bad_files_are_named_and_never_stop_the_rest(align, said, tmp_path):
    texts = {"blank": " \n", "legacy": "one café".encode("cp1252"), "wordy": "seven " * 50}
    for name in "blank", "cut", "good", "legacy", "nothing", "untold", "wordy", "zeros":
        write_speech(tmp_path / f"in/{name}.wav", said, texts.get(name))
    (tmp_path / "in/cut.wav").write_bytes((tmp_path / "in/good.wav").read_bytes()[:9000])
    (tmp_path / "in/nothing.wav").write_bytes(b"")
    (tmp_path / "in/untold.txt").unlink()
    soundfile.write(tmp_path / "in/zeros.wav", np.zeros(RATE), RATE)
    status, lines = align()
    causes = {"blank.txt": "empty", "cut.wav": "truncated", "legacy.txt": "--encoding", "nothing.wav": "0 bytes"}
    causes |= {"untold.wav": "no transcript", "wordy.wav": "do not fit", "zeros.wav": "silent"}
    assert status == 1 and len(lines) == len(causes) and all(problem_with(lines, *each) for each in causes.items())
    assert [path.name for path in (tmp_path / "out").glob("*.TextGrid")] == ["good.TextGrid"]


def test_an_unknown_word_is_reported_until_a_lexicon_gives_it(align, tiny_run, said, tmp_path):
    write_speech(tmp_path / "in/a.wav", said, "\n".join([said.words[0], "Blumph", *said.words[2:]]))
    status, lines = align()
    assert status == 0 and problem_with(lines, "a.txt, line 2", '"Blumph"', "--lexicon")
    assert table(tmp_path / "out/fit.csv")[0]["unknown_words"] == "Blumph"
    entries = dict(line.split("\t") for line in (tiny_run / "lexicon.txt").read_text("utf-8").splitlines())
    (tmp_path / "new.dict").write_text(f"BLUMPH {entries[said.words[1]]}\nunused no such units\n", "utf-8")
    assert align("--lexicon", tmp_path / "new.dict", "--speakers", "folder") == (0, [])
    phones = " ".join(phone.label for phone in tier(tmp_path / "out/a.TextGrid", "phones"))
    assert phones == " ".join(entries[word] for word in said.words)


def test_formulas_stay_text(align, said, tmp_path):
    write_speech(tmp_path / "in/@a.wav", said, " ".join(["=1+1", "<script>", *said.words[2:]]))
    assert align()[0] == 0
    assert [word.label for word in tier(tmp_path / "out/@a.TextGrid")[:2]] == ["=1+1", "<script>"]
    [fit], first = table(tmp_path / "out/fit.csv"), table(tmp_path / "out/words.csv")[0]
    assert (fit["file"], fit["unknown_words"], first["word"]) == ("'@a.wav", "'=1+1 <script>", "'=1+1")


def test_a_users_file_is_never_replaced(align, said, tmp_path):
    folder = tmp_path / "in"
    for name in "abc":
        write_speech(folder / f"{name}.wav", said)
    (folder / "a.TextGrid").write_text("mine")
    assert problem_with(align(out=folder)[1], "a.TextGrid", "kept")
    edited = (folder / "b.TextGrid").read_text("utf-8").replace(said.words[0], "corrected")
    (folder / "b.TextGrid").write_text(edited, "utf-8")
    (folder / "c.txt").write_text(" ".join(said.words).upper())
    status, lines = align(out=folder)
    assert (status, len(lines), tier(folder / "c.TextGrid")[0].label) == (1, 3, said.words[0].upper())
    assert problem_with(lines, "b.TextGrid", '"corrected" is not in the lexicon')
    assert [(folder / f"{name}.TextGrid").read_text("utf-8") for name in "ab"] == ["mine", edited]
    (folder / "fit.csv").write_text("notes")
    assert align(out=folder)[0] == 1 and (folder / "fit.csv").read_text() == "notes"
    assert problem_with(align(out=folder / "a.wav")[1], "--out", "cannot be used")


def test_a_last_interval_past_the_end_of_the_audio(align, said, tmp_path):
    audio, duration = write_speech(tmp_path / "in/a.wav", said), len(samples(said)) / RATE
    audio.with_suffix(".txt").unlink()
    write_textgrid_file(
        audio.with_suffix(".TextGrid"), {"text": [(0, duration + 2, " ".join(said.words))]}, duration + 2
    )
    assert align(source=audio) == (0, [])
    assert textgrid.openTextgrid(str(tmp_path / "out/a.TextGrid"), True).maxTimestamp == duration
    assert_true_times(tier(tmp_path / "out/a.TextGrid"), said)


@pytest.mark.parametrize("layout", ["kaldi", "list"])
def test_segments_are_written_in_the_time_of_their_recording(align, tmp_path, layout):
    (first, second), folder = sentences()[:2], tmp_path / "in"
    folder.mkdir()
    soundfile.write(folder / "talk.flac", np.concatenate([samples(first), samples(second)]), RATE)
    cut, texts = len(samples(first)) / RATE, [" ".join(utterance.words) for utterance in (first, second)]
    files = {
        "kaldi": {
            "wav.scp": "talk talk.flac",
            "segments": f"a talk {cut} 99\nb talk 0 {cut}",
            "text": f"a {texts[1]}\nb {texts[0]}",
        },
        "list": {"list.csv": f"path,text,start,end\ntalk.flac,{texts[1]},{cut},99\ntalk.flac,{texts[0]},0,{cut}"},
    }
    for name, text in files[layout].items():
        (folder / name).write_text(text)
    assert align() == (0, [])
    words = tier(tmp_path / "out/talk.TextGrid")
    assert_true_times(words[: len(first.words)], first)
    assert_true_times(words[len(first.words) :], second, cut)


def test_a_folders_name_is_a_transcript_only_if_it_is_a_word(align, said, tmp_path):
    write_speech(tmp_path / "in/ann/a.wav", said).with_suffix(".txt").unlink()
    status, lines = align()
    assert status == 1 and problem_with(lines, "a.wav", "no transcript") and not (tmp_path / "out").exists()
    (tmp_path / "in/ann").rename(tmp_path / "in/one")
    assert align() == (0, []) and [word.label for word in tier(tmp_path / "out/one/a.TextGrid")] == ["one"]


def test_files_that_other_tools_wrote(align, data_root, tmp_path):
    theirs, folder = data_root / "formats", tmp_path / "in"
    folder.mkdir()
    grids = sorted((theirs / "praatio").glob("bobby_words*.TextGrid"))
    recordings = sorted(path for path in theirs.glob("*/*") if path.suffix in (".wav", ".sph"))
    for audio in recordings:
        (folder / audio.name).symlink_to(audio)
        (folder / f"{audio.stem}.TextGrid").write_bytes(grids[0].read_bytes())
    assert align()[0] == 0
    for audio in recordings:
        path = tmp_path / "out" / f"{audio.name if audio.stem == 'stereo' else audio.stem}.TextGrid"
        assert textgrid.openTextgrid(str(path), True).maxTimestamp == soundfile.info(audio).duration
        assert [word.label for word in tier(path)][::2] == ["BOBBY", "RIPPED", "THE", "LEDGER"]
    status, lines = align(source=theirs / "lhotse/kaldi_dir")
    assert status == 1 and problem_with(lines, "wav.scp, line 1:", "is a command")
