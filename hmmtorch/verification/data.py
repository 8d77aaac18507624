"""`VerifierDataModule`: speech and other sounds, parted into those that fit a verifier and those that calibrate it."""

import math
import os
import random
from collections.abc import Mapping
from typing import Any

from hmmtorch.data.corpus import Corpus
from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig, augmented_copies
from hmmtorch.features.cache import Example, thinned
from hmmtorch.ops.padding import bounded_batches
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.settings import check_range
from hmmtorch.training.data import SpeechDataModule, warn, warn_of
from hmmtorch.verification.config import VerifierConfig
from hmmtorch.verification.sounds import OovSounds, find_oov, hold_out_sounds
from hmmtorch.verification.trials import IN_VOCABULARY, Trial, artificial_trials, oov_trials, speech_trials

# With fewer recordings of other sound than this, many more artificial ones are made.
_LEAST_REAL_SOUNDS = 30
_ARTIFICIAL_SHARE, _SHARE_BESIDE_REAL_SOUNDS = 0.1, 0.025


class VerifierDataModule(SpeechDataModule):
    """Trains on the corpus's training set and most of the other sounds. The rest of both validates and calibrates.

    Args:
        corpus: from `load_corpus`. The recogniser should not have been trained on its validation set.
        oov_root: holds train/, and perhaps validation/ and test/, each with a folder for each kind of sound. By
            default it is the corpus's own, if it has one. Artificial sounds are added in any case.
        batch_words: about how many words a batch holds, over all processes.
        num_workers: the processes that each `DataLoader` reads with.
        augment: altered copies to train on too. By default they are those of conf/verifier.yaml.
        seed: decides which sounds are held out, and the order of the batches.
        max_hours: a larger set of speech is thinned to this.
    """

    def __init__(
        self,
        corpus: Corpus,
        oov_root: str | os.PathLike[str] | OovSounds | None = None,
        batch_words: int | None = None,
        num_workers: int = 0,
        augment: str | Mapping[str, Any] | AugmentConfig | None = None,
        seed: int = 0,
        max_hours: float | None = None,
    ) -> None:
        usual = VerifierConfig()
        super().__init__(corpus, num_workers=num_workers, augment=usual.augment if augment is None else augment)
        batch_words = usual.fine_tuning.batch_words if batch_words is None else batch_words
        self.batch_words, self.seed = check_range("batch_words", batch_words, 1, whole=True), seed
        self.max_hours = check_range("max_hours", usual.max_hours if max_hours is None else max_hours, 1e-3)
        found = oov_root if isinstance(oov_root, OovSounds) else find_oov(oov_root or corpus.oov_root)
        warn_of(found.problems)
        fitted, held_out = hold_out_sounds(found, corpus, seed)
        self.sounds = {"train": fitted, "validation": held_out, "test": found.test}
        if not found.train:
            warn(
                "There are no out-of-vocabulary sounds to learn from, so reversed speech, babble and generated noise "
                "stand in. They say little about real sounds: give oov_root, with recordings in train/."
            )
        self._trials: dict[str, list[Trial]] = {}

    @property
    def has_enough_sounds(self) -> bool:
        """If not, artificial sounds also help to fit the fusion and to calibrate it."""
        return sum(map(len, self.sounds["train"].values())) >= _LEAST_REAL_SOUNDS

    def trials(self, name: str = "train") -> list[Trial]:
        """Those of the set "train", "validation" or "test". Each altered copy for training comes after its original."""
        self.examples(name)
        return self._trials[name]

    def examples(self, name: str = "train") -> list[Example]:
        if name not in self._examples:
            if self._recognizer is None:
                raise InputError("VerifierDataModule needs a recogniser. Give it to VerifierTraining or calibrated.")
            self._trials[name] = self._new_trials(self._recognizer.hmm_engine(), name)
            self._examples[name] = [trial.example for trial in self._trials[name]]
        return self._examples[name]

    @property
    def _serves_network(self) -> bool:
        """A verifier reads a network's scores from the cache, as it does any other features."""
        return False

    def _new_trials(self, engine: HmmEngine, name: str) -> list[Trial]:
        trials, sounds = speech_trials(engine, getattr(self.corpus, name)), oov_trials(engine, self.sounds[name])
        if name == "test":
            return trials + sounds
        kept = set(map(id, thinned([t.example for t in trials], 3600 * self.max_hours / self._frame_seconds)))
        trials = [trial for trial in trials if id(trial.example) in kept] + sounds
        speech = [trial for trial in trials if trial.kind == IN_VOCABULARY]
        if not speech:
            if name == "validation":
                return []
            raise InputError(
                f"data={self.corpus.name}: no training recording holds a word of the recogniser's grammar. "
                "Give the corpus that the model was trained on."
            )
        share = max(_ARTIFICIAL_SHARE, 20 / len(speech))
        if name == "validation":
            return trials if self.has_enough_sounds and sounds else trials + artificial_trials(engine, speech, share)
        frames, words = sum(t.example.frames for t in speech), sum(len(t.example.utterance.words) for t in speech)
        self.batch_seconds = self.batch_words * frames / words * self._frame_seconds
        copies = self._with_features([t.example.utterance for t in trials], augmented_copies(self.augment))
        altered = [t._replace(example=copy) for row, t in enumerate(trials) for copy in copies[row :: len(trials)]]
        share = _SHARE_BESIDE_REAL_SOUNDS if self.has_enough_sounds else share
        return altered + artificial_trials(engine, speech, share)

    def _batches(self, name: str) -> list[list[int]]:
        if name != "train":
            return super()._batches(name)
        sizes = [max(example.frames, 1) for example in self.examples()]
        # Sorted by exact length, a batch would hold only one kind of sound, or one kind of copy.
        order = random.Random(self.seed).sample(range(len(sizes)), len(sizes))
        usual = sorted(sizes)[len(sizes) // 2]
        order.sort(key=lambda index: round(math.log2(sizes[index] / usual)))
        return list(bounded_batches(order, sizes, self._frame_limit))
