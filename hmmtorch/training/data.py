"""`SpeechDataModule`: a corpus as the data loaders of a Lightning `Trainer`."""

import random
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, distributed
from torch.utils.data import DataLoader

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.emissions.base import Statistics
from hmmtorch.errors import InputError, InputWarning
from hmmtorch.features.augment import Augmentation, AugmentConfig, augmented_copies
from hmmtorch.formats.audio import audio_info
from hmmtorch.models.extraction import bounded_batches
from hmmtorch.models.feature_cache import Example, cached_examples, thinned
from hmmtorch.models.start import spelled_utterances
from hmmtorch.recognizer import Recognizer
from hmmtorch.settings import check_range
from hmmtorch.training.batches import BatchSampler, SpeechBatch, SpeechDataset

Result = TypeVar("Result")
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
        speaker_transforms: each training speaker's fMLLR transform, for a model that is trained with those.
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
        self.speaker_transforms: dict[str, Tensor] = {}
        self.rank, self.processes = 0, 1
        self._recognizer: Recognizer | None = None
        self._features_key: object = None
        self._examples: dict[str, list[Example]] = {}
        self._start = [0, 0]

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self._start = [0, 0]
        self.attach(getattr(self.trainer.lightning_module, "recognizer", None), self.trainer)

    def attach(self, recognizer: Recognizer | None, trainer: Trainer | None = None) -> None:
        """Serve this recogniser, and move it to any trainer's device. A `Trainer` does this by itself."""
        self.rank, self.processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        if recognizer is not self._recognizer:
            self._recognizer, self.speaker_transforms = recognizer, {}
        key = None
        if recognizer is not None:
            recognizer.to(trainer.strategy.root_device if trainer else recognizer.model.device)
            key = recognizer.model.front_end.fingerprint(), list(recognizer.lang.lexicon)
        if key != self._features_key:
            self._features_key, self._examples = key, {}

    def examples(self, name: str = "train") -> list[Example]:
        """Those of the set "train", "validation" or "test". Their features are computed on first use."""
        if name not in self._examples:
            utterances = getattr(self.corpus, name)
            if name == "train" and self._recognizer is not None:
                utterances, self.problems = spelled_utterances(utterances, self._recognizer.lang.lexicon)
                warn_of(self.problems)
            examples = self._with_features(utterances, augmented_copies(self.augment) if name == "train" else [])
            if name == "validation" and self.validation_seconds:
                examples = thinned(examples, self.validation_seconds / self._frame_seconds)
            self._examples[name] = examples
        return self._examples[name]

    def train_dataloader(self) -> DataLoader[SpeechBatch]:
        # A sum of statistics is the same in any order, so EM neither shuffles nor resumes within a pass.
        shuffles = self._module_wants("shuffled_batches")
        order = (self.seed, self._start) if shuffles else (None, (0, 0))
        return self._loader("train", BatchSampler(self._batches("train"), self.rank, self.processes, True, *order))

    def val_dataloader(self) -> DataLoader[SpeechBatch] | list[Any]:
        return self._held_out_loader("validation")

    def test_dataloader(self) -> DataLoader[SpeechBatch] | list[Any]:
        return self._held_out_loader("test")

    def state_dict(self) -> dict[str, Any]:
        """Where training would go on, and the speakers' transforms."""
        assert self.trainer is not None
        loop: Any = self.trainer.fit_loop
        epoch, step = loop.epoch_progress.current.started, loop.epoch_loop.batch_progress.current.processed
        start = [epoch - 1, step] if 0 < step < self.trainer.num_training_batches else [epoch, 0]
        return {"start": start, "speaker_transforms": self.speaker_transforms}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._start, self.speaker_transforms = state_dict["start"], state_dict["speaker_transforms"]

    def own_batches(self) -> Iterator[SpeechBatch]:
        """This process's share of the training set, on the recogniser's device, for a pass outside a `Trainer`."""
        assert self._recognizer is not None, "call attach() first"
        dataset = SpeechDataset(self.examples(), self._frame_limit, None, self.speaker_transforms)
        for share in BatchSampler(self._batches("train"), self.rank, self.processes, split=False):
            yield dataset[share].to(self._recognizer.model.device)

    def from_all_processes(self, own: Sequence[Result]) -> list[Result]:
        """Every process's results, taken from each in turn. That is their order where the work was dealt in turn."""
        shares: list[Any] = [own] * self.processes
        if self.processes > 1:
            distributed.all_gather_object(shares, own)
        return [share[turn] for turn in range(max(map(len, shares))) for share in shares if turn < len(share)]

    def share_out(self, work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
        """`work` on each item, shared among the processes. All get every result."""
        return self.from_all_processes([work(item) for item in items[self.rank :: self.processes]])

    @property
    def _frame_seconds(self) -> float:
        return self._recognizer.model.front_end.frame_shift if self._recognizer else _NOMINAL_FRAME_SECONDS

    @property
    def _frame_limit(self) -> int:
        return max(round(self.batch_seconds / self._frame_seconds), 1)

    def _module_wants(self, name: str) -> bool:
        return getattr(self.trainer and self.trainer.lightning_module, name, True)

    def _with_features(self, utterances: Sequence[Utterance], copies: Sequence[Augmentation]) -> list[Example]:
        if self._recognizer is None:
            plain = [Example(u, frames=round(audio_info(u.audio).duration / self._frame_seconds)) for u in utterances]
            return [replace(example, augmentation=copy) for copy in (None, *copies) for example in plain]
        model = self._recognizer.model
        if self.processes > 1:
            cached_examples(model.front_end, utterances, copies, model.device, slice(self.rank, None, self.processes))
            distributed.barrier()
        return cached_examples(model.front_end, utterances, copies, model.device)

    def _batches(self, name: str) -> list[list[int]]:
        examples = self.examples(name)
        sizes = [max(example.frames, 1) for example in examples]
        # Recordings of one length are often listed word by word; mix them.
        order = sorted(random.Random(0).sample(range(len(sizes)), len(sizes)), key=sizes.__getitem__)
        # A model that adapts to a held-out speaker needs that speaker's utterances together.
        by_speaker = name != "train" and self._recognizer is not None and self._recognizer.model.adaptation is not None
        groups = defaultdict(list)
        for index in order:
            groups[examples[index].speaker if by_speaker else ""].append(index)
        return [batch for group in groups.values() for batch in bounded_batches(group, sizes, self._frame_limit)]

    def _held_out_loader(self, name: str) -> DataLoader[SpeechBatch] | list[Any]:
        batches = self._batches(name)
        return self._loader(name, BatchSampler(batches, self.rank, self.processes, split=False)) if batches else []

    def _loader(self, name: str, sampler: BatchSampler) -> DataLoader[SpeechBatch]:
        wave_rate = (self._recognizer or self.corpus).sample_rate if self._module_wants("needs_waves") else None
        transforms = self.speaker_transforms if name == "train" else None
        dataset = SpeechDataset(self.examples(name), self._frame_limit, wave_rate, transforms)
        # With a generator of its own, starting an epoch leaves the model's random numbers alone.
        return DataLoader(dataset, None, sampler=sampler, num_workers=self.num_workers, generator=torch.Generator())


def sum_over_processes(totals: Statistics, processes: int) -> Statistics:
    """`totals`, each added in place to those of the other processes."""
    for name in sorted(totals) if processes > 1 else ():
        totals[name] = totals[name].contiguous()
        distributed.all_reduce(totals[name])
    return totals


def warn_of(problems: Sequence[str]) -> None:
    """One warning about utterances that were left out of training."""
    if problems:
        rank_zero_warn(
            f"{len(problems)} utterance(s) cannot be trained on. {problems[0]}", category=PossibleUserWarning
        )


def warn(message: str) -> None:
    """A warning about the user's data, from the first process. The command line prints it as a plain line."""
    rank_zero_warn(message, stacklevel=5, category=InputWarning)
