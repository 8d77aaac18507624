"""`GradientTask`: the base of every task that trains by gradient descent."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.training.muon import AdamWithMuon
from hmmtorch.training.stored_task import StoredTask

ParameterGroups = list[dict[str, Any]]
MakeOptimizer = Callable[[ParameterGroups], Any]
"""From parameter groups to a torch optimiser, or to anything else that `configure_optimizers` may return."""

_GRADIENT_NORM_LIMIT = 5.0
_MOST_WARM_UP_STEPS = 500
_MUON_DTYPES = {"bf16-mixed": torch.bfloat16, "64-true": torch.float64}


class GradientTask(StoredTask):
    """Gives a task its optimiser, schedule, clipping and check for divergence.

    A subclass sets `trained`, and defines `parameter_groups` and `batch_loss`. The learning rates warm up, and then
    fall along half a cosine over the Trainer's whole run. Gradients are clipped to a norm of 5, unless the Trainer has
    a `gradient_clip_val`.

    Attributes:
        trained: the parameters that learn, by name. While the task runs, no others take gradients.
        make_optimizer: the user's choice in place of AdamW, which `use_optimizer` sets.
        warm_up_share: the share of all steps over which the rates rise.
        adam_betas: the decay of AdamW's two moments.
        rate_settings: what the error about divergence tells the user to lower.
    """

    trained: Mapping[str, Tensor]
    make_optimizer: MakeOptimizer | None = None
    warm_up_share = 0.1
    adam_betas = 0.9, 0.99
    rate_settings = "the learning rate"

    def parameter_groups(self) -> ParameterGroups:
        """The optimiser's groups of the `trained` parameters. Each has `params` and `lr`, and any `weight_decay`."""
        raise NotImplementedError

    def batch_loss(self, batch: Any, batch_idx: int) -> Tensor:
        """The scalar to minimise for a training batch."""
        raise NotImplementedError

    def separately_clipped(self) -> Sequence[nn.Module]:
        """The parts whose gradients are each clipped alone. Without any, the whole gradient is clipped at once."""
        return ()

    def use_optimizer(self, optimizer: MakeOptimizer | None) -> None:
        """Take the constructor's `optimizer` argument. None keeps AdamW."""
        if optimizer is None:
            return
        if not callable(optimizer):
            raise InputError(
                f"optimizer: must be a function from parameter groups to an optimiser, not {type(optimizer).__name__}. "
                "Give a class such as torch.optim.SGD, or functools.partial(torch.optim.SGD, momentum=0.9)."
            )
        self.make_optimizer = optimizer
        self.unstored_arguments += ("optimizer",)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.requires_grad_(False)
        for parameter in self.trained.values():
            parameter.requires_grad_()

    def configure_optimizers(self) -> Any:
        groups = [{"weight_decay": 0.0} | group for group in self.parameter_groups() if group["params"]]
        optimizer = (self.make_optimizer or self._adamw)(groups)
        if not isinstance(optimizer, torch.optim.Optimizer):
            return optimizer
        # A run without an end stays at the peak rate.
        steps = self.trainer.estimated_stepping_batches
        steps = max(steps, 1) if steps >= 0 else math.inf
        warm_up = min(self.warm_up_share * steps, _MOST_WARM_UP_STEPS)

        def share(step: int) -> float:
            return min((step + 0.5) / warm_up, 1) * (1 + math.cos(math.pi * (step + 0.5) / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        # DDP refuses a step that leaves a parameter without a gradient, so each one adds an empty sum.
        zero = sum(parameter.flatten()[:0].sum() for parameter in self.trained.values())
        return self.batch_loss(batch, batch_idx) + zero

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        if gradient_clip_val is None and (parts := self.separately_clipped()):
            for part in parts:
                nn.utils.clip_grad_norm_([*part.parameters()], _GRADIENT_NORM_LIMIT)
        else:
            limit = _GRADIENT_NORM_LIMIT if gradient_clip_val is None else gradient_clip_val
            self.clip_gradients(optimizer, limit, gradient_clip_algorithm)

    def on_train_epoch_end(self) -> None:
        if any(parameter.isnan().any() for parameter in self.trained.values()):
            raise InputError(f"Training diverged in epoch {self.current_epoch + 1}. Lower {self.rate_settings}.")

    def _adamw(self, groups: ParameterGroups) -> torch.optim.Optimizer:
        kind = AdamWithMuon if any(group.get("orthogonal") for group in groups) else torch.optim.AdamW
        optimizer = kind(groups, betas=self.adam_betas, foreach=True)
        if isinstance(optimizer, AdamWithMuon):
            optimizer.products = _MUON_DTYPES.get(self.trainer.precision, torch.float32)
        return optimizer
