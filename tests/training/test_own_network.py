"""A user's network as a recogniser: trained, saved, loaded, and chosen in a recipe."""

import json
import shutil
import sys
from pathlib import Path

import lightning as L
import pytest
import torch
from own_network import Net
from stopping import run_with_stops
from tiny import TINY_DATA, TINY_SCHEDULE
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.formats.model_folder import read_model_folder
from hmmtorch.models.convolutional import ConvolutionalNetwork
from hmmtorch.recipes.cli import main
from hmmtorch.training.muon import orthogonalized
from hmmtorch.training.network_start import stretched_pdfs

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
AUDIO = Path(__file__).parents[1] / "saved_models/synthetic_seven_five.flac"


@pytest.fixture(scope="module")
def trained(tiny_corpus, tmp_path_factory):
    torch.manual_seed(0)
    lang = ht.Lang(tiny_corpus.lexicon)
    recognizer = ht.Recognizer.from_module(Net(lang.pdf_count, 64), lang, sample_rate=16000, frame_shift=0.03)
    task = ht.SequenceTraining(recognizer, network_learning_rate=0.01)
    L.Trainer(max_epochs=12, check_val_every_n_epoch=12, **QUIET).fit(task, ht.SpeechDataModule(tiny_corpus, 8))
    folder = tmp_path_factory.mktemp("own") / "model"
    recognizer.save(folder)
    return recognizer, folder, task.figures


def test_it_learns_and_is_the_same_after_loading(trained, tiny_corpus):
    recognizer, folder, figures = trained
    assert 0 <= figures["train/loss"] < 0.1 and figures["val/wer"] < 25
    loaded, files = ht.Recognizer.load(folder, allow_import=["own_network"]), [u.audio for u in tiny_corpus.test]
    assert loaded.recognize(files) == recognizer.recognize(files) == [*map(recognizer.recognize, files)]
    given = Net(recognizer.lang.pdf_count, 64)
    assert ht.Recognizer.load(folder, network=given).recognize(files[0]) == loaded.recognize(files[0])
    assert loaded.recognize(torch.zeros(10)).words == []


def test_a_long_recording_is_aligned_at_the_networks_frame_rate(trained, tiny_corpus):
    recognizer, utterances = trained[0], tiny_corpus.train[:30]
    waves = [recognizer.wave(u.audio) for u in utterances]
    starts = torch.tensor([0, *map(len, waves)]).cumsum(0) / 16000
    truth = [(start + w.start, start + w.end) for u, start in zip(utterances, starts) for w in u.word_segments]  # noqa: B905
    found = recognizer.align(torch.cat(waves), [word for u in utterances for word in u.words]).words
    assert starts[-1] > 30
    assert sum(a < (w.start + w.end) / 2 < b for w, (a, b) in zip(found, truth, strict=True)) >= 0.95 * len(truth)


@pytest.mark.parametrize(("topology", "learns"), [("left_to_right", True), ("chain", False)])
def test_transitions_learn_beside_a_network_where_the_topology_has_weights(tiny_corpus, topology, learns):
    lang = ht.Lang(tiny_corpus.lexicon, topology, states=1)
    task = ht.SequenceTraining(ht.Recognizer.from_module(Net(lang.pdf_count, 8), lang), "ml")
    before = lang.transitions()
    L.Trainer(max_steps=2, limit_val_batches=0, **QUIET).fit(task, ht.SpeechDataModule(tiny_corpus, 8))
    assert torch.equal(lang.transitions(), before) != learns


def with_source(folder, copy, **changes):
    shutil.copytree(folder, copy)
    description = json.loads((copy / "model.json").read_text())
    description["model"]["source"] |= changes
    (copy / "model.json").write_text(json.dumps(description))
    return str(copy)


def test_a_module_that_the_caller_has_not_named_is_never_imported(trained, tmp_path, monkeypatch, capsys):
    (tmp_path / "hmmtorch_guest.py").write_text("from own_network import Net as Base\nclass Net(Base): pass\n")
    folder = with_source(trained[1], tmp_path / "model", module="hmmtorch_guest")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    for flags in [], ["--allow-import", "hmmtorch_gues"]:
        assert main(["recognize", folder, str(AUDIO), *flags]) == 1
        [error] = capsys.readouterr().err.splitlines()
        assert "--allow-import hmmtorch_guest" in error and "hmmtorch_guest" not in sys.modules
    assert main(["recognize", folder, str(AUDIO), "--allow-import", "hmmtorch_guest"]) == 0
    assert main(["info", folder, "--allow-import", "hmmtorch_guest"]) == 0
    del sys.modules["hmmtorch_guest"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"class": "not_a_class", "arguments": {}}, "not a subclass"),
        ({"module": "torch.nn", "class": "modules.module.warnings.warn"}, "not a subclass"),
        ({"module": "hmmtorch.__main__"}, "--allow-import"),
        ({"class": "Gone"}, "cannot be imported"),
        ({"arguments": {"depth": 3}}, "does not take these arguments"),
    ],
)
def test_only_a_subclass_of_module_is_built(trained, tmp_path, source, message):
    with pytest.raises(ht.InputError, match=message):
        ht.Recognizer.load(with_source(trained[1], tmp_path / "model", **source), allow_import=["own_network"])


