"""Frames in which some features, or all, are missing. NaN marks those, and they are integrated out."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from hmmtorch.emissions.base import Emissions, Statistics, precise, valid_frames
from hmmtorch.emissions.mixture import Mixture
from hmmtorch.errors import InputError

_VALUES_AT_ONCE = 1 << 22


class GappyFrames:
    """Scores and statistics of a batch (B, T, D) that may have missing features, under any emissions."""

    def __init__(self, emissions: Emissions, frames: Tensor, lengths: Tensor) -> None:
        self._emissions, self._frames, self._lengths = emissions, frames, lengths
        gaps = frames.isnan() & valid_frames(lengths.to(frames.device), frames.shape[1]) & (emissions.kind != "poisson")
        self._is_gappy, self._is_partial = gaps.any(2, keepdim=True), gaps.any(2) & ~gaps.all(2)
        self._partial = frames[self._is_partial]
        self._filled = frames.masked_fill(gaps, 0)
        if len(self._partial) and not isinstance(emissions, Mixture):
            raise InputError(
                f"HMM: {emissions.kind} emissions cannot leave out a part of a frame. Mask all its features, or use "
                "diagonal, full or poisson emissions."
            )

    def scores(self) -> Tensor:
        """(B, T, P)."""
        scores = self._emissions(self._filled, self._lengths).masked_fill(self._is_gappy, 0)
        partial = [terms.logsumexp(2).to(scores.dtype) for _, terms, _, _ in self._conditionals()]
        return scores.index_put((self._is_partial,), torch.cat(partial)) if partial else scores

    @torch.no_grad()
    def statistics(self, occupancy: Tensor) -> Statistics:
        """A missing feature counts with its mean and variance given the frame's others."""
        sums = self._emissions.statistics(self._filled, self._lengths, occupancy.masked_fill(self._is_gappy, 0))
        for rows, scores, means, spread in self._conditionals():
            shares = scores.softmax(2) * occupancy[self._is_partial][rows, :, None]
            second = spread + means[..., None] * means[..., None, :]
            size = means.shape[-1]
            is_full = sums["second"].shape[-1] > size
            second = second[..., *torch.triu_indices(size, size)] if is_full else second.diagonal(0, -2, -1)
            sums["occupancy"] += shares.sum(0)
            sums["first"] += (shares[..., None] * means).sum(0)
            sums["second"] += (shares[..., None] * second).sum(0)
        return sums

    def _conditionals(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """For n partly missing frames at a time: their rows, and their scores, means and covariances (n, P, M, ...)."""
        mixture = self._emissions
        if not isinstance(mixture, Mixture) or not len(self._partial):
            return
        means = precise(mixture.centred_means)
        spread = precise(mixture.covariances if mixture.kind == "full" else mixture.variances.diag_embed())  # type: ignore[arg-type]
        step = max(_VALUES_AT_ONCE // spread.numel(), 1)
        for rows in (slice(first, first + step) for first in range(0, len(self._partial), step)):
            frames = precise(self._partial[rows, None, None]) - precise(mixture.centre)
            known = ~frames.isnan()
            # With the identity in place of the missing rows and columns, one solver serves every pattern.
            across = spread * known[..., None]
            factor = torch.linalg.cholesky(across * known[..., None, :] + (~known).to(spread).diag_embed())
            gap = torch.linalg.solve_triangular(
                factor, ((frames.nan_to_num(0.0) - means) * known)[..., None], upper=False
            )
            gain = torch.linalg.solve_triangular(factor, across, upper=False).mT
            size = factor.diagonal(0, -2, -1).log().sum(-1) + known.sum(-1).to(spread) * math.log(2 * math.pi) / 2
            scores = mixture.log_weights - gap.square().sum((-2, -1)) / 2 - size
            yield rows, scores, means + (gain @ gap)[..., 0], spread - gain @ gain.mT
