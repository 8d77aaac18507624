"""The `Trainer` of each stage of a recipe, made from the user's options and the stage's own."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import CheckpointIO, TorchCheckpointIO

from hmmtorch.formats.atomic import atomic_path
from hmmtorch.training.stored_task import read_checkpoint

TrainerOptions = Callable[[], dict[str, Any]]
"""Gives keyword arguments for `Trainer`, and any `num_workers`. Each stage calls it, to get callbacks of its own."""

# These need an optimiser, and EM has none.
GRADIENT_OPTIONS = ("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm")
_DEFAULTS: dict[str, Any] = {"accelerator": "cpu", "devices": 1, "logger": False, "num_sanity_val_steps": 0}
_DEFAULTS |= {"enable_progress_bar": False, "enable_model_summary": False}
_CHECKPOINT_NAME = "last"


def make_trainer(options: TrainerOptions = dict, **stage_options: Any) -> Trainer:
    """A `Trainer` that is quiet and on the CPU, unless `options` say otherwise."""
    # A recipe makes dozens, and each would list the machine's devices again.
    for name in "fabric", "pytorch.accelerators", "pytorch.utilities":
        logging.getLogger(f"lightning.{name}").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        return Trainer(**{k: v for k, v in (_DEFAULTS | options() | stage_options).items() if k != "num_workers"})


def fit_stage(
    task: LightningModule,
    data: LightningDataModule | None,
    options: TrainerOptions = dict,
    callbacks: Sequence[Callback] = (),
    checkpoints: Path | None = None,
    resume: bool = False,
    **stage_options: Any,
) -> Trainer:
    """Fit `task` with a new `Trainer`, and leave it on that Trainer's device.

    Args:
        callbacks: added to those of `options`.
        checkpoints: a folder for the state after each epoch, from which `resume` goes on.
        stage_options: the stage's arguments for `Trainer`, such as `max_epochs`.
    """
    given = {k: v for k, v in options().items() if task.automatic_optimization or k not in GRADIENT_OPTIONS}
    # A callback that watches validation has nothing to go by in a stage without any.
    validates = stage_options.get("limit_val_batches") != 0
    callbacks = [
        *callbacks,
        *(each for each in given.get("callbacks", ()) if validates or not watches_validation(each)),
    ]
    if checkpoints is not None and given.get("enable_checkpointing", True):
        last = {"enable_version_counter": False, "save_on_train_epoch_end": True}
        callbacks.append(_ResumeCheckpoint(checkpoints, _CHECKPOINT_NAME, **last))  # type: ignore[arg-type]
    stage_options["enable_checkpointing"] = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    if not any(isinstance(plugin, CheckpointIO) for plugin in given.get("plugins", ())):
        stage_options["plugins"] = [*given.get("plugins", ()), _AtomicCheckpointIO()]
    trainer, on_interrupt = (
        make_trainer(given.copy, callbacks=callbacks, **stage_options),
        signal.getsignal(signal.SIGINT),
    )
    try:
        # The tasks seed torch for each epoch, which must not disturb the caller's random numbers.
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.filterwarnings("ignore", module=r"lightning\.|hmmtorch\.training\.data")
            trainer.fit(task, datamodule=data, ckpt_path=_saved_in(checkpoints) if resume else None)
    except SystemExit as stop:
        # Lightning answers Ctrl-C by ignoring any further one, and exiting without a word.
        if isinstance(stop.__context__, KeyboardInterrupt) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        raise
    task.to(trainer.strategy.root_device)
    return trainer


def last_checkpoint(checkpoints: Path | None) -> dict[str, Any] | None:
    """What `fit_stage` last saved in this folder, if anything."""
    path = _saved_in(checkpoints)
    return _AtomicCheckpointIO().load_checkpoint(path) if path else None


def watches_validation(callback: Callback) -> bool:
    return str(getattr(callback, "monitor", "")).startswith("val/")


def _saved_in(checkpoints: Path | None) -> Path | None:
    return path if checkpoints and (path := checkpoints / f"{_CHECKPOINT_NAME}.ckpt").exists() else None


class _ResumeCheckpoint(ModelCheckpoint):
    """A class of its own, so that its state is kept apart from that of any `ModelCheckpoint` of the user's."""


class _AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own write is not atomic across file systems, and its read may unpickle anything."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            return torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(path, "Delete it to train afresh.")
