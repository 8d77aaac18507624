"""The times and channels below are those that the programs' manuals give."""

import json
import shutil
import subprocess
from contextlib import suppress
from io import BytesIO

import numpy as np
import pytest
import soundfile
from damage import damaged
from hypothesis import given
from hypothesis import strategies as st
from recordings import everything, load, problem_with

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import read_audio
from hmmtorch.formats.kaldi import read_kaldi_folder

# A command, and the start, end, channel and rate of what it gives.
COMMANDS = {
    "flac -c -d -s a.flac": (None, None, None, None),
    "/usr/bin/flac -dcs --skip=8000 --until=+0:01.5 'a.flac'": (0.5, 2, None, None),
    "$ROOT/sph2pipe -f wav -p -c 2 -t 1:2.5 a.flac": (1, 2.5, 1, None),
    "sph2pipe -f wav -c1 -s :16000 a.flac": (0, 1, 0, None),
    "sox a.flac -t wav -r 8k -b 16 -e signed-integer - remix 2": (None, None, 1, 8000),
    "sox -t flac a.flac -t wav - remix 1 trim 0.5 2": (0.5, 2.5, 0, None),
    "sox -V1 a.flac -c 1 -t wav - trim 8000s =0:02": (0.5, 2, None, None),
    "sox a.flac -t wav - remix 1 rate -v 8000 trim 8000s": (1, None, 0, 8000),
    "sox a.flac -t wav - remix 2 trim 1 speed 2 trim 0.25 0.5": (1.5, 2.5, 1, None),
    "cat a.flac | sox --vol 0.5 -t flac - -t wav - channels 1": (None, None, None, None),
    "ffmpeg -v 8 -i a.flac -f wav -ar 8000 -ac 1 -acodec pcm_s16le - 2>/dev/null": (None, None, None, 8000),
    "ffmpeg -ss 1 -i a.flac -to 00:00:01.5 -af 'pan=mono|c0=c1' -f wav pipe:1": (1, 2.5, 1, None),
    "ffmpeg -i a.flac -ss 1 -to 1.5 -map_channel 0.0.0 -f wav -": (1, 1.5, 0, None),
}


def write_folder(folder, **files):
    """With three seconds of a chirp on each of two channels."""
    time = np.arange(48000)[:, None] / 16000
    soundfile.write(folder / "a.flac", 0.5 * np.sin(time**2 * [300, 700]), 16000)
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text, "utf-8")
    return folder


def piped(folder, command):
    return read_kaldi_folder(write_folder(folder, wav_scp=f"u {command} |\n", text="u go\n"))


@pytest.mark.parametrize("command", COMMANDS)
def test_the_usual_commands_are_understood(tmp_path, command):
    [found], problems = piped(tmp_path, command)
    assert (found.source.audio.path, problems) == (tmp_path / "a.flac", [])
    assert (
        found.source.audio.start,
        found.source.audio.end,
        found.source.audio.channel,
        found.source.sample_rate,
    ) == COMMANDS[command]


@pytest.mark.skipif(not shutil.which("sox"), reason="needs SoX")
@pytest.mark.parametrize("command", [command for command in COMMANDS if command.startswith("sox")])
def test_we_read_the_samples_that_sox_gives(tmp_path, command):
    write_folder(tmp_path, wav_scp=f"u {command} |\n", text="u go\n")
    output = subprocess.run(command.split(), cwd=tmp_path, capture_output=True, check=True).stdout
    theirs, rate = soundfile.read(BytesIO(output))
    [utterance] = everything(load(tmp_path)).values()
    ours = read_audio(utterance.audio, rate // 2 if "speed 2" in command else rate).samples
    assert len(ours) == len(theirs)
    np.testing.assert_allclose(ours[200:-200], theirs[200:-200], atol=2e-3)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("sox a.flac -t wav - reverse", "reverse"),
        ("sox a.flac -t wav - trim 0 1 pad 1", "pad"),
        ("sox a.flac -t wav - trim 0 1 =2", "trim"),
        ("sox a.flac -t wav - remix 1 2", "remix"),
        ("sox -m a.flac a.flac -t wav -", "-m"),
        ("sox a.flac a.flac -t wav -", "second file"),
        ("sox -r 8000 a.flac -t wav -", "-r 8000"),
        ("flac -cds a.flac | wav-reverberate --impulse-response=x - -", "wav-reverberate"),
        ("ffmpeg -i a.flac -af silenceremove=1 -f wav -", "silenceremove"),
        ("ffmpeg -i a.flac -map 0:a:1 -f wav -", "-map"),
        ("flac -cds a.flac; touch ran", ";"),
        ("flac -cds $(touch ran)", "("),
    ],
)
def test_any_other_command_is_refused_by_name(tmp_path, monkeypatch, command, name):
    monkeypatch.chdir(tmp_path)
    utterances, [problem] = piped(tmp_path, command)
    assert not utterances and name in problem.partition("reproduced (")[2] and not (tmp_path / "ran").exists()


@given(st.sampled_from(list(COMMANDS)).flatmap(damaged))
def test_any_command_gives_audio_or_our_error(tmp_path, command):
    with suppress(InputError):
        utterances, problems = piped(tmp_path, command)
        assert utterances or problems


def test_segments_are_in_the_time_of_the_command_and_copies_count_once(tmp_path):
    write_folder(
        tmp_path,
        wav_scp="r sox a.flac -r 8000 -t wav - |\n"
        "sp1.1-r sox a.flac -r 8000 -t wav - | sox -t wav - -t wav - speed 1.1 |",
        segments="u r 1 2\nsp1.1-u sp1.1-r 0.91 1.82\nsp1.1-v sp1.1-r 2 2.5\n",
        text="sp1.1-u go\nsp1.1-v no\nu go\n",
    )
    corpus = load(tmp_path, train_on_all=True)
    assert {each.id: (each.audio.start, each.audio.end) for each in corpus.train} == {
        "u": (1, 2),
        "sp1.1-v": (2.2, 2.75),
    }
    assert (corpus.sample_rate, corpus.problems) == (8000, []) and problem_with(corpus.notes, "speed", "the 1 that")


def test_lhotses_transforms_and_commands_move_the_times(tmp_path):
    def cut(text, start, source="a.flac", **transforms):
        sources = [{"type": "command" if " " in source else "file", "channels": [0], "source": source}]
        changes = [{"name": name, "kwargs": {"factor": factor}} for name, factor in transforms.items()]
        said = {"recording_id": "a", "start": 0.25, "duration": 0.5, "text": text}
        record = {"start": start, "supervisions": [said], "recording": {"sources": sources, "transforms": changes}}
        return json.dumps(record) + "\n"

    cuts = cut("one", 0, Volume=2) + cut("one", 0) + cut("two", 0.25, Speed=2, Tempo=1.25)
    cuts += cut("three", 0, "sox a.flac -t wav - remix 2 trim 2") + cut("four", 0, Backwards=1)
    corpus = load(write_folder(tmp_path, cuts_jsonl=cuts), train_on_all=True)
    found = [(*each.words, each.audio.start, each.audio.end, each.audio.channel) for each in corpus.train]
    assert found == [("one", 0.25, 0.75, 0), ("two", 1.25, 2.5, 0), ("three", 2.25, 2.75, 1)]
    assert len(corpus.problems) == 1 and problem_with(corpus.problems, "line 5", "Backwards")
