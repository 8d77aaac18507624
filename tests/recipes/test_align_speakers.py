"""`hmmtorch align` on transcripts with times and speakers, and what it leaves for review."""

import json
import re

import numpy as np
import pympi
import pytest
import soundfile
from praatio import textgrid
from recordings import problem_with, write_elan_file, write_textgrid_file
from spoken import RATE, assert_true_times, samples, sentences, tier, write_speech

from hmmtorch.data.config import DataConfig
from hmmtorch.data.layouts import read_layout
from hmmtorch.formats.nist import read_ctm
from hmmtorch.recipes.cli import main


def write_talk(path, starts, channels=None):
    """The first sentences, each from its start. Returns them, and an interval for each."""
    said, channels = sentences()[: len(starts)], channels or [0] * len(starts)
    audio = 1e-4 * np.random.default_rng(0).standard_normal((round((max(starts) + 4) * RATE), max(channels) + 1))
    for utterance, start, channel in zip(said, starts, channels, strict=True):
        audio[round(start * RATE) :, channel][: len(samples(utterance))] += samples(utterance)
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, audio, RATE)
    return said, [
        (start, start + len(samples(u)) / RATE, " ".join(u.words)) for u, start in zip(said, starts, strict=True)
    ]


def test_words_stay_in_their_interval_and_the_users_tiers_are_kept(align, tmp_path):
    said, turns = write_talk(tmp_path / "in/a.wav", [0, 4])
    own = {"Ann": [(*turns[0][:2], turns[1][2])], "phones": [], "tones": [(1.5, 1.5, "H*")]}
    write_textgrid_file(tmp_path / "in/a.TextGrid", own, 8, points=["tones"])
    assert align() == (0, [])
    grid = textgrid.openTextgrid(str(tmp_path / "out/a.TextGrid"), False)
    assert grid.tierNames == ("words", "phones", "Ann", "phones (given)", "tones")
    assert [tuple(grid.getTier(name).entries[0]) for name in ("Ann", "tones")] == [own["Ann"][0], (1.5, "H*")]
    words = grid.getTier("words").entries
    assert tuple(word.label for word in words) == said[1].words and words[-1].end <= turns[0][1]


@pytest.mark.parametrize("layout", ["textgrid", "elan", "list"])
def test_overlapping_speakers_are_aligned_on_their_own_channels(align, tmp_path, layout):
    said, turns = write_talk(tmp_path / "in/a.wav", [0, 0.2], [1, 0])
    tiers = {"Ann": turns[:1], "Bob": turns[1:]}
    if layout == "list":
        rows = (f"a.wav,{name},{1 - n},{','.join(map(str, turns[n]))}\n" for n, name in enumerate(tiers))
        (tmp_path / "in/l.csv").write_text("path,speaker,channel,start,end,text\n" + "".join(rows))
    elif layout == "elan":
        write_elan_file(tmp_path / "in/a.eaf", tiers)
    else:
        write_textgrid_file(tmp_path / "in/a.TextGrid", tiers, 4.2)
    assert [align("--format", name) for name in ("textgrid", "elan", "ctm", "json")] == [(0, [])] * 4
    out = tmp_path / "out"
    elan, words = pympi.Eaf(str(out / "a.eaf")), json.loads((out / "a.json").read_text())["words"]
    for name, utterance, start, channel in zip(tiers, said, (0, 0.2), (1, 0), strict=True):
        assert_true_times(tier(out / "a.TextGrid", f"{name} - words"), utterance, start)
        assert_true_times(
            [w for w in read_ctm(out / "alignments.ctm") if w.channel == str(channel + 1)], utterance, start
        )
        assert (
            tuple(label for *_, label in sorted(elan.get_annotation_data_for_tier(f"{name} - words")))
            == utterance.words
        )
        assert tuple(w["text"] for w in words if (w["speaker"], w["channel"]) == (name, channel)) == utterance.words
    assert ("Deutsch@Ann" in elan.tiers) == (layout == "elan")
    # What was written reads back as the same speakers and words.
    for name in "a.TextGrid", "a.eaf":
        (tmp_path / name[2:]).mkdir()
        (tmp_path / name[2:] / name).write_bytes((out / name).read_bytes())
        again = read_layout(DataConfig("folder", str(tmp_path / "in"), transcripts=str(tmp_path / name[2:]))).recordings
        assert {who: " ".join(r.text for r in again if r.speaker == who) for who in tiers} == {
            "Ann": turns[0][2],
            "Bob": turns[1][2],
        }


