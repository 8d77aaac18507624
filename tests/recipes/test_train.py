import json
import shutil
import signal
from pathlib import Path

import pytest
import torch
from stopping import run_with_stops
from tiny import TINY_DATA, TINY_SCHEDULE

import hmmtorch as ht
from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.recipes.cli import main
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import settings

SMALL_NETWORK = ["emissions.hidden_size=32", "emissions.layers=2", "network.epochs=4", "network.frame_epochs=3"]
ADAPTED = ["model=adapted", "model.tied_states=80", "model.lda_dimension=20", "schedule.bootstrap_components=1"]
KINDS = {
    "full": ["emissions=full", "emissions.components=1"],
    "tied": ["emissions=tied", "emissions.codebook_size=64"],
    "discrete": ["emissions=discrete", "emissions.codebook_size=64", "emissions.codebook_method=dog_rabbit"],
    "neural": ["emissions=neural", *SMALL_NETWORK, "network.batch_frames=400"],
    "words": ["model=syllable", "model.topology=bakis", "model.start=boundaries"],
    "word-internal triphones": ["model=triphone", "model.context=word", "model.tied_states=80"],
    "adapted": ADAPTED,
}


def train(out, *overrides):
    assert main(["train", *TINY_DATA, *TINY_SCHEDULE, *overrides, f"out={out}"]) == 0
    return json.loads((out / "metrics.json").read_text())


def weights(run):
    return read_model_folder(run / "model")[1]


@pytest.fixture(scope="module")
def corpus():
    return load_corpus(settings(DataConfig, compose("train", TINY_DATA).data))


def test_a_run_folder_is_complete_and_its_figure_can_be_reproduced(tiny_run, corpus, tmp_path, capsys):
    assert {"model", "hyp.txt", "metrics.json", "report.html", "config.yaml"} <= {p.name for p in tiny_run.iterdir()}
    assert main(["recognize", str(tiny_run / "model"), *(str(u.audio.path) for u in corpus.test)]) == 0
    (tmp_path / "hyp").write_text(capsys.readouterr().out)
    assert (tmp_path / "hyp").read_text() == (tiny_run / "hyp.txt").read_text()
    (tmp_path / "ref").write_text("".join(f"{u.id} {' '.join(u.words)}\n" for u in corpus.test))
    assert main(["score", str(tmp_path / "ref"), str(tmp_path / "hyp"), "--json"]) == 0
    wer = json.loads((tiny_run / "metrics.json").read_text())["test_wer"]
    assert json.loads(capsys.readouterr().out)["wer"] == pytest.approx(wer, abs=0.01)
    assert wer < 25


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_model_trains_saves_loads_decodes_and_aligns(tmp_path, corpus, kind):
    metrics = train(tmp_path, *KINDS[kind], "refit=false", "decode.speakers=false")
    assert metrics["test_correct"] > 60
    recognizer = ht.Recognizer.load(tmp_path / "model")
    results = recognizer.recognize([utterance.audio for utterance in corpus.test])
    lines = [" ".join([u.id, *result.text.split()]) for u, result in zip(corpus.test, results, strict=True)]
    assert lines == (tmp_path / "hyp.txt").read_text().splitlines()
    utterance = max(corpus.train, key=lambda utterance: len(utterance.words))
    words = recognizer.align(utterance.audio, utterance.words).words
    assert all(
        true.start < (w.start + w.end) / 2 < true.end for w, true in zip(words, utterance.word_segments, strict=True)
    )


@pytest.mark.parametrize("criterion", ["ml", "mmi", "mce"])
def test_a_criterion_lowers_its_loss_and_moves_all_that_is_not_frozen(tiny_run, tmp_path, criterion):
    overrides = f"criterion={criterion}", "criterion.epochs=3", "criterion.frozen=[variances]", "refit=false"
    losses = [row["loss"] for row in train(tmp_path, f"init={tiny_run}", *overrides)["history"]]
    assert losses[-1] < losses[0]
    before, after = weights(tiny_run), weights(tmp_path)
    moved = {name.split(".", 1)[1] for name in before if not torch.equal(before[name], after[name])}
    assert moved == {"emissions.mean_offsets", "emissions.weight_logits", "transitions.logits"}


def test_the_front_end_learns_too(tmp_path):
    learnable = "features.learn_filter_bank=true", "features.learn_preemphasis=true"
    train(tmp_path, *learnable, "criterion=mmi", "criterion.epochs=1", "refit=false", "test=false")
    learned = ht.Recognizer.load(tmp_path).engine.model.front_end
    pairs = list(zip(learned.parameters(), ht.FrontEnd(learned.config).parameters(), strict=True))
    assert len(pairs) >= 2
    assert not any(torch.equal(*pair) for pair in pairs)


def test_map_adaptation_fits_new_speakers_better(tiny_run, tmp_path):
    history = train(tmp_path, "experiment=adapt", f"init={tiny_run}", "data.seed=1", "data.train_voices=1")["history"]
    assert history[-1]["log_likelihood"] > history[0]["log_likelihood"] + 0.5