def test_a_network_that_cannot_be_rebuilt_is_still_saved_whole(tmp_path):
    class Local(Net):
        pass

    lang = ht.Lang.ctc(list("_|ab"))
    with pytest.warns(UserWarning, match="loads only with network="):
        recognizer = ht.Recognizer.from_module(Local(4), lang)
    recognizer.save(tmp_path)
    with pytest.raises(ht.InputError, match="network="):
        ht.Recognizer.load(tmp_path)
    assert ht.Recognizer.load(tmp_path, network=Local(4)).recognize(AUDIO) == recognizer.recognize(AUDIO)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda lang: ht.Recognizer.from_module(Net(5), lang), "5 columns, and the Lang has 4"),
        (lambda lang: ht.Recognizer.from_module(Net(4), lang, frame_shift=0.01), "one each 0.03 s"),
        (lambda lang: ht.Recognizer.from_module(torch.nn.Identity(), lang), "waves, sample_counts"),
        (lambda lang: ht.Recognizer.from_module(Net(4), lang, arguments={"columns": 4, "width": 3}), "arguments"),
        (lambda lang: ht.BaumWelch(ht.Recognizer.from_module(Net(4), lang)), "Use SequenceTraining"),
    ],
)
def test_a_network_that_does_not_fit_is_refused_at_once(call, message):
    with pytest.raises(ht.InputError, match=message):
        call(ht.Lang.ctc(list("_|ab")))


def test_it_takes_a_verifier(trained, tmp_path):
    small = "sources=[posterior,trace_duration] fine_tuning.steps=4 augment.speeds=[] augment.noise_copies=0 test=false"
    arguments = [*TINY_DATA, *small.split(), f"model_dir={trained[1]}", "trainer.progress=false", f"out={tmp_path}"]
    assert main(["verifier", *arguments]) == 1
    assert main(["verifier", *arguments, "allow_import=[own_network]"]) == 0
    result = ht.Recognizer.load(tmp_path, allow_import=["own_network"]).recognize(AUDIO)
    assert result.text == trained[0].recognize(AUDIO).text and result.accepted is not None


@pytest.mark.parametrize("start", [["lang.start=flat", "lang.topology=ctc"], [*TINY_SCHEDULE, "lang.tied_states=70"]])
def test_a_recipe_trains_the_class_that_it_names(start, tmp_path, monkeypatch):
    own = "module=own module._target_=own_network.Net +module.width=64 network.epochs=12 network.batch_frames=800"
    own += " network.network_learning_rate=0.01 refit=false monitor=false trainer.progress=false"
    assert main(["train", *TINY_DATA, *start, *own.split(), f"out={tmp_path}"]) == 0
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["test_wer"] < 25 and (metrics["tied_states"] > 44) == ("lang.tied_states=70" in start)


@pytest.mark.slow
def test_a_recipe_that_is_stopped_after_each_epoch_gives_the_same_network(tiny_run, tmp_path, monkeypatch):
    small = "module=small module.bands=16 module.channels=2 module.width=8 module.blocks=1 network.epochs=3 test=false"
    command = ["train", *TINY_DATA, f"init={tiny_run}", *small.split(), "monitor=false", "trainer.progress=false"]
    assert main([*command, f"out={tmp_path / 'whole'}"]) == 0
    assert run_with_stops(monkeypatch, [*command, f"out={tmp_path / 'stopped'}"]) == 3
    assert_close(*(read_model_folder(tmp_path / name)[1] for name in ("whole", "stopped")), atol=0, rtol=0)


def test_the_built_in_network_gives_an_utterance_the_same_scores_in_any_batch():
    torch.manual_seed(0)
    network = ConvolutionalNetwork(7, channels=4, width=16, blocks=4).double().eval()
    torch.nn.init.normal_(network.output.weight)
    waves, counts = torch.rand(4, 9000, dtype=torch.float64), torch.tensor([4321, 9000, 100, 900])
    scores, lengths = network(waves, counts)
    assert lengths.tolist() == [9, 18, 0, 2]
    for row, count in enumerate(counts):
        assert_close(network(waves[row : row + 1, :count])[0][0], scores[row, : lengths[row]])


def test_an_alignment_is_stretched_to_the_networks_frames():
    units = ht.Lang({"x": "a b"}).units
    alignments = UnitSequences.of(["a", "b", "sp"], [[(2, 3, -1), (0, 9, 0), (1, 6, 0)], []])
    assert stretched_pdfs(alignments, units, [6, 2]).tolist() == [[4, 0, 1, 1, 2, 3], [-1] * 6]


def test_muon_keeps_the_singular_vectors_and_evens_out_the_values():
    matrix = torch.randn(30, 10, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalized(matrix) @ right.T
    assert_close(values, values.diag().diag())
    assert 0.6 < values.diag().min() < values.diag().max() < 1.25
