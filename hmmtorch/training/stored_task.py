"""`StoredTask`: the base of every task, which can be made again from one of its checkpoints alone."""

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.formats.migration import FORMAT_VERSION, migrate_checkpoint
from hmmtorch.formats.model_folder import damage_named
from hmmtorch.models.network_classes import allowing
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.checks import require_float64
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.lightning_private import close_finished_epoch


class StoredTask(LightningModule):
    """Its checkpoints hold the recogniser and the constructor's other arguments, as text and tensors.

    After a run it is in evaluation mode, and each tensor has the dtype and the `requires_grad` that it had before.
    Testing is validation on the test set.

    Attributes:
        engine_type: the class of the recogniser's engine. None is for a task without a recogniser.
        stored_arguments: the constructor's arguments that a checkpoint holds, as JSON.
        unstored_arguments: the names of those that were code, and so must be given again.
    """

    engine_type: Any = None
    recognizer: Recognizer
    stored_arguments: Mapping[str, Any] = {}
    unstored_arguments: tuple[str, ...] = ()
    _before_run: Mapping[str, tuple[torch.dtype, bool]] = {}

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: Any = None,
        *,
        allow_import: Iterable[str] = (),
        network: nn.Module | None = None,
        **arguments: Any,
    ) -> Self:
        """The task as it was saved, with its `recognizer`. Only tensors and plain values are ever read.

        Args:
            checkpoint_path: a file that a `Trainer` wrote.
            map_location: the device to load on, as for `torch.load`.
            allow_import: the modules from which a network of your own may be imported, as for `Recognizer.load`.
            network: one that you have built, to take the saved weights in place of one that is imported.
            arguments: for the constructor, in place of the saved ones. A checkpoint holds no code, so a `loss` or an
                `optimizer` of your own must be given again.
        """
        checkpoint = read_checkpoint(checkpoint_path, "Give a checkpoint that a Trainer wrote for this task.")
        if "recognizer" not in arguments:
            if checkpoint["task"] not in [kind.__name__ for kind in cls.__mro__]:
                way_out = checkpoint["task"] or "recognizer= and the other arguments that the task was made with"
                raise InputError(f"{checkpoint_path}: does not describe a {cls.__name__}. Load it with {way_out}.")
            with damage_named(checkpoint_path), allowing(allow_import, network):
                arguments["recognizer"] = Recognizer(cls.engine_in(checkpoint))
        if missing := [name for name in checkpoint["unstored_arguments"] if name not in arguments]:
            raise InputError(
                f"{checkpoint_path}: does not hold the {missing[0]} that it was trained with. "
                f"Give it again, as {missing[0]}=."
            )
        arguments = json.loads(checkpoint["arguments"]) | arguments | {"weights_only": True}
        return super().load_from_checkpoint(os.fspath(checkpoint_path), map_location, **arguments)

    @classmethod
    def engine_in(cls, checkpoint: dict[str, Any]) -> Any:
        """The engine of the recogniser in a checkpoint from `read_checkpoint`."""
        description, tensors = checkpoint["recognizer"]
        return cls.engine_type.from_stored(json.loads(description), tensors)

    def setup(self, stage: str) -> None:
        # A run that failed had no teardown, so what was noted before it still holds.
        self._before_run = self._before_run or {
            name: (tensor.dtype, tensor.requires_grad) for name, tensor in self._named_tensors().items()
        }
        check_precision(self.trainer)
        device = self.trainer.strategy.root_device
        for part in self.modules():
            if isinstance(part, Scorer):
                part.check_device(device)
        # Lightning would convert it only after a checkpoint had been loaded into it, and so rounded.
        if self.trainer.precision == "64-true":
            self.double()
        if any(torch.is_tensor(value) and value.dtype == torch.float64 for value in self.state_dict().values()):
            require_float64(device, f"this {type(self).__name__}")

    def teardown(self, stage: str) -> None:
        self.eval().zero_grad()
        for name, tensor in self._named_tensors().items():
            dtype, takes_gradient = self._before_run.get(name, (tensor.dtype, tensor.requires_grad))
            if tensor.dtype != dtype:
                tensor.data = tensor.data.to(dtype)
            tensor.requires_grad_(takes_gradient)
        self._before_run = {}

    def on_test_epoch_start(self) -> None:
        self.on_validation_epoch_start()

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_test_epoch_end(self) -> None:
        self.on_validation_epoch_end()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["format_version"], checkpoint["task"] = FORMAT_VERSION, None
        checkpoint["arguments"] = json.dumps(self.stored_arguments, default=lambda number: number.item())
        checkpoint["unstored_arguments"] = self.unstored_arguments
        if self.engine_type is not None:
            description, tensors = self.recognizer.engine.stored()
            checkpoint["recognizer"] = json.dumps(description), tensors
            # A user's subclass goes by the name of the task that it extends.
            checkpoint["task"] = next(k.__name__ for k in type(self).__mro__ if k.__module__.startswith("hmmtorch."))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_checkpoint(checkpoint)
        close_finished_epoch(checkpoint)

    def _named_tensors(self) -> dict[str, Tensor]:
        return dict(self.named_parameters()) | dict(self.named_buffers(remove_duplicate=False))


def check_precision(trainer: Trainer) -> None:
    """Refuse a precision that has too few digits."""
    if trainer.precision not in ("32-true", "64-true") and not trainer.precision.endswith("-mixed"):
        raise InputError(
            f"trainer.precision={trainer.precision}: Gaussians and log-likelihoods need more digits than that. "
            "Use bf16-mixed or 16-mixed, which run networks in half precision, or 32-true or 64-true."
        )


def read_checkpoint(path: str | os.PathLike[str], way_out: str) -> dict[str, Any]:
    """A checkpoint in today's format, on the CPU. Only tensors and plain values are read. `way_out` ends any error."""
    try:
        checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
        migrate_checkpoint(checkpoint)
    except FileNotFoundError:
        raise InputError(f"{path}: does not exist. {way_out}") from None
    # A damaged archive and a refused pickle share no base class.
    except Exception:
        raise InputError(f"{path}: is damaged, or holds more than tensors and plain values. {way_out}") from None
    return checkpoint
