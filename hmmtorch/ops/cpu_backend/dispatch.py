"""The CPU back end: hands tensors to the Numba kernels, threaded over the batch."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.ops import trellis as limits
from hmmtorch.ops.cpu_backend import block_covariance, block_sum, block_viterbi, dense_sum, dense_viterbi, shared_sum
from hmmtorch.ops.cpu_backend.hubs import LOWEST
from hmmtorch.ops.cpu_backend.layout import Graphs, is_in_bounds
from hmmtorch.ops.cpu_backend.simd import LANES
from hmmtorch.ops.threads import run_over_batch
from hmmtorch.ops.trellis import Trellis

_COST_PER_FRAME = 100
_DENSE_SPEEDUP = 5
# glibc maps a block above 32 MiB anew on every call, and its page faults cost more than computing the frames twice.
_THREAD_MEMORY = 28 * 2**20
Arrays = tuple[np.ndarray, ...]


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.array([0, *itertools.accumulate(sizes.tolist())], np.int64)


class _Batch:
    """A trellis as checked NumPy arrays."""

    def __init__(self, trellis: Trellis) -> None:
        self.trellis = trellis
        self.scores, weights, self.lengths, *self.structure = [tensor.numpy() for tensor in trellis[:-1]]
        self.weights = weights.astype(np.float64, copy=False)

    def dense_weights(self) -> np.ndarray | None:
        """The weights as (S + 2, S), if the batch suits `dense_sum`."""
        src, dst, pdf, state_counts, arc_counts = self.structure
        batch, frames, states = self.scores.shape
        is_dense = (
            state_counts.tolist() == [len(pdf)] == [states]
            and arc_counts.tolist() == [len(src)] == [states * states]
            and batch * frames * states > 0
            and frames * dense_sum.GROUP * (states + LANES) * 2 * self.scores.itemsize <= limits.MEMORY_BOUND
            and dense_sum.suits(src, dst, pdf, self.weights, self.lengths, frames)
        )
        return self.weights.reshape(states + 2, states) if is_dense else None

    def graphs(self) -> Graphs:
        src, dst, pdf, state_counts, arc_counts = self.structure
        graphs = Graphs(src, dst, pdf, self.weights, _starts(state_counts), _starts(arc_counts))
        if not is_in_bounds(graphs, self.lengths, *self.scores.shape[1:]):
            self.trellis.check_values()
        return graphs

    def shared_cells(self, counts: bool) -> tuple[shared_sum.Cells, Graphs] | None:
        """What `shared_sum` takes, if the batch suits it."""
        src, _, pdf, state_counts, _ = self.structure
        memory = self.scores.shape[1] * len(pdf) * self.scores.itemsize
        if len(state_counts) > 1 or not self.scores.size or memory > limits.MEMORY_BOUND:
            return None
        if not shared_sum.suits(len(pdf), len(src)):
            return None
        cells = shared_sum.cells_of(graphs := self.graphs(), self.scores.dtype, counts)
        return cells and (cells, graphs)

    def run(self, kernel: Callable[..., None], *arrays: np.ndarray) -> None:
        graphs, arc_counts = self.graphs(), self.structure[-1]
        if len(self.lengths):
            costs, bound = self.lengths * (arc_counts + _COST_PER_FRAME), min(limits.MEMORY_BOUND, _THREAD_MEMORY)
            run_over_batch(kernel, costs, graphs, self.scores, self.lengths, bound, *arrays)

    def run_or_decline(
        self, kernel: Callable[..., None], model: tuple[Any, ...], general: Callable[..., None], results: Arrays
    ) -> None:
        """Run a kernel for special graphs, and then the `general` one on the utterances that it declined."""
        results[0].fill(math.nan)
        costs = self.lengths * ((len(self.weights) + _COST_PER_FRAME) // _DENSE_SPEEDUP)
        run_over_batch(kernel, costs, *model, self.scores, self.lengths, *results)
        (declined,) = np.isnan(results[0]).nonzero()
        if len(declined):
            rows, trellis = torch.from_numpy(declined), self.trellis
            parts = [result[declined] if len(result) else result for result in results]
            _Batch(trellis._replace(scores=trellis.scores[rows], lengths=trellis.lengths[rows])).run(general, *parts)
            for result, part in zip(results, parts, strict=True):
                if len(result):
                    result[declined] = part


def _scaled(weights: np.ndarray) -> Arrays:
    """The transitions, initial and final weights as probabilities over each one's largest, and the logs of those."""
    peaks = weights.max(1, initial=LOWEST)
    peaks[:-2] = peaks[:-2].max()
    return np.exp(weights - peaks[:, None]), peaks[-3:]


def forward_backward(trellis: Trellis, want_occupancy: bool, want_counts: bool) -> tuple[Tensor, ...]:
    """See `hmmtorch::forward_backward`."""
    scores, batch = trellis.scores, _Batch(trellis)
    totals = scores.new_empty(scores.shape[0])
    occupancy = scores.new_empty(scores.shape if want_occupancy else (scores.shape[0], 0, 0))
    counts = scores.new_zeros(trellis.counts_shape) if want_counts else scores.new_empty((0, 0))
    results = totals.numpy(), occupancy.numpy(), counts.numpy()
    if (weights := batch.dense_weights()) is not None:
        batch.run_or_decline(dense_sum.forward_backward, _scaled(weights), block_sum.forward_backward, results)
    elif cells := batch.shared_cells(want_counts):
        batch.run_or_decline(shared_sum.forward_backward, cells, block_sum.forward_backward, results)
    else:
        batch.run(block_sum.forward_backward, *results)
    return totals, occupancy if want_occupancy else scores.new_empty(0), counts if want_counts else scores.new_empty(0)


def covariance(trellis: Trellis, score_costs: Tensor, weight_costs: Tensor) -> tuple[Tensor, ...]:
    """See `hmmtorch::covariance`."""
    by_score, by_weight = torch.zeros_like(score_costs), torch.zeros_like(weight_costs)
    arrays = (tensor.numpy() for tensor in (score_costs, weight_costs, by_score, by_weight))
    _Batch(trellis).run(block_covariance.covariance, *arrays)
    return by_score, by_weight


def best_path(trellis: Trellis) -> tuple[Tensor, ...]:
    """See `hmmtorch::best_path`."""
    batch, (count, frames, _) = _Batch(trellis), trellis.scores.shape
    states, taken = np.full((count, frames), -1, np.int64), np.full((count, frames + 1), -1, np.int64)
    results = np.empty(count, batch.scores.dtype), states, taken
    if (weights := batch.dense_weights()) is not None:
        batch.run_or_decline(dense_viterbi.best_path, (weights,), block_viterbi.best_path, results)
    else:
        batch.run(block_viterbi.best_path, *results)
    return tuple(map(torch.from_numpy, results))