@pytest.mark.slow
def test_a_run_stopped_again_and_again_resumes_to_the_same_model(tmp_path, monkeypatch, capsys):
    overrides = [
        *ADAPTED,
        "schedule.first_passes=3",
        "emissions=neural",
        *SMALL_NETWORK[:2],
        "network.epochs=2",
        "network.frame_epochs=2",
        "criterion=mce",
        "criterion.epochs=2",
        "refit=false",
        "test=false",
    ]
    train(tmp_path / "whole", *overrides)
    stops = run_with_stops(
        monkeypatch, ["train", *TINY_DATA, *TINY_SCHEDULE, *overrides, f"out={tmp_path / 'stopped'}"]
    )
    assert stops == len(json.loads((tmp_path / "whole/metrics.json").read_text())["history"]) > 10
    assert capsys.readouterr().err.count("resumes if it is run again") == stops
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    torch.testing.assert_close(weights(tmp_path / "stopped"), weights(tmp_path / "whole"), atol=0, rtol=0)


def test_a_checkpoint_that_holds_code_is_refused_and_never_run(tmp_path, capsys):
    class Payload:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    train(tmp_path / "run", "test=no")
    assert json.loads((tmp_path / "run/metrics.json").read_text())["test_wer"] is None
    (tmp_path / "run/metrics.json").unlink()
    torch.save({"callbacks": Payload()}, tmp_path / "run/checkpoints/train/last.ckpt")
    assert main(["train", *TINY_DATA, *TINY_SCHEDULE, "test=no", f"out={tmp_path / 'run'}"]) == 1
    assert "last.ckpt: is damaged" in capsys.readouterr().err
    assert not (tmp_path / "ran").exists()


def test_out_never_destroys_a_run_or_other_files(tiny_run, tmp_path, capsys):
    run, mine = shutil.copytree(tiny_run, tmp_path / "run"), tmp_path / "mine"
    mine.mkdir()
    (mine / "hyp.txt").write_text("my notes")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert main(["train", *TINY_DATA, *TINY_SCHEDULE, f"out={run}"]) == 0
    for out in run, mine, mine / "hyp.txt":
        assert main(["train", *TINY_DATA, *TINY_SCHEDULE, "seed=1", f"out={out}"]) == 1
        assert f"out={out}" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    ("override", "named"),
    [
        ("model=nonesuch", "nonesuch"),
        ("model.statez=3", "statez"),
        ("emissions.components=many", "components"),
        ("schedule.growth=0", "schedule.growth"),
        ("decode.grammar=missing.jsgf", "missing.jsgf"),
        ("init=nowhere", "nowhere"),
        ("experiment=adapt", "init="),
        ("components", "key=value"),
        ("experiment=an4best", "an4best"),
        ("+emisions.components=2", "Did you mean emissions?"),
        ("test=maybe", "test:"),
        ("+data.lexicon=words.dict", "data.lexicon: has no effect"),
        ("criterion=mmi criterion.frozen=[all]", "leaves nothing to train"),
        ("criterion=mmi criterion.frozen=[mean_vectors]", "criterion.frozen=mean_vectors"),
        ("trainer.max_epochs=3", "schedule.first_passes"),
        ("trainer.max_epoch=3", "Did you mean trainer.max_epochs?"),
        ("trainer.precision=bf16-true", "bf16-mixed"),
        ("trainer.devices=[0,1]", "trainer:"),
        ("trainer.strategy=fsdp", "trainer"),
        ("trainer.num_nodes=2", "srun or torchrun"),
        ("trainer.logger._target_=no.such.Logger", "no.such.Logger"),
        ("objective=speed", "objective=speed"),
        ("--config-dir nowhere", "nowhere"),
    ],
)
def test_a_wrong_setting_gets_one_line_that_names_it(tmp_path, capsys, override, named):
    assert main(["train", *TINY_DATA, *override.split(), f"out={tmp_path / 'run'}"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert named in line
    assert not list(tmp_path.glob("run/checkpoints/*/*"))


@pytest.mark.parametrize("name", ["张三", "Recordings (1)", "a,b [x]", "${HOME}", 'it\'s "so"', "007"])
def test_a_path_is_taken_letter_for_letter(name):
    from hmmtorch.recipes.overrides import quoted

    assert compose("train", ["data=folder", quoted(f"data.root={name}", multirun=False)]).data.root == name


@pytest.mark.slow
def test_an4_monophones_beat_htk(data_root, tmp_path):
    overrides = (
        "data=an4",
        f"data.root={data_root / 'an4'}",
        "augment=none",
        "monitor=false",
        "refit=false",
        f"out={tmp_path}",
    )
    assert main(["train", *overrides]) == 0
    assert json.loads((tmp_path / "metrics.json").read_text())["test_wer"] <= 13
