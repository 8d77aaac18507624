"""Aligned speech, cut into the segments of each unit and dealt into folds by speaker."""

from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from lightning.pytorch import Trainer

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.splits import shuffled
from hmmtorch.errors import InputError
from hmmtorch.estimation.start import spelled_utterances
from hmmtorch.features.cache import cached_examples, thinned
from hmmtorch.ops.processes import from_all_processes
from hmmtorch.recognizer import Recognizer
from hmmtorch.topology_search.segment_rows import Segments
from hmmtorch.training.alignments import AlignedBatch, aligned_batches, realign
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.training_set import TrainingSet

MAX_SEGMENT_FRAMES = 1000
# About five hours. Of a larger corpus, the search uses a sample.
MAX_FRAMES = 2_000_000


class _Span(NamedTuple):
    unit: str
    example: int
    start: int
    stop: int


class Folds:
    """`examples[k]` is fold k's speech. No speaker is in two folds, unless there are fewer speakers than folds.

    The speech is aligned over all paths, or `by_beam`.
    """

    def __init__(
        self, recognizer: Recognizer, corpus: Corpus, count: int, seed: int, trainer: Trainer, by_beam: bool = False
    ) -> None:
        model = recognizer.to(trainer.strategy.root_device).model
        spelled = spelled_utterances(corpus.train, recognizer.lang.lexicon)[0]
        sample = thinned(cached_examples(model.feature_source, spelled, device=model.device), MAX_FRAMES)
        data = SpeechDataModule(replace(corpus, train=[example.utterance for example in sample]), batch_seconds=200)
        data.trainer = trainer
        data.attach(recognizer)
        examples = data.examples()
        if len(examples) < count:
            raise InputError(f"search.folds={count}: there are {len(examples)} usable training recordings. Add more.")
        by_speaker = len({example.speaker for example in examples}) >= count
        keys = [example.speaker if by_speaker else example.utterance.id for example in examples]
        dealt = {key: place % count for place, key in enumerate(shuffled(keys, seed))}
        self._folds = [dealt[key] for key in keys]
        self.examples = [[e for e, key in zip(examples, keys, strict=True) if dealt[key] == k] for k in range(count)]

        self._units = model.units.speech_units
        self._features = [example.features().numpy() for example in examples]
        if by_beam:
            realign(recognizer, data)
        speech = TrainingSet(recognizer, data)
        batches = from_all_processes(list(map(_spans, aligned_batches(speech))), speech.processes)
        spans = [span for batch in batches for span in batch if span.stop - span.start <= MAX_SEGMENT_FRAMES]
        if not any(span.unit in self._units for span in spans):
            raise InputError(f"data: no unit was aligned to {MAX_SEGMENT_FRAMES} frames or fewer. Use smaller units.")
        self._spans = [spans[index] for index in np.random.default_rng(seed).permutation(len(spans))]

    def held_out(self, fold: int, most: int) -> Segments:
        """At most `most` segments of each unit, from this fold."""
        return self._segments({fold}, most)

    def training(self, fold: int | None = None, most: int | None = None) -> Segments:
        """The same from the other folds, or from all."""
        return self._segments({other for other in range(len(self.examples)) if other != fold}, most or len(self._spans))

    def _segments(self, folds: set[int], most: int) -> Segments:
        segments: dict[str, list[np.ndarray]] = {unit: [] for unit in self._units}
        for unit, example, start, stop in self._spans:
            if unit in segments and self._folds[example] in folds and len(segments[unit]) < most:
                segments[unit].append(self._features[example][start:stop])
        return segments


def _spans(aligned: AlignedBatch) -> list[_Span]:
    spans = []
    for row, example in enumerate(aligned.batch.indices):
        units, frames, _ = aligned.units[row].T.tolist()
        spans += [
            _Span(aligned.units.names[unit], example, stop - count, stop)
            for unit, count, stop in zip(units, frames, accumulate(frames), strict=True)
        ]
    return spans
