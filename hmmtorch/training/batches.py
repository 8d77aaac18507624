"""Batches of speech, and the dataset and the sampler that a `DataLoader` makes them with."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor, distributed
from torch.utils.data import Dataset, DistributedSampler, get_worker_info

from hmmtorch.emissions.transforms import apply_transform
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.features.cache import Example
from hmmtorch.formats.audio import AudioSource
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.checks import uploaded
from hmmtorch.ops.padding import padded

_MOST_KEPT_SAMPLES = 1 << 28


@dataclass
class SpeechBatch:
    """B utterances, either as cached `features` (B, T, F) with `lengths`, or as `waves` (B, N) with `sample_counts`.

    Attributes:
        indices: each utterance's place in its set.
        words: each one's transcript.
        speakers: each one's speaker.
        weights: (B,), ones; or zeros in a batch that only keeps this process in step with the others.
        frame_limit: the most padded frames that a batch holds, over all processes.
        transforms: (B, D, D + 1), each speaker's fMLLR transform, which the task adds if the model has such.
        alignments: the units of each one, where EM is to keep to a band about them. The task adds these.
    """

    indices: list[int]
    words: list[tuple[str, ...]]
    speakers: list[str]
    weights: Tensor
    frame_limit: int
    features: Tensor | None = None
    lengths: Tensor | None = None
    waves: Tensor | None = None
    sample_counts: Tensor | None = None
    transforms: Tensor | None = None
    alignments: UnitSequences | None = None

    @property
    def texts(self) -> list[str]:
        return [" ".join(words) for words in self.words]

    def to(self, device: torch.device, non_blocking: bool = False) -> "SpeechBatch":
        """A copy from the host never blocks."""
        moved = {
            name: uploaded(value, torch.device(device))
            for name, value in vars(self).items()
            if isinstance(value, Tensor)
        }
        return replace(self, **moved)  # type: ignore[arg-type]

    def features_for(self, model: Scorer) -> tuple[Tensor, Tensor]:
        """The model's features (B, T, F), and frame counts (B,)."""
        if self.features is None or self.lengths is None:
            assert self.waves is not None
            return model.features(self.waves, self.sample_counts)
        return self.features, self.lengths

    def observations(self, model: Scorer) -> tuple[Tensor, Tensor]:
        """What the model's emissions score (B, T, D), and frame counts (B,)."""
        features, lengths = self.features_for(model)
        observations = model.observations(features, lengths)
        return observations if self.transforms is None else apply_transform(self.transforms, observations), lengths


class Share(NamedTuple):
    """The examples that one process takes in one step, and their weight."""

    indices: list[int]
    weight: float


class DecodedAudio:
    """Keeps the first gigabyte of what it reads, since decoding compressed audio can take as long as training."""

    def __init__(self) -> None:
        self._kept: dict[tuple[AudioSource, int], Tensor] = {}
        self._samples = 0

    def wave(self, example: Example, sample_rate: int) -> Tensor:
        key = example.utterance.audio, sample_rate
        if (wave := self._kept.get(key)) is None:
            wave = replace(example, augmentation=None).wave(sample_rate)
            # A worker ends with its epoch, and all that it has kept goes with it.
            if self._samples < _MOST_KEPT_SAMPLES and get_worker_info() is None:
                self._kept[key], self._samples = wave, self._samples + len(wave)
        return example.altered(wave, sample_rate).clone()


@dataclass
class SpeechDataset(Dataset[SpeechBatch]):
    """Reads a whole batch at a time: as waves if `wave_rate` is given, and otherwise from the feature cache."""

    examples: Sequence[Example]
    frame_limit: int
    wave_rate: int | None = None
    audio: DecodedAudio = field(default_factory=DecodedAudio)

    def __getitem__(self, share: Share) -> SpeechBatch:
        examples = [self.examples[index] for index in share.indices]
        words, speakers = [e.utterance.words for e in examples], [e.speaker for e in examples]
        weights = torch.full((len(examples),), share.weight)
        batch = SpeechBatch(share.indices, words, speakers, weights, self.frame_limit)
        if self.wave_rate:
            waves = [self.audio.wave(example, self.wave_rate) for example in examples]
            batch.waves, batch.sample_counts = padded(waves)
        else:
            lengths = [example.frames for example in examples]
            features = np.zeros((len(examples), max(lengths), examples[0].dimension), np.float32)
            for example, rows in zip(examples, features, strict=True):
                example.read_into(rows[: example.frames])
            batch.features, batch.lengths = torch.from_numpy(features), torch.tensor(lengths)
        return batch


class BatchSampler(DistributedSampler[Share]):
    """Shares fixed `batches` out, so that all processes take equally many steps and no utterance counts twice.

    It is a `DistributedSampler` so that Lightning does not put its own, which pads with repeats, in its place.

    Args:
        trainer: tells this process's rank.
        split: give each process a part of every batch, which makes a step of gradient descent the same for any
            number of processes. Otherwise they take whole batches in turn.
        seed: shuffles the batches anew in each epoch. None keeps their order.
        start: the epoch and the step at which training resumes.
    """

    def __init__(
        self,
        batches: Sequence[list[int]],
        trainer: Trainer | None,
        split: bool,
        seed: int | None = None,
        start: Sequence[int] = (0, 0),
    ) -> None:
        rank, processes = rank_and_processes(trainer)
        super().__init__(batches, processes, rank, shuffle=seed is not None, seed=seed or 0)  # type: ignore[arg-type]
        self._batches, self._split, self._start = batches, split, start
        self.set_epoch(start[0])

    def __len__(self) -> int:
        return len(self._batches) if self._split else self.num_samples

    def __iter__(self) -> Iterator[Share]:
        steps, processes = list(range(len(self))), self.num_replicas
        if self.shuffle:
            random.Random(self.seed + self.epoch).shuffle(steps)
        for step in steps[self._start[1] if self.epoch == self._start[0] else 0 :]:
            if self._split:
                indices = self._batches[step][(self.rank + step) % processes :: processes]
            else:
                number = step * processes + self.rank
                indices = self._batches[number] if number < len(self._batches) else []
            # A process with nothing to do takes a filler of no weight, to keep in step with the others.
            yield Share(indices, 1.0) if indices else Share(self._batches[step][:1], 0.0)


def rank_and_processes(trainer: Trainer | None) -> tuple[int, int]:
    """This process's rank, and how many there are. One that only spawned the Trainer's processes is alone."""
    return (trainer.global_rank, trainer.world_size) if trainer and distributed.is_initialized() else (0, 1)
