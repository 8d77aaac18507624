"""Launches the Triton kernels."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hmmtorch.ops.segmented import ForwardSegment, PaddedArcs
from hmmtorch.ops.triton_backend import kernels

TRACE_ARCS = 128
_WARP, _MOST_WARPS = 32, 8


class _Grouped(NamedTuple):
    """The allowed arcs, grouped by the state at one of their ends."""

    order: Tensor  # (G, S) states by falling degree, so that few tiles hold a long list of arcs
    starts: Tensor  # (G, S + 1)
    arcs: Tensor  # (G, A)
    other_ends: Tensor  # (G, A)
    weights: Tensor  # (G, A)


def _group(arcs: PaddedArcs, ends: Tensor, other_ends: Tensor) -> _Grouped:
    keys, by_key = ends.where(arcs.weight > -math.inf, arcs.state_count).sort(dim=1, stable=True)
    states = torch.arange(arcs.state_count + 1, device=ends.device).repeat(len(ends), 1)
    starts = torch.searchsorted(keys, states)
    indices = starts.diff().argsort(dim=1, descending=True, stable=True), starts, by_key, other_ends.gather(1, by_key)
    order, starts, sorted_arcs, other_ends = (index.int().contiguous() for index in indices)
    return _Grouped(order, starts, sorted_arcs, other_ends, arcs.weight.gather(1, by_key).contiguous())


class TritonSteps:
    """`segmented.Steps`, with one launch for a whole segment."""

    def __init__(self, arcs: PaddedArcs, precision: torch.dtype, tile: tuple[int, int]) -> None:
        self.arcs, self.arriving = arcs, _group(arcs, arcs.dst, arcs.src)
        (states, width), is_double = tile, precision == torch.float64
        warps = min(max(states * width // _WARP, 1), _MOST_WARPS)
        self.options = {"DOUBLE": is_double, "STATES": states, "ARCS": width, "num_warps": warps}

    @functools.cached_property
    def leaving(self) -> _Grouped:
        return _group(self.arcs, self.arcs.src, self.arcs.dst)

    def advance(self, segment: ForwardSegment, maximize: bool) -> Tensor:
        tensors = self.arcs.state_counts, *self.arriving, *_flat(segment)
        self._launch("advance", segment, tensors, MAXIMIZE=maximize, COSTS=segment.costs is not None, **self.options)
        return segment.scores.new_zeros(segment.scores.shape[:2])

    def retreat(self, segment: ForwardSegment, occupancy: Tensor, excess: Tensor | None, counts: Tensor | None) -> None:
        outputs = (occupancy if tensor is None else tensor for tensor in (occupancy, excess, counts))
        tensors = self.arcs.state_counts, *self.leaving, *_flat(segment), *outputs
        self._launch("retreat", segment, tensors, COUNTS=counts is not None, COSTS=excess is not None, **self.options)

    def trace(self, segment: ForwardSegment, states: Tensor, arcs: Tensor) -> None:
        self._launch("trace", segment, (*self.arriving[1:], *segment[:3], states, arcs), ARCS=TRACE_ARCS)

    def _launch(self, name: str, segment: ForwardSegment, tensors: tuple[Tensor, ...], **constants: Any) -> None:
        frames, batch, states = segment.scores.shape
        graphs, arcs = self.arcs.src.shape
        sizes, device = (frames, batch, states, arcs, int(graphs > 1)), segment.scores.device
        if batch:
            # Triton launches on the current device, not on its arguments'.
            with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
                getattr(kernels, name)[batch,](*tensors, *sizes, **constants)


def _flat(segment: ForwardSegment) -> tuple[Tensor, ...]:
    """A segment's tensors. Absent costs, which the kernels then never touch, are stood in for by the scores."""
    return *segment[:3], *(segment.costs or [segment.scores] * 3)
