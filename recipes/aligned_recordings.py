"""Which recordings a folder of alignments holds, so that one run never replaces the results of another."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text

_ENTRIES_FILE, _LOCK_FILE = ".aligned_recordings", ".aligned_lock"
_DIGESTED_BYTES = 1 << 16


class Entry(NamedTuple):
    """One recording. Its paths start from the folder of alignments, so the two can move together.

    Attributes:
        source: the folder or file that `align` was given.
        source_number: tells that source's files for review from those of the others, from 1.
        audio: its file, and `digest` one of that file's size and beginning.
        name: what the CSV files call it, and `id` what the CTM and MLF files do.
    """

    source: str
    source_number: int
    audio: str
    digest: str
    name: str
    id: str

    def is_same_recording(self, other: "Entry", folder: Path) -> bool:
        """Whether `other` has this one's source or file, or is this file after it was moved."""
        has_moved = self.digest == other.digest and not (folder / self.audio).exists()
        return self.source == other.source or self.audio == other.audio or has_moved


def read_entries(folder: Path) -> dict[str, Entry]:
    """By the path of each one's own files in `folder`, less their suffix."""
    path = folder / _ENTRIES_FILE
    try:
        return {stem: Entry(*fields) for stem, fields in json.loads(path.read_bytes()).items()} if path.exists() else {}
    except (OSError, ValueError, TypeError, AttributeError):
        raise InputError(f"{path}: is damaged. Choose another --out, or delete it to align again here.") from None


def write_entries(folder: Path, entries: Mapping[str, Entry]) -> None:
    write_text(folder / _ENTRIES_FILE, json.dumps(entries))


def path_from(folder: Path, path: Path) -> str:
    whole = os.path.realpath(path)
    return os.path.relpath(whole, folder.resolve()) if Path(whole).anchor == folder.resolve().anchor else whole


def audio_digest(path: Path) -> str:
    """Empty for what cannot be read, which is reported when it is aligned."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return ""
    with open(path, "rb") as file:
        return hashlib.sha256(b"%d " % path.stat().st_size + file.read(_DIGESTED_BYTES)).hexdigest()[:16]


@contextmanager
def taking_turns(folder: Path, tell: Callable[[str], None]) -> Iterator[None]:
    """Make the folder, and wait for any other run that writes in it."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / _LOCK_FILE)
            try:
                stack.enter_context(lock.acquire(blocking=False))
            except Timeout:
                tell(f"Waiting for another run that writes in {folder}")
                stack.enter_context(lock.acquire())
        except OSError as error:
            raise InputError(
                f"--out {folder}: cannot be used ({error.strerror}). Choose a folder to write in."
            ) from None
        yield
