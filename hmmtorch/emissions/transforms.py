"""LDA and MLLT, and what all feature transforms share.

A transform is affine, float64, (D_out, D_in + 1): a matrix with the offset as its last column.
"""

from collections.abc import Iterator
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import (
    Emissions,
    Statistics,
    checked_batch,
    precise,
    sum_by_pdf,
    valid_frames,
    without_padding,
)
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.mixture import symmetric_from_upper, upper_products
from hmmtorch.errors import InputError
from hmmtorch.kernel_cache import cached_njit

_FRAMES_AT_ONCE = 256
_LEAST_EIGENVALUE = 1e-8
_MAX_SWEEPS = 100
_LEAST_MOVEMENT = 1e-7


def identity_transform(dimension: int) -> Tensor:
    """(D, D + 1)."""
    return torch.eye(dimension, dimension + 1, dtype=torch.float64)


def apply_transform(transform: Tensor, features: Tensor) -> Tensor:
    """Map (..., D_in) to (..., D_out). With `transform` (B, D_out, D_in + 1), each utterance has its own."""
    if transform.ndim < 2 or transform.shape[-1] != features.shape[-1] + 1:
        raise InputError(
            f"Transform: it is {tuple(transform.shape)}, and features are {tuple(features.shape)}. "
            f"Give (outputs, {features.shape[-1] + 1})."
        )
    if features.ndim == 3 and (count := utterances_at_once(features)) < len(features):
        parts = transform.expand(len(features), -1, -1).split(count) if transform.ndim == 3 else repeat(transform)
        return torch.cat(list(map(apply_transform, parts, features.split(count))))
    frames = precise(features)
    transform = transform.to(frames.dtype).to(frames.device)
    offset = transform[..., -1] if transform.ndim == 2 else transform[..., None, :, -1]
    return (frames @ transform[..., :-1].mT + offset).to(features.dtype)


