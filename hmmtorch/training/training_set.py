"""What training has learned about a corpus, and the passes over that corpus outside a `Trainer`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.graphs.ragged import Ragged
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.batches import SpeechBatch, rank_and_processes
from hmmtorch.training.data import SpeechDataModule


@dataclass
class DataState:
    """What one recogniser has learned about the training set of one data module.

    A task adds it to each training batch, and saves it in its checkpoints. Between two tasks the recogniser keeps it.

    Attributes:
        alignments: from `alignments.realign`. While there are any, `BaumWelch` keeps to a band about them.
        speaker_transforms: each training speaker's fMLLR transform, for a model that is trained with those.
        revision: the data module's `revision` that the alignments belong to.
    """

    alignments: UnitSequences | None = None
    speaker_transforms: dict[str, Tensor] = field(default_factory=dict)
    revision: int = 0

    def added_to(self, batch: SpeechBatch) -> SpeechBatch:
        """The training batch with the transforms of its speakers, and the alignments of its utterances."""
        if self.speaker_transforms:
            batch = replace(batch, transforms=torch.stack([self.speaker_transforms[name] for name in batch.speakers]))
        if self.alignments and self.alignments.units.counts[batch.indices].any():
            batch = replace(batch, alignments=self.alignments.selected(batch.indices))
        return batch

    def state_dict(self) -> dict[str, Any]:
        aligned = self.alignments and (self.alignments.names, *map(torch.from_numpy, self.alignments.units))
        return {"speaker_transforms": self.speaker_transforms, "aligned": aligned}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.speaker_transforms, self.alignments = state["speaker_transforms"], None
        if state["aligned"]:
            names, *arrays = state["aligned"]
            self.alignments = UnitSequences(names, Ragged(*(tensor.cpu().numpy() for tensor in arrays)))


class TrainingSet:
    """The training set of `data` as `recognizer` sees it: on its device, and with what it has learned about it.

    Attributes:
        state: what it has learned. Alignments are dropped once the features, the words or the subset have changed.
        processes: how many share each pass. They are those of the data module's latest `Trainer`.
    """

    def __init__(self, recognizer: Recognizer, data: SpeechDataModule) -> None:
        data.attach(recognizer)
        self.recognizer, self.data, self.processes = recognizer, data, rank_and_processes(data.trainer)[1]
        self.state = recognizer.data_states.setdefault(data.identity, DataState())
        if self.state.revision != data.revision:
            self.state.alignments, self.state.revision = None, data.revision
        if recognizer.model.is_end_to_end:
            self.state.speaker_transforms = {}

    def batches(self, job: str = "Reading the training set", most_frames: float = math.inf) -> Iterator[SpeechBatch]:
        """This process's share of the utterances in use. The arguments are those of `SpeechDataModule.batches`."""
        return map(self._completed, self.data.batches(job, most_frames))

    def batches_of(self, indices: Sequence[int]) -> Iterator[SpeechBatch]:
        """The training examples with these numbers."""
        return map(self._completed, self.data.batches_of(indices))

    def _completed(self, batch: SpeechBatch) -> SpeechBatch:
        return self.state.added_to(batch).to(self.recognizer.model.device)
