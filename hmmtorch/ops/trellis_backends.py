"""Sends an op to the back end that serves its device."""

import math
from functools import partial
from typing import Any

import torch

from hmmtorch.ops import segmented
from hmmtorch.ops.backends import choose_backend, passes_self_check
from hmmtorch.ops.torch_steps import TorchSteps
from hmmtorch.ops.trellis import Trellis

PROBE_FRAMES = 24
# The states, and the arcs of each, that the Triton kernels take at a time. They are few, since each is compiled.
THIN_TILES, THICK_TILE = ((16, 2), (32, 2), (64, 2), (128, 2)), (32, 32)
_THICK_DEGREE, _TILES_IN_A_GRAPH = 8, 4
Tile = tuple[int, int]


def run(op: str, trellis: Trellis, *arguments: Any) -> Any:
    """Run "forward_backward", "covariance" or "best_path"."""
    device, dtype = trellis.scores.device, trellis.scores.dtype
    backend = choose_backend(device)
    if backend == "numba":
        from hmmtorch.ops.cpu_backend import dispatch

        return getattr(dispatch, op)(trellis, *arguments)
    trellis.require_values()
    tile = choose_tile(trellis)
    # Each tile shape and set of flags is a kernel of its own, so each gets its own check.
    flags = arguments if op == "forward_backward" else ()
    name = f"{op}{flags or ''} in tiles of {tile[0]} by {tile[1]}"
    probes = (partial(probe, op, triton, tile, device, dtype, *flags) for triton in (True, False))
    trusted = backend == "triton" and passes_self_check(name, device, dtype, *probes)
    return _run_segmented(op, trusted, tile, trellis, *arguments)


def choose_tile(trellis: Trellis) -> Tile:
    """Most states of a transcript have two arcs in. Its first tile has more, and its last is not full."""
    if len(trellis.src) > _THICK_DEGREE * len(trellis.pdf):
        return THICK_TILE
    states = len(trellis.pdf) / max(len(trellis.state_counts), 1)
    return max((tile for tile in THIN_TILES if _TILES_IN_A_GRAPH * tile[0] <= states), default=THIN_TILES[0])


def _run_segmented(op: str, triton: bool, tile: Tile, trellis: Trellis, *arguments: Any) -> Any:
    if triton:
        from hmmtorch.ops.triton_backend.steps import TritonSteps

        return getattr(segmented, op)(partial(TritonSteps, tile=tile), trellis, *arguments)
    return getattr(segmented, op)(TorchSteps, trellis, *arguments)


def probe(
    op: str,
    triton: bool,
    tile: Tile,
    device: torch.device,
    dtype: torch.dtype,
    occupancy: bool = True,
    counts: bool = True,
) -> Any:
    """Run `op` on a fixed case whose arcs cross warps and tiles at random, so that a missing barrier can show."""
    states, arcs, columns, frames = 300, 1200, 20, PROBE_FRAMES
    generator = torch.Generator().manual_seed(0)

    def numbers(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")

    src, dst, pdf = (
        torch.randint(stop, (count,), generator=generator, device="cpu")
        for stop, count in ((states, arcs), (states, arcs), (columns, states))
    )
    src[:40], dst[40:80] = 0, 1
    weights = numbers(arcs + 2 * states)
    weights[::7] = -math.inf
    lengths, *sizes = (torch.tensor(values) for values in ([frames, frames // 3, 0], [states], [arcs]))
    tensors = numbers(3, frames, columns), weights, lengths, src, dst, pdf, *sizes, src.new_empty((0, states, arcs))
    trellis = Trellis(*(tensor.to(device) for tensor in tensors))
    costs = numbers(3, frames, columns).to(device), numbers(*trellis.counts_shape).to(device)
    arguments = {"forward_backward": (occupancy, counts), "covariance": costs, "best_path": ()}
    return _run_segmented(op, triton, tile, trellis, *arguments[op])
