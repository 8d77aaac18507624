"""Out-of-vocabulary sounds: a user's recordings, and stand-ins that are made from the speech itself."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.recordings import find_sets
from hmmtorch.data.screening import Screening
from hmmtorch.data.splits import shuffled
from hmmtorch.errors import InputError
from hmmtorch.features.augment import Augmentation
from hmmtorch.formats.audio import AudioSource, find_audio
from hmmtorch.formats.folders import child_named

Sounds = dict[str, list[Utterance]]
"""Recordings by their kind, such as "noise"."""

# The kind of a file that lies in no folder of its own.
_LOOSE_FILES = "other"
_LONGEST_SECONDS = 30.0
_HELD_OUT_SHARE = 0.3


class OovSounds(NamedTuple):
    """The recordings of each set. `problems` has a line for each that cannot be used."""

    train: Sounds
    validation: Sounds
    test: Sounds
    problems: list[str]


def find_oov(root: str | os.PathLike[str] | None) -> OovSounds:
    """The audio under `train/`, `validation/` and `test/`, each of whose folders is a kind of sound."""
    if root is None:
        return OovSounds({}, {}, {}, [])
    folder, screening = Path(root).expanduser(), Screening()
    if not folder.is_dir():
        raise InputError(f"oov_root={root}: is not a folder. Check the path, or leave oov_root out.")
    sets: Mapping[str, Path | None] = find_sets(folder) or {"test": child_named(folder, "test")}
    found: dict[str, Sounds] = {"train": {}, "validation": {}, "test": {}}
    for name, part in sets.items():
        for path in find_audio(part) if part and part.is_dir() else ():
            *folders, _ = path.relative_to(part or folder).parts
            if seconds := screening.duration(AudioSource(path), str(path)):
                audio = AudioSource(path, end=_LONGEST_SECONDS if seconds > _LONGEST_SECONDS else None)
                key, kind = path.relative_to(folder).as_posix(), folders[0] if folders else _LOOSE_FILES
                found[name].setdefault(kind, []).append(Utterance(key, audio, (), key, str(path)))
    if not any(found.values()):
        heading = f"oov_root={root}: has no usable audio under train/ or test/. Lay it out as train/noise/a.wav."
        raise InputError("\n".join([heading, *screening.problems[:20]]))
    return OovSounds(**found, problems=screening.problems)


def hold_out_sounds(sounds: OovSounds, corpus: Corpus, seed: int) -> tuple[Sounds, Sounds]:
    """The sounds to fit on, and those to calibrate on.

    A validation folder is held out as it is. Otherwise a file that is named after a speaker of the corpus goes with
    that speaker, if any of its kind are a validation speaker's. A share of the rest is drawn, keeping together takes
    such as "dog-A" and "dog-B".
    """
    in_validation = {u.speaker: False for u in corpus.train} | {u.speaker: True for u in corpus.validation}
    parts: tuple[Sounds, Sounds] = {}, dict(sounds.validation)
    for kind, recordings in sounds.train.items():
        named = [_with_speaker(sound, in_validation) for sound in recordings]
        recordings = named if any(in_validation.get(sound.speaker) for sound in named) else recordings
        drawn = _drawn([sound for sound in recordings if sound.speaker not in in_validation], seed)
        for sound in recordings:
            is_held_out = not sounds.validation and in_validation.get(sound.speaker, sound.id in drawn)
            parts[is_held_out].setdefault(kind, []).append(sound)
    return parts


def _with_speaker(sound: Utterance, speakers: Mapping[str, bool]) -> Utterance:
    # A short name, such as "1", is more likely a serial number.
    words = re.split(r"[/_. -]", sound.id)
    return next((replace(sound, speaker=word) for word in words if len(word) > 2 and word in speakers), sound)


def _drawn(sounds: Sequence[Utterance], seed: int) -> set[str]:
    groups = {u.id: re.sub(r"[-_][A-Z]$", "", str(PurePosixPath(u.id).with_suffix(""))) for u in sounds}
    names = shuffled(groups.values(), seed)
    chosen = set(names[: round(_HELD_OUT_SHARE * len(names))])
    return {name for name, group in groups.items() if group in chosen}


class Reversed:
    """The same voice and sounds, but no word."""

    name = "reversed"

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        return wave.flip(0)


class Babble:
    """Unbroken speech-like sound, a second or two long: short, loud pieces of the recording, half of them reversed."""

    name = "babble"

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        random, samples = np.random.default_rng(seed), wave.numpy()
        loudness = np.cumsum(np.abs(samples), dtype=np.float64)
        pieces = []
        for middle in np.searchsorted(loudness, loudness[-1] * random.random(random.integers(5, 14))):
            reach = int(random.uniform(0.05, 0.11) * sample_rate)
            piece = samples[max(middle - reach, 0) : middle + reach][:: random.choice([1, -1])]
            pieces.append(piece * np.hanning(len(piece)) ** 0.5)
        return torch.from_numpy(np.concatenate(pieces)).float()


class Din:
    """Noise or a buzz of a random spectrum, steady or in bursts, as long and as loud as the recording."""

    name = "din"

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        random, count = np.random.default_rng(seed), len(wave)

        def wander(length: int, most_knots: int, deviation: float) -> np.ndarray:
            knots = deviation * random.standard_normal(random.integers(2, most_knots))
            return np.exp(np.interp(np.linspace(0, len(knots) - 1, length), np.arange(len(knots)), knots))

        sound = random.standard_normal(count)
        if random.random() < 0.4:
            sound = 0.02 * sound + np.cumsum(random.uniform(60, 1200) * wander(count, 6, 0.2) / sample_rate) % 1 - 0.5
        size = 1 << count.bit_length()
        sound = np.fft.irfft(np.fft.rfft(sound, size) * wander(size // 2 + 1, 16, 1.2))[:count]
        sound *= wander(count, 20, random.uniform(0, 3))
        sound += 0.002 * np.abs(sound).max() * random.standard_normal(count)
        return torch.from_numpy(sound / np.abs(sound).max()).float() * wave.abs().max()


ARTIFICIAL_SOUNDS: tuple[Augmentation, ...] = Reversed(), Babble(), Din()
