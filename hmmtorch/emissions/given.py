"""The emissions of a model whose front-end is a network that gives scores itself."""

from typing import Any, Self

from torch import Tensor

from hmmtorch.emissions.base import Emissions, without_padding


class GivenScores(Emissions):
    """Column p of the features is the score of pdf p."""

    kind = "scores"

    def __init__(self, pdf_count: int) -> None:
        super().__init__(pdf_count, pdf_count)

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        if pdfs is not None:
            features = features.gather(2, pdfs.clamp(min=0)[:, None].expand(-1, features.shape[1], -1))
        return without_padding(features, lengths, pdfs)

    @classmethod
    def restore(cls, description: dict[str, Any], state: dict[str, Tensor]) -> Self:
        return cls(int(description["pdf_count"]))
