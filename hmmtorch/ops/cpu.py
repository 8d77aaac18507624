"""The CPU back end: hands tensors to the Numba kernels, threaded over the batch."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hmmtorch.ops import cpu_covariance, cpu_sum, cpu_viterbi
from hmmtorch.ops import trellis as limits
from hmmtorch.ops.cpu_layout import Graphs, is_in_bounds
from hmmtorch.ops.threads import run_over_batch
from hmmtorch.ops.trellis import Trellis

_COST_PER_FRAME = 100


def _starts(sizes: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=starts[1:])
    return starts


def _run(kernel: Callable[..., None], trellis: Trellis, *tensors: Tensor) -> None:
    scores, weights, lengths, src, dst, pdf, state_counts, arc_counts = (tensor.numpy() for tensor in trellis)
    graphs = Graphs(src, dst, pdf, weights.astype(np.float64, copy=False), _starts(state_counts), _starts(arc_counts))
    if not is_in_bounds(graphs, lengths, *scores.shape[1:]):
        trellis.check_values()
    if len(lengths):
        costs, arrays = lengths * (arc_counts + _COST_PER_FRAME), (tensor.numpy() for tensor in tensors)
        run_over_batch(kernel, costs, graphs, scores, lengths, limits.MEMORY_BOUND, *arrays)


def forward_backward(trellis: Trellis, want_occupancy: bool, want_counts: bool) -> tuple[Tensor, ...]:
    """See `hmmtorch::forward_backward`."""
    scores = trellis.scores
    totals = scores.new_empty(len(scores))
    occupancy = scores.new_empty(scores.shape if want_occupancy else (len(scores), 0, 0))
    counts = scores.new_zeros(trellis.counts_shape if want_counts else (0, 0))
    _run(cpu_sum.forward_backward, trellis, totals, occupancy, counts)
    return totals, occupancy if want_occupancy else scores.new_empty(0), counts if want_counts else scores.new_empty(0)


def covariance(trellis: Trellis, score_costs: Tensor, weight_costs: Tensor) -> tuple[Tensor, ...]:
    """See `hmmtorch::covariance`."""
    by_score, by_weight = torch.zeros_like(score_costs), torch.zeros_like(weight_costs)
    _run(cpu_covariance.covariance, trellis, score_costs, weight_costs, by_score, by_weight)
    return by_score, by_weight


def best_path(trellis: Trellis) -> tuple[Tensor, ...]:
    """See `hmmtorch::best_path`."""
    batch, frames, _ = trellis.scores.shape
    totals = trellis.scores.new_empty(batch)
    states, taken = (trellis.lengths.new_full((batch, count), -1) for count in (frames, frames + 1))
    _run(cpu_viterbi.best_path, trellis, totals, states, taken)
    return totals, states, taken
