"""Features on disk, keyed on the audio's content and on all that their source consists of.

An entry is its frame count and a CRC-32, each of four bytes, and then its float32 rows.
"""

import hashlib
import zlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from hmmtorch import __version__
from hmmtorch.cache import BoundedFolder
from hmmtorch.data.corpus import Utterance
from hmmtorch.errors import InputError
from hmmtorch.features.augment import Augmentation
from hmmtorch.formats.atomic import write_bytes
from hmmtorch.formats.audio import read_audio
from hmmtorch.progress import with_progress

_GROUP_SIZE = 32
_HEADER_BYTES = 8
# Raise this with any change to the samples that a file is read as, or to the features of the same settings.
_REVISION = 2


class FeatureSource(Protocol):
    """A front-end, or a scorer whose scores are what is kept."""

    sample_rate: int

    @property
    def dimension(self) -> int: ...

    @property
    def normalizes_by_speaker(self) -> bool: ...

    def fingerprint(self) -> str: ...

    def extract(self, waves: Iterable[Tensor], speakers: Sequence[str], device: torch.device | str) -> list[Tensor]: ...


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
        return self.altered(torch.from_numpy(read_audio(self.utterance.audio, sample_rate).samples), sample_rate)

    def altered(self, wave: Tensor, sample_rate: int) -> Tensor:
        """This copy of the utterance's own `wave`."""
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

    def key(self, audio_digest: str) -> str:
        if self.augmentation is None:
            return audio_digest
        return _digest(audio_digest, self.augmentation.name, self._seed)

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
    digests = []
    for source in (utterance.audio for utterance in utterances):
        channel = [] if source.channel is None else [source.channel]
        digests.append(_digest(files[source.path], source.start, source.end, source.raw, *channel))
    return digests


def cached_examples(
    source: FeatureSource,
    utterances: Sequence[Utterance],
    augmentations: Sequence[Augmentation] = (),
    device: torch.device | str = "cpu",
    share: slice = slice(None),
) -> list[Example]:
    """Each utterance and each altered copy of it, with their features computed unless the cache has them intact.

    Args:
        device: where the source is, and features are computed.
        share: of the work, for processes that fill the cache together. Examples outside it get no features.
    """
    cache = BoundedFolder.in_use("features", source)
    folder = cache.path / _digest(__version__, _REVISION, source.fingerprint())
    examples = [Example(u, copy) for copy in (None, *augmentations) for u in utterances]
    keys = list(map(Example.key, examples, audio_digests(utterances) * (1 + len(augmentations))))
    groups: dict[object, list[int]] = defaultdict(list)
    for index, example in enumerate(examples):
        groups[example.speaker if source.normalizes_by_speaker else index // _GROUP_SIZE].append(index)

    has_grown = False
    for members in with_progress(list(groups.values())[share], "Computing features"):
        # Features normalised by speaker depend on all that the speaker said.
        company = _digest(sorted(keys[index] for index in members)) if source.normalizes_by_speaker else ""
        paths = {index: folder / f"{keys[index]}{company}.f32" for index in members}
        frames = {index: _intact_frames(cache.read(path), source.dimension) for index, path in paths.items()}
        if missing := [index for index in members if frames[index] < 0]:
            has_grown, missing = True, members if company else missing
            waves = (examples[index].wave(source.sample_rate) for index in missing)
            speakers = [examples[index].speaker for index in missing]
            for index, rows in zip(missing, source.extract(waves, speakers, device), strict=True):
                frames[index] = len(rows)
                write_features(paths[index], rows)
        for index, path in paths.items():
            stored = replace(examples[index], path=str(path), frames=frames[index], dimension=source.dimension)
            examples[index] = stored
    if has_grown:
        cache.evict()
    return examples


def write_features(path: Path, rows: Tensor) -> None:
    """One entry, from `rows` (T, D)."""
    body = rows.float().cpu().numpy().tobytes()
    write_bytes(path, _header(len(rows), body) + body)


def thinned(examples: Sequence[Example], most_frames: float) -> list[Example]:
    """An even sample of about `most_frames`, and never none of some."""
    share = most_frames / max(sum(example.frames for example in examples), 1)
    count = min(max(int(share * len(examples)), 1), len(examples))
    return [examples[index * len(examples) // count] for index in range(count)]


def _intact_frames(entry: bytes, dimension: int) -> int:
    """-1 for an entry that is missing, cut short or altered."""
    body = entry[_HEADER_BYTES:]
    frames = len(body) // (4 * dimension)
    return frames if entry[:_HEADER_BYTES] == _header(frames, body) else -1


def _header(frames: int, body: bytes) -> bytes:
    # From a start of 1, so that a file of zeros is not a valid entry.
    return frames.to_bytes(4, "little") + zlib.crc32(body, 1).to_bytes(4, "little")


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
