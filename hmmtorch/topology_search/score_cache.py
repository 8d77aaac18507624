"""Every candidate's emission scores on some speech, kept so that a choice of candidates costs only a gather."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import Emissions
from hmmtorch.kernel_cache import cached_njit
from hmmtorch.ops.checks import uploaded
from hmmtorch.ops.padding import bounded_batches
from hmmtorch.ops.threads import run_over_batch

BYTES_PER_SCORE = 2
# Scores are 16-bit steps below the frame's best, which reach down 1,024 nats.
STEP = 1 / 32
_TILE = 32
_BATCH_FRAMES = 2048


class ScoreCache:
    """Scores of many pdfs on some utterances, less a constant a frame. They stay on the device of the emissions.

    Args:
        emissions: their pdfs are numbered one after another.
        features: (T, D) for each utterance.
    """

    @torch.no_grad()
    def __init__(self, emissions: Sequence[Emissions], features: Sequence[Tensor]) -> None:
        self._lengths = np.array([len(rows) for rows in features], np.int64)
        tiles = -(-self._lengths // _TILE)
        self._first_tiles = tiles.cumsum() - tiles
        sizes = self._lengths.tolist()
        self._batches = list(
            bounded_batches(sorted(np.flatnonzero(sizes), key=sizes.__getitem__), sizes, _BATCH_FRAMES)
        )
        frames = torch.zeros(int(tiles.sum()) * _TILE, emissions[0].dimension)
        for first, rows in zip(self._first_tiles * _TILE, features, strict=True):
            frames[first : first + len(rows)] = rows
        # A pdf's scores over a tile of frames fill one cache line, so a gather reads nothing that it does not use.
        device, pdf_count = next(emissions[0].parameters()).device, sum(part.pdf_count for part in emissions)
        self._table = torch.empty(int(tiles.sum()), pdf_count, _TILE, dtype=torch.int16, device=device)
        for first in range(0, len(frames), _BATCH_FRAMES):
            some = frames[first : first + _BATCH_FRAMES].unflatten(0, (-1, _TILE)).to(device)
            scores = torch.cat([part(some) for part in emissions], 2)
            steps = scores.sub_(scores.amax(2, keepdim=True)).mul_(-1 / STEP).add_(0.5).clamp_(max=32767)
            self._table[first // _TILE :][: len(steps)] = steps.mT

    def batches(self, pdfs: np.ndarray) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """B utterances' numbers, their scores (G * B, T, K) under each row of `pdfs` (G, K) in turn, and the lengths.

        Each batch may overwrite the last.
        """
        table, room = self._table, np.empty(max(_BATCH_FRAMES, self._lengths.max(initial=0)) * pdfs.size, np.float32)
        for batch in self._batches:
            lengths, first_tiles = (np.tile(each[batch], len(pdfs)) for each in (self._lengths, self._first_tiles))
            columns, frames = pdfs.repeat(len(batch), 0), lengths.max()
            if table.is_cpu:
                gathered = room[: frames * columns.size].reshape(len(columns), frames, -1)
                run_over_batch(_gather, lengths * pdfs.shape[1], table.numpy(), first_tiles, lengths, columns, gathered)
                scores = torch.from_numpy(gathered)
            else:
                tiles = (first_tiles[:, None] + np.arange(-(-frames // _TILE))).clip(max=len(table) - 1)
                places = (
                    uploaded(torch.from_numpy(index), table.device) for index in (tiles[..., None], columns[:, None])
                )
                scores = table[tuple(places)].mT.flatten(1, 2) * -STEP
            yield batch, scores, torch.from_numpy(lengths)


@cached_njit(nogil=True, _nrt=False)
def _gather(first: int, last: int, table: Any, first_tiles: Any, lengths: Any, pdfs: Any, out: Any) -> None:
    for row in range(first, last):
        for frame in range(lengths[row]):
            tile, t = np.uint64(first_tiles[row] + frame // _TILE), np.uint64(frame % _TILE)
            for column in range(pdfs.shape[1]):
                out[row, frame, column] = np.float32(table[tile, np.uint64(pdfs[row, column]), t]) * np.float32(-STEP)
