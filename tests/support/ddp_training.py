"""A user's script: `ddp_training.py MODEL OUT DEVICES` trains in stock Trainers, and saves each result in OUT."""

import sys
from dataclasses import replace
from pathlib import Path

import lightning as L
import torch
from lightning.pytorch.callbacks import LambdaCallback
from tiny import TINY_SETTINGS
from torch.distributed.algorithms.ddp_comm_hooks.debugging_hooks import noop_hook

import hmmtorch as ht


def train_each_way(model, out, devices):
    corpus = ht.load_corpus("synthetic", **TINY_SETTINGS)
    data = ht.SpeechDataModule(replace(corpus, train=corpus.train[:27]), batch_seconds=4.5)
    keep_gradients = LambdaCallback(on_train_start=lambda trainer, _: trainer.model.register_comm_hook(None, noop_hook))
    ways = {"em": (ht.BaumWelch, []), "mmi": (ht.SequenceTraining, [])}
    ways |= {"unshared": (ht.SequenceTraining, [keep_gradients])} if devices > 1 else {}
    verified = Path(__file__).parents[1] / "saved_models/verified"
    for name, (make, callbacks) in (ways | {"verifier": (ht.VerifierTraining, [])}).items():
        task = make(ht.Recognizer.load(verified if name == "verifier" else model))
        if name == "verifier":
            data = ht.VerifierDataModule(replace(corpus, train=corpus.train[:9]), batch_words=9, augment="none")
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        # Adam turns a gradient that is all rounding error into a whole step, so the comparison is made in float64.
        trainer = L.Trainer(
            accelerator="cpu", devices=devices, max_epochs=2, precision="64-true", callbacks=callbacks, **quiet
        )
        trainer.fit(task, data)
        if trainer.is_global_zero:
            sizes = [len(share.indices) for share in trainer.train_dataloader.sampler]
            figures = getattr(task, "figures", {"val/loss": float(trainer.callback_metrics["val/loss"])})
            torch.save(
                [
                    task.recognizer.verifier.state_dict() if name == "verifier" else task.model.state_dict(),
                    figures,
                    sizes,
                ],
                Path(out, f"{name}{devices}.pt"),
            )


if __name__ == "__main__":
    train_each_way(sys.argv[1], sys.argv[2], int(sys.argv[3]))
