"""Features on disk, keyed on the audio's content and on the front-end's settings."""

import hashlib
import json
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from hmmtorch import __version__
from hmmtorch.data.cache import cache_folder
from hmmtorch.data.corpus import Utterance
from hmmtorch.errors import InputError
from hmmtorch.features.augment import Augmentation
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.atomic import write_bytes
from hmmtorch.formats.audio import read_audio
from hmmtorch.models.extraction import extract_features

_GROUP_SIZE = 32
_HEADER_BYTES = 4


@dataclass(frozen=True, slots=True)
class Example:
    """An utterance, or an altered copy of one, and where its features lie."""

    utterance: Utterance
    augmentation: Augmentation | None = None
    path: str = ""
    frames: int = 0
    dimension: int = 0

    @property
    def speaker(self) -> str:
        """An altered voice counts as another speaker's."""
        return self.utterance.speaker + (f" {self.augmentation.name}" if self.augmentation else "")

    def wave(self, sample_rate: int) -> Tensor:
        wave = torch.from_numpy(read_audio(self.utterance.audio, sample_rate).samples)
        return self.augmentation(wave, sample_rate, self._seed) if self.augmentation else wave

    def features(self) -> Tensor:
        """(T, D)."""
        rows = np.empty((self.frames, self.dimension), np.float32)
        self.read_into(rows)
        return torch.from_numpy(rows)

    def read_into(self, rows: np.ndarray) -> None:
        try:
            with open(self.path, "rb", buffering=0) as file:
                file.seek(_HEADER_BYTES)
                if not rows.size or file.readinto(rows.data.cast("B")) == rows.nbytes:
                    return
        except OSError:
            pass
        raise InputError(f"{self.path}: these cached features vanished during the run. Start it again to resume.")

    @property
    def _seed(self) -> int:
        return zlib.crc32(self.utterance.id.encode(errors="replace"))


def audio_digests(utterances: Sequence[Utterance]) -> list[str]:
    """A digest of what each utterance sounds like: its file's bytes, and which part of it is meant."""
    files: dict[object, str] = {}
    for path in {utterance.audio.path for utterance in utterances}:
        try:
            with open(path, "rb") as file:
                files[path] = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    return [_digest(files[u.audio.path], u.audio.start, u.audio.end, u.audio.raw) for u in utterances]


def cached_examples(
    front_end: FrontEnd, utterances: Sequence[Utterance], augmentations: Sequence[Augmentation] = ()
) -> list[Example]:
    """Each utterance and each altered copy of it, with their features computed unless the cache has them."""
    weights = [hashlib.sha256(t.cpu().numpy().tobytes()).hexdigest() for t in front_end.state_dict().values()]
    settings = json.dumps(front_end.config.to_dict(), sort_keys=True)
    folder = cache_folder() / "features" / _digest(__version__, settings, weights)
    examples = [Example(u, copy) for copy in (None, *augmentations) for u in utterances]
    keys = [
        _digest(sound, example.augmentation.name, example._seed) if example.augmentation else sound
        for example, sound in zip(examples, audio_digests(utterances) * (1 + len(augmentations)), strict=True)
    ]
    groups: dict[object, list[int]] = defaultdict(list)
    for index, example in enumerate(examples):
        groups[example.speaker if front_end.normalizes_by_speaker else index // _GROUP_SIZE].append(index)

    for members in groups.values():
        # Features normalised by speaker depend on all that the speaker said.
        company = _digest(sorted(keys[index] for index in members)) if front_end.normalizes_by_speaker else ""
        paths = {index: folder / f"{keys[index]}{company}.f32" for index in members}
        frames = {index: _stored_frames(path, front_end.dimension) for index, path in paths.items()}
        if None in frames.values():
            missing = members if company else [index for index in members if frames[index] is None]
            waves = (examples[index].wave(front_end.sample_rate) for index in missing)
            speakers = [examples[index].speaker for index in missing]
            for index, rows in zip(missing, extract_features(front_end, waves, speakers), strict=True):
                frames[index] = len(rows)
                write_bytes(paths[index], len(rows).to_bytes(_HEADER_BYTES, "little") + rows.float().numpy().tobytes())
        for index in members:
            stored = {"path": str(paths[index]), "frames": frames[index], "dimension": front_end.dimension}
            examples[index] = replace(examples[index], **stored)  # type: ignore[arg-type]
    return examples


def _stored_frames(path: Path, dimension: int) -> int | None:
    """None unless the file is there and whole."""
    try:
        with open(path, "rb", buffering=0) as file:
            frames = int.from_bytes(file.read(_HEADER_BYTES), "little")
            return frames if file.seek(0, 2) == _HEADER_BYTES + 4 * frames * dimension else None
    except OSError:
        return None


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
