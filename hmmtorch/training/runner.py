"""Running one pass of a Lightning module, on one device or many, behind one progress bar."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from hmmtorch.errors import InputError


@dataclass(frozen=True)
class TrainerConfig:
    """The settings under `trainer.`; conf/trainer/default.yaml explains them."""

    accelerator: str = "auto"
    devices: int = 1
    num_nodes: int = 1
    precision: str = "32-true"
    progress: bool = True

    def __post_init__(self) -> None:
        if not (1 <= self.devices <= 1024 and 1 <= self.num_nodes <= 1024):
            raise InputError("trainer.devices or trainer.num_nodes is out of range. Use 1 to 1024.")


class Runner:
    """`rank` is this process's among all that train together; only the first one prints and writes."""

    def __init__(self, config: TrainerConfig | None = None, rank: int = 0) -> None:
        self.config = config or TrainerConfig(progress=False)
        self.rank = rank
        self._console = Console(stderr=True, quiet=rank > 0 or not self.config.progress, highlight=False, markup=False)
        self._bar: Progress | None = None
        for name in "lightning.pytorch", "lightning.fabric":
            logging.getLogger(name).setLevel(logging.ERROR)

    def say(self, text: str) -> None:
        self._console.print(text, soft_wrap=True)

    @contextmanager
    def progress(self, title: str, total: int, done: int = 0) -> Iterator[None]:
        """A bar of `total` steps, which `advance` moves and each pass's batches move a little."""
        columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        outer = self._bar
        with Progress(*columns, console=self._console, refresh_per_second=4, disable=outer is not None) as self._bar:
            self._bar.add_task(title, total=total, completed=done)
            try:
                yield
            finally:
                self._bar = outer

    def advance(self, done: float) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=done)

    def share_out(self, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`work` on each item, shared among the processes once a pass has joined them. All get every result."""
        if self.config.devices * self.config.num_nodes == 1 or not torch.distributed.is_initialized():
            return [work(item) for item in items]
        processes = torch.distributed.get_world_size()
        shares: list[Any] = [None] * processes
        torch.distributed.all_gather_object(shares, [work(item) for item in items[self.rank :: processes]])
        return [shares[index % processes][index // processes] for index in range(len(items))]

    def fit(self, module: LightningModule, data: LightningDataModule, mixed_precision: bool = False) -> None:
        """One epoch. The module ends on the CPU."""
        config = self.config
        several = config.devices * config.num_nodes > 1
        # Apple's GPUs lack the float64 that statistics are summed in, so they are used only on request.
        automatic = "cuda" if torch.cuda.is_available() else "cpu"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            try:
                trainer = Trainer(
                    accelerator=automatic if config.accelerator == "auto" else config.accelerator,
                    devices=config.devices,
                    num_nodes=config.num_nodes,
                    strategy=DDPStrategy(broadcast_buffers=False, find_unused_parameters=True) if several else "auto",
                    precision=config.precision if mixed_precision else "32-true",  # type: ignore[arg-type]
                    plugins=[SLURMEnvironment(auto_requeue=False)] if SLURMEnvironment.detect() else None,
                    max_epochs=1,
                    callbacks=[_Advance(self._bar)],
                    use_distributed_sampler=False,
                    barebones=True,
                )
            except (MisconfigurationException, ValueError) as error:
                raise InputError(
                    f"trainer: {' '.join(str(error).split())} Change the settings under trainer."
                ) from None
            trainer.fit(module, datamodule=data)


class _Advance(Callback):
    def __init__(self, bar: Progress | None) -> None:
        self._bar = bar

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        if self._bar is not None:
            task = self._bar.tasks[0]
            self._bar.update(task.id, completed=int(task.completed) + index / trainer.num_training_batches)
