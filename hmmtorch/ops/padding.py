"""Sequences of any lengths as padded batches of bounded size."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


def bounded_batches(order: Iterable[int], sizes: Sequence[int], limit: int) -> Iterator[list[int]]:
    """Runs of `order` whose padded size stays within `limit`. An item larger than that stands alone."""
    batch: list[int] = []
    longest = 0
    for index in order:
        if batch and (len(batch) + 1) * max(longest, sizes[index]) > limit:
            yield batch
            batch, longest = [], 0
        batch.append(index)
        longest = max(longest, sizes[index])
    if batch:
        yield batch


def padded(rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Rows of any lengths as a zero-padded batch, and their lengths."""
    batch = rows[0][None] if len(rows) == 1 else pad_sequence(list(rows), batch_first=True)
    return batch, torch.tensor([len(row) for row in rows], device=batch.device)


def unpadded(batch: Tensor, lengths: Tensor) -> list[Tensor]:
    """The inverse of `padded`. The rows are views of the batch."""
    return [row[:length] for row, length in zip(batch, lengths.tolist(), strict=True)]
