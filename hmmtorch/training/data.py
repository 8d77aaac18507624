"""`SpeechDataModule`: a corpus as the data loaders of a Lightning `Trainer`."""

import math
import random
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any
from uuid import uuid4

import numpy as np
import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_warn
from torch import distributed
from torch.utils.data import DataLoader

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.errors import InputError, InputWarning
from hmmtorch.estimation.start import spelled_utterances
from hmmtorch.features.augment import Augmentation, AugmentConfig, augmented_copies
from hmmtorch.features.cache import Example, cached_examples, thinned
from hmmtorch.formats.audio import audio_info
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.ops.padding import bounded_batches
from hmmtorch.progress import with_progress
from hmmtorch.recognizer import Recognizer
from hmmtorch.settings import check_range
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.training.batches import BatchSampler, DecodedAudio, Share, SpeechBatch, SpeechDataset, rank_and_processes
from hmmtorch.training.lightning_private import next_batch

# What sizes are counted in where there is no front-end to ask.
_NOMINAL_FRAME_SECONDS = 0.01


class SpeechDataModule(LightningDataModule):
    """Gives `SpeechBatch`es of utterances of like length.

    `BaumWelch` and `SequenceTraining` get cached features, unless their front-end is learning. Any other module gets
    waves at the corpus's sample rate. Under DDP each utterance counts exactly once in an epoch.

    Args:
        corpus: from `load_corpus`.
        batch_seconds: the most audio in a batch, padding included, over all processes.
        num_workers: the processes that each `DataLoader` reads with.
        augment: altered copies to train on too: a name from conf/augment, such as "speed", or a mapping of settings.
        seed: decides the order of the batches in gradient training.
        validation_seconds: validate on an even sample of about this much speech. None takes it all.

    Attributes:
        problems: a line for each training utterance that was left out because the lexicon lacks one of its words.
        identity: tells this data module from any other, even in a copy that was sent to another process.
        revision: counts the changes to the training examples in use, after which they must be aligned again.
    """

    def __init__(
        self,
        corpus: Corpus,
        batch_seconds: float = 80.0,
        num_workers: int = 0,
        augment: str | Mapping[str, Any] | AugmentConfig | None = None,
        seed: int = 0,
        validation_seconds: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(corpus, Corpus):
            raise InputError(f"SpeechDataModule takes a corpus, not a {type(corpus).__name__}. Call load_corpus first.")
        self.corpus, self.seed, self.validation_seconds = corpus, seed, validation_seconds
        self.batch_seconds = check_range("batch_seconds", batch_seconds, 1e-4)
        self.num_workers = check_range("num_workers", num_workers, 0, 1024, whole=True)
        self.augment = AugmentConfig.of(augment, "none")
        self.problems: list[str] = []
        self.identity, self.revision = uuid4().hex, 0
        self._subset: list[int] | None = None
        self._recognizer: Recognizer | None = None
        self._features_key: object = None
        self._examples: dict[str, list[Example]] = {}
        self._start = [0, 0]
        self._audio = DecodedAudio()

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self._start = [0, 0]
        self.attach(getattr(self.trainer.lightning_module, "recognizer", None))

    def attach(self, recognizer: Recognizer | None) -> None:
        """From now on give this recogniser's features and spellings, or with None waves. A `Trainer` calls this."""
        self._recognizer, key = recognizer, None
        if recognizer is not None:
            model = recognizer.model
            features = model.frame_shift if self._serves_network else model.feature_source.fingerprint()
            key = features, list(recognizer.lang.lexicon)
        if key != self._features_key:
            self._features_key, self._examples, self._subset = key, {}, None
            self.revision += 1

    def examples(self, name: str = "train") -> list[Example]:
        """Those of the set "train", "validation" or "test". Their features are computed on first use."""
        if name not in self._examples:
            utterances = getattr(self.corpus, name)
            if name == "train" and self._recognizer is not None:
                utterances, self.problems = spelled_utterances(utterances, self._recognizer.lang.lexicon)
                warn_of(self.problems)
                self._warn_of_unused_dictionary(self._recognizer.lang.lexicon)
            examples = self._with_features(utterances, augmented_copies(self.augment) if name == "train" else [])
            if name == "validation" and self.validation_seconds:
                examples = thinned(examples, self.validation_seconds / self._frame_seconds)
            self._examples[name] = examples
        return self._examples[name]

    def use_subset(self, seconds: float | None, shortest: bool = False) -> None:
        """From now on train on only part of the training set. Any alignments must then be made again.

        Args:
            seconds: about how much speech to keep. None takes it all.
            shortest: take the shortest utterances, in place of an even sample.
        """
        frames, self._subset = np.array([example.frames for example in self.examples()]), None
        self.revision += 1
        if seconds is not None and (share := seconds / self._frame_seconds / frames.sum()) < 1:
            order = np.argsort(frames, kind="stable")
            count = np.searchsorted(np.cumsum(frames[order]), share * frames.sum()) + 1
            even = np.flatnonzero(np.diff(np.ceil(share * np.arange(len(frames) + 1))))
            self._subset = sorted((order[:count] if shortest else even).tolist())

    def examples_in_use(self) -> list[Example]:
        """The training examples, or those of the subset."""
        return [self.examples()[index] for index in self._indices("train")]

    def train_dataloader(self) -> DataLoader[SpeechBatch]:
        # A sum of statistics is the same in any order, so EM neither shuffles nor resumes within a pass.
        shuffles = self._module_wants("shuffled_batches")
        order = (self.seed, self._start) if shuffles else (None, (0, 0))
        return self._loader("train", BatchSampler(self._batches("train"), self.trainer, True, *order))

    def val_dataloader(self) -> DataLoader[SpeechBatch] | list[Any]:
        return self._held_out_loader("validation")

    def test_dataloader(self) -> DataLoader[SpeechBatch] | list[Any]:
        return self._held_out_loader("test")

    def state_dict(self) -> dict[str, Any]:
        assert self.trainer is not None
        return {"start": next_batch(self.trainer), "subset": self._subset}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._start, self._subset = state_dict["start"], state_dict["subset"]

    def batches(self, job: str, most_frames: float = math.inf) -> Iterator[SpeechBatch]:
        """This process's share of the training utterances in use, for a pass outside a `Trainer`.

        Args:
            job: names the pass in lines of progress.
            most_frames: take only an even sample of the batches, of about this size in all.
        """
        batches = self._batches("train")
        batches = batches[:: math.ceil(len(batches) * self._frame_limit / most_frames) or 1]
        shares = with_progress(BatchSampler(batches, self.trainer, split=False), job)
        return map(self._dataset("train").__getitem__, shares)

    def batches_of(self, indices: Sequence[int]) -> Iterator[SpeechBatch]:
        """The training examples with these numbers."""
        dataset, sizes = self._dataset("train"), [self.examples()[index].frames for index in indices]
        for places in bounded_batches(sorted(range(len(sizes)), key=sizes.__getitem__), sizes, self._frame_limit):
            yield dataset[Share([indices[place] for place in places], 1.0)]

    @property
    def _serves_network(self) -> bool:
        """Whether the model is one network from waves to scores, which has no features to cache."""
        return self._recognizer is not None and self._recognizer.model.is_end_to_end

    @property
    def _frame_seconds(self) -> float:
        return self._recognizer.model.frame_shift if self._recognizer else _NOMINAL_FRAME_SECONDS

    @property
    def _frame_limit(self) -> int:
        return max(round(self.batch_seconds / self._frame_seconds), 1)

    def _warn_of_unused_dictionary(self, lexicon: Lexicon) -> None:
        if self.corpus.dictionary is None or not isinstance(lexicon, SpellingLexicon):
            return
        spelled = ((word, lexicon[entry]) for word in self.corpus.lexicon if (entry := lexicon.find(word)))
        if any(ways[0].units != self.corpus.lexicon[word][0].units for word, ways in spelled):
            warn(
                "The corpus's lexicon is not used: this recogniser spells words in its own tokens. For spellings in "
                "those tokens, train recognizer.with_grammar(lexicon=FILE)."
            )

    def _indices(self, name: str) -> Sequence[int]:
        return range(len(self.examples(name))) if name != "train" or self._subset is None else self._subset

    def _module_wants(self, name: str) -> bool:
        return getattr(self.trainer and self.trainer.lightning_module, name, True)

    def _with_features(self, utterances: Sequence[Utterance], copies: Sequence[Augmentation]) -> list[Example]:
        if self._recognizer is None or self._serves_network:
            plain = [Example(u, frames=round(audio_info(u.audio).duration / self._frame_seconds)) for u in utterances]
            return [
                replace(e, augmentation=copy, frames=round(e.frames / getattr(copy, "factor", 1)))
                for copy in (None, *copies)
                for e in plain
            ]
        model, (rank, processes) = self._recognizer.model, rank_and_processes(self.trainer)
        if processes > 1:
            # Each process computes a share of the features, and then reads all of them from the cache.
            cached_examples(model.feature_source, utterances, copies, model.device, slice(rank, None, processes))
            distributed.barrier()
        return cached_examples(model.feature_source, utterances, copies, model.device)

    def _batches(self, name: str) -> list[list[int]]:
        examples = self.examples(name)
        sizes = [max(example.frames, 1) for example in examples]
        # Recordings of one length are often listed word by word; mix them.
        indices = self._indices(name)
        order = sorted(random.Random(0).sample(indices, len(indices)), key=sizes.__getitem__)
        # A model that adapts to a held-out speaker needs that speaker's utterances together.
        by_speaker = name != "train" and self._recognizer is not None and self._recognizer.model.adapts
        groups = defaultdict(list)
        for index in order:
            groups[examples[index].speaker if by_speaker else ""].append(index)
        return [batch for group in groups.values() for batch in bounded_batches(group, sizes, self._frame_limit)]

    def _held_out_loader(self, name: str) -> DataLoader[SpeechBatch] | list[Any]:
        batches = self._batches(name)
        return self._loader(name, BatchSampler(batches, self.trainer, split=False)) if batches else []

    def _loader(self, name: str, sampler: BatchSampler) -> DataLoader[SpeechBatch]:
        dataset = self._dataset(name, self._module_wants("needs_waves"))
        # With a generator of its own, starting an epoch leaves the model's random numbers alone.
        return DataLoader(dataset, None, sampler=sampler, num_workers=self.num_workers, generator=torch.Generator())

    def _dataset(self, name: str, as_waves: bool = False) -> SpeechDataset:
        wave_rate = (self._recognizer or self.corpus).sample_rate if as_waves or self._serves_network else None
        return SpeechDataset(self.examples(name), self._frame_limit, wave_rate, self._audio)


def warn_of(problems: Sequence[str]) -> None:
    """One warning about utterances that were left out of training."""
    if problems:
        rank_zero_warn(
            f"{len(problems)} utterance(s) cannot be trained on. {problems[0]}", category=PossibleUserWarning
        )


def warn(message: str) -> None:
    """A warning about the user's data, from the first process. The command line prints it as a plain line."""
    rank_zero_warn(message, stacklevel=5, category=InputWarning)
