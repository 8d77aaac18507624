"""What earlier releases stored of their training: Lightning checkpoints, and the settings in a model."""

import json
import shutil
from pathlib import Path

import lightning as L
import pytest
import torch
from own_network import Net
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.training.config import TrainingConfig

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
MODELS, CHECKPOINTS = Path(__file__).parents[1] / "saved_models", Path(__file__).parents[1] / "saved_checkpoints"
AUDIO = MODELS / "synthetic_seven_five.flac"
TRAINED = sorted(path.parent.name for path in MODELS.glob("*/model.json") if '"schedule"' in path.read_text())


@pytest.fixture
def data(tmp_path):
    """What b625fb0 trained on for one epoch of three, before it wrote each checkpoint."""
    (folder := tmp_path / "train/voice").mkdir(parents=True)
    shutil.copy(AUDIO, folder / "a.flac")
    (folder / "a.txt").write_text("seven five")
    return ht.SpeechDataModule(ht.load_corpus("folder", root=tmp_path, test_share=0, validation_share=0))


def resumed_losses(task, data, name):
    losses = []
    note = L.pytorch.callbacks.LambdaCallback(on_train_epoch_end=lambda *_: losses.append(task.figures["train/loss"]))
    trainer = L.Trainer(max_epochs=3, limit_val_batches=0, accelerator="cpu", callbacks=[note], **QUIET)
    trainer.fit(task, data, ckpt_path=CHECKPOINTS / name, weights_only=True)
    return losses


def test_gaussians_resume_with_their_alignments_and_transforms_as_the_release_went_on(data):
    task = ht.BaumWelch(ht.Recognizer.load(MODELS / "adapted"), map_prior_frames=5)
    assert resumed_losses(task, data, "gaussians.ckpt") == pytest.approx([14.830446, 14.809049], abs=1e-3)
    assert task.data_state.alignments is not None
    stored = torch.load(CHECKPOINTS / "gaussians.ckpt", weights_only=True)["SpeechDataModule"]
    assert_close(task.data_state.speaker_transforms, stored["speaker_transforms"], atol=0, rtol=0)


def test_a_network_resumes_with_its_optimiser_as_the_release_went_on(data):
    lang = ht.Lang({"seven": "s eh v n", "five": "f ay v"})
    task = ht.SequenceTraining(
        ht.Recognizer.from_module(Net(lang.pdf_count, 4), lang), "ml", network_learning_rate=0.01
    )
    assert resumed_losses(task, data, "network.ckpt") == pytest.approx([2.085183, 2.013333], abs=1e-4)


def test_a_verifier_resumes_with_its_optimiser_as_the_release_went_on(data):
    task = ht.VerifierTraining(ht.Recognizer.load(MODELS / "verified_on_verdict"), frozen=["sources"])
    trainer = L.Trainer(max_epochs=3, limit_val_batches=0, accelerator="cpu", **QUIET)
    trainer.fit(task, ht.VerifierDataModule(data.corpus), ckpt_path=CHECKPOINTS / "verifier.ckpt", weights_only=True)
    assert task.verifier.model.front_end.framer.preemphasis.item() == pytest.approx(0.965666, abs=1e-4)


def test_each_checkpoint_loads_by_itself():
    assert (
        ht.BaumWelch.load_from_checkpoint(CHECKPOINTS / "gaussians.ckpt").recognizer.recognize(AUDIO).text
        == "seven five"
    )
    path = CHECKPOINTS / "network.ckpt"
    with pytest.raises(ht.InputError, match="Give it again, as loss="):
        ht.SequenceTraining.load_from_checkpoint(path, allow_import=["own_network"])
    task = ht.SequenceTraining.load_from_checkpoint(path, loss="ml", allow_import=["own_network"])
    stored = torch.load(path, weights_only=True)["state_dict"]["model.front_end.network.layers.0.weight"]
    assert torch.equal(task.model.network.layers[0].weight, stored)


def test_there_are_trained_models_of_both_releases():
    assert {json.loads((MODELS / name / "model.json").read_text())["format_version"] for name in TRAINED} >= {1, 2}


@pytest.mark.parametrize("name", TRAINED)
def test_a_saved_model_gives_every_setting_that_it_was_trained_with(name):
    """No value may come from today's defaults, which can change."""
    values = ht.Recognizer.load(MODELS / name).hmm_engine().training_config
    config, stored = TrainingConfig.from_dict(values), json.loads((MODELS / name / "model.json").read_text())
    groups = ["model", "emissions", "schedule", "network", "criterion", "augment", *(["lang"] if config.module else [])]
    for group in groups:
        assert getattr(config, group).to_dict().keys() == values[group].keys()
        assert stored.get("training", values)[group].items() <= values[group].items()
    if stored["format_version"] == 1:
        # That release had a short pause after each word, summed over all paths, and trained on all the speech.
        assert config.model.short_pause and not (config.model.learn_pauses or config.model.word_position)
        assert (config.schedule.realignments, config.schedule.bootstrap_hours, config.module) == (0, None, None)