@pytest.mark.parametrize("stamps", [("", ""), ("[00:00] ", "[00:05] ")])
def test_labels_part_the_speakers_of_a_text_with_rough_times_or_none(align, tmp_path, stamps):
    said, turns = write_talk(tmp_path / "in/a.wav", [0, 4])
    (tmp_path / "in/a.txt").write_text(f"{stamps[0]}Ann: {turns[0][2]}\n{stamps[1]}Dr. Bob: {turns[1][2]}")
    assert align() == (0, [])
    assert_true_times(tier(tmp_path / "out/a.TextGrid", "Ann - words"), said[0], tolerance=0.04)
    assert_true_times(tier(tmp_path / "out/a.TextGrid", "Dr. Bob - words"), said[1], 4, tolerance=0.04)


def test_no_word_is_lost_in_silence(align, tmp_path):
    said, [(_, end, text)] = write_talk(tmp_path / "in/a.wav", [0])
    rows = [f"0,{end},{text}", f"0.01,{end},{text}", "3.5,3.55,one two three", "9,10,four five"]
    (tmp_path / "in/l.csv").write_text("path,start,end,text\n" + "".join(f"a.wav,{row}\n" for row in rows))
    status, lines = align()
    assert (
        status == 1 and problem_with(lines, "line 4", "spread evenly") and problem_with(lines, "line 5", '"four five"')
    )
    words = [word.label for name in ("words", "words (2)") for word in tier(tmp_path / "out/a.TextGrid", name)]
    assert sorted(words) == sorted([*said[0].words * 2, "one", "two", "three"])


def test_the_page_for_review_has_the_worst_first_and_only_text_from_the_user(align, tmp_path):
    for index, utterance in enumerate(sentences()[:3]):
        write_speech(tmp_path / f"in/{index}<b>.wav", utterance, "seven <img> [door slams]" if index == 1 else None)
    assert align("--review", 2)[0] == 0
    page = (tmp_path / "out/review.html").read_text("utf-8")
    assert re.findall("<h2>(.)", page)[0] == "1" and "<b>" not in page and "<img>" not in page
    assert page.count('<audio controls src="data:audio/flac') == page.count('href="data:image/jpeg') == 2
    assert "[door slams]" in page and (tmp_path / "out/unknown_words.txt").read_text() == "<img>\t1\n"


def test_a_corrected_textgrid_beside_its_text_is_the_one_to_train_on(align, tmp_path):
    said = sentences()[0]
    for name in "ab":
        write_speech(tmp_path / f"in/{name}.wav", said)
    assert align(out=tmp_path / "in") == (0, [])
    path = tmp_path / "in/b.TextGrid"
    path.write_text(path.read_text("utf-8").replace(f'"{said.words[0]}"', '"corrected"', 1), "utf-8")
    layout = read_layout(DataConfig("folder", str(tmp_path / "in")))
    assert [(r.text.split()[0], bool(r.phone_segments)) for r in layout.recordings] == [
        (said.words[0], False),
        ("corrected", True),
    ]
    assert not layout.problems and problem_with(layout.notes, "b.txt", "not used") and len(layout.notes) == 1


def test_check_lists_problems_and_unknown_words_without_training(tmp_path, capsys):
    for name, text in {"a": "go Blah blah zap", "b": "go", "c": ""}.items():
        write_speech(tmp_path / f"in/{name}.wav", sentences()[0], text)
    (tmp_path / "dict").write_text("go G OW\n")
    command = ["check", str(tmp_path / "in"), "--out", str(tmp_path / "out")]
    assert main([*command, "--lexicon", str(tmp_path / "dict")]) == 1
    printed = capsys.readouterr()
    assert "2 recordings" in printed.out and problem_with(printed.err.splitlines(), "c.txt", "empty")
    assert (tmp_path / "out/unknown_words.txt").read_text() == "Blah\t2\nzap\t1\n"
    (tmp_path / "in/c.txt").write_text("no")
    assert main(command) == 0 and (tmp_path / "out/unknown_words.txt").read_text() == ""
    (tmp_path / "out/guessed.dict").write_text("mine M AY N")
    assert main(command) == 1 and (tmp_path / "out/guessed.dict").read_text() == "mine M AY N"
