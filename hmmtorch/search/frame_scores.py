"""One utterance's emission scores, handed to the beam search a piece at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.diagonal_cpu import BLOCK, aligned_zeros, pack
from hmmtorch.models.scorer import Scorer
from hmmtorch.search.beam_kernels import Gaussians

CHUNK_FRAMES = 8192
# Frames on each side of a chunk that a network may look at.
CHUNK_MARGIN = 256
_NO_MIXTURE = np.empty((0, 1), np.float32), np.empty(0, np.int64)


@dataclass(frozen=True)
class FrameScores:
    """`blocks(start, stop)` gives (n, columns, BLOCK): scores, or centred features where there is a `mixture`."""

    frame_count: int
    pdf_count: int
    blocks: Callable[[int, int], np.ndarray]
    mixture: tuple[np.ndarray, np.ndarray] = _NO_MIXTURE

    @classmethod
    def from_table(cls, scores: Tensor) -> "FrameScores":
        """Scores (T, P) that are already known, to be searched many times."""
        blocks = _blocked(scores)
        return cls(len(scores), scores.shape[1], lambda start, stop: blocks[start // BLOCK :])

    @staticmethod
    def nothing() -> tuple[Gaussians, np.ndarray]:
        """The Gaussians and blocks of a chunk with no frames."""
        return _gaussians(_NO_MIXTURE, 0), np.empty((0, 0, BLOCK), np.float32)

    def table(self) -> np.ndarray:
        """The inverse of `from_table`."""
        parts = (blocks.transpose(0, 2, 1).reshape(-1, self.pdf_count)[:count] for count, blocks, _ in self.chunks())
        return np.concatenate([np.empty((0, self.pdf_count), np.float32), *parts])

    def chunks(self) -> Iterator[tuple[int, np.ndarray, Gaussians]]:
        """Each chunk's length, its blocks, and an empty cache for Gaussians."""
        for start in range(0, self.frame_count, CHUNK_FRAMES):
            stop = min(start + CHUNK_FRAMES, self.frame_count)
            yield stop - start, self.blocks(start, stop), _gaussians(self.mixture, self.pdf_count)


def _gaussians(mixture: tuple[np.ndarray, np.ndarray], pdf_count: int) -> Gaussians:
    return Gaussians(*mixture, aligned_zeros(pdf_count, BLOCK), np.full(pdf_count, -1, np.int32))


def frame_scorer(model: Scorer) -> Callable[[Tensor], FrameScores]:
    """Observations (T, D) -> their scores. On a CPU, diagonal Gaussians are scored only where the search asks."""
    if (emissions := model.on_demand) is not None:
        mixture, centre = pack(emissions), emissions.centre
        return lambda x: FrameScores(len(x), emissions.pdf_count, lambda a, b: _blocked(x[a:b] - centre), mixture)

    @torch.no_grad()
    def scores(observations: Tensor) -> FrameScores:
        if len(observations) <= CHUNK_FRAMES:
            return FrameScores.from_table(model.score(observations[None])[0])

        @torch.no_grad()
        def blocks(start: int, stop: int) -> np.ndarray:
            first = max(start - CHUNK_MARGIN, 0)
            table = model.score(observations[None, first : stop + CHUNK_MARGIN])[0]
            return _blocked(table[start - first : stop - first])

        return FrameScores(len(observations), model.pdf_count, blocks)

    return scores


def _blocked(rows: Tensor) -> np.ndarray:
    padded = np.zeros((-(-len(rows) // BLOCK), BLOCK, rows.shape[1]), np.float32)
    padded.reshape(-1, rows.shape[1])[: len(rows)] = rows.detach().float().cpu().numpy()
    blocks = aligned_zeros(len(padded), rows.shape[1], BLOCK)
    blocks[:] = padded.transpose(0, 2, 1)
    return blocks
