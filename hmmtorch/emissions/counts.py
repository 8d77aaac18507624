"""Distributions over vectors of counts, for the plain `HMM`."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import (
    Emissions,
    Statistics,
    checked_probabilities,
    checked_selection,
    precise,
    rows_for,
    sum_by_pdf,
    without_padding,
)
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.errors import InputError
from hmmtorch.ops.checks import is_readable

_LEAST_FRAMES = 1e-10


class _Counts(Emissions):
    """Each pdf has a mean count for each feature. A feature that is NaN is missing."""

    pdf_tensors = ("logits",)

    def __init__(self, means: Tensor, floor: float = 1e-10) -> None:
        means = torch.as_tensor(means).detach()
        if means.ndim != 2 or not means.numel() or not (means.isfinite().all() and (means >= 0).all()):
            raise InputError(f"Emissions: cannot take {tuple(means.shape)}. Give (pdfs, features), all 0 or more.")
        super().__init__(*means.shape)
        self.floor = float(floor)
        self.logits = nn.Parameter((means if means.is_floating_point() else means.float()).log())

    def _counts(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """The counts with 0 in place of the missing ones, and a mask that is 1 where a count is present."""
        features = precise(without_padding(features, lengths))
        counts = features.nan_to_num(0.0)
        if is_readable(counts) and (stray := counts[(counts < 0) | (counts != counts.round())]).numel():
            raise InputError(f"Emissions: {stray[0]:g} is not a count. Give whole numbers, 0 or more.")
        return counts, 1 - features.isnan().to(counts.dtype)

    def _log_products(self, counts: Tensor, log_means: Tensor, pdfs: Tensor | None) -> Tensor:
        """The sum of counts times log means, less their log factorials; a mean of 0 allows only a count of 0."""
        logs = rows_for(log_means, pdfs).mT
        products = (counts @ logs.nan_to_num(neginf=0.0)).masked_fill(counts @ logs.isneginf().to(logs) > 0, -torch.inf)
        return products - (counts + 1).lgamma().sum(2, keepdim=True)

    def accumulate(self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None) -> Statistics:
        """The sum of each feature's `counts`, and the `occupancy` of the frames that have it. (P, D) each."""
        weights = precise(without_padding(occupancy, lengths, pdfs)).mT
        sums = (sum_by_pdf(weights @ values, pdfs, self.pdf_count) for values in self._counts(features, lengths))
        return dict(zip(("counts", "occupancy"), sums, strict=True))

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        means = (statistics["counts"] / statistics["occupancy"]).clamp(min=self.floor)
        self.logits.copy_(means.log().to(self.logits).where(statistics["occupancy"] > _LEAST_FRAMES, self.logits))

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "floor": self.floor}

    @classmethod
    def restore(cls, description: dict[str, Any], state: dict[str, Tensor]) -> Self:
        emissions = cls(torch.ones_like(state["logits"]), description["floor"])
        emissions.load_state_dict(state)
        return emissions

    @classmethod
    def flat_start(cls, config: EmissionsConfig, frames: Tensor, pdf_count: int) -> Self:
        floor = config.probability_floor
        return cls(frames.mean(0).clamp(min=floor).expand(pdf_count, -1), floor)


class Poisson(_Counts):
    """Independent counts, with `rates` (P, D)."""

    kind = "poisson"

    @property
    def rates(self) -> Tensor:
        return self.logits.exp()

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        (counts, present), log_rates = self._counts(features, lengths), precise(self.logits)
        scores = self._log_products(counts, log_rates, pdfs) - present @ rows_for(log_rates.exp(), pdfs).mT
        return without_padding(scores.to(features.dtype), lengths, pdfs)

    @torch.no_grad()
    def sample(self, pdfs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        return torch.poisson(self.rates[checked_selection(pdfs, self.pdf_count)], generator)


class Multinomial(_Counts):
    """How a frame's total is shared among D classes with `probabilities` (P, D).

    Only sampling needs `trials`, the total of each frame. Training sets it to each state's mean.
    """

    kind = "multinomial"

    def __init__(self, probabilities: Tensor, floor: float = 1e-10, trials: int = 1) -> None:
        super().__init__(probabilities, floor)
        with torch.no_grad():
            self.logits.copy_((trials * checked_probabilities("probabilities", self.logits.exp())).log())

    @property
    def probabilities(self) -> Tensor:
        return self.logits.softmax(1)

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        counts, _ = self._counts(features, lengths)
        scores = self._log_products(counts, precise(self.logits).log_softmax(1), pdfs)
        return without_padding((scores + (counts.sum(2, keepdim=True) + 1).lgamma()).to(features.dtype), lengths, pdfs)

    @torch.no_grad()
    def sample(self, pdfs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        means = self.logits.exp()[checked_selection(pdfs, self.pdf_count)]
        left, rest, counts = means.sum(1).round().clamp(min=1), means.flip(1).cumsum(1).flip(1), []
        for share in (means / rest).nan_to_num(0.0).unbind(1):
            counts.append(torch.binomial(left, share, generator))
            left = left - counts[-1]
        return torch.stack(counts, 1)

    def parameter_count(self) -> int:
        return self.logits.numel() - self.pdf_count
