"""Sends an op to the back end that serves its device."""

import math
from typing import Any

import torch

from hmmtorch.ops import segmented
from hmmtorch.ops.backends import choose_backend, passes_self_check
from hmmtorch.ops.torch_steps import TorchSteps
from hmmtorch.ops.trellis import Trellis


def run(op: str, trellis: Trellis, *arguments: Any) -> Any:
    """Run "forward_backward", "covariance" or "best_path"."""
    device, dtype = trellis.scores.device, trellis.scores.dtype
    backend = choose_backend(device)
    if backend == "numba":
        from hmmtorch.ops import cpu

        return getattr(cpu, op)(trellis, *arguments)
    trellis.check_values()
    trusted = backend == "triton" and passes_self_check(
        op, device, dtype, lambda: _probe(op, True, device, dtype), lambda: _probe(op, False, device, dtype)
    )
    return _run_segmented(op, trusted, trellis, *arguments)


def _run_segmented(op: str, triton: bool, trellis: Trellis, *arguments: Any) -> Any:
    if triton:
        from hmmtorch.ops.triton_steps import TritonSteps

        return getattr(segmented, op)(TritonSteps, trellis, *arguments)
    return getattr(segmented, op)(TorchSteps, trellis, *arguments)


def _probe(op: str, triton: bool, device: torch.device, dtype: torch.dtype) -> Any:
    """Run `op` on a fixed case whose arcs cross warps and tiles at random, so that a missing barrier can show."""
    states, arcs, columns, frames = 300, 1200, 20, 24
    generator = torch.Generator().manual_seed(0)

    def numbers(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")

    src, dst, pdf = (
        torch.randint(stop, (count,), generator=generator, device="cpu")
        for stop, count in ((states, arcs), (states, arcs), (columns, states))
    )
    src[:20], dst[20:40] = 0, 1
    weights = numbers(arcs + 2 * states)
    weights[::7] = -math.inf
    lengths, *sizes = (torch.tensor(values) for values in ([frames, frames // 3, 0], [states], [arcs]))
    tensors = numbers(3, frames, columns), weights, lengths, src, dst, pdf, *sizes
    trellis = Trellis(*(tensor.to(device) for tensor in tensors))
    costs = numbers(3, frames, columns).to(device), numbers(*trellis.counts_shape).to(device)
    arguments = {"forward_backward": (True, True), "covariance": costs, "best_path": ()}
    return _run_segmented(op, triton, trellis, *arguments[op])
