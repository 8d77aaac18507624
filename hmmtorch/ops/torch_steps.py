"""The recursions in plain torch: the reference for the tuned back ends, and the fallback on any device."""

import math

import torch
from torch import Tensor

from hmmtorch.ops.segmented import ForwardSegment, PaddedArcs


class TorchSteps:
    """`segmented.Steps`, with a few batched gathers and scatters per frame."""

    def __init__(self, arcs: PaddedArcs, precision: torch.dtype) -> None:
        self.arcs = arcs

    def advance(self, segment: ForwardSegment, maximize: bool) -> Tensor:
        _, scores, entry, costs = segment
        dst = self.arcs.dst.expand(entry.shape[1], -1)
        shifts = scores.new_zeros(scores.shape[:2])
        for t in range(len(scores)):
            # Keeps the numbers small, for devices that have no float64.
            shifts[t] = _or_zero((entry[t] + scores[t]).amax(1))
            scores[t] -= shifts[t, :, None]
            arriving = self._arriving(segment, t)
            entry[t + 1].scatter_reduce_(1, dst, arriving, "amax")
            if not maximize:
                entry[t + 1] += (
                    torch.zeros_like(entry[t]).scatter_add_(1, dst, self._shares(segment, t, arriving)).log()
                )
            if costs is not None:
                costs.prefix[t + 1].scatter_add_(1, dst, self._shares(segment, t, arriving) * self._costs(segment, t))
        return shifts

    def retreat(self, segment: ForwardSegment, occupancy: Tensor, excess: Tensor | None, counts: Tensor | None) -> None:
        src, dst = (ends.expand(occupancy.shape[1], -1) for ends in self.arcs[:2])
        for t in reversed(range(len(segment.scores))):
            # A frame's occupancies add up to 1; dividing by their sum stops rounding from building up.
            mass = occupancy[t + 1].sum(1, keepdim=True).clamp(min=0.5)
            shares = self._shares(segment, t, self._arriving(segment, t)) / mass
            flow = shares * occupancy[t + 1].gather(1, dst)
            occupancy[t].scatter_add_(1, src, flow)
            if excess is not None and segment.costs is not None:
                above_mean = self._costs(segment, t) - segment.costs.prefix[t + 1].gather(1, dst)
                flow = shares * excess[t + 1].gather(1, dst) + flow * above_mean
                excess[t].scatter_add_(1, src, flow)
            if counts is not None:
                counts += flow

    def trace(self, segment: ForwardSegment, states: Tensor, arcs: Tensor) -> None:
        src = self.arcs.src.expand(states.shape[1], -1)
        for t in reversed(range(len(arcs))):
            best = self._arriving(segment, t).where(self.arcs.dst == states[t + 1, :, None], -math.inf).argmax(1)
            on_path = states[t + 1] >= 0
            arcs[t] = best.where(on_path, -1)
            states[t] = src.gather(1, best[:, None])[:, 0].where(on_path, states[t])

    def _arriving(self, segment: ForwardSegment, t: int) -> Tensor:
        """The log weight of the paths that leave frame t by each arc. (B, A)."""
        leaving = segment.entry[t] + segment.scores[t]
        return leaving.gather(1, self.arcs.src.expand(len(leaving), -1)) + self.arcs.weight

    def _shares(self, segment: ForwardSegment, t: int, arriving: Tensor) -> Tensor:
        return (arriving - _or_zero(segment.entry[t + 1]).gather(1, self.arcs.dst.expand_as(arriving))).exp()

    def _costs(self, segment: ForwardSegment, t: int) -> Tensor:
        """The mean cost of the paths that leave frame t by each arc. (B, A)."""
        assert segment.costs is not None
        arc, frame, prefix = segment.costs
        return (prefix[t] + frame[t]).gather(1, self.arcs.src.expand_as(arc)) + arc


def _or_zero(log_values: Tensor) -> Tensor:
    """Safe to subtract: -inf less -inf would be NaN."""
    return log_values.where(log_values > -math.inf, 0)
