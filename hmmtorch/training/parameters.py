"""Which parameters gradient training moves, and how: freezing by name, AdamW's schedule, and precision."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.checks import require_float64
from hmmtorch.training.muon import AdamWithMuon

GRADIENT_NORM_LIMIT = 5.0
_MOST_WARM_UP_STEPS = 500
# A pretrained network forgets what it knows within a few steps at the rate that suits a new one.
NEW_NETWORK_RATE, PRETRAINED_RATE = 3e-4, 1e-5
_PRETRAINED_LIBRARIES = "transformers.", "torchaudio.models."


def trainable_parameters(
    model: Scorer, frozen: Sequence[str], place: str = "frozen", others: Sequence[str] = ()
) -> dict[str, nn.Parameter]:
    """The parameters that `frozen` leaves, by name. It lists the model's `parts`, or pieces of parameters' names.

    What a network's owner has frozen is never trained.
    `place` names the setting in errors, and `others` are the names that it may hold for parts outside the model.
    """
    check_is_list(frozen, place)
    frozen = [part for part in frozen if part not in others]
    parts = model.parts()
    parts["all"] = list(dict.fromkeys(name for names in parts.values() for name in names))
    # Most front-ends have no parameters, and are frozen as they are.
    known = [part for part, names in parts.items() if names or part == "front_end"]
    fixed = set() if model.units.weighted else set(parts["transitions"])
    for part in frozen:
        names = parts.get(part, [name for name in parts["all"] if part in name])
        if not names and part not in known:
            raise InputError(f"{place}={part}: is not known in this model. Use any of {', '.join([*known, *others])}.")
        fixed.update(names)
    named = {name: model.get_parameter(name) for name in parts["all"] if name not in fixed}
    return {name: parameter for name, parameter in named.items() if parameter.requires_grad or not model.is_end_to_end}


def pretrained_parameters(model: nn.Module) -> set[Tensor]:
    """Those inside any layer of a library of pretrained models, even where a user's own network wraps it."""
    return {
        parameter
        for layer in model.modules()
        if any(kind.__module__.startswith(_PRETRAINED_LIBRARIES) for kind in type(layer).__mro__)
        for parameter in layer.parameters()
    }


def hold_frozen_statistics(model: nn.Module) -> None:
    """Put each frozen batch norm in evaluation mode, since its running statistics would otherwise go on moving."""
    for layer in model.modules():
        weight = getattr(layer, "weight", None) if hasattr(layer, "running_mean") else None
        if weight is not None and not weight.requires_grad:
            layer.eval()


def check_is_list(frozen: Sequence[str], place: str) -> None:
    if isinstance(frozen, str):
        raise InputError(f"{place}={frozen}: is not a list. Write [{frozen}].")


def train_only(module: nn.Module, parameters: Iterable[Tensor]) -> None:
    """Let only these of the module's parameters take gradients."""
    module.requires_grad_(False)
    for parameter in parameters:
        parameter.requires_grad_()


def touching(module: nn.Module) -> Tensor | int:
    """Zero, which gives a gradient to every parameter that takes one: DDP refuses a step that leaves any out."""
    return sum(parameter.flatten()[:0].sum() for parameter in module.parameters() if parameter.requires_grad)


def adamw_with_schedule(trainer: Trainer, groups: list[dict[str, Any]], warm_up_share: float, beta: float) -> Any:
    """What `configure_optimizers` returns: AdamW, whose rates warm up and then fall along half a cosine.

    The schedule spans all the steps that `trainer` will take, and stays at its peak if those have no end.
    """
    kind = AdamWithMuon if any(group.get("orthogonal") for group in groups) else torch.optim.AdamW
    optimizer = kind(groups, weight_decay=0.0, betas=(0.9, beta), foreach=True)
    if isinstance(optimizer, AdamWithMuon):
        optimizer.products = {"bf16-mixed": torch.bfloat16, "64-true": torch.float64}.get(
            trainer.precision, torch.float32
        )
    steps = trainer.estimated_stepping_batches
    steps = max(steps, 1) if steps >= 0 else math.inf
    warm_up = min(warm_up_share * steps, _MOST_WARM_UP_STEPS)

    def share(step: int) -> float:
        return min((step + 0.5) / warm_up, 1) * (1 + math.cos(math.pi * (step + 0.5) / steps)) / 2

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def check_precision(module: LightningModule | Trainer) -> None:
    """Refuse what is too narrow. For `64-true`, convert a module now, before a checkpoint is loaded into it."""
    precision = str(module.precision if isinstance(module, Trainer) else module.trainer.precision)
    if precision not in ("32-true", "64-true") and not precision.endswith("-mixed"):
        raise InputError(
            f"trainer.precision={precision}: Gaussians and log-likelihoods need more digits than that. "
            "Use bf16-mixed or 16-mixed, which run networks in half precision, or 32-true or 64-true."
        )
    if isinstance(module, LightningModule):
        device = module.trainer.strategy.root_device
        for part in module.modules():
            if isinstance(part, Scorer):
                part.check_device(device)
        if precision == "64-true":
            module.double()
        if any(torch.is_tensor(value) and value.dtype == torch.float64 for value in module.state_dict().values()):
            require_float64(device, f"this {type(module).__name__}")
