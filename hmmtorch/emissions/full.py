"""Gaussian mixtures with full covariances."""

import math
from typing import Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import precise
from hmmtorch.emissions.mixture import Mixture, UpdateRule, symmetric_from_upper, upper_products
from hmmtorch.errors import InputError
from hmmtorch.ops.checks import is_readable

MAX_DIMENSION = 512
# Float64 can still factorise a covariance whose eigenvalues span this ratio.
_MAX_CONDITION = 1e12


class FullMixture(Mixture):
    """Weights (P, M), means (P, M, D) and covariances (P, M, D, D).

    No direction gets less variance than the diagonal matrix `variance_floor` has in that direction.
    """

    kind = "full"
    pdf_tensors = ("used", "weight_logits", "mean_offsets", "precision_factors")

    def __init__(
        self,
        weights: Tensor,
        means: Tensor,
        covariances: Tensor,
        variance_floor: Tensor | float = 1e-6,
        rule: UpdateRule | None = None,
    ) -> None:
        weights, means, covariances = (torch.as_tensor(values).detach() for values in (weights, means, covariances))
        if means.ndim != 3 or covariances.shape != (*means.shape, means.shape[2]):
            raise InputError(
                f"Emissions: means are {tuple(means.shape)} and covariances {tuple(covariances.shape)}. "
                "Give (pdfs, components, dimension) and (pdfs, components, dimension, dimension)."
            )
        _check_dimension(means.shape[2])
        super().__init__(weights, means, covariances.diagonal(0, 2, 3), variance_floor, rule)
        covariances = precise(covariances).where(self.used[..., None, None], self.scale.square().diag())
        if is_readable(covariances) and not _are_covariances(covariances / (self.scale[:, None] * self.scale)):
            raise InputError("Emissions: a covariance is not symmetric and positive semi-definite. Give one that is.")
        self.precision_factors = nn.Parameter(self._floored_factors(covariances))

    @property
    def covariances(self) -> Tensor:
        """(P, M, D, D)."""
        colouring = self._colouring()
        return (colouring @ colouring.mT).to(self.scale.dtype)

    @property
    def variances(self) -> Tensor:
        return self._colouring().square().sum(3).to(self.scale.dtype)

    def _floored_factors(self, covariances: Tensor) -> Tensor:
        """The inverse Cholesky factors of the floored covariances, in units of `scale`, with log diagonals."""
        floor = precise(self.variance_floor).sqrt()
        values, vectors = torch.linalg.eigh(covariances / (floor[:, None] * floor))
        values = values.clamp(min=(values[..., -1:] / _MAX_CONDITION).clamp(min=1))
        colouring = torch.linalg.cholesky_ex((vectors * values[..., None, :]) @ vectors.mT).L
        whitening = torch.linalg.solve_triangular(colouring, (self.scale / floor).diag(), upper=False)
        return (whitening.tril(-1) + whitening.diagonal(0, 2, 3).log().diag_embed()).to(self.scale.dtype).contiguous()

    def _whitening(self) -> Tensor:
        """Lower triangular U with U'U the precision. (P, M, D, D)."""
        factors, scale = precise(self.precision_factors), precise(self.scale)
        # Bounding the conditional variances keeps an optimiser from driving a determinant to zero.
        log_diagonal = factors.diagonal(0, 2, 3).minimum((scale / self.variance_floor.sqrt()).log())
        return (factors.tril(-1) + log_diagonal.exp().diag_embed()) / scale

    def _colouring(self) -> Tensor:
        whitening = self._whitening()
        identity = torch.eye(self.dimension, dtype=whitening.dtype, device=whitening.device)
        return torch.linalg.solve_triangular(whitening, identity, upper=False)

    def _products(self, centred: Tensor) -> Tensor:
        return upper_products(centred)

    def _coefficients(self) -> Tensor:
        whitening, means = self._whitening(), precise(self.centred_means)
        precisions = whitening.mT @ whitening
        linear = (precisions @ means[..., None])[..., 0]
        log_normalizers = (math.log(2 * math.pi) + linear * means) / 2 - whitening.diagonal(0, 2, 3).log()
        rows, columns = torch.triu_indices(self.dimension, self.dimension, device=means.device)
        quadratic = precisions.flatten(2).index_select(2, rows * self.dimension + columns)
        quadratic = quadratic * ((rows == columns) / 2 - 1)
        return torch.cat([(self.log_weights - log_normalizers.sum(2))[..., None], linear, quadratic], 2)

    def _update_spread(self, counts: Tensor, means: Tensor, products: Tensor, seen: Tensor) -> None:
        covariances = symmetric_from_upper(products, self.dimension) - means[..., None] * means[..., None, :]
        variances = covariances.diagonal(0, 2, 3)
        trust = counts / (counts + self.rule.covariance_smoothing).clamp(min=1e-30)
        covariances = (covariances - variances.diag_embed()) * trust[..., None]
        covariances += self._smoothed_variances(counts, variances).diag_embed()
        self.precision_factors.copy_(self._floored_factors(covariances).where(seen[..., None], self.precision_factors))

    def _correlate(self, noise: Tensor, pdfs: Tensor, slots: Tensor) -> Tensor:
        colouring = self._colouring().to(noise.dtype)
        pieces = zip(*(values.split(1024) for values in (noise, pdfs, slots)), strict=True)
        return torch.cat([(colouring[pdf, slot] @ piece[..., None])[..., 0] for piece, pdf, slot in pieces])

    @classmethod
    def _uncorrelated(cls, means: Tensor, variances: Tensor, floor: Tensor | float, rule: UpdateRule) -> Self:
        _check_dimension(means.shape[-1])
        return super()._uncorrelated(means, variances.diag_embed(), floor, rule)


def _check_dimension(dimension: int) -> None:
    if dimension > MAX_DIMENSION:
        raise InputError(
            f"Emissions: full covariances take up to {MAX_DIMENSION} features, not {dimension}. Use diagonal ones."
        )


def _are_covariances(matrices: Tensor) -> bool:
    if not matrices.isfinite().all():
        return False
    rounding = 1e-5 * matrices.abs().amax((2, 3))
    symmetric = ((matrices - matrices.mT).abs().amax((2, 3)) <= rounding).all()
    return bool(symmetric and (torch.linalg.eigvalsh(matrices)[..., 0] >= -rounding).all())
