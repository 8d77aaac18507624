"""Starting a recipe's processes: one, one per device, or none where SLURM or torchrun has started them."""

import os
import socket
from importlib import import_module
from typing import Any

from omegaconf import DictConfig

from hmmtorch.errors import InputError


def process_rank(config: DictConfig) -> int:
    """This process's number among those that run the recipe together."""
    devices, nodes = _sizes(config)
    return int(os.environ.get("RANK", os.environ.get("SLURM_PROCID", 0))) if devices * nodes > 1 else 0


def run_recipe(recipe: str, config: DictConfig) -> None:
    devices, nodes = _sizes(config)
    launched = "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1
    if devices * nodes <= 1 or launched:
        import_module(f"hmmtorch.recipes.{recipe}").run(config)
        return
    if nodes > 1 or devices > 1024:
        raise InputError(
            f"trainer: {nodes} nodes of {devices} devices need a launcher. Start the run with srun or torchrun."
        )
    import torch.multiprocessing

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    errors = torch.multiprocessing.get_context("spawn").SimpleQueue()
    try:
        torch.multiprocessing.spawn(_worker, (recipe, config, port, torch.get_num_threads(), errors), devices)
    except torch.multiprocessing.ProcessExitedException as error:
        raise InputError(f"{error}. Run it again to resume." if errors.empty() else errors.get()) from None


def _worker(rank: int, recipe: str, config: DictConfig, port: int, threads: int, errors: Any) -> None:
    import torch

    devices, _ = _sizes(config)
    os.environ.update(
        MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), WORLD_SIZE=str(devices), RANK=str(rank), LOCAL_RANK=str(rank)
    )
    torch.set_num_threads(max(threads // devices, 1))
    try:
        import_module(f"hmmtorch.recipes.{recipe}").run(config)
    except InputError as error:
        errors.put(str(error)[:16_000])
        raise SystemExit(1) from None


def _sizes(config: DictConfig) -> tuple[int, int]:
    trainer = config.get("trainer") or {}
    devices, nodes = trainer.get("devices", 1), trainer.get("num_nodes", 1)
    if type(devices) is not int or type(nodes) is not int:
        raise InputError(f"trainer.devices={devices} trainer.num_nodes={nodes}: are not counts. Give whole numbers.")
    return devices, nodes
