"""The large-vocabulary recipe and its tools, on a little synthetic speech."""

import json
import shutil

import pytest
import torch
from stopping import run_with_stops
from subprocesses import free_port, run_python
from tiny import TINY_LARGE_VOCABULARY

import hmmtorch as ht
from hmmtorch.formats.grammars.read import read_grammar
from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.recipes.cli import main
from hmmtorch.text.lexicon import Lexicon, write_lexicon


@pytest.fixture(scope="module")
def command(large_arpa):
    return ["train", *TINY_LARGE_VOCABULARY, f"decode.grammar={large_arpa}"]


@pytest.fixture(scope="module")
def run(command, tmp_path_factory):
    out = tmp_path_factory.mktemp("large_vocabulary")
    assert main([*command, f"out={out}"]) == 0
    return out


def metrics(run):
    return json.loads((run / "metrics.json").read_text())


def assert_same_model(one, other, tolerance):
    (first, first_weights), (second, second_weights) = read_model_folder(one), read_model_folder(other)
    assert first["model"]["units"]["trees"] == second["model"]["units"]["trees"]
    assert (first["lexicon"], first["settings"]) == (second["lexicon"], second["settings"])
    torch.testing.assert_close(first_weights, second_weights, atol=tolerance, rtol=tolerance)
    assert (one / "hyp.txt").read_text() == (other / "hyp.txt").read_text()


def test_it_learns_pauses_and_recognises_on_the_tree(run):
    engine = ht.Recognizer.load(run).engine
    assert engine.decoder.language_model.order == 3
    assert len({way.pause for ways in engine.lexicon.values() for way in ways}) > 3
    assert metrics(run)["test_wer"] < 20


@pytest.mark.slow
def test_stopped_after_every_pass_it_gives_the_same_model(run, command, tmp_path, monkeypatch):
    stops = run_with_stops(monkeypatch, [*command, f"out={tmp_path}"])
    assert stops == len(metrics(run)["history"])
    assert_same_model(tmp_path, run, tolerance=0)


@pytest.mark.slow
def test_two_processes_under_torchrun_give_the_same_model_and_words(run, command, tmp_path):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    run_python(
        *torchrun, f"--master-port={free_port()}", "-m", "hmmtorch", *command, "trainer=ddp_cpu", f"out={tmp_path}"
    )
    assert_same_model(tmp_path, run, tolerance=1e-3)


def test_recognize_rescores_and_writes_lattices_that_read_back(run, large_arpa, tiny_corpus, tmp_path, capsys):
    utterance, banned = next((u, u.words[0]) for u in tiny_corpus.test if len(u.words) > 1)
    recognize = ["recognize", str(run), str(utterance.audio.path), "--speakers", "folder"]
    assert main([*recognize, "--lm", str(large_arpa), "--lattices", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert "are not in the lexicon, and cannot be recognised" in printed.err
    heard = printed.out.split()[1:]
    again = ht.Recognizer.load(run).with_grammar(tmp_path / f"{utterance.audio.path.stem}.slf")
    assert again.recognize(utterance.audio).text.split() == heard == list(utterance.words)
    assert len(read_grammar(next(tmp_path.glob("*.slf"))).words) > len(heard) + 2

    (tmp_path / "text").write_text("\n".join(word.upper() for word in tiny_corpus.lexicon if word != banned))
    assert main(["lm", str(tmp_path / "text"), "--verbatim", "--out", str(tmp_path / "lm.arpa")]) == 0
    capsys.readouterr()
    assert main([*recognize, "--lm", str(tmp_path / "lm.arpa")]) == 0
    printed = capsys.readouterr()
    assert "9 of its 9 words are in the lexicon in another letter case" in printed.err
    assert banned not in printed.out.lower().split()
    assert main([*recognize, "--rescore", str(large_arpa)]) == 0
    assert capsys.readouterr().out.split()[1:] == heard


@pytest.mark.parametrize("recipe", ["train", "dtw"])
def test_librispeechs_layout_with_unknown_words_and_lost_audio_is_scored_whole(recipe, tiny_corpus, tmp_path, capsys):
    sets = {
        "train-clean-5": tiny_corpus.train[:32],
        "dev-clean": tiny_corpus.validation[:4],
        "test-other": tiny_corpus.test,
    }
    for name, utterances in sets.items():
        for number, utterance in enumerate(utterances):
            folder = tmp_path / "LibriSpeech" / name / str(number // 8) / "7"
            folder.mkdir(parents=True, exist_ok=True)
            if (name, number) != ("test-other", 3):
                shutil.copy(utterance.audio.path, folder / f"{name}-{number}.wav")
            with open(folder / f"{number // 8}-7.trans.txt", "a") as file:
                print(f"{name}-{number}", *map(str.upper, utterance.words), file=file)
    write_lexicon(
        tmp_path / "dict", Lexicon({word: ways for word, ways in tiny_corpus.lexicon.items() if word != "five"})
    )
    data = ["data=folder", f"data.root={tmp_path / 'LibriSpeech'}", f"data.lexicon={tmp_path / 'dict'}"]
    quick = ["emissions.components=1", "schedule.final_passes=0", "monitor=false"] * (recipe == "train")
    assert main([recipe, *data, *quick, f"out={tmp_path / 'run'}"]) == 0
    assert metrics(tmp_path / "run")["test_words"] == sum(len(utterance.words) for utterance in tiny_corpus.test)
    heard = (tmp_path / "run/hyp.txt").read_text().splitlines()
    assert len(heard) == len(tiny_corpus.test) and "test-other-3" in heard
    uses = sum(utterance.words.count("five") for utterances in sets.values() for utterance in utterances)
    assert (tmp_path / "run/unknown_words.txt").read_text() == f"FIVE\t{uses}\n"
    if recipe == "train":
        assert "spn" in ht.Recognizer.load(tmp_path / "run").model.units.speech_units
        assert not {"five", "<unk>"} & set(" ".join(heard).split())
