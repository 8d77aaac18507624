"""Batches of cached features, bucketed by length, bounded in size and shared out among processes."""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs, transcript_graphs
from hmmtorch.models.extraction import bounded_batches, padded
from hmmtorch.training.feature_cache import Example

Remembered = TypeVar("Remembered")
# Past this many frames, graphs give up their kernel layouts after use, so that memory stays flat.
_FRAMES_WITH_LAYOUTS = 800_000


@dataclass(frozen=True)
class Batch:
    """`indices` number the examples and `speakers` their speakers. `key` is the same whenever the batch recurs.

    `weights` are 1, but 0 for the stand-in that a process gets when a batch has nothing left for it.
    `waves` are there only if they were asked for.
    """

    key: int
    indices: list[int]
    features: Tensor
    lengths: Tensor
    weights: Tensor
    speakers: Tensor
    graphs: ModelGraphs
    waves: tuple[Tensor, Tensor] | None = None

    def to(self, device: torch.device) -> "Batch":
        moved = {name: getattr(self, name).to(device) for name in ("features", "lengths", "weights", "speakers")}
        return replace(self, **moved, waves=self.waves and (self.waves[0].to(device), self.waves[1].to(device)))


class SpeechData(LightningDataModule):
    """Every process takes its share of every batch, so all take equally many steps and nothing is counted twice.

    Call `use` before iterating. `batch_frames` bounds a batch's padded frames over all processes.
    """

    def __init__(self, examples: Sequence[Example], batch_frames: int = 20_000) -> None:
        super().__init__()
        self.examples = list(examples)
        self.speakers = {name: n for n, name in enumerate(sorted({example.speaker for example in self.examples}))}
        self.shuffle_seed: int | None = None
        self.wave_rate: int | None = None
        self._units: UnitSet | None = None
        self._lexicon = Lexicon()
        self._remembered: dict[tuple[Any, ...], Any] = {}
        self._batches: list[list[int]] = []
        self._batch_frames = 0
        self.rebatch(batch_frames)

    def rebatch(self, batch_frames: int) -> None:
        if batch_frames != self._batch_frames:
            sizes = [max(example.frames, 1) for example in self.examples]
            # Recordings of one length are often listed word by word; mix them.
            order = sorted(random.Random(0).sample(range(len(sizes)), len(sizes)), key=sizes.__getitem__)
            self._batches, self._batch_frames = list(bounded_batches(order, sizes, batch_frames)), batch_frames
            self.forget()

    def use(self, units: UnitSet, lexicon: Lexicon) -> None:
        """Compile transcripts with these from now on."""
        if units is not self._units or lexicon is not self._lexicon:
            self._units, self._lexicon = units, lexicon
            self.forget()

    def forget(self) -> None:
        self._remembered.clear()

    def remember(self, name: str, batch: Batch, make: Callable[[], Remembered]) -> Remembered:
        """What `make` gave when this batch was last seen, unless the units or the batches have changed since."""
        return self._once((name, batch.key, len(batch.indices)), make)

    def train_dataloader(self) -> "_Loader":
        return _Loader(self, *((self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)))

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return batch.to(device)

    def transcripts(self, batch: Batch) -> list[tuple[str, ...]]:
        return [self.examples[index].utterance.words for index in batch.indices]

    def batch_count(self) -> int:
        return len(self._batches)

    def batches(self, rank: int = 0, processes: int = 1) -> Iterator[Batch]:
        keys = list(range(len(self._batches)))
        if self.shuffle_seed is not None:
            random.Random(self.shuffle_seed).shuffle(keys)
        for key in keys:
            batch = self.batch(key, rank, processes)
            yield batch
            if key * self._batch_frames > _FRAMES_WITH_LAYOUTS * processes:
                batch.graphs.release()

    def _once(self, key: tuple[Any, ...], make: Callable[[], Remembered]) -> Remembered:
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def batch(self, key: int, rank: int = 0, processes: int = 1) -> Batch:
        units, whole = self._units, self._batches[key]
        assert units is not None, "call use() first"
        own = whole[(rank + key) % processes :: processes]
        indices = own or whole[:1]
        examples = [self.examples[index] for index in indices]
        lengths = [example.frames for example in examples]
        features = np.zeros((len(examples), max(lengths), examples[0].dimension), np.float32)
        for example, rows in zip(examples, features, strict=True):
            example.read_into(rows[: example.frames])
        transcripts = [example.utterance.words for example in examples]
        return Batch(
            key=key,
            indices=indices,
            features=torch.from_numpy(features),
            lengths=torch.tensor(lengths),
            weights=torch.full((len(examples),), float(bool(own))),
            speakers=torch.tensor([self.speakers[example.speaker] for example in examples]),
            graphs=self._once(
                ("graphs", key, len(indices)), lambda: transcript_graphs(transcripts, self._lexicon, units)
            ),
            waves=padded([example.wave(self.wave_rate) for example in examples]) if self.wave_rate else None,
        )


@dataclass(frozen=True)
class _Loader:
    data: SpeechData
    rank: int
    processes: int

    def __iter__(self) -> Iterator[Batch]:
        return self.data.batches(self.rank, self.processes)

    def __len__(self) -> int:
        return self.data.batch_count()
