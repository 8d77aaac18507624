"""The units that an alignment passed, with their lengths and their neighbours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmmtorch.graphs.ragged import Ragged
from hmmtorch.graphs.units import ALONE, FINAL, INITIAL, MEDIAL, NO_CONTEXT, PAUSES, SILENCE, UnitHmm, UnitSet

# By whether a unit begins its word, plus twice whether it ends it.
_POSITIONS = MEDIAL, INITIAL, FINAL, ALONE


class UnitInContext(NamedTuple):
    unit: str
    left: str
    right: str
    position: str


class UnitSequences:
    """A group of rows for each utterance, which is empty if it has no alignment.

    A row is a unit's index in `names`, its frames, and the place of its word in the transcript, or -1 between words.
    """

    def __init__(self, names: Sequence[str], units: Ragged) -> None:
        self.names, self.units = list(names), units

    @classmethod
    def of(cls, names: Sequence[str], utterances: Sequence[np.ndarray]) -> "UnitSequences":
        return cls(names, Ragged.of([np.reshape(rows, (-1, 3)).astype(np.int32) for rows in utterances]))

    def __getitem__(self, utterance: int) -> np.ndarray:
        return self.units.rows[self.units.starts[utterance] :][: self.units.counts[utterance]]

    def selected(self, utterances: Sequence[int]) -> "UnitSequences":
        return self.of(self.names, [self[utterance] for utterance in utterances])

    def in_context(self, context: str, positions: bool = True) -> tuple[list[UnitInContext], np.ndarray]:
        """The distinct units with the neighbours that `context` counts, and each row's index among those."""
        unit, word = self.units.rows[:, 0].astype(np.int64), self.units.rows[:, 2]
        names, begins = [*self.names, SILENCE, NO_CONTEXT], np.zeros(len(unit) + 1, bool)
        begins[self.units.starts] = begins[-1] = True
        is_pause, edge = np.isin(self.names, PAUSES)[unit], len(names) - 1 - (context == "cross_word")
        new_word = begins | (np.diff(word, prepend=-2, append=-2) != 0)
        sound, parted = np.where(is_pause, edge, unit), begins if context == "cross_word" else new_word
        left, right = np.where(parted[:-1], edge, np.roll(sound, 1)), np.where(parted[1:], edge, np.roll(sound, -1))
        position = (new_word[:-1] + 2 * new_word[1:]) * positions
        shape = len(names), len(names), len(names), len(_POSITIONS)
        codes, which = np.unique(np.ravel_multi_index((unit, left, right, position), shape), return_inverse=True)
        columns = zip((names, names, names, _POSITIONS), np.unravel_index(codes, shape), strict=True)
        named = ([labels[number] for number in column.tolist()] for labels, column in columns)
        return list(map(UnitInContext, *named)), which

    def hmms(self, units: UnitSet) -> tuple[list[UnitHmm], np.ndarray]:
        """HMMs of `units`, which may be tied otherwise than those that were aligned, and each row's index there."""
        contexts, which = self.in_context(units.context, units.asks_position)
        return [hmm for unit in contexts if (hmm := units.hmm(*unit))], which
