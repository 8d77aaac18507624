"""A table of probabilities over symbols, which a codebook may make from frames."""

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
    without_padding,
)
from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.errors import InputError
from hmmtorch.ops.checks import is_readable


class DiscreteTable(Emissions):
    """`probabilities` (P, C) of C symbols. Without a `codebook`, a frame is one feature that holds the symbol.

    Scores are piecewise constant in the features, so no gradient reaches those.
    """

    kind = "discrete"
    pdf_tensors = ("logits",)

    def __init__(
        self,
        probabilities: Tensor,
        codebook: Codebook | None = None,
        probability_floor: float = WEIGHT_FLOOR,
        min_occupancy: float = 1e-3,
    ) -> None:
        probabilities = torch.as_tensor(probabilities).detach()
        shape = tuple(probabilities.shape)
        if len(shape) != 2 or 0 in shape or (codebook is not None and len(codebook.codewords) != shape[1]):
            raise InputError(f"Emissions: probabilities are {shape}. Give (pdfs, symbols), a symbol to a codeword.")
        super().__init__(shape[0], 1 if codebook is None else codebook.codewords.shape[1])
        self.codebook = codebook
        self.probability_floor = float(probability_floor)
        self.min_occupancy = float(min_occupancy)
        self.logits = nn.Parameter(checked_probabilities("probabilities", probabilities).log())

    @property
    def probabilities(self) -> Tensor:
        """(P, C)."""
        return self.logits.softmax(1)

    def _cells(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        """Where each frame and column falls in the flattened table. (B, T, K)."""
        features, size = without_padding(features, lengths), self.logits.shape[1]
        if self.codebook is not None:
            symbols = self.codebook(features)[..., None]
        else:
            symbols = features.long().clamp(0, size - 1)
            if is_readable(features) and (symbols != features).any():
                stray = features[symbols != features][0]
                raise InputError(f"Emissions: {stray:g} is not a symbol. Give integers from 0 to {size - 1}.")
        rows = torch.arange(self.pdf_count, device=features.device) if pdfs is None else pdfs.clamp(min=0)[:, None]
        return rows * size + symbols

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        cells = self._cells(features, lengths, pdfs)
        table = precise(self.logits).log_softmax(1).to(features.dtype).flatten()
        return without_padding(table.index_select(0, cells.flatten()).view(cells.shape), lengths, pdfs)

    def accumulate(self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None) -> Statistics:
        """`occupancy` (P, C)."""
        cells, occupancy = self._cells(features, lengths, pdfs), precise(without_padding(occupancy, lengths, pdfs))
        counts = occupancy.new_zeros(self.logits.numel()).index_add_(0, cells.flatten(), occupancy.flatten())
        return {"occupancy": counts.view_as(self.logits)}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        counts = statistics["occupancy"]
        self.logits.copy_(reestimated_logits(self.logits, counts, self.min_occupancy, self.probability_floor))

    @torch.no_grad()
    def sample(self, pdfs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        symbols = draw(self.probabilities, pdfs, generator)
        return symbols[:, None].to(self.logits.dtype) if self.codebook is None else self.codebook.codewords[symbols]

    def parameter_count(self) -> int:
        return self.logits.numel() - self.pdf_count

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "probability_floor": self.probability_floor, "min_occupancy": self.min_occupancy}

    @classmethod
    def restore(cls, description: dict[str, Any], state: dict[str, Tensor]) -> Self:
        codebook = Codebook(state["codebook.codewords"]) if "codebook.codewords" in state else None
        settings = description["probability_floor"], description["min_occupancy"]
        table = cls(torch.ones_like(state["logits"]), codebook, *settings)
        table.load_state_dict(state)
        return table

    @classmethod
    def flat_start(cls, config: EmissionsConfig, frames: Tensor, pdf_count: int) -> Self:
        codebook = Codebook.fit(config, frames)
        counts = codebook(frames).bincount(minlength=config.codebook_size).to(frames.dtype)
        shares = (counts / len(frames)).clamp(min=config.probability_floor)
        return cls(shares.expand(pdf_count, -1), codebook, config.probability_floor, config.min_occupancy)
