"""From the keys under `trainer.` to the arguments of Lightning's `Trainer`."""

import inspect
import os
import sys
from pathlib import Path
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import environments
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from omegaconf import DictConfig

from hmmtorch.errors import InputError
from hmmtorch.ops.torch_private import cpu_multiplies_bfloat16
from hmmtorch.settings import check_names, check_range
from hmmtorch.training.stored_task import check_precision
from hmmtorch.training.trainers import make_trainer, watches_validation

from .console import show_progress
from .settings import plain

# Each stage decides these for itself.
_LENGTH_KEYS = ("max_epochs", "min_epochs", "max_steps", "min_steps", "max_time", "fast_dev_run", "overfit_batches")
_LENGTH_ADVICE = "Set schedule.first_passes, schedule.final_passes, criterion.epochs or fine_tuning.steps instead."
# Where a run happens, and what it shows of itself, do not change the model that it gives.
_PLACE_KEYS = {"accelerator", "devices", "num_nodes", "strategy", "num_workers", "default_root_dir", "progress"}
_PLACE_KEYS |= {"logger", "log_every_n_steps", "profiler", "enable_progress_bar", "enable_model_summary"}


class ConfiguredTrainers:
    """A recipe's `TrainerOptions`. Making it refuses whatever Lightning, or the recipe, cannot work with.

    Attributes:
        trainer: one made with these options, which tells this process's rank and device.
    """

    def __init__(self, config: DictConfig) -> None:
        self._values = values = plain(config.trainer)
        check_names("trainer.", values, ["progress", "num_workers", *inspect.signature(Trainer).parameters])
        for key in (*_LENGTH_KEYS, "barebones"):
            if key in values:
                raise InputError(f"trainer.{key}: cannot be set, as each stage has its own length. {_LENGTH_ADVICE}")
        if not isinstance(values["progress"], bool):
            raise InputError(f"trainer.progress={values['progress']}: is not a switch. Use true or false.")
        check_range("trainer.num_workers", values["num_workers"], 0, 1024, whole=True)
        self._folder, self._environment = Path(str(config.out)).expanduser(), environments.LightningEnvironment
        try:
            # One logger follows the whole run, through all its stages.
            self._logger = _instances(values.get("logger", False))
            sized = make_trainer(self)
            self._environment = _cluster_environment(sized.num_devices, sized.num_nodes)
            self.trainer = make_trainer(self)
        except (InstantiationException, MisconfigurationException, ValueError, TypeError, ImportError) as error:
            cause = " ".join(str(error).split("full_key")[0].split()).rstrip(".")
            raise InputError(f"trainer: {cause}. Change the settings under trainer.") from None
        check_precision(self.trainer)
        if not isinstance(self.trainer.strategy, SingleDeviceStrategy | DDPStrategy):
            raise InputError(
                "trainer.strategy: must keep the whole model on each device. Use auto, ddp or a DDPStrategy."
            )
        if not config.get("monitor") and any(map(watches_validation, self().get("callbacks", ()))):
            raise InputError("trainer.callbacks: one monitors validation, which only `train` with monitor=true logs.")

    def __call__(self) -> dict[str, Any]:
        options = {key: _instances(value) for key, value in self._values.items() if key != "logger"}
        for key in "callbacks", "plugins":
            options[key] = options[key] if isinstance(options.get(key), list) else [*filter(None, [options.get(key)])]
        if not any(isinstance(plugin, environments.ClusterEnvironment) for plugin in options["plugins"]):
            options["plugins"].append(self._environment())
        if options["accelerator"] == "auto":
            # Apple's GPUs lack the float64 that statistics are summed in, so they are used only on request.
            options["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        if options["precision"] == "auto":
            options["precision"] = "bf16-mixed" if _multiplies_bfloat16(options["accelerator"]) else "32-true"
        # The processes are started once for the whole recipe, so no stage may spawn its own.
        if options.get("strategy") in ("ddp_spawn", "ddp_fork", "ddp_notebook"):
            options["strategy"] = "ddp"
        shows_bar = options.pop("progress") and sys.stdout.isatty()
        return {"enable_progress_bar": shows_bar, "default_root_dir": self._folder, "logger": self._logger, **options}

    def show_progress(self) -> None:
        """Let the first process print the package's progress, unless `trainer.progress` is off."""
        show_progress(self._values["progress"] and self.trainer.is_global_zero)


def model_changing(values: dict[str, Any]) -> dict[str, Any]:
    """Those of the keys under `trainer.` that can change the model, and so are part of a run's identity."""
    return {k: v for k, v in values.items() if k not in _PLACE_KEYS and (k, v) != ("precision", "32-true")}


def _multiplies_bfloat16(accelerator: Any) -> bool:
    """Whether the hardware does. Where it does not, bfloat16 is emulated, and is slower than float32."""
    if accelerator in ("cuda", "gpu"):
        return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return accelerator == "cpu" and cpu_multiplies_bfloat16()


def _instances(value: Any) -> Any:
    """Whatever has a `_target_`, built. A mapping of several by name, as config groups merge them, becomes a list."""
    if isinstance(value, dict):
        return instantiate(value, _convert_="all") if "_target_" in value else _instances(list(value.values()))
    return [_instances(item) for item in value if item is not None] if isinstance(value, list) else value


def _cluster_environment(devices: int, nodes: int) -> Any:
    """The class that knows this process's rank.

    Lightning would take SLURM's word for it anywhere in an allocation. But SLURM's variables describe the ranks only
    if `srun` started one task for each; a batch script has them too, and so does all that it starts.
    """
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", os.environ.get("SLURM_NTASKS", 1)))
    in_step = "SLURM_STEP_ID" in os.environ or (
        "SLURM_PROCID" in os.environ and os.environ.get("ENVIRONMENT") != "BATCH"
    )
    if devices * nodes > 1 and environments.TorchElasticEnvironment.detect():
        return environments.TorchElasticEnvironment
    if devices * nodes > 1 and in_step and tasks == devices * nodes:
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(devices))
        # A run resumes from its own checkpoints whenever it is started again.
        return lambda: environments.SLURMEnvironment(auto_requeue=False)
    if devices * nodes > 1 and "SLURM_STEP_ID" in os.environ and tasks not in (1, nodes):
        raise ValueError(f"srun started {tasks} tasks, and {nodes} node(s) of {devices} devices need {devices * nodes}")
    if nodes > 1 and not {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= os.environ.keys():
        raise ValueError(f"{nodes} nodes need srun or torchrun, or else MASTER_ADDR, MASTER_PORT and NODE_RANK")
    return environments.LightningEnvironment
