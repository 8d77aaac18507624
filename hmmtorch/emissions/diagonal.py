"""Gaussian mixtures with diagonal covariances."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Statistics, precise, rows_for
from hmmtorch.emissions.diagonal_cpu import KernelBatch
from hmmtorch.emissions.mixture import Mixture, UpdateRule
from hmmtorch.errors import InputError
from hmmtorch.ops.checks import is_readable
from hmmtorch.ops.torch_private import is_transformed


class DiagonalMixture(Mixture):
    """P mixtures of up to M Gaussians with diagonal covariances.

    Args:
        weights: the mixture weights, (P, M). A weight of zero marks an unused slot.
        means: (P, M, D).
        variances: (P, M, D).
        variance_floor: the least variance, as one value or (D,).
        rule: how re-estimation and splitting guard against too little data.
    """

    kind = "diagonal"
    pdf_tensors = ("used", "weight_logits", "mean_offsets", "unfloored_log_variances")

    def __init__(
        self,
        weights: Tensor,
        means: Tensor,
        variances: Tensor,
        variance_floor: Tensor | float = 1e-6,
        rule: UpdateRule | None = None,
    ) -> None:
        weights, means, variances = (torch.as_tensor(values).detach() for values in (weights, means, variances))
        super().__init__(weights, means, variances, variance_floor, rule)
        variances = variances.to(self.scale).where(self.used[..., None], self.scale.square())
        self.unfloored_log_variances = nn.Parameter(variances.maximum(self.variance_floor).log())

    @property
    def log_variances(self) -> Tensor:
        """(P, M, D)."""
        floor = self.variance_floor.log()
        # Unlike `clamp`, this passes the whole gradient to a variance that EM left exactly on the floor.
        return self.unfloored_log_variances.where(self.unfloored_log_variances >= floor, floor)

    @property
    def variances(self) -> Tensor:
        return self.log_variances.exp()

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        if not self._suits_kernels(features):
            return super().score(features, lengths, pdfs)
        return KernelBatch(self, features, lengths, pdfs).scores()

    def accumulate(self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None) -> Statistics:
        if not self._suits_kernels(features):
            return super().accumulate(features, lengths, occupancy, pdfs)
        return KernelBatch(self, features, lengths, pdfs).statistics(occupancy)

    @torch.no_grad()
    def frame_targets(
        self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Per frame, the Gaussians' precisions and their precisions times centred means, summed by occupancy.

        Both are (B, T, D) in float64. Feature transforms are estimated from them.
        """
        if self._suits_kernels(features):
            return KernelBatch(self, features, lengths, pdfs).frame_targets(occupancy)
        precisions = 1 / precise(self.variances)
        table = torch.cat([precisions, precisions * self.centred_means], 2)
        sums = table.new_zeros(*features.shape[:2], 2 * self.dimension)
        for rows, span, _, shares in self._component_occupancy(features, lengths, occupancy, pdfs):
            sums[rows, span] = shares.flatten(2) @ rows_for(table, None if pdfs is None else pdfs[rows]).flatten(1, 2)
        return sums[..., : self.dimension], sums[..., self.dimension :]

    def _suits_kernels(self, features: Tensor) -> bool:
        tensors = features, self.weight_logits, self.mean_offsets, self.unfloored_log_variances
        return not is_transformed() and all(is_readable(tensor) and tensor.dtype == torch.float32 for tensor in tensors)

    def _products(self, centred: Tensor) -> Tensor:
        return centred.square()

    def _coefficients(self) -> Tensor:
        means, log_variances = precise(self.centred_means), precise(self.log_variances)
        precisions = (-log_variances).exp()
        log_normalizers = (math.log(2 * math.pi) + log_variances + means.square() * precisions).sum(2) / 2
        return torch.cat([(self.log_weights - log_normalizers)[..., None], means * precisions, -precisions / 2], 2)

    def _update_spread(self, counts: Tensor, means: Tensor, products: Tensor, seen: Tensor) -> None:
        variances = self._smoothed_variances(counts, products - means.square())
        log_variances = variances.to(self.scale.dtype).maximum(self.variance_floor).log()
        self.unfloored_log_variances.copy_(log_variances.where(seen, self.unfloored_log_variances))

    def _correlate(self, noise: Tensor, pdfs: Tensor, slots: Tensor) -> Tensor:
        return noise * self.variances[pdfs, slots].sqrt()

    @classmethod
    @torch.no_grad()
    def concatenate(cls, mixtures: Sequence["DiagonalMixture"]) -> Self:
        """The pdfs of all `mixtures` in order, with the first one's variance floor and update rule."""
        if len({mixture.dimension for mixture in mixtures}) != 1:
            raise InputError("Emissions: cannot join these mixtures. Give one or more, all of one dimension.")
        slots = max(mixture.used.shape[1] for mixture in mixtures)

        def joined(name: str) -> Tensor:
            parts = [getattr(mixture, name) for mixture in mixtures]
            whole = parts[0].new_zeros(sum(map(len, parts)), slots, *parts[0].shape[2:])
            for rows, part in zip(whole.split(list(map(len, parts))), parts, strict=True):
                rows[:, : part.shape[1]] = part
            return whole

        first = mixtures[0]
        return cls(joined("weights"), joined("means"), joined("variances"), first.variance_floor, first.rule)
