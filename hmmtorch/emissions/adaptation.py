"""Adapting to a speaker: fMLLR moves the features to the model, and MAP moves the model to the features."""

import copy
import math

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Emissions, Statistics, checked_batch, precise, without_padding
from hmmtorch.emissions.mixture import Mixture, symmetric_from_upper, upper_products
from hmmtorch.emissions.tied import TiedMixture
from hmmtorch.emissions.transforms import checked_diagonal, identity_transform, maximize_rows, weighted_frames
from hmmtorch.errors import InputError
from hmmtorch.formats.model_folder import under_prefix

# The frames that a full transform needs, a diagonal one, and an offset alone. With fewer it is the identity.
_FULL_FRAMES, _DIAGONAL_FRAMES, _OFFSET_FRAMES = 500, 100, 20


@torch.no_grad()
def fmllr_statistics(
    mixture: Emissions, features: Tensor, lengths: Tensor | None, occupancy: Tensor, pdfs: Tensor | None = None
) -> Statistics:
    """Additive over one speaker's batches: `frames`, `quadratic` (D, D + 1, D + 1) and `linear` (D, D + 1).

    Scale `occupancy` down on silence to keep it from steering the transform. To refine a transform, gather on the
    transformed features and `compose` the new estimate with the old.
    """
    mixture = checked_diagonal("fMLLR", mixture)
    width = mixture.dimension + 1
    upper = precise(mixture.centre).new_zeros(mixture.dimension, width * (width + 1) // 2)
    linear = upper.new_zeros(mixture.dimension, width)
    features, lengths, pdfs = checked_batch(mixture, features, lengths, pdfs, occupancy)
    for frames, precisions, targets in weighted_frames(mixture, features, lengths, occupancy, pdfs):
        extended = nn.functional.pad(frames, (0, 1), value=1)
        upper.addmm_(precisions.T, upper_products(extended))
        linear.addmm_(targets.T, extended)
    count = without_padding(occupancy, lengths, pdfs).sum(dtype=upper.dtype)
    return {"frames": count, "quadratic": symmetric_from_upper(upper, width), "linear": linear}


@torch.no_grad()
def estimate_fmllr(mixture: Emissions, statistics: Statistics) -> Tensor:
    """The transform (D, D + 1) of the features under which `mixture` finds them most likely."""
    mixture = checked_diagonal("fMLLR", mixture)
    frames = float(statistics["frames"])
    quadratic, linear = statistics["quadratic"].cpu().double(), statistics["linear"].cpu().double()
    if not frames >= _OFFSET_FRAMES:
        return identity_transform(mixture.dimension)
    transform = maximize_rows(frames, quadratic, linear) if frames >= _FULL_FRAMES else None
    if transform is None:
        transform = _diagonal_transform(frames, quadratic, linear, scaled=frames >= _DIAGONAL_FRAMES)
    # The statistics are of features and means less the centre.
    centre = mixture.centre.cpu().double()
    transform[:, -1] += centre - transform[:, :-1] @ centre
    return transform


def _diagonal_transform(frames: float, quadratic: Tensor, linear: Tensor, scaled: bool) -> Tensor:
    d = torch.arange(len(linear))
    square, cross, weight = quadratic[d, d, d], quadratic[d, d, -1], quadratic[d, -1, -1]
    curvature = square - cross.square() / weight
    slope = linear[d, d] - cross * linear[:, -1] / weight
    scales = (slope + (slope.square() + 4 * curvature * frames).sqrt()) / (2 * curvature)
    # A feature that never varies would be stretched without limit.
    scales = scales.where(scaled & (curvature > 1e-6 * frames), 1)
    return torch.cat([scales.diag(), ((linear[:, -1] - scales * cross) / weight)[:, None]], 1)


@torch.no_grad()
def map_adapt(emissions: Emissions, statistics: Statistics, prior_frames: float = 10.0) -> Emissions:
    """A copy whose means have moved towards the frames in `statistics`, which `emissions.statistics` gathered.

    Each old mean counts as `prior_frames` frames. Weights and variances stay.
    """
    if not (math.isfinite(prior_frames) and prior_frames > 0):
        raise InputError(f"MAP: prior_frames is {prior_frames}. Give a positive number, such as 10.")
    mixture = adapted = copy.deepcopy(emissions)
    if isinstance(adapted, TiedMixture):
        mixture, statistics = adapted.pool, under_prefix("pool", statistics)
    if not isinstance(mixture, Mixture):
        raise InputError(f"MAP: does not work with {emissions.kind} emissions. Use diagonal, full or tied ones.")
    counts = mixture.checked_occupancy(statistics)[..., None]
    shift = (statistics["first"] - counts * mixture.centred_means) / (counts + prior_frames)
    mixture.mean_offsets.add_(shift / mixture.scale)
    return adapted
