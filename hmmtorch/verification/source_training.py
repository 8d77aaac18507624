"""The first training of a verifier's sources, each on its own loss, from words that a fixed recogniser has cut out."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.recognizer import Recognizer
from hmmtorch.results import Recognition, Word
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.gradient_task import GradientTask, ParameterGroups
from hmmtorch.training.stages import to_new_speakers
from hmmtorch.training.training_set import TrainingSet
from hmmtorch.verification.config import VerifierConfig
from hmmtorch.verification.data import VerifierDataModule
from hmmtorch.verification.evidence import Criterion, Evidence
from hmmtorch.verification.perturbation import Perturbation
from hmmtorch.verification.sounds import ARTIFICIAL_SOUNDS
from hmmtorch.verification.trials import IN_VOCABULARY, Trial, hear, trial_observations
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import UNKNOWN, WordClip, Words, aligned_words

# This share of words lose some of their pauses, as in trimmed recordings and connected speech.
_TRIMMED_SHARE = 0.2
# `Evidence.fit` gets an even sample of about this many frames.
_FITTED_FRAMES = 80_000


class TrainingWord(NamedTuple):
    """A word that was recognised in `copies[0]` (T, D). The other copies of its recording are stretched evenly."""

    clip: WordClip
    copies: Sequence[Tensor]
    in_vocabulary: bool


def training_words(verifier: Verifier, trials: Sequence[Trial]) -> list[TrainingWord]:
    """The words heard in each recording and each artificial sound. `trials` list a recording before its copies."""
    groups = defaultdict(list)
    observations = trial_observations(verifier.engine, trials)
    for row, trial in enumerate(trials):
        groups[row if trial.example.augmentation in ARTIFICIAL_SOUNDS else id(trial.example.utterance)].append(row)
    firsts = [trials[rows[0]] for rows in groups.values()]
    # No recording is cut into pieces as in recognition, so that its clips count the frames of its features.
    heard, words = hear(verifier, firsts, [observations[rows[0]] for rows in groups.values()]), []
    for trial, rows, clips in zip(firsts, groups.values(), heard, strict=True):
        copies = [observations[row] for row in rows if len(observations[row])]
        words += [TrainingWord(clip, copies, trial.kind == IN_VOCABULARY) for clip in clips]
    return words


@torch.no_grad()
def transcribed_words(verifier: Verifier, corpus: Corpus, trials: Sequence[Trial]) -> list[TrainingWord]:
    """The words that were said in the unaltered speech among the `trials`, by forced alignment."""
    speech = [t.example.utterance for t in trials if t.kind == IN_VOCABULARY and t.example.augmentation is None]
    engine, data = verifier.engine, SpeechDataModule(replace(corpus, train=speech))
    recognizer, shift, words = Recognizer(engine), verifier.scope.frame_shift, []
    for change in to_new_speakers(engine.model, by_beam=True):
        change(recognizer, data)
    for batch in TrainingSet(recognizer, data).batches():
        assert batch.alignments is not None
        for row, (padded, length) in enumerate(zip(*batch.observations(engine.model), strict=True)):
            observations, said = padded[:length].clone(), batch.words[row]
            aligned = aligned_words(observations, batch.alignments.names, batch.alignments[row], len(said))
            found = [(text, word) for text, word in zip(said, aligned, strict=True) if word.units]
            timed = [Word(text, word.units[0].start * shift, word.units[-1].end * shift) for text, word in found]
            for clip, (_, word) in zip(verifier.cutter.cut(Recognition(timed), observations), found, strict=True):
                truth = verifier.scope.words.numbers.get(clip.claim, UNKNOWN)
                words.append(TrainingWord(clip._replace(truth=truth, aligned=word), [observations], True))
    return words


class SourceTraining(GradientTask):
    """Trains for `steps` steps. Sources that read the recogniser's scores cost more, and join one in `align_every`.

    It draws its own batches of `words`, the same in every process, so that their number does not change the result.
    """

    rate_settings = "fine_tuning.learning_rate"

    def __init__(
        self, verifier: Verifier, words: list[TrainingWord], trials: list[Trial], config: VerifierConfig, steps: int
    ) -> None:
        super().__init__()
        self.model, self._sources = verifier.model, [source for source in verifier.sources.values() if source.learns]
        self.sources = nn.ModuleList(self._sources)
        self.trained = {name: weights for name, weights in self.sources.named_parameters() if weights.requires_grad}
        self._scope, self._config, self._seed = verifier.scope, config.fine_tuning, config.seed
        self._criterion = Criterion(self._config.criterion, *(config.threshold.costs or ()))
        self._perturbation = Perturbation.of(verifier, trials, self._config.perturbation)
        self._cheap = [source for source in self._sources if not source.reads_scores]
        self._steps = steps if self._cheap else math.ceil(steps / self._config.align_every)
        self._words, self._draws = words, random.Random(config.seed)
        self._waiting: list[TrainingWord] = []
        self._usual_lengths = [len(word.clip.features) for word in words if word.in_vocabulary] or [100]
        self._longest = sorted(self._usual_lengths)[len(self._usual_lengths) * 99 // 100]

    def train_dataloader(self) -> range:
        return range(self._steps)

    def parameter_groups(self) -> ParameterGroups:
        return weight_groups([*self.trained.values()], self._config.learning_rate, self._config.weight_decay)

    def separately_clipped(self) -> Sequence[nn.Module]:
        return self._sources

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self._seed)
        self.model.eval()
        self.sources.train()

    def batch_loss(self, batch: int, batch_idx: int) -> Tensor:
        while len(self._waiting) < self._config.batch_words:
            self._waiting += self._draws.sample(self._words, len(self._words))
        clips = [self._drawn(self._waiting.pop()) for _ in range(self._config.batch_words)]
        words = Words.of(self._scope, self.model, clips)
        seeds = [(self._seed, batch_idx, row) for row in range(len(words))]
        words.features = self._perturbation(words.features, words.lengths, seeds)
        sources = self._cheap if self._cheap and batch_idx % self._config.align_every else self._sources
        loss = torch.stack([source.loss(words, self._criterion) for source in sources]).sum()
        self.log("train/source_loss", loss.detach(), prog_bar=True, batch_size=1)
        self._resting = [source for source in self._sources if source not in sources]
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """A source that sits a step out must get no gradient, or Adam would go on moving it."""
        for source in self._resting:
            source.zero_grad()

    def _drawn(self, word: TrainingWord) -> WordClip:
        draws = self._draws
        clip, copy = word.clip, draws.choice(word.copies)
        start, stop = float(clip.start), float(clip.start + len(clip.features))
        if draws.random() < _TRIMMED_SHARE:
            start = draws.uniform(start, clip.word.start / self._scope.frame_shift)
            stop = draws.uniform(clip.word.end / self._scope.frame_shift, stop)
        if not word.in_vocabulary and stop - start > self._longest:
            # Cut to a word's length, a sentence cannot be told by its duration.
            length = draws.choice(self._usual_lengths)
            start = draws.uniform(start, stop - min(length, stop - start))
            stop = min(start + length, stop)
        stretch = len(copy) / len(word.copies[0])
        first = min(int(start * stretch + draws.random()), len(copy) - 1)
        return clip._replace(features=copy[first : max(round(stop * stretch), first + 1)], start=first)


def weight_groups(learnt: Sequence[Tensor], rate: float, decay: float) -> ParameterGroups:
    """AdamW's groups for the sources' parameters: only matrices decay."""
    matrices, others = [p for p in learnt if p.ndim > 1], [p for p in learnt if p.ndim <= 1]
    return [{"params": matrices, "lr": rate, "weight_decay": decay}, {"params": others, "lr": rate}]


@torch.no_grad()
def fit_sources(
    verifier: Verifier, sources: Sequence[Evidence], data: VerifierDataModule, clips: Sequence[WordClip] | None = None
) -> None:
    """Let each source estimate what it does not learn by gradient.

    It gets an even sample of the `clips`, or else the words that are heard in such a sample of the unaltered trials.
    """
    if clips is None:
        plain = [trial for trial in data.trials() if trial.example.augmentation is None]
        sample = plain[:: 1 + sum(trial.example.frames for trial in plain) // _FITTED_FRAMES]
        clips = [clip for heard in hear(verifier, sample) for clip in heard]
        if not any(clip.truth == verifier.scope.words.numbers.get(clip.claim) for clip in clips):
            raise InputError(
                "The recogniser got no word of the training set right, so a verifier has nothing to learn from. "
                "Give the corpus that the model was trained on."
            )
    else:
        clips = clips[:: 1 + sum(len(clip.features) for clip in clips) // _FITTED_FRAMES]
    batches, lexicon = [words for _, words in verifier.batches(clips)], verifier.engine.lexicon
    transcripts = [lexicon.spelled(utterance.words) for utterance in data.corpus.train]
    for source in sources:
        source.fit(batches)
        source.fit_text(transcripts, verifier.engine.grammar)
