"""Layouts that a corpus's folders show: Kaldi's, LibriSpeech's, and a folder for each word."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median

from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import NOT_A_NAME, SET_NAMES, CorpusLayout, Recording, find_sets, set_named_by
from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.audio import AudioSource, audio_info
from hmmtorch.formats.kaldi import read_kaldi_folder
from hmmtorch.formats.text import numbered_lines, read_text

_LIBRISPEECH_SUFFIX = ".trans.txt"
_ID = re.compile(r"(spk|speaker|sp|s|p|id|f|m|session|chapter|subject|participant)[-_ ]?\d+|\d{3,}|0\d+", re.IGNORECASE)
_LONGEST_COMMAND_SECONDS = 6.0


def read_kaldi(root: Path, folders: Sequence[Path], config: DataConfig) -> CorpusLayout:
    """One data folder, or one for each set. Beside those, the other `folders` with a wav.scp are usually copies."""
    if not folders:
        raise InputError(f"{root}: has no wav.scp or train/wav.scp. Name a Kaldi data folder, or use data=folder.")
    named = {"train": root} if root in folders else find_sets(root) or find_sets(root / "data")
    sets = {folder: name for name, folder in named.items() if folder in folders}
    sets = sets or {folder: set_named_by(folder.relative_to(root).parts) or "train" for folder in folders}
    layout = CorpusLayout("Kaldi data", is_listed=True)
    layout.note_for_files(
        (each, "is not used, since it is not named for a set.") for each in folders if each not in sets
    )
    layout.seen.update(folder / name for folder in folders for name in ("text", "wav.scp"))
    for folder, name in sets.items():
        utterances, faults = read_kaldi_folder(folder, config.encoding, keep_lost=True)
        layout.problems += faults
        layout.entries += (
            Recording(
                each.id,
                replace(each.source.audio, raw=config.raw),
                each.text,
                each.speaker,
                folder / "text",
                each.text_line,
                listed_at=each.audio_place,
                is_lost=each.is_lost,
                sample_rate=each.source.sample_rate,
                is_altered=each.source.is_altered,
                set_name=name,
            )
            for each in utterances
        )
    return layout


def read_librispeech(root: Path, audio: Sequence[Path], texts: Sequence[Path], config: DataConfig) -> CorpusLayout:
    """SPLIT/READER/CHAPTER holds the recordings, and READER-CHAPTER.trans.txt their words.

    Splits such as train-clean-100 and train-other-500 are joined. A chapter is one sitting, and so counts as a speaker.
    Where a set has yet to be held out, a reader does.
    """
    layout, files = CorpusLayout("LibriSpeech"), dict[tuple[Path, str], Path]()
    problems = layout.problems
    layout.seen.update(audio, filter(is_librispeech_list, texts))
    for path in audio:
        if (first := files.setdefault((path.parent, path.stem.lower()), path)) != path:
            problems.append(f"{path}: was not used, since {first.name} has the same name. Remove one.")
    used: set[tuple[Path, str]] = set()
    for transcript in filter(is_librispeech_list, texts):
        try:
            lines = numbered_lines(transcript, config.encoding)
        except InputError as error:
            problems.append(str(error))
            continue
        chapter = transcript.name[: -len(_LIBRISPEECH_SUFFIX)]
        set_name = set_named_by(transcript.parent.relative_to(root).parts) or "train"
        for number, line in lines:
            name, *text = line.split(maxsplit=1)
            key, place = (transcript.parent, name.lower()), f"{transcript}, line {number}"
            if key in used:
                problems.append(f'{place}: repeats "{name}", whose first line is used. Remove one.')
                continue
            used.add(key)
            source = AudioSource(files.get(key, transcript.parent / f"{name}.flac"), raw=config.raw)
            layout.entries.append(
                Recording(name, source, "".join(text), chapter, transcript, number, listed_at=place, set_name=set_name)
            )
    problems += (
        f"{path}: is in no {_LIBRISPEECH_SUFFIX} file of its folder. Add its line, or remove it."
        for key, path in files.items()
        if key not in used
    )
    if len({each.set_name for each in layout.entries}) < len(SET_NAMES):
        layout.entries = [replace(each, speaker=str(each.speaker).partition("-")[0]) for each in layout.entries]
    return layout


def is_librispeech_list(path: Path) -> bool:
    return path.name.lower().endswith(_LIBRISPEECH_SUFFIX)


def read_word_folders(root: Path, audio: Sequence[Path], config: DataConfig) -> CorpusLayout:
    """WORD/x.wav or WORD/SPEAKER/x.wav, in any folders for the sets. A name of several words is one command."""
    layout, folders = CorpusLayout(), find_sets(root)
    # A folder of bare audio is not a training set: it holds the word "train".
    if not any(folders and path.parent != folders["train"] and folders["train"] in path.parents for path in audio):
        folders = {"train": root}
    for path in audio:
        name, folder = next(((name, top) for name, top in folders.items() if top in path.parents), ("other", root))
        word, *inner = path.relative_to(folder).parts
        if inner and word.startswith("_"):
            layout.unread[path] = "is in a folder whose name begins with _, and is not used."
        elif inner:
            # Speech Commands and its imitators put the speaker in the file's name.
            speaker = inner[0] if len(inner) > 1 else path.stem.rpartition("_nohash_")[0] or None
            recording = Recording(path.stem, AudioSource(path, raw=config.raw), "_".join(word.split()), speaker, None)
            layout.entries.append(replace(recording, speaker_is_folder=True, set_name=name))
    layout.note_for_files(layout.unread.items())
    layout.seen.update(layout.unread)
    layout.name = f"a folder for each word ({some_words(sorted({each.text for each in layout.recordings}))})"
    return layout


def doubt_about_words(
    layout: CorpusLayout, texts: Sequence[Path], is_word: Callable[[str], object] | None
) -> str | None:
    """Why the folders' names are probably not what is said. `texts` are the files that look like transcripts."""
    recordings = layout.recordings
    words = sorted({each.text for each in recordings})
    strange = [word for word in words if NOT_A_NAME.fullmatch(word) or _ID.fullmatch(word)]
    if 2 * len(strange) > len(words) and not (is_word and all(map(is_word, words))):
        return f"its folders, such as {some_words(strange)}, are not named as words are"
    if is_word and not any(map(is_word, words)):
        return f"the names of its folders, {some_words(words)}, are not in the lexicon"
    stems = {each.audio.path.stem for each in recordings}
    names = {each.audio.path.name for each in recordings} | {stem for stem in stems if len(stem) > 2}
    for path in texts:
        if path.name.partition(".")[0] in stems or _may_name(path, names):
            return f"{path} looks like a transcript or a list, but is in no format that is read"
    seconds = []
    for recording in recordings[:: len(recordings) // 20 + 1]:
        with suppress(InputError):
            seconds.append(audio_info(recording.audio).duration)
    if seconds and median(seconds) > _LONGEST_COMMAND_SECONDS:
        return f"its recordings last about {median(seconds):.0f} s, which is too long for the names of their folders"
    return None


def _may_name(path: Path, names: set[str]) -> bool:
    try:
        return not names.isdisjoint(re.split(r"[^\w.-]+", read_text(path, "latin-1")))
    except InputError:
        return True
