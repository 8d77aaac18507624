"""The ops on any device, a segment of frames at a time; `Steps` runs the recursions within a segment.

With `entry[t, j]` the log weight of all paths that reach state j at frame t, before its score, an arc i -> j carries
the share `exp(entry[t, i] + score[t, i] + weight - entry[t + 1, j])` of them. The backward pass hands occupancy back
along arcs by those shares, so it needs no second log-domain recursion. Only `entry` at the start of each segment is
kept, and the rest is computed again on the way back.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hmmtorch.ops import trellis as limits
from hmmtorch.ops.checks import widest_float
from hmmtorch.ops.trellis import Trellis, padded_places

_BYTES_PER_CELL = 64
# Batches on a GPU are larger, and an ordinary one should not be computed twice.
_CUDA_ROOM = 4


class PaddedArcs(NamedTuple):
    """Each graph's arcs (G, A), padded with weights of -inf."""

    src: Tensor
    dst: Tensor
    weight: Tensor
    state_count: int  # padded
    state_counts: Tensor  # (G,)


class Costs(NamedTuple):
    """Costs that add up along a path, over a segment of n frames."""

    arc: Tensor  # (B, A)
    frame: Tensor  # (n, B, S)
    prefix: Tensor  # (n + 1, B, S) the mean cost of the paths that make up `entry`


class ForwardSegment(NamedTuple):
    """The forward recursion over n frames."""

    remaining: Tensor  # (B,) frames from the segment's start to each utterance's end
    scores: Tensor  # (n, B, S), -inf on padding
    entry: Tensor  # (n + 1, B, S)
    costs: Costs | None


class Steps(Protocol):
    """The recursions over one segment. Each fills its arguments in place."""

    def advance(self, segment: ForwardSegment, maximize: bool) -> Tensor:
        """Fill `entry` and `prefix` from their first rows. Returns what it took off each frame's scores (n, B)."""

    def retreat(self, segment: ForwardSegment, occupancy: Tensor, excess: Tensor | None, counts: Tensor | None) -> None:
        """Add to each row of `occupancy` (n + 1, B, S) what flows back from the next, and that flow to `counts` (B, A).

        With costs, `excess` is occupancy times how far the mean cost of the paths through a cell exceeds that of all
        paths, and `counts` gathers the same for arcs.
        """

    def trace(self, segment: ForwardSegment, states: Tensor, arcs: Tensor) -> None:
        """Fill `states` (n + 1, B) backwards from any that is not -1, and `arcs` (n, B) with the arcs taken."""


StepsFactory = Callable[[PaddedArcs, torch.dtype], Steps]


