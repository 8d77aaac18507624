"""All that the package reads or changes of Lightning's private counters of progress.

Lightning has no public way to do any of this. tests/training/test_lightning_private.py fails if one stops working.
"""

from typing import Any

from lightning.pytorch import Trainer


def next_batch(trainer: Trainer) -> list[int]:
    """The epoch, and the batch within it, with which training would go on."""
    loop: Any = trainer.fit_loop
    epochs, batches = loop.epoch_progress.current.started, loop.epoch_loop.batch_progress.current.processed
    return [epochs - 1, batches] if 0 < batches < trainer.num_training_batches else [epochs, 0]


def count_step(trainer: Trainer) -> None:
    """Advance `global_step` for a module without an optimiser. Lightning saves no checkpoint until that has moved."""
    steps = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    steps.increment_ready()
    steps.increment_completed()


def close_finished_epoch(checkpoint: dict[str, Any]) -> None:
    """Mark an epoch that was saved at its end as complete, or under `max_steps` it would get another step."""
    if not (loop := checkpoint.get("loops", {}).get("fit_loop")):
        return
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    if batches["is_last_batch"] and epochs["current"]["processed"] > epochs["current"]["completed"]:
        for counts in epochs["total"], epochs["current"]:
            counts["completed"] = counts["processed"]
        batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}


def restart_unfinished_epoch(checkpoint: dict[str, Any]) -> None:
    """Go back to the first batch of an epoch that was saved halfway, for a module that does not save its sums."""
    batches = checkpoint.get("loops", {}).get("fit_loop", {}).get("epoch_loop.batch_progress")
    if batches and not batches["is_last_batch"]:
        before = batches["total"]["ready"] - batches["current"]["ready"]
        batches |= {"total": dict.fromkeys(batches["total"], before), "current": dict.fromkeys(batches["current"], 0)}
