"""Emission types by name: starting one from frames, and rebuilding one that was saved."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Emissions, Statistics, checked_selection
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.errors import InputError

__all__ = ["EmissionsConfig", "fit_alignment", "flat_start", "from_alignment", "from_description", "register"]

# Imported on first use, so that recognising pays only for the kind that the model has.
_BUILT_IN = {
    "diagonal": "diagonal:DiagonalMixture",
    "full": "full:FullMixture",
    "tied": "tied:TiedMixture",
    "discrete": "discrete:DiscreteTable",
    "neural": "neural:NeuralEmissions",
    "poisson": "counts:Poisson",
    "multinomial": "counts:Multinomial",
}
_REGISTERED: dict[str, type[Emissions]] = {}
_ROW_FRAMES = 64
_PASSES_PER_SPLIT = 4

EmissionsType = TypeVar("EmissionsType", bound=type[Emissions])


def register(kind: str) -> Callable[[EmissionsType], EmissionsType]:
    """A class decorator that makes a subclass of `Emissions` known to configs and model files as `kind`."""
    if kind in _BUILT_IN:
        raise InputError(f"Emissions: {kind!r} is a built-in kind. Register yours under another name.")

    def decorate(emissions_type: EmissionsType) -> EmissionsType:
        emissions_type.kind = kind
        _REGISTERED[kind] = emissions_type
        return emissions_type

    return decorate


def from_description(
    description: dict[str, Any], state_dict: dict[str, Tensor], network: nn.Module | None = None
) -> Emissions:
    """The emissions that gave this `describe()` and `state_dict()`, in evaluation mode.

    Neural emissions that wrap a module of your own load their weights into `network`.
    """
    emissions_type = _named(description.get("kind") if isinstance(description, dict) else None)
    if network is not None and emissions_type.kind != "neural":
        raise InputError(f"Emissions: these are {emissions_type.kind}, and have no network. Leave `network` out.")
    try:
        emissions = emissions_type.restore(description, dict(state_dict), *([] if network is None else [network]))
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())[:200]
        raise InputError(f"Emissions: the saved parameters are damaged ({cause}). Save the model again.") from None
    if any(tensor.isnan().any() for tensor in state_dict.values()):
        raise InputError("Emissions: the saved parameters hold NaN. Train the model again.")
    return emissions.eval()


def flat_start(config: EmissionsConfig, frames: Tensor, pdf_count: int) -> Emissions:
    """Emissions whose pdfs all model the whole of the frames. Gaussian mixtures start with one component.

    Args:
        config: the kind of emissions, and its settings.
        frames: a sample of the training frames, (N, D).
        pdf_count: how many pdfs to make.
    """
    emissions_type = _named(config.kind)
    if frames.ndim != 2 or not frames.numel() or pdf_count < 1:
        raise InputError(
            f"Emissions: cannot start {pdf_count} pdfs from frames {tuple(frames.shape)}. "
            "Give (frames, dimension), with at least one frame and one pdf."
        )
    frames = frames.detach().to(torch.promote_types(frames.dtype, torch.float32))
    if not frames.sum(0, dtype=torch.float32).isfinite().all():
        raise InputError("Emissions: the frames hold NaN or infinite values. Remove those frames.")
    return emissions_type.flat_start(config, frames, pdf_count)


def from_alignment(config: EmissionsConfig, frames: Tensor, pdf_ids: Tensor, pdf_count: int) -> Emissions:
    """Emissions in which each pdf is fitted to the frames that were aligned with it.

    `frames` are (N, D) and `pdf_ids` (N,). Mixtures grow to `config.components`. A pdf with no frames models them all.
    A network gets only its input normalisation and the pdfs' priors.
    """
    return fit_alignment(flat_start(config, frames, pdf_count), frames, pdf_ids, config.components)


def fit_alignment(emissions: Emissions, frames: Tensor, pdf_ids: Tensor, components: int = 1) -> Emissions:
    """`from_alignment`, starting from `emissions`, which it may change."""
    if pdf_ids.shape != frames.shape[:1]:
        raise InputError(f"Emissions: {len(frames)} frames have pdf ids {tuple(pdf_ids.shape)}. Give one to a frame.")
    pdf_ids = checked_selection(pdf_ids, emissions.pdf_count).to(frames.device)
    rows, lengths, pdfs = _rows_by_pdf(frames.detach(), pdf_ids)
    occupancy = torch.ones(*rows.shape[:2], 1, device=rows.device)

    def reestimate(passes: int) -> Statistics:
        for _ in range(passes):
            statistics = emissions.statistics(rows, lengths, occupancy, pdfs)
            emissions.update(statistics)
        return statistics

    statistics = reestimate(_PASSES_PER_SPLIT if emissions.kind == "tied" else 1)
    size = 1
    while size < components:
        size = min(2 * size, components)
        grown = emissions.grow(size, statistics)
        if grown is emissions:
            break
        emissions = grown
        statistics = reestimate(_PASSES_PER_SPLIT)
    return emissions


def _rows_by_pdf(frames: Tensor, pdf_ids: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The frames as a batch of short rows that each belong to one pdf: (R, T, D), lengths (R,), pdfs (R, 1)."""
    pdf_ids, order = pdf_ids.sort(stable=True)
    position = (torch.arange(len(order), device=order.device) - torch.searchsorted(pdf_ids, pdf_ids)) % _ROW_FRAMES
    row = (position == 0).cumsum(0) - 1
    lengths = row.bincount()
    rows = frames.new_zeros(len(lengths), _ROW_FRAMES, frames.shape[1])
    rows[row, position] = frames[order]
    return rows, lengths, pdf_ids[position == 0, None]


def _named(kind: object) -> type[Emissions]:
    if isinstance(kind, str) and kind in _REGISTERED:
        return _REGISTERED[kind]
    if isinstance(kind, str) and kind in _BUILT_IN:
        return resolve_name(f"hmmtorch.emissions.{_BUILT_IN[kind]}")
    raise InputError(
        f"emissions.kind is {kind!r}. Use one of: {', '.join([*_BUILT_IN, *_REGISTERED])}; "
        "or make your own known first, with hmmtorch.emissions.kinds.register."
    )
