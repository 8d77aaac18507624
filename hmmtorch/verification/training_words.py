"""Batches of words for gradient training: drawn from altered copies of the recordings, and perturbed afresh."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.functional import interpolate

from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.features.augment import AugmentConfig, augmented_copies
from hmmtorch.models.extraction import padded
from hmmtorch.models.feature_cache import Example, cached_examples
from hmmtorch.verification.segments import cut
from hmmtorch.verification.trials import IN_VOCABULARY, Trial
from hmmtorch.verification.words import Scope, Span

# This share of words lose some of their pauses, as in trimmed recordings and connected speech.
_TRIMMED_SHARE = 0.2
_WARP_KNOTS = 6
# At a perturbation of 1: the deviation of the log rate of speech, and of each kind of change to standardised features.
_WARP, _OFFSET, _GAIN, _MIXING = 0.25, 0.3, 0.12, 0.06
_MASKED_SECONDS = 0.08


class Copy(NamedTuple):
    example: Example
    observations: Tensor


class TrainingWord(NamedTuple):
    """A word that was recognised in `copies[0]`. The other copies of its recording are stretched alike throughout."""

    span: Span
    copies: Sequence[Copy]
    in_vocabulary: bool


def training_words(
    engine: HmmEngine, trials: Sequence[Trial], heard: Sequence[Sequence[Span]], augment: AugmentConfig
) -> list[list[TrainingWord]]:
    """For each trial, the words heard in it. An artificial sound is an altered copy already, and gets no more."""
    recorded = [trial.example.utterance for trial in trials if trial.example.augmentation is None]
    examples = cached_examples(engine.model.front_end, recorded, augmented_copies(augment), engine.model.device)
    altered = (examples[row :: len(recorded)] for row in range(len(recorded)))
    groups = [[trial.example] if trial.example.augmentation else next(altered) for trial in trials]
    flat = [example for group in groups for example in group]
    observations = iter(engine.observations([e.features() for e in flat], [e.speaker for e in flat]))
    words = []
    for trial, group, spans in zip(trials, groups, heard, strict=True):
        copies = [copy for copy in map(Copy, group, islice(observations, len(group))) if len(copy.observations)]
        words.append([TrainingWord(span, copies, trial.kind == IN_VOCABULARY) for span in spans])
    return words


@dataclass(frozen=True)
class WordBatch:
    """`spans` hold their features. Where `waves` are given, span n lies in wave n from its frame `start` on."""

    spans: list[Span]
    waves: tuple[Tensor, Tensor] | None


class WordDataModule(LightningDataModule):
    """`steps` batches of `size` words, shared out among processes. `wave_rate` asks for their recordings too."""

    def __init__(
        self,
        words: Sequence[TrainingWord],
        steps: int,
        size: int,
        frame_shift: float,
        seed: int,
        wave_rate: int | None,
    ) -> None:
        super().__init__()
        self._words, self._steps, self._size = words, steps, size
        self._frame_shift, self._seed, self._wave_rate = frame_shift, seed, wave_rate
        self._usual_lengths = [len(word.span.features) for word in words if word.in_vocabulary] or [100]
        self._longest = sorted(self._usual_lengths)[len(self._usual_lengths) * 99 // 100]

    def train_dataloader(self) -> "WordDataModule":
        return self

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[WordBatch]:
        rank, processes = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        draws, size = random.Random(self._seed * 1024 + rank), max(self._size // processes, 2)
        waiting: list[TrainingWord] = []
        for _ in range(self._steps):
            while len(waiting) < size:
                waiting += draws.sample(self._words, len(self._words))
            drawn = [self._drawn(waiting.pop(), draws) for _ in range(size)]
            waves = padded([example.wave(self._wave_rate) for _, example in drawn]) if self._wave_rate else None
            yield WordBatch([span for span, _ in drawn], waves)

    def transfer_batch_to_device(self, batch: WordBatch, device: torch.device, dataloader_idx: int) -> WordBatch:
        return replace(batch, waves=batch.waves and (batch.waves[0].to(device), batch.waves[1].to(device)))

    def _drawn(self, word: TrainingWord, draws: random.Random) -> tuple[Span, Example]:
        span, copy = word.span, draws.choice(word.copies)
        start, stop = float(span.start), float(span.start + len(span.features))
        if draws.random() < _TRIMMED_SHARE:
            start = draws.uniform(start, span.word.start / self._frame_shift)
            stop = draws.uniform(span.word.end / self._frame_shift, stop)
        if not word.in_vocabulary and stop - start > self._longest:
            # Cut to a word's length, a sentence cannot be told by its duration.
            length = draws.choice(self._usual_lengths)
            start = draws.uniform(start, stop - min(length, stop - start))
            stop = min(start + length, stop)
        frames = len(copy.observations)
        stretch = frames / len(word.copies[0].observations)
        first = min(int(start * stretch + draws.random()), frames - 1)
        features = copy.observations[first : max(round(stop * stretch), first + 1)]
        return span._replace(features=features, start=first), copy.example


def spans_of_waves(observations: Tensor, spans: Sequence[Span], lengths: Tensor) -> Tensor:
    """Each span's frames of its own recording's `observations`. (N, T, D) -> (N, t, D)."""
    starts = torch.tensor([span.start for span in spans], device=lengths.device)
    return cut(observations, torch.arange(len(spans), device=lengths.device), starts, lengths)


def perturbed(features: Tensor, valid: Tensor, centre: Tensor, scale: Tensor, scope: Scope, strength: float) -> Tensor:
    """The words as another voice and microphone might give them. (N, T, D) -> (N, T, D), of the same lengths.

    Time is warped, the coefficients are shifted and mixed, and a few frames are blanked.
    """
    count, frames, dimension = features.shape
    block = scope.static_dimension if scope.has_blocks else dimension

    def noise(deviation: float, *shape: int) -> Tensor:
        return strength * deviation * torch.randn(count, *shape, dtype=features.dtype, device=features.device)

    rates = interpolate(noise(_WARP, 1, _WARP_KNOTS), frames, mode="linear")[:, 0].exp() * valid
    lengths = valid.sum(1, keepdim=True)
    places = ((rates.cumsum(1) - rates / 2) / rates.sum(1, keepdim=True) * lengths).long().minimum(lengths - 1)
    places = places + frames * torch.arange(count, device=places.device)[:, None]
    x = (features.flatten(0, 1).index_select(0, places.flatten()).view_as(features) - centre) / scale
    x = x + torch.nn.functional.pad(noise(_OFFSET, 1, block), (0, dimension - block))
    mixing = noise(_MIXING * (13 / block) ** 0.5, block, block) + torch.diag_embed(1 + noise(_GAIN, block))
    x = (x.view(count, -1, block) @ mixing).view_as(features)
    middle, width = torch.rand(2, count, 1, device=features.device)
    reach = width * (strength * _MASKED_SECONDS / 2 / scope.frame_shift * torch.ones_like(lengths)).minimum(
        lengths / 16
    )
    kept = (torch.arange(frames, device=features.device) - middle * lengths).abs() >= reach
    return torch.addcmul(centre, x * kept[..., None], scale) * valid[..., None]
