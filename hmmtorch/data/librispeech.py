"""LibriSpeech's layout: SPLIT/READER/CHAPTER holds the recordings, and READER-CHAPTER.trans.txt their words."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import SET_NAMES, Layout, Recording, set_named_by
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.text import numbered_lines

_SUFFIX = ".trans.txt"


def is_librispeech(files: list[Path]) -> bool:
    return any(map(_is_transcript, files))


def read_librispeech(root: Path, audio: Sequence[Path], texts: Sequence[Path], config: DataConfig) -> Layout:
    """Splits such as train-clean-100 and train-other-500 are joined.

    A chapter is one sitting, and so counts as a speaker. Where a set has yet to be held out, a reader does.
    """
    layout, files = Layout("LibriSpeech"), dict[tuple[Path, str], Path]()
    problems, sets = layout.problems, layout.sets
    layout.seen.update(audio, filter(_is_transcript, texts))
    for path in audio:
        first = files.setdefault((path.parent, path.stem.lower()), path)
        problems += [f"{path}: was not used, since {first.name} has the same name. Remove one."] * (first != path)
    used: set[tuple[Path, str]] = set()
    for transcript in filter(_is_transcript, texts):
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
            source = AudioSource(files.get(key, transcript.parent / f"{name}.flac"), raw=config.raw)
            chapter = transcript.name[: -len(_SUFFIX)]
            recording = Recording(name, source, "".join(text), chapter, transcript, number, listed_at=place)
            sets[set_named_by(transcript.parent.relative_to(root).parts) or "train"].append(recording)
    problems += (
        f"{path}: is in no {_SUFFIX} file of its folder. Add its line, or remove it."
        for key, path in files.items()
        if key not in used
    )
    if len(sets) < len(SET_NAMES):
        sets |= {
            name: [replace(r, speaker=str(r.speaker).partition("-")[0]) for r in own] for name, own in sets.items()
        }
    return layout


def _is_transcript(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIX)
