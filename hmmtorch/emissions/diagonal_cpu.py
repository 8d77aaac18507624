"""Scores, statistics and gradients of a float32 `DiagonalMixture` on the CPU, through the Numba kernels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import Statistics, without_padding
from hmmtorch.emissions.diagonal_kernels import BLOCK, LANES, accumulate_batch, score_batch, score_block
from hmmtorch.emissions.mixture import Mixture
from hmmtorch.ops.threads import run_over_batch

__all__ = ["BLOCK", "KernelBatch", "aligned_zeros", "pack", "score_block"]

_CACHE_LINE = 64


def pack(mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """The `table` (float32) and `offsets` (P + 1,) that `score_block` reads."""
    with torch.no_grad():
        used = mixture.used.cpu().numpy()
        parts = mixture.log_weights, mixture.centred_means, mixture.log_variances
        log_weights, means, log_variances = (part.float().cpu().numpy()[used] for part in parts)
    gaussians, dimension = means.shape
    # The kernels read whole vectors and pairs of rows, and so a little past the last Gaussian.
    table = np.zeros((gaussians + 1 + LANES // dimension, 2 * dimension + 1), np.float32)
    table[:gaussians, :dimension] = inverse_deviations = np.exp(log_variances * -0.5)
    table[:gaussians, dimension:-1] = -means * inverse_deviations
    log_determinants = log_variances.sum(1, dtype=np.float64)
    table[:gaussians, -1] = log_weights - (dimension * math.log(2 * math.pi) + log_determinants) / 2
    return table, np.concatenate([[0], used.sum(1).cumsum()]).astype(np.int64)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that start on a cache line, where vector loads are up to twice as fast."""
    memory = np.zeros(math.prod(shape) + _CACHE_LINE // 4, np.float32)
    start = -memory.ctypes.data % _CACHE_LINE // 4
    return memory[start : start + math.prod(shape)].reshape(shape)


class KernelBatch:
    """A mixture and a batch, as the kernels take them. The results are those of `DiagonalMixture`'s torch code."""

    def __init__(self, mixture: Mixture, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> None:
        self.mixture, self.features, self.lengths, self.pdfs = mixture, features, lengths, pdfs
        self.table, self.offsets = pack(mixture)
        self._columns = torch.arange(mixture.pdf_count).repeat(len(features), 1) if pdfs is None else pdfs
        self._used = _array(mixture.used)

    def scores(self) -> Tensor:
        if torch.is_grad_enabled():
            names = "weight_logits", "mean_offsets", "unfloored_log_variances"
            return _Scores.apply(self, self.features, *map(self.mixture.get_parameter, names))
        batch, frames, dimension = self.features.shape
        scores = torch.empty(batch, frames, self._columns.shape[1], dtype=torch.float32)
        out = scores.numpy()
        self._run(lambda *span: score_batch(*span, out, aligned_zeros(dimension, BLOCK), aligned_zeros(BLOCK)))
        return scores

    def statistics(self, occupancy: Tensor) -> Statistics:
        counts, linear, square, _ = self.sums(occupancy)
        seen = np.flatnonzero(counts)
        deviations = 1 / self.table[seen, : self.mixture.dimension].astype(np.float64)
        means = -self.table[seen, self.mixture.dimension : -1] * deviations
        about_means = linear[seen] * deviations
        first = about_means + means * counts[seen, None]
        second = square[seen] * deviations**2 + means * (about_means + first)
        moments = {"first": self.by_slot(first, seen), "second": self.by_slot(second, seen)}
        return {"occupancy": self.by_slot(counts), **moments}

    def frame_targets(self, occupancy: Tensor) -> tuple[Tensor, Tensor]:
        slopes, precisions = self.sums(occupancy, planes=2)[3].double()
        centred = without_padding(self.features - self.mixture.centre, self.lengths)
        return precisions, slopes.addcmul_(precisions, centred)

    def _run(self, kernel: Callable[..., None]) -> None:
        centre, features, lengths, pdfs = map(_array, (self.mixture.centre, self.features, self.lengths, self._columns))
        costs = lengths * (pdfs >= 0).sum(1) * (self.table.size / len(self.offsets) / LANES)
        run_over_batch(kernel, costs, self.table, self.offsets, centre, features, lengths, pdfs)

    def sums(self, occupancy: Tensor, planes: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray, Tensor]:
        """Each used Gaussian's weighted sums of 1 (G,), and of z and z^2 (G, D), for standardised frames z.

        Last come `planes` of the kernel's per-frame sums, (planes, B, T, D).
        """
        gaussians, dimension = self.offsets[-1], self.mixture.dimension
        width = -(-dimension // LANES) * LANES
        weights = _array(occupancy.to("cpu", torch.float32))
        per_frame = np.zeros((planes, *self.features.shape), np.float32)
        parts: dict[int, tuple[np.ndarray, np.ndarray]] = {}

        def accumulate(first: int, *batch: Any) -> None:
            parts[first] = np.zeros(gaussians), np.zeros((gaussians, 2, width))
            shapes = (dimension, BLOCK), (BLOCK,), (self._used.shape[1] + 1, BLOCK), (3, BLOCK, width)
            scratch = [aligned_zeros(*shape) for shape in (*shapes, (self._columns.shape[1] + LANES,))]
            accumulate_batch(first, *batch, weights, *parts[first], per_frame, *scratch, np.zeros(BLOCK, np.uint32))

        self._run(accumulate)
        # A fixed order keeps the result the same from run to run.
        (counts, sums), *others = (parts[first] for first in sorted(parts))
        for other_counts, other_sums in others:
            counts += other_counts
            sums[..., :dimension] += other_sums[..., :dimension]
        return counts, sums[:, 0, :dimension], sums[:, 1, :dimension], torch.from_numpy(per_frame)

    def by_slot(self, values: np.ndarray, rows: np.ndarray | slice = slice(None)) -> Tensor:
        """Values of these rows of the table, (G, ...), as (P, M, ...) with zero elsewhere."""
        slots = np.zeros((self._used.size, *values.shape[1:]), values.dtype)
        slots[np.flatnonzero(self._used)[rows]] = values
        return torch.from_numpy(slots).unflatten(0, self._used.shape)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


class _Scores(torch.autograd.Function):
    """Keeps nothing per Gaussian for the backward pass, which is the statistics kernel with signed occupancy."""

    @staticmethod
    def forward(ctx: Any, batch: KernelBatch, *inputs: Tensor) -> Tensor:
        ctx.batch = batch
        ctx.save_for_backward(*inputs)
        return batch.scores()  # Gradients are off in here, so this runs the kernel.

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        batch, mixture, needed = ctx.batch, ctx.batch.mixture, ctx.needs_input_grad[1:]
        features, logits, _, log_variances = inputs = ctx.saved_tensors
        if torch.is_grad_enabled():
            # The gradient is itself to be differentiated, which only the plain-torch scores allow.
            scores = Mixture.score(mixture, features, batch.lengths, batch.pdfs)
            wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            gradients = iter(torch.autograd.grad(scores, wanted, gradient, create_graph=True))
            return None, *(next(gradients) if need else None for need in needed)
        counts, linear, square, per_frame = batch.sums(gradient, planes=int(needed[0]))
        slopes = per_frame[0] if needed[0] else None
        by_weight = batch.by_slot(counts)
        weights = logits.where(mixture.used, -math.inf).softmax(1)
        by_logit = by_weight - weights * by_weight.sum(1, keepdim=True)
        by_mean = batch.by_slot((linear * batch.table[: len(counts), : mixture.dimension]).astype(np.float32))
        by_variance = batch.by_slot(((square - counts[:, None]) / 2).astype(np.float32))
        by_variance *= log_variances >= mixture.variance_floor.log()
        return None, slopes, by_logit.float(), by_mean * mixture.scale, by_variance
