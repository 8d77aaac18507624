"""Groups of rows that differ in length, laid end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`counts[i]` numbers from each of `starts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


class Ragged(NamedTuple):
    """Group g is `counts[g]` of the `rows`, from `starts[g]` on."""

    rows: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, groups: Sequence[np.ndarray]) -> "Ragged":
        counts = np.array(list(map(len, groups)))
        return cls(np.concatenate(groups), np.cumsum(counts) - counts, counts)

    def rows_for(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For all the rows of these groups in turn: the place in `groups` that each belongs to, and the row."""
        counts = self.counts[groups]
        return np.repeat(np.arange(len(groups)), counts), self.rows.take(ranges(self.starts[groups], counts), 0)
