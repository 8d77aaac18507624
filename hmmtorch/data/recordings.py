"""A user's recordings with their transcripts as written, before there is a lexicon."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from hmmtorch.data.corpus import Segment
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.folders import child_named

SET_NAMES = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing", "eval"),
}
SET_BY_ALIAS = {alias: name for name, aliases in SET_NAMES.items() for alias in aliases}


@dataclass(frozen=True)
class Recording:
    """`text` begins on `line` of `transcript`, which is None where a folder's name is the transcript."""

    id: str
    audio: AudioSource
    text: str
    speaker: str | None
    transcript: Path | None
    line: int = 1
    word_segments: tuple[Segment, ...] = ()
    # The line of a list that names the audio.
    listed_at: str | None = None
    # Whether that line names no file. Such a recording is reported, and counts only in the score of a test set.
    is_lost: bool = False

    @property
    def place(self) -> str:
        return self.place_of("")

    def place_of(self, spelling: str) -> str:
        """The file and line on which a word of the text first stands."""
        if self.transcript is None:
            return str(self.audio.path)
        lines_before = self.text.count("\n", 0, max(self.text.find(spelling), 0))
        return f"{self.transcript}, line {self.line + lines_before}"


def find_sets(root: Path, suffixes: tuple[str, ...] = ("",)) -> dict[str, Path]:
    """The entries of `root` that are named for the training, validation and test sets. Empty without a training set."""
    found = {
        name: child_named(root, *(alias + suffix for alias in aliases for suffix in suffixes))
        for name, aliases in SET_NAMES.items()
    }
    return {name: path for name, path in found.items() if path} if found["train"] else {}


def with_unique_ids(recordings: list[Recording], taken: frozenset[str] = frozenset()) -> list[Recording]:
    """Ids lose their white space. Those that clash get their folders' names in front, and failing that a number."""
    names = ["_".join(recording.id.split()) or "_" for recording in recordings]
    for depth in range(4):
        counts = Counter(names)
        for index, recording in enumerate(recordings):
            folders = Path(os.path.abspath(recording.audio.path)).parent.parts
            if (counts[names[index]] > 1 or names[index] in taken) and depth < len(folders) - 1:
                names[index] = "_".join([*folders[-1 - depth].split(), names[index]])
    used = set(taken)
    unique = []
    for name, recording in zip(names, recordings, strict=True):
        number, candidate = 1, name
        while candidate in used:
            number += 1
            candidate = f"{name}-{number}"
        used.add(candidate)
        unique.append(replace(recording, id=candidate))
    return unique
