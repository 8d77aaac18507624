"""An affine map from a window of frames to the vectors that the emissions model, as LDA and MLLT estimate."""

import torch
from torch import Tensor, nn

from hmmtorch.emissions.transforms import apply_transform, utterances_at_once
from hmmtorch.errors import InputError
from hmmtorch.features.dynamics import splice


class Projection(nn.Module):
    """Splices the first columns of `2 * radius + 1` frames, then applies `matrix` (D, columns * frames + 1)."""

    matrix: Tensor

    def __init__(self, matrix: Tensor, radius: int) -> None:
        super().__init__()
        if matrix.ndim != 2 or radius < 0 or (matrix.shape[1] - 1) % (2 * radius + 1):
            raise InputError(f"a projection of shape {tuple(matrix.shape)} cannot splice with radius {radius}.")
        self.radius = radius
        self.columns = (matrix.shape[1] - 1) // (2 * radius + 1)
        self.register_buffer("matrix", matrix.detach().float())

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """(B, T, F) -> (B, T, D)."""
        if (count := utterances_at_once(features)) < len(features):
            return torch.cat(list(map(self.forward, features.split(count), lengths.split(count))))
        spliced = splice(features[..., : self.columns], lengths, self.radius)
        return torch.cat([apply_transform(self.matrix, piece) for piece in spliced.split(1 << 14, 1)], 1)
