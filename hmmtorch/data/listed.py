"""Recordings that a CSV or TSV file lists."""

import math
import unicodedata
from collections import defaultdict
from functools import cached_property
from pathlib import Path, PurePosixPath

from hmmtorch.data.recordings import SET_BY_ALIAS, Recording
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, RawFormat, find_audio
from hmmtorch.formats.folders import find_file
from hmmtorch.formats.lexicon import fold_word
from hmmtorch.formats.table import TableRow, read_table

LIST_SUFFIXES = (".csv", ".tsv")
_SETS = {"": "train"} | SET_BY_ALIAS


def read_list(path: Path, encoding: str | None, raw: RawFormat | None) -> tuple[dict[str, list[Recording]], list[str]]:
    """The recordings by set, all in "train" unless a `split` column says otherwise, and the problems."""
    rows, problems = read_table(path, encoding)
    files = _AudioFiles(path.parent)
    sets = defaultdict(list)
    lines: dict[AudioSource, int] = {}
    speakers: dict[str, str] = {}
    for row in rows:
        place = f"{path}, line {row.line}"
        try:
            found, fault = files.find(row.audio, place), None
        except InputError as error:
            found, fault = path.parent / row.audio, str(error)
        try:
            audio = AudioSource(found, *_times(row, place), raw)
            if row.split.lower() not in _SETS:
                raise InputError(f'{place}: "{row.split}" is not a set. Write train, validation or test.')
            if (first := lines.setdefault(audio, row.line)) != row.line:
                raise InputError(f"{place}: repeats the recording of line {first}, which is used. Remove one.")
        except InputError as error:
            problems.append(str(error))
            continue
        problems += [fault] if fault else []
        name = audio.path.stem if audio.start is None else f"{audio.path.stem}-{round(1000 * audio.start):07}"
        speaker = speakers.setdefault(fold_word(row.speaker), row.speaker)
        recording = Recording(
            name, audio, row.text, speaker or None, path, row.line, listed_at=place, is_lost=bool(fault)
        )
        sets[_SETS[row.split.lower()]].append(recording)
    return dict(sets), problems


class _AudioFiles:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @cached_property
    def by_name(self) -> dict[str, list[Path]]:
        index = defaultdict(list)
        for path in find_audio(self.folder):
            for name in {path.name, path.stem}:
                index[unicodedata.normalize("NFC", name).lower()].append(path)
        return index

    def find(self, cell: str, place: str) -> Path:
        """By its path; else, as lists often leave out the folder or the suffix, by the end of its path."""
        if path := find_file(cell, [self.folder, self.folder / "..", Path()]):
            return path
        *folders, name = PurePosixPath(cell.replace("\\", "/").lower()).parts or [""]
        # A path from another machine ends as it does here.
        candidates = [
            path
            for path in self.by_name.get(name, [])
            if not folders or path.parent == self.folder or path.parent.name.lower() == folders[-1]
        ]
        if len(candidates) == 1:
            return candidates[0]
        cause = "there are several files" if candidates else "there is no file"
        raise InputError(f'{place}: {cause} "{cell}". Give its path from {self.folder}, or in full.')


def _times(row: TableRow, place: str) -> tuple[float | None, float | None]:
    try:
        start, end = (float(cell.replace(",", ".")) if cell else None for cell in (row.start, row.end))
        if 0 <= (start or 0) < (math.inf if end is None else end):
            return start, end
    except ValueError:
        pass
    raise InputError(f'{place}: "{row.start}" to "{row.end}" is not a stretch of time. Give both in seconds.')
