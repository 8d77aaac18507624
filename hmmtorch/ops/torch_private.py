"""All that the package needs of torch's private names, for which it has no public way."""

from contextlib import AbstractContextManager

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake as is_fake
from torch.autograd import forward_ad


def is_transformed() -> bool:
    """Whether a tensor may carry a tangent or a hidden batch, which `requires_grad` does not show."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def forward_mode_on() -> AbstractContextManager[object]:
    """Turns forward-mode autograd on where torch has turned it off, as it does inside a function's `jvp`."""
    return forward_ad._set_fwd_grad_enabled(True)


def is_wrapped(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` has wrapped it."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_batched(tensor: Tensor) -> bool:
    """Whether it has a dimension that `vmap` hides."""
    return torch._C._functorch.is_batchedtensor(tensor)


def unwrapped(tensor: Tensor) -> Tensor:
    """Its values under all transforms, with any hidden dimensions."""
    while is_wrapped(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def assert_without_waiting(holds: Tensor, message: str) -> None:
    """On a CPU this raises a `RuntimeError` with the message. A GPU stops when it gets there."""
    torch._assert_async(holds, message)


def cpu_multiplies_bfloat16() -> bool:
    """Whether the processor has AVX-512's instructions for it."""
    return torch.cpu._is_avx512_bf16_supported()
