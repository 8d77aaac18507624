"""Chooses a back end for a device, and checks a GPU kernel against the reference on its first use."""

import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from hmmtorch.errors import InputError

_NAMES = ("torch", "numba", "triton")
_verdicts: dict[Hashable, bool] = {}


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def available_device(device: torch.device | str) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f'The device "{device}" is not available here. Use "cpu".') from None


def choose_backend(device: torch.device) -> str:
    """ "numba" on a CPU, "triton" on CUDA where it is installed, else "torch"; or what HMMTORCH_BACKEND names."""
    forced = os.environ.get("HMMTORCH_BACKEND")
    if forced and forced not in _NAMES:
        raise InputError(f"HMMTORCH_BACKEND is {forced!r}. Set it to one of {', '.join(_NAMES)}, or unset it.")
    if forced == "torch":
        return "torch"
    if device.type == "cpu":
        if forced == "triton" and os.environ.get("TRITON_INTERPRET") == "1":
            return "triton"
        return "numba"
    return "triton" if device.type == "cuda" and _has_triton() else "torch"


def passes_self_check(
    name: str,
    device: torch.device,
    dtype: torch.dtype,
    kernel: Callable[[], Sequence[Tensor]],
    reference: Callable[[], Sequence[Tensor]],
) -> bool:
    """Whether `kernel()` gives what `reference()` gives. Runs once per name, device and dtype, and warns if not."""
    key = name, device, dtype
    if key not in _verdicts:
        fault = fault_of(kernel, reference, dtype)
        _verdicts[key] = fault is None
        if fault is not None:
            message = f"The Triton kernel for {name} failed its self-check on {device} ({fault}). "
            warnings.warn(message + "Using the slower plain-torch version.", RuntimeWarning, stacklevel=2)
    return _verdicts[key]


def fault_of(
    kernel: Callable[[], Sequence[Tensor]], reference: Callable[[], Sequence[Tensor]], dtype: torch.dtype
) -> str | None:
    """Why `kernel()` does not give what `reference()` gives, or None if it does."""
    tolerance, expected = 1e-9 if dtype == torch.float64 else 1e-4, reference()
    try:
        agrees = all(
            ours.shape == theirs.shape and torch.allclose(ours.to(theirs.device), theirs, tolerance, tolerance, True)
            for ours, theirs in zip(kernel(), expected, strict=True)
        )
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton fails in many ways: no C compiler, an old card, a driver mismatch.
        return f"{type(error).__name__}: {error}"
    return None if agrees else "its results differ from the reference's"
