"""Words for the sources' first training, from recognition or from the transcripts, and batches of them."""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from hmmtorch.data.corpus import Corpus
from hmmtorch.recognizer import Recognizer
from hmmtorch.results import Recognition, Word
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.stages import to_new_speakers
from hmmtorch.training.training_set import TrainingSet
from hmmtorch.verification.artificial_sounds import ARTIFICIAL_SOUNDS
from hmmtorch.verification.segments import UNKNOWN
from hmmtorch.verification.trials import IN_VOCABULARY, Trial, hear
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Scope, Span, SpanCutter, aligned_words

# This share of words lose some of their pauses, as in trimmed recordings and connected speech.
_TRIMMED_SHARE = 0.2


class TrainingWord(NamedTuple):
    """A word that was recognised in `copies[0]` (T, D). The other copies of its recording are stretched evenly."""

    span: Span
    copies: Sequence[Tensor]
    in_vocabulary: bool


def training_words(verifier: Verifier, trials: Sequence[Trial]) -> list[TrainingWord]:
    """The words heard in each recording and each artificial sound. `trials` list a recording before its copies."""
    groups = defaultdict(list)
    observations = verifier.engine.observations(
        [t.example.features() for t in trials], [t.example.speaker for t in trials]
    )
    for row, trial in enumerate(trials):
        groups[row if trial.example.augmentation in ARTIFICIAL_SOUNDS else id(trial.example.utterance)].append(row)
    firsts = [trials[rows[0]] for rows in groups.values()]
    words = []
    for trial, rows, spans in zip(firsts, groups.values(), hear(verifier, firsts, whole=True), strict=True):
        copies = [observations[row] for row in rows if len(observations[row])]
        words += [TrainingWord(span, copies, trial.kind == IN_VOCABULARY) for span in spans]
    return words


@torch.no_grad()
def transcribed_words(verifier: Verifier, corpus: Corpus, trials: Sequence[Trial]) -> list[TrainingWord]:
    """The words that were said in the unaltered speech among the `trials`, by forced alignment."""
    speech = [t.example.utterance for t in trials if t.kind == IN_VOCABULARY and t.example.augmentation is None]
    engine, data = verifier.engine, SpeechDataModule(replace(corpus, train=speech))
    recognizer, cutter, shift, words = Recognizer(engine), SpanCutter(engine), verifier.scope.frame_shift, []
    for change in to_new_speakers(engine.model, by_beam=True):
        change(recognizer, data)
    for batch in TrainingSet(recognizer, data).batches():
        assert batch.alignments is not None
        for row, (padded, length) in enumerate(zip(*batch.observations(engine.model), strict=True)):
            observations, said = padded[:length].clone(), batch.words[row]
            aligned = aligned_words(observations, batch.alignments.names, batch.alignments[row], len(said))
            found = [(text, own) for text, own in zip(said, aligned, strict=True) if own.units]
            timed = [Word(text, own.units[0].start * shift, own.units[-1].stop * shift) for text, own in found]
            for span, (_, own) in zip(cutter.spans(Recognition(timed), observations), found, strict=True):
                truth = verifier.scope.words.numbers.get(span.claim, UNKNOWN)
                words.append(TrainingWord(span._replace(truth=truth, aligned=own), [observations], True))
    return words


class WordBatch:
    """Its features are on the device already. Lightning would copy and convert every part of a list or a dataclass."""

    def __init__(self, spans: list[Span]) -> None:
        self.spans = spans


class WordDataModule(LightningDataModule):
    """`steps` batches of `size` words."""

    def __init__(self, words: Sequence[TrainingWord], scope: Scope, steps: int, size: int, seed: int) -> None:
        super().__init__()
        self._words, self._scope, self._steps, self._size = words, scope, steps, size
        self._seed = seed
        self._usual_lengths = [len(word.span.features) for word in words if word.in_vocabulary] or [100]
        self._longest = sorted(self._usual_lengths)[len(self._usual_lengths) * 99 // 100]

    def train_dataloader(self) -> "WordDataModule":
        return self

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[WordBatch]:
        draws = random.Random(self._seed)
        waiting: list[TrainingWord] = []
        for _ in range(self._steps):
            while len(waiting) < self._size:
                waiting += draws.sample(self._words, len(self._words))
            yield WordBatch([self._drawn(waiting.pop(), draws) for _ in range(self._size)])

    def _drawn(self, word: TrainingWord, draws: random.Random) -> Span:
        span, copy = word.span, draws.choice(word.copies)
        start, stop = float(span.start), float(span.start + len(span.features))
        if draws.random() < _TRIMMED_SHARE:
            start = draws.uniform(start, span.word.start / self._scope.frame_shift)
            stop = draws.uniform(span.word.end / self._scope.frame_shift, stop)
        if not word.in_vocabulary and stop - start > self._longest:
            # Cut to a word's length, a sentence cannot be told by its duration.
            length = draws.choice(self._usual_lengths)
            start = draws.uniform(start, stop - min(length, stop - start))
            stop = min(start + length, stop)
        stretch = len(copy) / len(word.copies[0])
        first = min(int(start * stretch + draws.random()), len(copy) - 1)
        return span._replace(features=copy[first : max(round(stop * stretch), first + 1)], start=first)
