"""Running a recipe in each of the processes that its `trainer` asks for."""

import atexit
import gc
import multiprocessing
import sys
from importlib import import_module
from typing import Any

from lightning.fabric import Fabric
from lightning.fabric.strategies import DDPStrategy
from omegaconf import DictConfig
from torch import distributed
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from hmmtorch.errors import InputError

from .console import shortages_named
from .trainer_options import ConfiguredTrainers

_SINGLE_PROCESS = ("topology", "dtw")


@shortages_named()
def run_recipe(recipe: str, config: DictConfig, given: dict[str, bool]) -> bool:
    """Start the processes with Lightning's launcher, unless `srun` or `torchrun` has.

    Returns whether this process is the first, or the parent of the first.
    """
    trainer: Any = ConfiguredTrainers(config).trainer
    if trainer.world_size > 1 and recipe in _SINGLE_PROCESS:
        raise InputError(f"trainer: {recipe} runs in one process. Use one device, or sweep over several.")
    if trainer.world_size == 1 or trainer.strategy.cluster_environment.creates_processes_externally:
        if trainer.world_size > 1:
            atexit.register(_leave_process_group)
        import_module(f"hmmtorch.recipes.{recipe}").run(config, given)
        return trainer.is_global_zero

    # Spawning needs no command line to run again, so it also works in a sweep's job or in a notebook.
    backend = trainer.strategy.process_group_backend or (
        "nccl" if trainer.strategy.root_device.type == "cuda" else "gloo"
    )
    environment = trainer.strategy.cluster_environment
    strategy = DDPStrategy(start_method="spawn", process_group_backend=backend, cluster_environment=environment)
    launcher = Fabric(accelerator="cpu", devices=trainer.num_devices, num_nodes=trainer.num_nodes, strategy=strategy)
    errors, start_method = multiprocessing.get_context("spawn").SimpleQueue(), multiprocessing.get_start_method(True)
    # A child takes its parent's start method, and in a worker of joblib that is one which only joblib knows.
    multiprocessing.set_start_method("spawn", force=True)
    try:
        launcher.launch(_run_process, recipe, config, given, errors)  # type: ignore[arg-type]
    except (ProcessExitedException, ProcessRaisedException) as error:
        if errors.empty() and isinstance(error, ProcessRaisedException):
            raise
        raise InputError(f"{error}. Run it again to resume." if errors.empty() else errors.get()) from None
    finally:
        multiprocessing.set_start_method(start_method, force=True)
    return trainer.is_global_zero


def _run_process(launcher: Fabric, recipe: str, config: DictConfig, given: dict[str, bool], errors: Any) -> None:
    try:
        with shortages_named():
            import_module(f"hmmtorch.recipes.{recipe}").run(config, given)
            sys.stdout.flush()
    except InputError as error:
        errors.put(str(error)[:4000])
        raise SystemExit(1) from None


def _leave_process_group() -> None:
    """Stop the group's threads. One that outlives Python aborts this process, and a launcher then ends the others."""
    if distributed.is_initialized():
        # The Trainers of finished stages may still refer to the group, and the command line has frozen the collector.
        gc.unfreeze()
        gc.collect()
        distributed.destroy_process_group()