class _Sweep:
    """The forward pass over a padded batch, which can then replay its segments from last to first."""

    def __init__(
        self, make_steps: StepsFactory, trellis: Trellis, maximize: bool = False, costs: tuple[Tensor, ...] = ()
    ) -> None:
        self.trellis, self.maximize, self.costs = trellis, maximize, costs
        self.batch, self.frames, _ = trellis.scores.shape
        self.wide = widest_float(trellis.scores.device)
        most_states, most_arcs = trellis.most_states_and_arcs()
        arc_index, is_arc = padded_places(trellis.arc_counts, most_arcs)
        state_index, self.is_state = padded_places(trellis.state_counts, most_states)
        arc_total, state_total = len(trellis.src), len(trellis.pdf)
        self.sizes = [arc_index.shape[1], state_index.shape[1], state_index.shape[1]]
        self.weight_index = torch.cat([arc_index, arc_total + state_index, arc_total + state_total + state_index], 1)
        self.is_weight = torch.cat([is_arc, self.is_state, self.is_state], 1)
        self.pdf = trellis.pdf[state_index].expand(self.batch, -1)

        weights = trellis.weights[self.weight_index].to(self.wide).where(self.is_weight, -math.inf)
        self.invalid = ~(weights < math.inf).all(1) & (trellis.lengths > 0)
        weight, init, final = weights.where(weights < math.inf, -math.inf).split(self.sizes, 1)
        # One more entry, for a graph without arcs to point its padding at.
        src, dst = (torch.cat([ends, ends.new_zeros(1)])[arc_index] * is_arc for ends in (trellis.src, trellis.dst))
        self.steps = make_steps(
            PaddedArcs(src, dst, weight.contiguous(), self.sizes[1], trellis.state_counts), trellis.scores.dtype
        )
        self.weight_costs = self._padded_weight_costs() if costs else ()
        self._run(init.expand(self.batch, -1), final)

    def _padded_weight_costs(self) -> tuple[Tensor, ...]:
        index = self.weight_index.expand(self.batch, -1)
        costs = self.costs[1].expand(self.batch, -1).gather(1, index).to(self.wide)
        return tuple(part.contiguous() for part in _finite(costs).split(self.sizes, 1))

    def _run(self, entry: Tensor, final: Tensor) -> None:
        cells, bound = max(entry.numel(), 1), limits.MEMORY_BOUND * (_CUDA_ROOM if entry.is_cuda else 1)
        self.span = limits.segment_frames(self.frames, cells * _BYTES_PER_CELL, cells * 8, bound)
        self.checkpoints: list[tuple[int, Tensor, Tensor | None]] = []
        prefix = self.weight_costs[1] if self.costs else None
        ending, ending_cost = torch.full_like(entry, -math.inf), torch.zeros_like(entry)
        offset = entry.new_zeros(self.batch)
        for start in range(0, self.frames, self.span):
            self.checkpoints.append((start, entry, prefix))
            self.latest, shifts = self._segment(start, entry, prefix)
            remaining, scores, entries, costs = self.latest
            offset += shifts.sum(0)
            ends_here = ((remaining > 0) & (remaining <= len(scores)))[:, None]
            last = (remaining - 1).clamp(0, len(scores) - 1), torch.arange(self.batch, device=entry.device)
            ending = torch.where(ends_here, entries[last] + scores[last] + final, ending)
            entry = entries[-1].clone()
            if costs is not None:
                cost = costs.prefix[last] + costs.frame[last] + self.weight_costs[2]
                ending_cost, prefix = torch.where(ends_here, cost, ending_cost), costs.prefix[-1].clone()
        self.ending, self.ending_cost = ending.masked_fill(self.invalid[:, None], -math.inf), ending_cost
        total = offset + (ending.amax(1) if self.maximize else ending.logsumexp(1))
        self.total = total.masked_fill(self.invalid, math.nan).to(self.trellis.scores.dtype)

    def _by_state(self, values: Tensor, start: int) -> Tensor:
        values = values[:, start : start + self.span].transpose(0, 1)
        return values.gather(2, self.pdf.expand(len(values), -1, -1)).to(self.wide).contiguous()

    def _segment(self, start: int, entry: Tensor, prefix: Tensor | None) -> tuple[ForwardSegment, Tensor]:
        scores, remaining = self._by_state(self.trellis.scores, start), self.trellis.lengths - start
        is_frame = torch.arange(len(scores), device=scores.device)[:, None] < remaining
        scores = scores.where(is_frame[..., None] & self.is_state, -math.inf)
        is_valid = scores < math.inf
        self.invalid = self.invalid | ~is_valid.all(2).all(0)
        entries = scores.new_full((len(scores) + 1, *entry.shape), -math.inf)
        entries[0] = entry
        costs = None
        if prefix is not None:
            frame_costs = _finite(self._by_state(self.costs[0], start)) * is_frame[..., None]
            costs = Costs(self.weight_costs[0], frame_costs, torch.zeros_like(entries))
            costs.prefix[0] = prefix
        segment = ForwardSegment(remaining, scores.where(is_valid, -math.inf).contiguous(), entries, costs)
        return segment, self.steps.advance(segment, self.maximize)

    def backwards(self) -> Iterator[tuple[int, ForwardSegment]]:
        """Each segment with its first frame, latest first."""
        for index, (start, entry, prefix) in enumerate(reversed(self.checkpoints)):
            if index > 0:
                self.latest = self._segment(start, entry, prefix)[0]
            yield start, self.latest


def _finite(costs: Tensor) -> Tensor:
    # The log of a zero posterior sends back inf or NaN, for a cell that no path visits.
    return costs.nan_to_num(0.0, 0.0, 0.0)


def _seeded(segment: ForwardSegment, at_end: Tensor, carried: Tensor, fill: int = 0) -> Tensor:
    """(n + 1, B, ...) with `at_end` at each utterance's last frame, and `carried` from the next segment."""
    frames = torch.arange(len(segment.entry), device=at_end.device)
    is_last = frames[:, None] == segment.remaining - 1
    rows = at_end.where(is_last[..., None] if at_end.dim() == 2 else is_last, fill).contiguous()
    rows[-1] = carried
    return rows


