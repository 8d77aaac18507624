"""Distances between all the frames of two sequences, with a gradient that takes no more memory than they do."""

import torch
from torch import Tensor

from hmmtorch.ops.checks import widest_float
from hmmtorch.ops.warping.rules import CITY_BLOCK, EUCLIDEAN, SQUARED


def distance_gradients(x: Tensor, y: Tensor, local: Tensor, gradient: Tensor, metric: int) -> tuple[Tensor, Tensor]:
    """From the `gradient` in the `local` distances (B, N, M) to those in x (B, N, D) and y (B, M, D).

    It is zero between equal frames. That of `torch.cdist` holds (B, N, M, D) on a GPU.
    """
    if metric == CITY_BLOCK:
        slopes = (gradient * (a[:, :, None] - b[:, None]).sign() for a, b in zip(x.unbind(2), y.unbind(2), strict=True))
        x_slopes, y_slopes = zip(*((slope.sum(2), -slope.sum(1)) for slope in slopes), strict=True)
        return torch.stack(x_slopes, 2), torch.stack(y_slopes, 2)
    wide = widest_float(x.device)
    weights = gradient.to(wide) * (2 if metric == SQUARED else 1)
    if metric == EUCLIDEAN:
        weights = (weights / local).masked_fill(local == 0, 0)
    # A sum of differences is a difference of sums, which loses less if they are small.
    centre = x[:, :1].to(wide)
    a, b = x - centre, y - centre
    by_x, by_y = a * weights.sum(2)[..., None] - weights @ b, b * weights.sum(1)[..., None] - weights.mT @ a
    return by_x.to(x.dtype), by_y.to(y.dtype)
