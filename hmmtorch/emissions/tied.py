"""Tied mixtures (semi-continuous): one pool of Gaussians, which each pdf weighs in its own way."""

import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import (
    WEIGHT_FLOOR,
    Emissions,
    Statistics,
    checked_probabilities,
    draw,
    precise,
    reestimated_logits,
    rows_for,
    sum_by_pdf,
    without_padding,
)
from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.kinds import from_alignment
from hmmtorch.errors import InputError
from hmmtorch.formats.model_folder import under_prefix, with_prefix


class TiedMixture(Emissions):
    """`weights` (P, C) over a `pool` of C pdfs, each of them one Gaussian."""

    kind = "tied"
    pdf_tensors = ("weight_logits",)

    def __init__(self, weights: Tensor, pool: DiagonalMixture, probability_floor: float = WEIGHT_FLOOR) -> None:
        weights = torch.as_tensor(weights).detach()
        if weights.shape[1:] != (pool.pdf_count,) or not len(weights):
            raise InputError(f"Emissions: weights are {tuple(weights.shape)}. Give (pdfs, {pool.pdf_count}).")
        super().__init__(len(weights), pool.dimension)
        self.pool = pool
        self.probability_floor = float(probability_floor)
        self.weight_logits = nn.Parameter(checked_probabilities("weights", weights).clamp(min=1e-30).log())

    @property
    def weights(self) -> Tensor:
        """(P, C)."""
        return self.weight_logits.softmax(1)

    def _terms(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each frame's best log density (B, T, 1), the pool's densities over it (B, T, C), and weights (B, K, C)."""
        scores = precise(self.pool(features, lengths))
        peak = scores.detach().amax(2, keepdim=True)
        # Stopping well short of underflow keeps denormals, which are slow, out of the products.
        least = math.log(torch.finfo(scores.dtype).tiny) / 2
        return peak, (scores - peak).clamp(min=least).exp(), rows_for(precise(self.weight_logits).softmax(1), pdfs)

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        peak, densities, weights = self._terms(features, lengths, pdfs)
        return without_padding(((densities @ weights.mT).log() + peak).to(features.dtype), lengths, pdfs)

    def accumulate(self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None) -> Statistics:
        """`occupancy` (P, C), and the pool's statistics under `pool.`."""
        _, densities, weights = self._terms(features, lengths, pdfs)
        ratios = without_padding(occupancy, lengths, pdfs) / (densities @ weights.mT)
        pool = self.pool.statistics(features, lengths, densities * (ratios @ weights))
        by_pdf = sum_by_pdf(weights * (ratios.mT @ densities), pdfs, self.pdf_count)
        return {"occupancy": by_pdf, **with_prefix("pool", pool)}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts, least = statistics["occupancy"], self.pool.rule.min_occupancy
        self.weight_logits.copy_(reestimated_logits(self.weight_logits, counts, least, self.probability_floor))
        self.pool.update(under_prefix("pool", statistics))

    @torch.no_grad()
    def sample(self, pdfs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return self.pool.sample(draw(self.weights, pdfs, generator), generator)

    def parameter_count(self) -> int:
        return self.weight_logits.numel() - self.pdf_count + self.pool.parameter_count()

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "probability_floor": self.probability_floor, "pool": self.pool.describe()}

    @classmethod
    def restore(cls, description: dict[str, Any], state: dict[str, Tensor]) -> Self:
        pool = DiagonalMixture.restore(description["pool"], under_prefix("pool", state))
        tied = cls(torch.ones_like(state["weight_logits"]), pool, description["probability_floor"])
        tied.load_state_dict(state)
        return tied

    @classmethod
    def flat_start(cls, config: EmissionsConfig, frames: Tensor, pdf_count: int) -> Self:
        cells = Codebook.fit(config, frames)(frames)
        pool = from_alignment(replace(config, kind="diagonal", components=1), frames, cells, config.codebook_size)
        assert isinstance(pool, DiagonalMixture)
        shares = cells.bincount(minlength=config.codebook_size).to(frames.dtype) / len(frames)
        return cls(shares.clamp(min=config.probability_floor).expand(pdf_count, -1), pool, config.probability_floor)
