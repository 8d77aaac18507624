"""A user's recordings with their transcripts as written, before there is a lexicon."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from hmmtorch.errors import some_lines
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.folders import child_named
from hmmtorch.formats.ids import safe_id, unused_name
from hmmtorch.segments import Segment
from hmmtorch.text.prose import tokenize
from hmmtorch.text.turns import Turn

SET_NAMES = {
    "train": ("train", "training"),
    "validation": ("validation", "valid", "val", "dev"),
    "test": ("test", "testing", "eval"),
}
SET_BY_ALIAS = {alias: name for name, aliases in SET_NAMES.items() for alias in aliases}
# Folders that say what kind of file they hold.
NOT_A_NAME = re.compile(
    r"(wav|wave|audio|clip|recording|sound|speech|file|flac|mp3|sph|video)s?(\d+k?(_\w+)?)?|data|corpus|dr\d|\.\.", re.I
)
_MOST_NOTES = 30


@dataclass(frozen=True)
class Recording:
    """A recording, or a passage of one, with what is said in it.

    `text` begins on `line` of `transcript`, which is None where a folder's name is the transcript.
    """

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
    phone_segments: tuple[Segment, ...] = ()
    # The text by speaker, where it has several and no times for each.
    turns: tuple[Turn, ...] = ()
    # Whether its times are only whole seconds, and whether its speaker is only the name of a folder.
    is_rough: bool = False
    speaker_is_folder: bool = False
    # The rate to which its list converts the audio, if it does.
    sample_rate: int | None = None
    # Whether its list changes the speed or the level of the audio, which is read without that change.
    is_altered: bool = False
    # One of `SET_NAMES`, or "other" for what lies outside the folders of the sets.
    set_name: str = "train"

    @property
    def place(self) -> str:
        return self.place_of("")

    def place_of(self, spelling: str) -> str:
        """The file and line on which a word of the text first stands."""
        if self.transcript is None:
            return str(self.audio.path)
        lines_before = self.text.count("\n", 0, max(self.text.find(spelling), 0))
        return f"{self.transcript}, line {self.line + lines_before}"


@dataclass
class CorpusLayout:
    """What was found under a root. `entries` include the recordings that are lost.

    Each of the `problems` loses speech or text. `notes` say what else was not used, and what was assumed.
    """

    name: str = ""
    # Whether lists choose the recordings, so that others may lie beside them.
    is_listed: bool = False
    entries: list[Recording] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # The files that were read, or that a problem or a note accounts for.
    seen: set[Path] = field(default_factory=set)
    # Why each file that was tried as a list is none.
    unread: dict[Path, str] = field(default_factory=dict)

    @property
    def recordings(self) -> list[Recording]:
        """Those that have their audio, set by set."""
        return [each for each in by_set(self.entries) if not each.is_lost]

    def summary(self, root: object) -> str:
        recordings = self.recordings
        speakers = {who for each in recordings for who in (each.speaker, *(name for name, _ in each.turns)) if who}
        counts = {
            "recording": len({each.audio.path for each in recordings}),
            "utterance": len(recordings),
            "speaker": len(speakers),
            "word": sum(len(tokenize(each.text)) for each in recordings),
        }
        found = ", ".join(f"1 {name}" if count == 1 else f"{count:,} {name}s" for name, count in counts.items())
        return f"{root}: read as {self.name}: {found.replace(', 0 speakers', ', no named speaker')}."

    def note_for_files(self, notes: Iterable[tuple[Path, str]]) -> None:
        """Add each note once, with the first file that it is about and the number of the others."""
        files = defaultdict(list)
        for path, note in notes:
            files[note].append(path)
        lines = []
        for note, (first, *others) in files.items():
            lines.append(f"{first} and {len(others):,} more: {note}" if others else f"{first}: {note}")
        self.notes += some_lines(lines, _MOST_NOTES)


def by_set(recordings: Sequence[Recording], names: Iterable[str] = ()) -> list[Recording]:
    """Those of the named sets, one set after another. By default these are all the sets, as they first occur."""
    names = names or dict.fromkeys(each.set_name for each in recordings)
    return [each for name in names for each in recordings if each.set_name == name]


def set_named_by(parts: Iterable[str]) -> str | None:
    """The set that the first of these names of folders begins with, as train-clean-100 does."""
    return next(filter(None, (SET_BY_ALIAS.get(re.split(r"[-_.\d]", part.lower())[0]) for part in parts)), None)


def folder_speakers(audio: Iterable[Path], root: Path) -> dict[Path, str | None]:
    """The first level of subfolders at which the files part ways, or the one subfolder that holds them all.

    The names of sets, of TIMIT's dialect regions, and such as "wav" do not count.
    """
    folders = {path: Path(os.path.relpath(path.parent, root)).parts for path in audio}
    has_sets = any(set_named_by(parts) == "train" for parts in set(folders.values()))
    kept = {
        parts: tuple(p for p in parts if not NOT_A_NAME.fullmatch(p) and not (has_sets and set_named_by([p])))
        for parts in set(folders.values())
    }
    distinct, level = set(kept.values()), 0
    while len({parts[: level + 1] for parts in distinct}) == 1 and any(len(parts) > level + 1 for parts in distinct):
        level += 1
    return {path: kept[parts][level] if level < len(kept[parts]) else None for path, parts in folders.items()}


def find_sets(root: Path) -> dict[str, Path]:
    """The entries of `root` that are named for the training, validation and test sets. Empty without a training set."""
    found = {name: child_named(root, *aliases) for name, aliases in SET_NAMES.items()}
    return {name: path for name, path in found.items() if path} if found["train"] else {}


def with_unique_ids(recordings: list[Recording], taken: frozenset[str] = frozenset()) -> list[Recording]:
    """Ids are made safe to write. Those that clash get their folders' names in front, and failing that a number."""
    names = [safe_id(recording.id) for recording in recordings]
    for depth in range(4):
        counts = Counter(names)
        for index, recording in enumerate(recordings):
            folders = Path(os.path.abspath(recording.audio.path)).parent.parts
            if (counts[names[index]] > 1 or names[index] in taken) and depth < len(folders) - 1:
                names[index] = f"{safe_id(folders[-1 - depth])}_{names[index]}"
    used = set(taken)
    unique = []
    for name, recording in zip(names, recordings, strict=True):
        unique.append(replace(recording, id=unused_name(name, used, "{}-{}")))
        used.add(unique[-1].id)
    return unique


def sets_with_unique_ids(recordings: Sequence[Recording]) -> list[Recording]:
    """The sets, test first, with no id twice. The test set keeps its own ids, which hypotheses are listed by."""
    unique: list[Recording] = []
    for name in "test", "validation", "train", "other":
        unique += with_unique_ids(by_set(recordings, [name]), frozenset(each.id for each in unique))
    return unique
