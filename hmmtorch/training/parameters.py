"""Which parameters gradient training moves, and which of them are pretrained."""

from collections.abc import Sequence

from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.models.scorer import Scorer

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
    if isinstance(frozen, str):
        raise InputError(f"{place}={frozen}: is not a list. Write [{frozen}].")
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
    if model.is_end_to_end:
        fixed.update(name for name in parts["network"] if not model.get_parameter(name).requires_grad)
    return {name: model.get_parameter(name) for name in parts["all"] if name not in fixed}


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
