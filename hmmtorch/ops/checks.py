"""Checks on the ops' arguments, with errors that name the argument."""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.errors import InputError


def describe(value: object) -> str:
    """What a value is, for an error message."""
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor of shape {tuple(value.shape)}"
    if isinstance(value, (list, tuple)):
        return f"a {type(value).__name__} of {len(value)}" + (f" {type(value[0]).__name__}" if value else "")
    return f"a {type(value).__name__}"


def is_readable(tensor: Tensor) -> bool:
    """Whether a tensor's values can be read without a device sync or a break in tracing."""
    return not torch.compiler.is_compiling() and type(tensor) is Tensor and tensor.is_cpu


def _as_tensor(value: Any, name: str, size: int | None, rank: int) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            # torch refuses the negative strides of a reversed NumPy array.
            value = torch.tensor(value.copy() if hasattr(value, "strides") else value)
        except (TypeError, ValueError, RuntimeError, OverflowError):
            raise InputError(f"{name} must be a tensor or a list of numbers, not {describe(value)}.") from None
    if value.dim() != rank or (size is not None and value.shape[0] != size):
        expected = f"{rank} dimension{'s' * (rank > 1)}" if size is None else f"shape ({size},)"
        raise InputError(f"{name} must have {expected}, but is {describe(value)}.")
    if value.layout != torch.strided:
        raise InputError(f"{name} is a sparse tensor. Pass {name}.to_dense().")
    return value


def as_weights(value: Any, name: str, size: int | None = None, rank: int = 1) -> Tensor:
    """`value` as a floating-point tensor of this rank, with `size` rows if that is given."""
    tensor = _as_tensor(value, name, size, rank)
    if tensor.is_floating_point():
        return tensor
    if tensor.is_complex() or tensor.dtype == torch.bool:
        raise InputError(f"{name} must hold real log weights, but is {describe(tensor)}.")
    return tensor.to(torch.get_default_dtype())


def as_indices(value: Any, name: str, size: int | None = None, rank: int = 1) -> Tensor:
    """`value` as an int64 tensor of this rank, with `size` rows if that is given."""
    tensor = _as_tensor(value, name, size, rank)
    if (tensor.is_floating_point() or tensor.is_complex() or tensor.dtype == torch.bool) and tensor.numel() > 0:
        raise InputError(f"{name} must hold integers, but is {describe(tensor)}.")
    return tensor.long()


def check_range(indices: Tensor, stop: int | Tensor, name: str, meaning: str) -> None:
    """Raise unless `0 <= indices < stop` throughout. (N,); `stop` is one number or (N,)."""
    outside = (indices < 0) | (indices >= stop)
    if outside.any():
        place = int(outside.nonzero()[0])
        last = (stop if isinstance(stop, int) else int(stop[place])) - 1
        raise InputError(f"{name}[{place}] is {int(indices[place])}, but {meaning} run from 0 to {last}.")
