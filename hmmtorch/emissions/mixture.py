"""What diagonal and full-covariance Gaussian mixtures share.

A Gaussian's log density is linear in a frame's monomials (1, x and products of two x), and its statistics are sums of
the same monomials. So both scoring and gathering are one matrix product, here in float64.
"""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import (
    Emissions,
    Statistics,
    checked_probabilities,
    draw,
    precise,
    reestimated_logits,
    rows_for,
    without_padding,
)
from hmmtorch.emissions.config import MAX_COMPONENTS, EmissionsConfig
from hmmtorch.errors import InputError
from hmmtorch.ops.checks import is_readable
from hmmtorch.ops.transforms import recomputed

LEAST_VARIANCE = 1e-20
# Finite, so that a zero gradient times it is still zero.
UNUSED_LOG_WEIGHT = -1e30
SPLIT_DEVIATIONS = 0.2
# A pdf relies on its pooled variance alone once it has this many times `variance_smoothing` frames.
_ENOUGH_FRAMES_FACTOR = 5
_LEAST_FRAMES = 0.1
_CPU_CHUNK_VALUES = 1 << 20
_DEVICE_CHUNK_VALUES = 1 << 25


@dataclass(frozen=True)
class UpdateRule:
    """How a mixture guards against too little data. All are counts of frames."""

    min_occupancy: float = 1e-3
    split_occupancy: float = 0.0
    variance_smoothing: float = 0.0
    covariance_smoothing: float = 0.0