def _gradients(sweep: _Sweep, want_scores: bool, want_weights: bool) -> tuple[Tensor, Tensor]:
    """Occupancies and counts, or with costs their covariances with the cost."""
    trellis = sweep.trellis
    by_score = trellis.scores.new_zeros(trellis.scores.shape if want_scores else 0)
    if not (want_scores or want_weights):
        return by_score, trellis.scores.new_zeros(0)
    final_occupancy = sweep.ending.softmax(1).nan_to_num(0.0)
    final_excess = final_occupancy * (sweep.ending_cost - (final_occupancy * sweep.ending_cost).sum(1, keepdim=True))
    first_occupancy = first_excess = torch.zeros_like(final_occupancy)
    arc_counts = final_occupancy.new_zeros((sweep.batch, sweep.sizes[0]))
    for start, segment in sweep.backwards():
        occupancy = _seeded(segment, final_occupancy, first_occupancy)
        excess = _seeded(segment, final_excess, first_excess) if sweep.costs else None
        sweep.steps.retreat(segment, occupancy, excess, arc_counts if want_weights else None)
        result = occupancy if excess is None else excess
        first_occupancy, first_excess = occupancy[0].clone(), result[0].clone()
        if want_scores:
            by_state = result[:-1].transpose(0, 1).to(by_score.dtype)
            by_score[:, start : start + sweep.span].scatter_add_(2, sweep.pdf[:, None].expand_as(by_state), by_state)
    if want_scores:
        is_frame = torch.arange(sweep.frames, device=by_score.device) < trellis.lengths[:, None]
        by_score.masked_fill_((is_frame & sweep.invalid[:, None])[..., None], math.nan)
    if not want_weights:
        return by_score, trellis.scores.new_zeros(0)
    padded = torch.cat([arc_counts, first_excess, final_excess if sweep.costs else final_occupancy], 1)
    padded = padded.masked_fill(sweep.invalid[:, None], math.nan).where(sweep.is_weight, 0).to(by_score.dtype)
    rows = (sweep.batch, padded.shape[1]) if trellis.is_shared else (1, padded.numel())
    index = sweep.weight_index.expand_as(padded).reshape(rows)
    return by_score, by_score.new_zeros(trellis.counts_shape).scatter_add_(1, index, padded.reshape(rows))


def forward_backward(steps: StepsFactory, trellis: Trellis, occupancy: bool, counts: bool) -> tuple[Tensor, ...]:
    """See `hmmtorch::forward_backward`."""
    sweep = _Sweep(steps, trellis)
    return sweep.total, *_gradients(sweep, occupancy, counts)


def covariance(steps: StepsFactory, trellis: Trellis, score_costs: Tensor, weight_costs: Tensor) -> tuple[Tensor, ...]:
    """See `hmmtorch::covariance`."""
    return _gradients(_Sweep(steps, trellis, costs=(score_costs, weight_costs)), True, True)


def best_path(steps: StepsFactory, trellis: Trellis) -> tuple[Tensor, ...]:
    """See `hmmtorch::best_path`."""
    sweep = _Sweep(steps, trellis, maximize=True)
    has_path = sweep.ending.amax(1) > -math.inf
    last_state = sweep.ending.argmax(1).where(has_path, -1)
    first_state = torch.full_like(last_state, -1)
    states = last_state.new_full((sweep.batch, sweep.frames), -1)
    taken = last_state.new_full((sweep.batch, sweep.frames + 1), -1)
    for start, segment in sweep.backwards():
        path = _seeded(segment, last_state, first_state, fill=-1)
        arcs = torch.full_like(path[1:], -1)
        sweep.steps.trace(segment, path, arcs)
        first_state = path[0]
        states[:, start : start + len(arcs)] = path[:-1].T
        taken[:, start + 1 : start + 1 + len(arcs)] = arcs.T
    taken[:, 0] = (sweep.sizes[0] + first_state).where(has_path, -1)
    final = (sweep.sizes[0] + sweep.sizes[1] + last_state).where(has_path, -1)
    taken.scatter_(1, trellis.lengths[:, None], final[:, None])
    index = sweep.weight_index.expand(sweep.batch, -1).gather(1, taken.clamp(min=0))
    return sweep.total, states, index.where(taken >= 0, -1)
