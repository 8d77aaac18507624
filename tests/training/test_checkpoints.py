"""A task comes back from one of its checkpoints alone."""

import os

import lightning as L
import pytest
import torch
from own_network import Net
from torch.testing import assert_close

import hmmtorch as ht

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


def saved(task, corpus, path):
    trainer = L.Trainer(max_epochs=1, limit_train_batches=1, limit_val_batches=0, accelerator="cpu", **QUIET)
    trainer.fit(task, ht.SpeechDataModule(corpus, 5))
    trainer.save_checkpoint(path)
    return path


class Gentle(ht.SequenceTraining):
    def __init__(self, recognizer):
        super().__init__(recognizer, "ml", learning_rate=0.001)


@pytest.mark.parametrize(
    ("kind", "arguments", "attributes"),
    [
        (ht.BaumWelch, {"best_path": True, "map_prior_frames": 5}, ["best_path", "map_prior_frames"]),
        (ht.SequenceTraining, {"loss": "mce", "frozen": ["variances"], "rivals": 2}, ["config", "seed"]),
        (Gentle, {}, ["config", "seed"]),
    ],
)
def test_the_recogniser_and_the_settings_come_back(tiny_run, tiny_corpus, tmp_path, kind, arguments, attributes):
    task = kind(ht.Recognizer.load(tiny_run), **arguments)
    loaded = kind.load_from_checkpoint(saved(task, tiny_corpus, tmp_path / "a.ckpt"))
    assert all(getattr(loaded, name) == getattr(task, name) for name in attributes)
    assert_close(loaded.state_dict(), task.state_dict(), atol=0, rtol=0)
    audio = tiny_corpus.test[0].audio
    assert loaded.recognizer.recognize(audio) == task.recognizer.recognize(audio)
    saved(loaded, tiny_corpus, tmp_path / "b.ckpt")


def test_code_of_your_own_must_be_given_again(tiny_corpus, tmp_path):
    def loss(scores, lengths, texts):
        return scores.square().mean((1, 2))

    lang = ht.Lang(tiny_corpus.lexicon)
    task = ht.SequenceTraining(ht.Recognizer.from_module(Net(lang.pdf_count), lang), loss)
    path = saved(task, tiny_corpus, tmp_path / "a.ckpt")
    with pytest.raises(ht.InputError, match=r'allow_import=\["own_network"\]'):
        ht.SequenceTraining.load_from_checkpoint(path, loss=loss)
    with pytest.raises(ht.InputError, match="Give it again, as loss="):
        ht.SequenceTraining.load_from_checkpoint(path, allow_import=["own_network"])
    with pytest.raises(ht.InputError, match=r"does not describe a BaumWelch\. Load it with SequenceTraining"):
        ht.BaumWelch.load_from_checkpoint(path)
    loaded = ht.SequenceTraining.load_from_checkpoint(path, loss=loss, network=Net(lang.pdf_count))
    assert_close(loaded.state_dict(), task.state_dict(), atol=0, rtol=0)


def test_a_checkpoint_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"state_dict": Trap()}, tmp_path / "a.ckpt")
    with pytest.raises(ht.InputError, match="holds more than tensors"):
        ht.SequenceTraining.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=False)
    assert not (tmp_path / "ran").exists()
