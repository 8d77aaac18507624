"""Training on a user's own folder, and again after they have changed it."""

import json

import numpy as np
import pytest
import soundfile
from recordings import problem_with
from spoken import RATE, samples, tiny_corpus, write_speech
from tiny import TINY_SCHEDULE

from hmmtorch.recipes.cli import main
from hmmtorch.recognizer import Recognizer


@pytest.fixture
def root(tiny_run, tmp_path):
    """Three speakers who number their files alike, each with another kind of file."""
    kinds = [{"subtype": "PCM_24"}, {"subtype": "FLOAT", "rate": 22050}, {"channels": 2}]
    for index, utterance in enumerate(tiny_corpus().train[:24]):
        text = (", ".join(utterance.words).capitalize() + ".").encode(["utf-16", "utf-8-sig"][index % 2])
        path = tmp_path / f"Aufnahmen (1), 张三 [neu]/s{index // 8}/{index % 8}.wav"
        write_speech(path, utterance, text, **kinds[index // 8])
    return path.parents[1]


def train(root, out, *overrides):
    quick = [*TINY_SCHEDULE, "emissions.components=1", "data.test_share=0", "data.validation_share=0"]
    assert main(["train", "data=folder", f"data.root={root}", f"out={out}", *quick, *overrides]) == 0
    return json.loads((out / "metrics.json").read_text())


def test_faults_are_listed_before_training_and_the_rest_is_used(root, tmp_path, capsys):
    utterance = tiny_corpus().train[0]
    texts = {
        "blank": "",
        "legacy": "café".encode("cp1252"),
        "wordy": "seven " * 99,
        "odd": "=1+1 <script>alert</script>",
    }
    for name in "cut", "nothing", "zeros", "endless", *texts:
        write_speech(root / f"s0/{name}.wav", utterance, texts.get(name))
    (root / "s0/cut.wav").write_bytes((root / "s0/cut.wav").read_bytes()[:5000])
    (root / "s0/nothing.wav").write_bytes(b"")
    soundfile.write(root / "s0/zeros.wav", np.zeros(RATE), RATE)
    soundfile.write(root / "s0/endless.wav", np.zeros(360_000), 1000)
    (root / "s0/<script>.txt").write_text("one")
    metrics = train(root, tmp_path / "run", "data.language=en-us")
    before = capsys.readouterr().err.partition("problem(s)")[0].splitlines()
    causes = {"blank.txt": "empty", "legacy.txt": "data.encoding", "wordy.wav": "too short", "cut.wav": "truncated"}
    causes |= {"nothing.wav": "0 bytes", "zeros.wav": "silent", "endless.wav": "6 minutes", "<script>": "no recording"}
    assert metrics["problems"] == len(causes) and all(problem_with(before, *each) for each in causes.items())
    report = (tmp_path / "run/report.html").read_text("utf-8")
    assert "&lt;script&gt;" in report and "<script>" not in report
    heard = Recognizer.load(tmp_path / "run/model").recognize(root / "s0/1.wav").text
    assert heard.lower().split() == list(tiny_corpus().train[1].words)


def test_an_edited_lexicon_and_replaced_audio_are_used_in_the_next_run(root, tmp_path, monkeypatch):
    train(root, tmp_path / "first")
    lexicon = tmp_path / "first/lexicon.txt"
    lexicon.write_text(lexicon.read_text().replace("e i g h t", "e i t") + "won o n e\n")
    for index, utterance in enumerate(tiny_corpus().train[:8]):
        soundfile.write(root / f"s0/{index}.wav", np.diff(samples(utterance), prepend=0) / 2, RATE, "PCM_24")
    warm = train(root, tmp_path / "warm", f"data.lexicon={lexicon}")
    monkeypatch.setenv("HMMTORCH_CACHE", str(tmp_path / "empty cache"))
    cold = train(root, tmp_path / "cold", f"data.lexicon={lexicon}")
    assert warm["history"][-1]["log_likelihood"] == pytest.approx(cold["history"][-1]["log_likelihood"], rel=1e-6)
    alignment = Recognizer.load(tmp_path / "warm/model").align(root / "s0/1.wav", "Eight won")
    assert ("".join(phone.text for phone in alignment.phones), alignment.unknown) == ("eitone", [])
