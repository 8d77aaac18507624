"""Checks on the ops' arguments, with errors that name the argument."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.torch_private import assert_without_waiting, is_batched, is_wrapped, unwrapped

WITHOUT_FLOAT64 = {"mps"}


def describe(value: object) -> str:
    """What a value is, for an error message."""
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor of shape {tuple(value.shape)}"
    if isinstance(value, (list, tuple)):
        return f"a {type(value).__name__} of {len(value)}" + (f" {type(value[0]).__name__}" if value else "")
    return f"a {type(value).__name__}"


def is_readable(tensor: Tensor) -> bool:
    """Whether a tensor's values can be read without a device sync or a break in tracing."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.is_cpu
        and not is_wrapped(tensor)
    )


def widest_float(device: torch.device) -> torch.dtype:
    """float64, which neither TF32 nor autocast touches, on a device that has it."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def require_float64(device: torch.device | str, user: str) -> None:
    """Refuse a device without float64 for a `user`, such as "a verifier", that cannot do without."""
    if (kind := torch.device(device).type) in WITHOUT_FLOAT64:
        raise InputError(f"The device {kind} has no float64, which {user} needs. Use the CPU.")


def uploaded(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, without the wait for all of a GPU's queued work that a plain copy from the host has."""
    if tensor.device == device or not tensor.is_cpu:
        return tensor.to(device)
    is_pinned = device.type == "cuda" and is_readable(tensor) and torch.cuda.is_available()
    # The host's tensor may change or go at once, and only a pinned copy is kept until CUDA has read it.
    return (tensor.pin_memory() if is_pinned else tensor).to(device, non_blocking=device.type != "mps")


def require(condition: Tensor, explain: Callable[[], None], summary: str, wait: bool = False) -> None:
    """Refuse input unless `condition` holds throughout, without making the host wait for a GPU.

    `explain` reads the input and raises. On CUDA the device itself stops, with the `summary`, as it does for an index
    out of range; unless the mistake is likely enough to `wait` for.
    """
    holds = condition.all()
    if torch.compiler.is_compiling():
        assert_without_waiting(holds, summary)
        return
    holds = unwrapped(holds)
    try:
        # Apple's GPUs share the host's memory, and stop at no assertion.
        assert_without_waiting(holds.all().cpu() if wait or holds.is_mps else holds.all(), summary)
    except RuntimeError as error:
        if summary not in str(error):
            raise
        if not is_batched(condition):
            explain()
        raise InputError(summary) from None


def _as_tensor(value: Any, name: str, size: int | None, rank: int) -> Tensor:
    if not isinstance(value, Tensor):
        try:
            # torch refuses the negative strides of a reversed NumPy array.
            value = torch.tensor(value.copy() if hasattr(value, "strides") else value)
        except (TypeError, ValueError, RuntimeError, OverflowError):
            raise InputError(f"{name} must be a tensor or a list of numbers, not {describe(value)}.") from None
    if value.dim() != rank or (size is not None and value.shape[0] != size):
        expected = f"{rank} dimension{'s' if rank > 1 else ''}" if size is None else f"shape ({size},)"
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


def require_range(indices: Tensor, stop: int, name: str, meaning: str, wait: bool = False) -> None:
    """`check_range`, on any device and under any transform."""
    summary = f"{name} holds a value that is not among {meaning}."
    require((indices >= 0) & (indices < stop), lambda: check_range(indices, stop, name, meaning), summary, wait)
