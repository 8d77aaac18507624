"""Kaldi's data folders: `wav.scp` and `text`, with `segments` and `utt2spk` where they exist."""

import math
import re
from pathlib import Path
from typing import NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.folders import find_file
from hmmtorch.formats.pipes import Piped, read_pipe
from hmmtorch.formats.table import channel_number
from hmmtorch.formats.text import numbered_lines


class KaldiUtterance(NamedTuple):
    """One line of `text`, with its audio.

    Attributes:
        source: the part of a file that holds it, and what a command in wav.scp does to that.
        is_lost: whether its audio cannot be found, so that `source` names no file.
        audio_place: the file and the line that name its audio.
    """

    id: str
    text: str
    text_line: int
    speaker: str | None
    source: Piped
    is_lost: bool
    audio_place: str


class _Entry(NamedTuple):
    value: str
    line: int
    place: str


def read_kaldi_folder(
    folder: Path, encoding: str | None = None, keep_lost: bool = False
) -> tuple[list[KaldiUtterance], list[str]]:
    """The utterances in the order of `text`, and a problem for each line that gives none. No command is ever run.

    With `keep_lost`, one whose audio is not there is given all the same.
    """
    problems: list[str] = []
    segmented = (folder / "segments").exists()
    texts, scripts = (_read_entries(folder / name, encoding, problems) for name in ("text", "wav.scp"))
    segments = _read_entries(folder / "segments", encoding, problems) if segmented else {}
    speakers = _speakers(folder, encoding, problems)
    sources = {name: _source(entry, folder, problems) for name, entry in scripts.items()}
    parts, parts_name = (segments, "segments") if segmented else (scripts, "wav.scp")
    problems += (
        f'{entry.place}: "{name}" has no line in text. Add its transcript, or remove this line.'
        for name, entry in parts.items()
        if name not in texts
    )

    utterances = []
    for name, text in texts.items():
        if name not in parts:
            problems.append(f'{text.place}: "{name}" has no line in {parts_name}. Add one, or remove this line.')
            continue
        try:
            recording, start, end, channel = _segment(parts[name], scripts) if segmented else (name, None, None, None)
            source = sources[recording]
            piped = (source or Piped(AudioSource(folder / name))).trimmed(start, end).of_channel(channel)
        except InputError as error:
            problems.append(str(error))
            continue
        except ValueError:
            problems.append(f"{parts[name].place}: begins after the part that wav.scp takes has ended. Correct it.")
            continue
        if source or keep_lost:
            utterances.append(
                KaldiUtterance(name, text.value, text.line, speakers.get(name), piped, not source, parts[name].place)
            )
    return utterances, problems


def _read_entries(path: Path, encoding: str | None, problems: list[str]) -> dict[str, _Entry]:
    entries: dict[str, _Entry] = {}
    for number, line in numbered_lines(path, encoding):
        name, *rest = line.split(maxsplit=1)
        place = f"{path}, line {number}"
        if name in entries:
            problems.append(f'{place}: "{name}" is already on line {entries[name].line}, which is used. Rename one.')
        else:
            entries[name] = _Entry("".join(rest), number, place)
    return entries


def _speakers(folder: Path, encoding: str | None, problems: list[str]) -> dict[str, str]:
    if (folder / "utt2spk").exists():
        return {name: entry.value for name, entry in _read_entries(folder / "utt2spk", encoding, problems).items()}
    entries = _read_entries(folder / "spk2utt", encoding, problems) if (folder / "spk2utt").exists() else {}
    return {name: speaker for speaker, entry in entries.items() for name in entry.value.split()}


def _source(entry: _Entry, folder: Path, problems: list[str]) -> Piped | None:
    def find(name: str) -> Path:
        if re.search(r"\.ark:\d+$", name):
            raise InputError(f"{entry.place}: points into a Kaldi archive, which is not supported. Name an audio file.")
        # Kaldi itself reads paths from the recipe's folder, two above data/train.
        if path := find_file(name, [folder, folder / "..", folder / "../..", Path()]):
            return path
        raise InputError(f'{entry.place}: there is no file "{name}". Give its path from {folder}, or in full.')

    try:
        if entry.value.endswith("|") or entry.value.startswith("|"):
            return read_pipe(entry.value, find, entry.place)
        return Piped(AudioSource(find(entry.value)))
    except InputError as error:
        problems.append(str(error))
        return None


def _segment(entry: _Entry, scripts: dict[str, _Entry]) -> tuple[str, float, float | None, int | None]:
    try:
        recording, first, last, *more = entry.value.split()
        [channel] = map(channel_number, more or [""])
        start, end = float(first.replace(",", ".")), float(last.replace(",", "."))
    except ValueError:
        raise InputError(f"{entry.place}: is not UTTERANCE RECORDING START END [CHANNEL]. Correct it.") from None
    if recording not in scripts:
        raise InputError(f'{entry.place}: the recording "{recording}" has no line in wav.scp. Add one.')
    if not 0 <= start < (math.inf if end == -1 else end):
        raise InputError(f"{entry.place}: {first} to {last} is not a stretch of time. Correct it.")
    return recording, start, None if end == -1 else end, channel
