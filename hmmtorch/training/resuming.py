"""Corrections to the progress in a Lightning checkpoint, so that a resumed run takes an unbroken one's steps."""

from typing import Any


def close_finished_epoch(checkpoint: dict[str, Any]) -> None:
    """Under `max_steps`, Lightning would take one more step in an epoch that was saved at its end."""
    if not (loop := checkpoint.get("loops", {}).get("fit_loop")):
        return
    epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
    if batches["is_last_batch"] and epochs["current"]["processed"] > epochs["current"]["completed"]:
        for counts in epochs["total"], epochs["current"]:
            counts["completed"] = counts["processed"]
        batches |= {"current": dict.fromkeys(batches["current"], 0), "is_last_batch": False}


def restart_unfinished_epoch(checkpoint: dict[str, Any]) -> None:
    """For a module whose sums over an epoch are not saved."""
    batches = checkpoint.get("loops", {}).get("fit_loop", {}).get("epoch_loop.batch_progress")
    if batches and not batches["is_last_batch"]:
        before = batches["total"]["ready"] - batches["current"]["ready"]
        batches |= {"total": dict.fromkeys(batches["total"], before), "current": dict.fromkeys(batches["current"], 0)}