def utterances_at_once(features: Tensor) -> int:
    """How many of a batch (B, T, D) to transform together. On a CPU, their float64 copy should stay in the cache."""
    return max(8 * _FRAMES_AT_ONCE // max(features.shape[1], 1) if features.is_cpu else len(features), 1)


def compose(outer: Tensor, inner: Tensor) -> Tensor:
    """The one transform that applies `inner` and then `outer`."""
    joined = outer[..., :-1] @ inner.to(outer)
    joined[..., -1] += outer[..., -1]
    return joined


def log_determinant(transform: Tensor) -> Tensor:
    """What a square transform adds to each frame's log-likelihood."""
    return torch.linalg.slogdet(transform[..., :-1]).logabsdet


@torch.no_grad()
def lda_statistics(
    pdf_count: int, features: Tensor, lengths: Tensor | None, occupancy: Tensor, pdfs: Tensor | None = None
) -> Statistics:
    """Additive sums over `features` (B, T, D), which are usually spliced. The classes are the pdfs."""
    features, lengths, pdfs = checked_batch(
        Emissions(pdf_count, features.shape[-1]), features, lengths, pdfs, occupancy
    )
    frames, occupancy = precise(without_padding(features, lengths)), precise(without_padding(occupancy, lengths, pdfs))
    return {
        "occupancy": sum_by_pdf(occupancy.sum(1), pdfs, pdf_count),
        "first": sum_by_pdf(occupancy.mT @ frames, pdfs, pdf_count),
        "second": (frames * occupancy.sum(2, keepdim=True)).flatten(0, 1).T @ frames.flatten(0, 1),
    }


def estimate_lda(statistics: Statistics, dimension: int) -> Tensor:
    """Onto the `dimension` directions that best part the classes, with zero mean and unit variance within a class."""
    counts, first, second = (statistics[name].cpu().double() for name in ("occupancy", "first", "second"))
    if not counts.sum() > 0:
        raise InputError("LDA: no frames were aligned. Train on recordings that fit their transcripts.")
    mean = first.sum(0) / counts.sum()
    total = second / counts.sum() - mean.outer(mean)
    spread = (first - counts[:, None] * mean) / (counts[:, None] * counts.sum()).clamp(min=1e-30).sqrt()
    between = spread.T @ spread
    varies = total.diagonal() > 1e-13 * second.diagonal() / counts.sum()
    units = total.diagonal().rsqrt().where(varies, 0)
    # Whitening the total covariance first drops constant features, and those that others determine.
    values, vectors = torch.linalg.eigh(total * units.outer(units))
    kept = values > _LEAST_EIGENVALUE
    if not 1 <= dimension <= kept.sum():
        raise InputError(
            f"LDA: {dimension} dimensions were asked for. The features span {int(kept.sum())}: use no more."
        )
    whitening = units[:, None] * vectors[:, kept] * values[kept].rsqrt()
    shares, directions = torch.linalg.eigh(whitening.T @ between @ whitening)
    matrix = (whitening @ directions * (1 - shares).clamp(min=_LEAST_EIGENVALUE).rsqrt()).T.flip(0)[:dimension]
    # An eigenvector's sign is arbitrary; fixing it makes runs agree.
    matrix *= matrix.gather(1, matrix.abs().argmax(1, keepdim=True)).sign()
    return torch.cat([matrix, -(matrix @ mean)[:, None]], 1)


@torch.no_grad()
def mllt_statistics(
    mixture: Emissions, features: Tensor, lengths: Tensor | None, occupancy: Tensor, pdfs: Tensor | None = None
) -> Statistics:
    """Additive: `frames`, and for each dimension the `scatter` (D, D, D) about the means, over that one's variances."""
    mixture = checked_diagonal("MLLT", mixture)
    dimension = mixture.dimension
    upper = precise(mixture.centre).new_zeros(dimension, dimension * (dimension + 1) // 2)
    for frames, precisions, _ in weighted_frames(mixture, features, lengths, occupancy, pdfs):
        upper += precisions.T @ upper_products(frames)
    gathered = mixture.statistics(features, lengths, occupancy, pdfs)
    counts, first = gathered["occupancy"].flatten(), gathered["first"].flatten(0, 1)
    means, precisions = precise(mixture.centred_means).flatten(0, 1), 1 / precise(mixture.variances).flatten(0, 1)
    halves = first - counts[:, None] * means / 2
    cross = torch.stack([(means * precisions[:, d, None]).T @ halves for d in range(dimension)])
    return {"frames": counts.sum(), "scatter": symmetric_from_upper(upper, dimension) - cross - cross.mT}


def estimate_mllt(statistics: Statistics) -> Tensor:
    """The square transform under which diagonal covariances fit best; the identity if the data do not determine it.

    Apply it to the features and, with `transform_means`, to the mixture; then re-estimate.
    """
    scatter = statistics["scatter"].cpu().double()
    transform = identity_transform(len(scatter))
    matrix = maximize_rows(float(statistics["frames"]), scatter, torch.zeros_like(scatter[0]))
    if matrix is not None:
        transform[:, :-1] = matrix
    return transform


@torch.no_grad()
def transform_means(mixture: Emissions, transform: Tensor) -> DiagonalMixture:
    """A copy of `mixture` whose means have gone through the square `transform`."""
    mixture = checked_diagonal("MLLT", mixture)
    means = apply_transform(transform, mixture.means)
    return DiagonalMixture(mixture.weights, means, mixture.variances, mixture.variance_floor, mixture.rule)


def checked_diagonal(method: str, emissions: Emissions) -> DiagonalMixture:
    if not isinstance(emissions, DiagonalMixture):
        raise InputError(f"{method}: does not work with {emissions.kind} emissions. Use emissions=diagonal.")
    return emissions


def weighted_frames(
    mixture: DiagonalMixture, features: Tensor, lengths: Tensor | None, occupancy: Tensor, pdfs: Tensor | None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """The valid frames less the centre, with their `frame_targets`, in pieces (n, D) that suit a cache."""
    features, lengths, pdfs = checked_batch(mixture, features, lengths, pdfs, occupancy)
    valid = valid_frames(lengths, features.shape[1])[..., 0]
    parts = precise(features) - mixture.centre, *mixture.frame_targets(features, lengths, occupancy, pdfs)
    step = _FRAMES_AT_ONCE if features.is_cpu else 64 * _FRAMES_AT_ONCE
    frames, precisions, targets = (part[valid].split(step) for part in parts)
    return zip(frames, precisions, targets, strict=True)


def maximize_rows(frames: float, quadratic: Tensor, linear: Tensor) -> Tensor | None:
    """The W (D, E) that maximises `frames log det W[:, :D] + sum_d (w_d linear_d - w_d quadratic_d w_d / 2)`.

    None where a `quadratic` (D, E, E) is singular, since there is then no maximum.
    """
    diagonals = quadratic.diagonal(0, 1, 2)
    if not (frames > 0 and quadratic.isfinite().all() and (diagonals > 0).all()):
        return None
    factors, failed = torch.linalg.cholesky_ex(quadratic)
    if failed.any() or (factors.diagonal(0, 1, 2).square() < _LEAST_EIGENVALUE * diagonals).any():
        return None
    inverses = torch.cholesky_inverse(factors).contiguous()
    rows = np.eye(*linear.shape)
    unconstrained = (inverses @ linear[..., None])[..., 0].contiguous()
    _sweep_rows(frames, inverses.numpy(), unconstrained.numpy(), rows, np.eye(len(linear)))
    return torch.from_numpy(rows)


@cached_njit(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _sweep_rows(
    frames: float, inverses: np.ndarray, unconstrained: np.ndarray, rows: np.ndarray, cofactors: np.ndarray
) -> None:
    """Gales's row-by-row ascent. `cofactors` is the transposed inverse of the square part, kept by rank-one steps."""
    dimension, width = rows.shape
    direction, change = np.zeros(width), np.zeros(width)
    for _ in range(_MAX_SWEEPS):
        movement = 0.0
        for d in range(dimension):
            curvature = slope = 0.0
            for i in range(width):
                total = 0.0
                for j in range(dimension):
                    total += inverses[d, i, j] * cofactors[d, j]
                direction[i] = total
            for i in range(dimension):
                curvature += direction[i] * cofactors[d, i]
                slope += unconstrained[d, i] * cofactors[d, i]
            # Of the two roots, this one keeps the determinant positive.
            ratio = (slope + np.sqrt(slope * slope + 4 * curvature * frames)) / 2
            for i in range(width):
                new = unconstrained[d, i] + direction[i] * frames / ratio
                change[i] = new - rows[d, i]
                rows[d, i] = new
            for i in range(dimension):
                cofactors[d, i] /= ratio
            movement += (ratio - 1) ** 2
            for other in range(dimension):
                if other != d:
                    overlap = 0.0
                    for i in range(dimension):
                        overlap += change[i] * cofactors[other, i]
                    for i in range(dimension):
                        cofactors[other, i] -= overlap * cofactors[d, i]
                    movement += overlap * overlap
        if movement < _LEAST_MOVEMENT:
            break
