"""Keeping EM to the phones' times that a transcript gives, as a corrected TextGrid does."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch.features.cache import Example
from hmmtorch.graphs.units import leaves
from hmmtorch.models.scorer import Scorer
from hmmtorch.text.lexicon import SILENCE

# For each frame in another unit's state. It is finite, since a corrected phone may be in no pronunciation.
_PENALTY = 1000.0


class LabelledPhones:
    """Which pdfs each frame may have. Under a label that is no unit, and in an altered copy, it may have any."""

    def __init__(self, model: Scorer) -> None:
        units, self._shift, self._length = model.units, model.frame_shift, model.frame_length
        states = {name: unit[1] for name, unit in {**units.hmms, **units.trees}.items()}
        self._numbers = {name: number for number, name in enumerate(states)}
        self._is_barred = torch.ones(len(states) + 1, units.pdf_count, dtype=torch.bool)
        self._is_barred[-1] = False
        for number, unit_states in enumerate(states.values()):
            self._is_barred[number, [pdf for state in unit_states for pdf in leaves(state)]] = False

    def penalties(self, examples: Sequence[Example], pdfs: Tensor, frames: int) -> Tensor:
        """What to take from the scores of the `pdfs` (B, K). (B, T, K)."""
        labels = np.full((len(examples), frames), -1)
        centres = np.arange(frames) * self._shift + self._length / 2
        for row, example in zip(labels, examples, strict=True):
            if example.utterance.phone_segments and example.augmentation is None:
                row[:] = self._numbers.get(SILENCE, -1)
                for label, *times in example.utterance.phone_segments:
                    row[slice(*np.searchsorted(centres, times))] = self._numbers.get(label, -1)
        columns = pdfs.cpu().clamp(min=0)[:, None]
        return _PENALTY * self._is_barred[torch.from_numpy(labels)[..., None], columns].to(pdfs.device)
