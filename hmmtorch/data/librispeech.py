"""LibriSpeech's layout: SPLIT/READER/CHAPTER holds the recordings, and READER-CHAPTER.trans.txt their words."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import SET_BY_ALIAS, SET_NAMES, Recording
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, is_audio
from hmmtorch.formats.text import numbered_lines

_SUFFIX = ".trans.txt"


def is_librispeech(files: list[Path]) -> bool:
    return any(map(_is_transcript, files))


def read_librispeech(
    root: Path, files: list[Path], config: DataConfig, problems: list[str]
) -> dict[str, list[Recording]]:
    """The recordings among `files`, by set. Splits such as train-clean-100 and train-other-500 are joined.

    A chapter is one sitting, and so counts as a speaker. Where a set has yet to be held out, a reader does.
    """
    audio: dict[tuple[Path, str], Path] = {}
    for path in files:
        if path.suffix.lower() != ".txt" and is_audio(path):
            first = audio.setdefault((path.parent, path.stem.lower()), path)
            problems += [f"{path}: was not used, since {first.name} has the same name. Remove one."] * (first != path)
    sets: dict[str, list[Recording]] = defaultdict(list)
    used: set[tuple[Path, str]] = set()
    for transcript in filter(_is_transcript, files):
        try:
            lines = numbered_lines(transcript, config.encoding)
        except InputError as error:
            problems.append(str(error))
            continue
        for number, line in lines:
            name, *text = line.split(maxsplit=1)
            key, place = (transcript.parent, name.lower()), f"{transcript}, line {number}"
            if key in used:
                problems.append(f'{place}: repeats "{name}", whose first line is used. Remove one.')
                continue
            used.add(key)
            source = AudioSource(audio.get(key, transcript.parent / f"{name}.flac"), raw=config.raw)
            chapter = transcript.name[: -len(_SUFFIX)]
            recording = Recording(name, source, "".join(text), chapter, transcript, number, listed_at=place)
            sets[_set_of(transcript.parent.relative_to(root))].append(recording)
    problems += (
        f"{path}: is in no {_SUFFIX} file of its folder. Add its line, or remove it."
        for key, path in audio.items()
        if key not in used
    )
    if len(sets) == len(SET_NAMES):
        return sets
    return {name: [replace(r, speaker=str(r.speaker).partition("-")[0]) for r in own] for name, own in sets.items()}


def _is_transcript(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIX)


def _set_of(folder: Path) -> str:
    named = (SET_BY_ALIAS.get(re.split("[-_]", part.lower())[0]) for part in folder.parts)
    return next(filter(None, named), "train")
