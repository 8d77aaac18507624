import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
import torch

import hmmtorch as ht
from hmmtorch.recipes.cli import RECIPES, TOOLS, main

SAVED = Path(__file__).parent / "saved_models"
AUDIO = SAVED / "synthetic_seven_five.flac"
# What each model scored when it was saved. Never write these models again.
SCORES = {
    "diagonal": -4974.87,
    "full": -4530.07,
    "tied": -4869.48,
    "discrete": -260.0,
    "neural": 148.02,
    "adapted": -2436.59,
    # Format version 2: a language model, learned pauses, and trees that ask for positions.
    "large_vocabulary": -2528.8,
    "network": 162.11,
    # Format version 3: scorers of several kinds, and typed facts about training.
    "diagonal_format_3": -2974.08,
    "network_format_3": 162.11,
}


@pytest.fixture(scope="module")
def recognizer():
    return ht.Recognizer.load(SAVED / "diagonal")


@pytest.mark.parametrize("kind", SCORES)
def test_a_model_saved_by_an_earlier_release_opens_whole(kind, tmp_path):
    recognizer = ht.Recognizer.load(SAVED / kind)
    result = recognizer.recognize(AUDIO)
    assert (result.text, result.score) == ("seven five", pytest.approx(SCORES[kind], abs=0.5))
    assert [phone.text for phone in recognizer.align(AUDIO, "seven five").phones][-3:] == ["f", "aɪ", "v"]
    recognizer.save(tmp_path)
    assert ht.Recognizer.load(tmp_path).recognize(AUDIO) == result


def test_a_saved_ctc_model_spells_what_it_hears(tmp_path):
    recognizer = ht.Recognizer.load(SAVED / "ctc")
    result = recognizer.recognize(AUDIO)
    assert (result.text, result.score) == ("seven five", pytest.approx(347.82, abs=0.01))
    recognizer.with_grammar(["seven nine", "seven five"]).save(tmp_path)
    assert ht.Recognizer.load(tmp_path).recognize(AUDIO).text == "seven five"


def test_the_pieces_of_a_long_recording_do_not_run_ctcs_words_together():
    recognizer = ht.Recognizer.load(SAVED / "ctc")
    wave = recognizer.wave(AUDIO).repeat(30)
    pieces = recognizer.hmm_engine().pieces(wave).waves
    alone = [word for result in recognizer.recognize(pieces) for word in result.text.split()]
    assert len(pieces) > 2 and recognizer.recognize(wave).text.split() == alone


def test_every_way_of_giving_audio_is_heard_alike(recognizer, tmp_path):
    samples, rate = soundfile.read(AUDIO)
    soundfile.write(tmp_path / "other rate.wav", soxr.resample(samples, rate, 44100), 44100)
    alone = recognizer.recognize(AUDIO)
    forms = [str(AUDIO), samples, torch.tensor(samples), (samples * 32768).astype(np.int16), np.zeros(9)]
    *together, nothing = recognizer.recognize(forms)
    assert [result.score for result in together] == pytest.approx([alone.score] * 4, abs=0.01)
    assert (nothing.words, nothing.confidence) == ([], 0)
    assert [result.text for result in recognizer.recognize(torch.tensor(samples).expand(2, -1))] == [alone.text] * 2
    assert recognizer.recognize(tmp_path / "other rate.wav").text == alone.text
    assert recognizer.recognize(soxr.resample(samples, rate, 48000), sample_rate=48000).text == alone.text


@pytest.mark.parametrize(
    "audio", [np.zeros((4000, 2)), np.zeros((2, 3, 400)), np.full(400, np.nan), np.zeros(400, np.int64), 7, "no.wav"]
)
def test_what_is_not_audio_is_refused(recognizer, audio):
    with pytest.raises(ht.InputError):
        recognizer.recognize(audio)


def test_one_bad_file_does_not_stop_the_rest(tmp_path, capsys):
    (tmp_path / "empty.wav").touch()
    assert main(["recognize", str(SAVED / "diagonal"), str(tmp_path / "empty.wav"), str(AUDIO), "--json"]) == 1
    printed = capsys.readouterr()
    [error], line = printed.err.splitlines(), json.loads(printed.out)
    assert "empty.wav" in error
    assert (line["id"], line["text"]) == (AUDIO.stem, "seven five")
    assert 0.5 < line["confidence"] <= 1
    assert 0 <= line["words"][0]["start"] < line["words"][0]["end"] <= line["words"][1]["start"]


def rewritten(change):
    def damage(folder):
        description = json.loads((folder / "model.json").read_text())
        change(description)
        (folder / "model.json").write_text(json.dumps(description))

    return damage


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (rewritten(lambda d: d.update(format_version=99)), "format version 99"),
        (rewritten(lambda d: d.update(weights="../../secret")), "damaged"),
        (rewritten(lambda d: d.pop("lexicon")), "damaged"),
        (rewritten(lambda d: d["model"]["units"]["hmms"].update(sil=[0, [10**9] * 3])), "pdfs"),
        (rewritten(lambda d: d["model"]["front_end"].update(cepstra=5)), "front-end"),
        (lambda folder: (folder / "model.json").write_text("{"), "damaged"),
        (lambda folder: next(folder.glob("*.safetensors")).write_bytes(b"\x80\x04cut"), "checksum"),
        (lambda folder: next(folder.glob("*.safetensors")).unlink(), "damaged"),
        (lambda folder: (folder / "model.json").unlink(), "not a model folder"),
    ],
)
def test_a_damaged_or_newer_model_is_refused_by_name(tmp_path, capsys, damage, cause):
    folder = shutil.copytree(SAVED / "diagonal", tmp_path / "mine")
    damage(folder)
    assert main(["recognize", str(folder), str(AUDIO)]) == 1
    [error] = capsys.readouterr().err.splitlines()
    assert str(folder) in error
    assert cause in error


def modules_loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    return done.stdout, set(done.stdout.splitlines()[-1].split())


def test_help_shows_examples_without_loading_torch():
    commands = [[], *([name] for name in {**RECIPES, **TOOLS})]
    printed, modules = modules_loaded_by(
        "import contextlib\nfrom hmmtorch.recipes.cli import main\n"
        f"for command in {commands}:\n    with contextlib.suppress(SystemExit): main([*command, '--help'])"
    )
    assert printed.lower().count("examples:") == len(commands)
    assert not modules & {"torch", "numba", "hydra"}


def test_recognition_loads_no_training_library():
    arguments = ["recognize", str(SAVED / "diagonal"), str(AUDIO)]
    printed, modules = modules_loaded_by(f"from hmmtorch.recipes.cli import main\nmain({arguments})")
    assert printed.startswith(f"{AUDIO.stem} seven five\n")
    assert not modules & {"lightning", "hydra", "matplotlib", "torchaudio", "torch._dynamo"}