class Mixture(Emissions):
    """P mixtures of up to M Gaussians. A weight of zero marks an unused slot.

    Means are stored as offsets from `centre` in units of `scale`, so that a large offset in the features costs no
    precision and one learning rate suits every dimension.
    """

    used: Tensor
    centre: Tensor
    scale: Tensor
    variance_floor: Tensor

    def __init__(
        self, weights: Tensor, means: Tensor, variances: Tensor, variance_floor: Tensor | float, rule: UpdateRule | None
    ) -> None:
        """`variances` (P, M, D) are the diagonals."""
        if means.ndim != 3 or weights.shape != means.shape[:2] or variances.shape != means.shape or not means.numel():
            raise InputError(
                f"Emissions: weights are {tuple(weights.shape)}, means {tuple(means.shape)} and variances "
                f"{tuple(variances.shape)}. Give (pdfs, components) and twice (pdfs, components, dimension)."
            )
        super().__init__(means.shape[0], means.shape[2])
        dtype = torch.promote_types(means.dtype, torch.float32)
        weights = checked_probabilities("weights", precise(weights.detach()))
        used = weights > 0
        means, variances = (precise(values.detach()).where(used[..., None], 0) for values in (means, variances))
        floor = torch.as_tensor(variance_floor, dtype=dtype, device=means.device).detach()
        if floor.shape not in ((), (self.dimension,)):
            raise InputError(
                f"Emissions: the variance floor is {tuple(floor.shape)}. Give one value, or one a feature."
            )
        if is_readable(means) and not all(values.isfinite().all() for values in (means, variances, floor)):
            raise InputError("Emissions: a mean, a variance or the variance floor is not finite. Give finite values.")
        if is_readable(means) and ((variances < 0).any() or (floor < 0).any()):
            raise InputError("Emissions: a variance or the variance floor is negative. Give positive values.")
        self.rule = rule or UpdateRule()
        self.register_buffer("used", used)
        self.register_buffer("variance_floor", floor.clamp(min=LEAST_VARIANCE).expand(self.dimension).clone())
        self.register_buffer("centre", (weights[..., None] * means).sum(1).mean(0).to(dtype))
        typical_variance = (weights[..., None] * variances).sum(1).mean(0).to(dtype)
        self.register_buffer("scale", typical_variance.maximum(self.variance_floor).sqrt())
        self.weight_logits = nn.Parameter(weights.where(used, 1).log().to(dtype))
        self.mean_offsets = nn.Parameter(((means - self.centre) / self.scale).where(used[..., None], 0).to(dtype))

    @property
    def log_weights(self) -> Tensor:
        """(P, M), hugely negative in unused slots."""
        return self.weight_logits.where(self.used, UNUSED_LOG_WEIGHT).log_softmax(1)

    @property
    def weights(self) -> Tensor:
        """(P, M)."""
        return self.log_weights.exp()

    @property
    def centred_means(self) -> Tensor:
        """(P, M, D), less `centre`."""
        return self.mean_offsets * self.scale

    @property
    def means(self) -> Tensor:
        """(P, M, D)."""
        return self.centre + self.centred_means

    @property
    def variances(self) -> Tensor:
        """(P, M, D)."""
        raise NotImplementedError

    @property
    def log_variances(self) -> Tensor:
        """(P, M, D)."""
        return self.variances.log()

    @property
    def component_counts(self) -> Tensor:
        """The Gaussians in each pdf, (P,)."""
        return self.used.sum(1)

    def _products(self, centred: Tensor) -> Tensor:
        """The second-order monomials. (..., D) -> (..., Q)."""
        raise NotImplementedError

    def _coefficients(self) -> Tensor:
        """What multiplies 1, x and the products in each weighted Gaussian's log density. (P, M, 1 + D + Q)."""
        raise NotImplementedError

    def _update_spread(self, counts: Tensor, means: Tensor, products: Tensor, seen: Tensor) -> None:
        """Set (co)variances where `seen` (P, M, 1), from counts (P, M, 1) and the means of x and of its products."""
        raise NotImplementedError

    def _correlate(self, noise: Tensor, pdfs: Tensor, slots: Tensor) -> Tensor:
        """Give unit `noise` (N, D) the covariances of these Gaussians."""
        raise NotImplementedError

    def _pieces(self, features: Tensor, pdfs: Tensor | None) -> Iterator[tuple[slice, slice, Tensor | None]]:
        """Utterances, frames and their pdfs, few enough at a time to bound the memory of all their Gaussians."""
        (batch, frames, _), slots = features.shape, self.used.shape[1]
        columns, width = self.pdf_count if pdfs is None else pdfs.shape[1], self._width
        budget = _CPU_CHUNK_VALUES if features.is_cpu else _DEVICE_CHUNK_VALUES
        frame_step = max(64, budget // (columns * slots + width))
        batch_step = max(1, min(frame_step // max(frames, 1), budget // max(columns * slots * width, 1)))
        for first in range(0, max(batch, 1), batch_step):
            rows = slice(first, first + batch_step)
            for start in range(0, max(frames, 1), frame_step):
                yield rows, slice(start, start + frame_step), None if pdfs is None else pdfs[rows]

    @property
    def _width(self) -> int:
        """The number of monomials."""
        return 1 + self.dimension + self._products(self.centre).shape[-1]

    def _component_scores(self, centred: Tensor, coefficients: Tensor, pdfs: Tensor | None) -> tuple[Tensor, Tensor]:
        """(b, t, D) -> monomials (b, t, E) and each Gaussian's score (b, t, K, M)."""
        monomials = torch.cat([torch.ones_like(centred[..., :1]), centred, self._products(centred)], -1)
        columns = rows_for(coefficients, pdfs)
        return monomials, (monomials @ columns.flatten(1, 2).mT).unflatten(2, columns.shape[1:3])

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        def mixed(piece_pdfs: Tensor | None, centred: Tensor, coefficients: Tensor) -> Tensor:
            return self._component_scores(centred, coefficients, piece_pdfs)[1].logsumexp(3).to(features.dtype)

        centred, coefficients = without_padding(precise(features) - precise(self.centre), lengths), self._coefficients()
        pieces: dict[int, list[Tensor]] = {}
        for rows, span, piece_pdfs in self._pieces(features, pdfs):
            pieces.setdefault(rows.start, []).append(
                recomputed(partial(mixed, piece_pdfs), centred[rows, span], coefficients)
            )
        return without_padding(torch.cat([torch.cat(spans, 1) for spans in pieces.values()]), lengths, pdfs)

    def _component_occupancy(
        self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None
    ) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
        """Piece by piece: utterances, frames, monomials (b, t, E) and each Gaussian's occupancy (b, t, K, M)."""
        occupancy = without_padding(occupancy, lengths, pdfs)
        centred, coefficients = without_padding(precise(features) - precise(self.centre), lengths), self._coefficients()
        for rows, span, piece_pdfs in self._pieces(features, pdfs):
            monomials, scores = self._component_scores(centred[rows, span], coefficients, piece_pdfs)
            yield rows, span, monomials, scores.softmax(3) * precise(occupancy[rows, span, :, None])

    def accumulate(self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None) -> Statistics:
        """`occupancy` (P, M), and sums over frames less `centre`: `first` (P, M, D) and `second` (P, M, Q)."""
        total = precise(self.centre).new_zeros(*self.used.shape, self._width)
        for rows, _, monomials, shares in self._component_occupancy(features, lengths, occupancy, pdfs):
            sums = (shares.flatten(2).mT @ monomials).unflatten(1, shares.shape[2:])
            if pdfs is None:
                total += sums.sum(0)
            else:
                total.index_add_(0, pdfs[rows].clamp(min=0).flatten(), sums.flatten(0, 1))
        counts, first, second = total.tensor_split([1, 1 + self.dimension], 2)
        return {"occupancy": counts[..., 0].contiguous(), "first": first.contiguous(), "second": second.contiguous()}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts = self.checked_occupancy(statistics)[..., None]
        seen = counts > self.rule.min_occupancy
        if self.rule.variance_smoothing:
            # With a borrowed variance, a single frame is a better mean for a pdf than none.
            seen |= (self.component_counts == 1)[:, None, None] & (counts > _LEAST_FRAMES)
        divisor = counts.where(seen, 1)
        means = statistics["first"] / divisor
        self.weight_logits.copy_(reestimated_logits(self.weight_logits, counts[..., 0], self.rule.min_occupancy))
        self.mean_offsets.copy_((means / self.scale).where(seen, self.mean_offsets))
        self._update_spread(counts.where(seen, 0), means, statistics["second"] / divisor, seen)

    def checked_occupancy(self, statistics: Statistics) -> Tensor:
        """The occupancy (P, M) in statistics that must be this mixture's."""
        occupancy = statistics["occupancy"]
        if occupancy.shape != self.used.shape:
            raise InputError(
                f"Emissions: the statistics are of {tuple(occupancy.shape)} Gaussians and the model has "
                f"{tuple(self.used.shape)}. Gather them again with this model."
            )
        return occupancy

    def _smoothed_variances(self, counts: Tensor, variances: Tensor) -> Tensor:
        """Add `variance_smoothing` frames' worth of each pdf's pooled variance. (P, M, 1), (P, M, D) -> (P, M, D)."""
        if not self.rule.variance_smoothing:
            return variances
        frames, scatter = counts.sum(1, keepdim=True), (counts * variances).sum(1, keepdim=True)
        # A pdf with hardly any frames has no reliable variance to offer, and borrows that of all pdfs.
        lack = (1 - frames / (_ENOUGH_FRAMES_FACTOR * self.rule.variance_smoothing)).clamp(min=0)
        pooled = (scatter / frames.clamp(min=1e-30)).lerp(scatter.sum(0) / frames.sum().clamp(min=1e-30), lack)
        return variances.lerp(pooled, self.rule.variance_smoothing / (counts + self.rule.variance_smoothing))

    @torch.no_grad()
    def grow(self, components: int | Tensor, statistics: Statistics | None = None) -> Self:
        """With `statistics`, no split leaves a Gaussian fewer than `rule.split_occupancy` frames."""
        targets = torch.as_tensor(components, device=self.used.device)
        if targets.shape not in ((), (self.pdf_count,)) or targets.is_floating_point():
            raise InputError(
                f"Emissions: components are {tuple(targets.shape)}. Give one integer, or one for each pdf."
            )
        if targets.min() < 1 or targets.max() > MAX_COMPONENTS:
            raise InputError(f"Emissions: {targets.tolist()} components were asked for. Use 1 to {MAX_COMPONENTS}.")
        frames = None if statistics is None else self.checked_occupancy(statistics).sum(1)
        counts = self.component_counts
        room = max(int(targets.max()) - self.used.shape[1], 0)
        order = nn.functional.pad(self.used.byte().argsort(dim=1, descending=True, stable=True), (0, room))
        every = torch.arange(self.pdf_count, device=order.device)
        weights = self.weights.gather(1, order).where(torch.arange(order.shape[1]).to(order) < counts[:, None], 0)
        shifts, depths = torch.zeros_like(weights), torch.zeros_like(weights)
        for _ in range(int((targets - counts).max())):
            heaviest, slots = weights.max(1)
            splits = counts < targets
            if frames is not None:
                splits &= heaviest * frames >= 2 * self.rule.split_occupancy
            old, new = (every[splits], slots[splits]), (every[splits], counts[splits])
            depths[new] = depths[old] = depths[old] + 1
            weights[new] = weights[old] = weights[old] / 2
            order[new] = order[old]
            # Halving the step keeps a Gaussian's grandchildren from landing on one another.
            step = SPLIT_DEVIATIONS * 2 ** (1 - depths[old])
            shifts[new] = shifts[old] - step
            shifts[old] += step
            counts = counts + splits
        kept = slice(0, int(counts.max()))
        grown = self._indexed(every[:, None], order[:, kept])
        grown.used.copy_(torch.arange(kept.stop).to(order) < counts[:, None])
        grown.weight_logits.copy_(weights[:, kept].clamp(min=1e-30).log().where(grown.used, 0))
        grown.shift_means(shifts[:, kept, None])
        return grown

    @torch.no_grad()
    def shift_means(self, deviations: Tensor) -> None:
        """Move the means in place by so many standard deviations, which broadcast to (P, M, D)."""
        self.mean_offsets.add_(deviations.to(self.scale) * self.variances.sqrt() / self.scale)

    def parted(self, pdf_counts: Sequence[int]) -> list[Self]:
        """Copies of consecutive runs of so many pdfs. Each has only as many slots as its Gaussians need."""
        slots_needed = (self.used * torch.arange(1, self.used.shape[1] + 1, device=self.used.device)).amax(1).tolist()
        runs = [slice(start, stop) for start, stop in pairwise(accumulate(pdf_counts, initial=0))]
        return [self._indexed(run, slice(max(slots_needed[run]))) for run in runs]

    @torch.no_grad()
    def sample(self, pdfs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        slots = draw(self.weights, pdfs, generator)
        means = self.means[pdfs, slots]
        noise = torch.randn(means.shape, generator=generator, dtype=means.dtype, device=means.device)
        return means + self._correlate(noise, pdfs, slots)

    def parameter_count(self) -> int:
        return int(self.used.sum()) * self._width - self.pdf_count

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "rule": asdict(self.rule)}

    @classmethod
    def restore(cls, description: dict[str, Any], state: dict[str, Tensor]) -> Self:
        like, rule = state["mean_offsets"], UpdateRule(**description["rule"])
        mixture = cls._uncorrelated(torch.zeros_like(like), torch.ones_like(like), LEAST_VARIANCE, rule)
        mixture.load_state_dict(state)
        return mixture

    @classmethod
    def flat_start(cls, config: EmissionsConfig, frames: Tensor, pdf_count: int) -> Self:
        mean, variance = (moment.to(frames.dtype) for moment in global_moments(frames))
        means, variances = mean.expand(pdf_count, 1, -1), variance.expand(pdf_count, 1, -1)
        rule = UpdateRule(*(getattr(config, field.name) for field in fields(UpdateRule)))
        return cls._uncorrelated(means, variances, config.variance_floor * variance, rule)

    @classmethod
    def _uncorrelated(cls, means: Tensor, variances: Tensor, floor: Tensor | float, rule: UpdateRule) -> Self:
        """Equally weighted Gaussians with these means and variances (P, M, D), and no correlations."""
        return cls(means.new_ones(means.shape[:2]), means, variances, floor, rule)


def global_moments(frames: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of `frames` (N, D). A constant feature gets variance 1, so that nothing collapses onto it."""
    chunks = frames.split(1 << 14)
    mean = torch.stack([precise(chunk).sum(0) for chunk in chunks]).sum(0) / len(frames)
    variance = torch.stack([(chunk - mean).square().sum(0) for chunk in chunks]).sum(0) / len(frames)
    rounding = (torch.finfo(frames.dtype).eps * mean).square().clamp(min=1e4 * LEAST_VARIANCE)
    return mean, variance.where(variance > rounding, 1)


def upper_products(x: Tensor) -> Tensor:
    """The upper triangle of `x x'`, row by row. (..., D) -> (..., D (D + 1) / 2)."""
    return torch.cat([x[..., row : row + 1] * x[..., row:] for row in range(x.shape[-1])], -1)


def symmetric_from_upper(upper: Tensor, dimension: int) -> Tensor:
    """The matrices whose triangles `upper_products` lists. (..., D (D + 1) / 2) -> (..., D, D)."""
    index = torch.arange(dimension, device=upper.device)
    row, column = index.minimum(index[:, None]), index.maximum(index[:, None])
    places = row * (2 * dimension - row - 1) // 2 + column
    return upper.index_select(-1, places.flatten()).unflatten(-1, (dimension, dimension))
