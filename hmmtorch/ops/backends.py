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
        tolerance = 1e-9 if dtype == torch.float64 else 1e-4
        expected = reference()
        try:
            agrees = all(
                ours.shape == theirs.shape and torch.allclose(ours, theirs, tolerance, tolerance, equal_nan=True)
                for ours, theirs in zip(kernel(), expected, strict=True)
            )
            fault = None if agrees else "its results differ from the reference's"
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Triton fails in many ways: no C compiler, an old card, a driver mismatch.
            fault = f"{type(error).__name__}: {error}"
        _verdicts[key] = fault is None
        if fault is not None:
            message = f"The Triton kernel for {name} failed its self-check on {device} ({fault}). "
            warnings.warn(message + "Using the slower plain-torch version.", RuntimeWarning, stacklevel=2)
    return _verdicts[key]
