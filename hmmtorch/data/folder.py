"""`data=folder`: audio beside transcripts, a list of recordings, LibriSpeech, or a subfolder for each word."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.data.kaldi import read_kaldi
from hmmtorch.data.librispeech import is_librispeech, read_librispeech
from hmmtorch.data.listed import LIST_SUFFIXES, read_list
from hmmtorch.data.own_corpus import build_corpus
from hmmtorch.data.recordings import Recording, find_sets
from hmmtorch.data.transcripts import read_passages, read_transcript
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, find_audio, is_audio
from hmmtorch.formats.folders import walk_files
from hmmtorch.formats.htk.parameters import holds_features

# In order of preference: a TextGrid beside a text file is usually an alignment of it.
_TRANSCRIPT_SUFFIXES = (".txt", ".lab", ".textgrid")
_NOT_A_TRANSCRIPT = re.compile(r"readme|licen[cs]e|credits|notes|lexicon|dict|grammar|words|problems|_list$", re.I)
_NOT_A_SPEAKER = {"wav", "wavs", "audio", "clips", "recordings", "data", "flac", "mp3"}


def load_folder(config: DataConfig) -> Corpus:
    root = config.root_path()
    problems: list[str] = []
    if root.is_dir() and is_librispeech(files := walk_files(root)):
        return build_corpus(config, read_librispeech(root, files, config, problems), problems)
    sets: dict[str, list[Recording]] = defaultdict(list)
    for name, path in _find_parts(root).items():
        for listed_set, recordings in _read_part(path, config, problems).items():
            sets[listed_set if name == "train" else name] += recordings
    return build_corpus(config, sets, problems)


def find_transcribed(config: DataConfig, is_word: Callable[[str], object]) -> tuple[list[Recording], list[str]]:
    """Every recording under the root, in any layout that training takes, with its text as written; and the problems.

    A transcript file is taken whole, without its times. Folders' names count only if one of them `is_word`.
    """
    root, problems = config.root_path(), list[str]()
    if root.is_file() and root.suffix.lower() in LIST_SUFFIXES:
        return _joined(_read_part(root, config, problems)), problems
    files = walk_files(root) if root.is_dir() else [file for file in root.parent.iterdir() if file.stem == root.stem]
    if root.is_dir() and is_librispeech(files):
        return _joined(read_librispeech(root, files, config, problems)), problems
    pairs, unpaired = _pair_files(files)
    recordings = []
    for audio, transcript in pairs.items():
        try:
            text = read_transcript(transcript, config.encoding)
            if not any(character.isalnum() for character in text):
                raise _empty(transcript)
            recordings.append(Recording(audio.stem, AudioSource(audio, raw=config.raw), text, None, transcript))
        except InputError as error:
            problems.append(str(error))
    if pairs or not root.is_dir():
        return recordings, problems + unpaired
    if kaldi := [file.parent for file in files if file.name == "wav.scp"]:
        return _joined({str(folder): read_kaldi(folder, config, problems) for folder in kaldi}), problems
    recordings = [each for path in _find_parts(root).values() for each in _joined(_read_part(path, config, problems))]
    if recordings and not any(recording.transcript or is_word(recording.text) for recording in recordings):
        return [], unpaired
    return recordings, problems


def _joined(sets: dict[str, list[Recording]]) -> list[Recording]:
    return [recording for recordings in sets.values() for recording in recordings if not recording.is_lost]


def _empty(transcript: Path) -> InputError:
    hint = ' Words go on a tier named "words".' if transcript.suffix.lower() == ".textgrid" else ""
    return InputError(f"{transcript}: the transcript is empty. Write what is said, or remove the recording.{hint}")


def _find_parts(root: Path) -> dict[str, Path]:
    """The list or the folder of each set."""
    if root.is_file():
        return {"train": root}
    if lists := find_sets(root, LIST_SUFFIXES):
        return lists
    folders = {name: path for name, path in find_sets(root).items() if path.is_dir()}
    # A folder of bare audio is not a training set. A list in the root describes it, or it holds the word "train".
    files = walk_files(folders["train"]) if folders else []
    if any(path.parent != folders["train"] or not is_audio(path) for path in files):
        return folders if not _lists(root) or _pair_files(files)[0] else {"train": root}
    return {"train": root}


def _lists(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.~]*") if path.suffix.lower() in LIST_SUFFIXES)


def _read_part(path: Path, config: DataConfig, problems: list[str]) -> dict[str, list[Recording]]:
    if path.is_file():
        sets, faults = read_list(path, config.encoding, config.raw)
        problems += faults
        return sets
    pairs, unpaired = _pair_files(walk_files(path))
    if pairs:
        problems += unpaired
        return {"train": _from_transcripts(pairs, path, config, problems)}
    if lists := _lists(path):
        return _from_lists(lists, config, problems)
    if (path / "wav.scp").exists():
        raise InputError(f"{path}: is a Kaldi data folder. Use data=kaldi.")
    return {"train": _from_folder_names(path, config, problems)}


def _key(path: Path) -> str:
    return unicodedata.normalize("NFC", str(path)).lower()


def _pair_files(files: list[Path]) -> tuple[dict[Path, Path], list[str]]:
    """Audio -> transcript: the one beside it, else the only one of its name, as in parallel wav and txt folders."""
    texts = [path for suffix in reversed(_TRANSCRIPT_SUFFIXES) for path in files if path.suffix.lower() == suffix]
    audio = [path for path in files if path.suffix.lower() not in _TRANSCRIPT_SUFFIXES and is_audio(path)]
    audio = audio or [path for path in files if holds_features(path)]
    exact = {path.with_suffix(""): path for path in texts}
    loose = {_key(base): path for base, path in exact.items()}
    pairs = {}
    for path in audio:
        base = path.with_suffix("")
        if transcript := exact.get(base) or loose.get(_key(base)) or loose.get(_key(path)):
            pairs[path] = transcript
    used = {_key(path.with_suffix("")) for path in pairs.values()}
    spare = [path for key, path in loose.items() if key not in used]
    alone = [path for path in audio if path not in pairs]
    # A folder that has audio of its own is not a folder of transcripts.
    audio_folders = {path.parent for path in audio}
    for depth in (2, 1):
        spare_names = Counter(_ending(path, depth) for path in spare)
        alone_names = Counter(_ending(path, depth) for path in alone)
        by_name = {_ending(path, depth): path for path in spare if path.parent not in audio_folders}
        for path in alone:
            name = _ending(path, depth)
            if name in by_name and spare_names[name] == alone_names[name] == 1:
                pairs[path] = by_name[name]
        paired = set(pairs.values())
        spare, alone = [path for path in spare if path not in paired], [path for path in alone if path not in pairs]
    problems = [f"{path}: has no transcript. Put {path.stem}.txt beside it, or remove it." for path in alone]
    # A spare TextGrid that is named for a recording is an alignment of it.
    stems = {path.stem for path in pairs}
    problems += (
        f"{path}: has no recording of the same name. Add it, or remove the transcript."
        for path in sorted(spare)
        if not _NOT_A_TRANSCRIPT.search(path.stem) and not (path.suffix.lower() == ".textgrid" and path.stem in stems)
    )
    return dict(sorted(pairs.items())), problems


def _ending(path: Path, depth: int) -> str:
    return _key(Path(*path.with_suffix("").parts[-depth:]))


def _speakers(audio: list[Path], folder: Path) -> dict[Path, str | None]:
    """The first level of subfolders at which the files part ways, or the one subfolder that holds them all."""
    folders = {path: path.parent.relative_to(folder).parts for path in audio}
    distinct = set(folders.values())
    level = 0
    while len({parts[: level + 1] for parts in distinct}) == 1 and any(len(parts) > level + 1 for parts in distinct):
        level += 1
    return {
        path: parts[level] if level < len(parts) and parts[level].lower() not in _NOT_A_SPEAKER else None
        for path, parts in folders.items()
    }


def _from_transcripts(
    pairs: dict[Path, Path], folder: Path, config: DataConfig, problems: list[str]
) -> list[Recording]:
    speakers = _speakers(list(pairs), folder)
    recordings = []
    for audio, transcript in pairs.items():
        try:
            if not (passages := read_passages(transcript, config.encoding)):
                raise _empty(transcript)
        except InputError as error:
            problems.append(str(error))
            continue
        for number, passage in enumerate(passages, 1):
            source = AudioSource(audio, passage.start, passage.end, config.raw)
            speaker = passage.speaker or speakers[audio]
            recording = Recording(audio.stem, source, passage.text, speaker, transcript, passage.line, passage.words)
            if len(passages) > 1:
                name = f"{audio.stem}-{number:03}"
                recording = replace(recording, id=name, speaker=speaker or audio.stem, listed_at=recording.place)
            recordings.append(recording)
    return recordings


def _from_lists(lists: list[Path], config: DataConfig, problems: list[str]) -> dict[str, list[Recording]]:
    merged: dict[str, list[Recording]] = defaultdict(list)
    seen: set[AudioSource] = set()
    for path in lists:
        try:
            sets, faults = read_list(path, config.encoding, config.raw)
        except InputError as error:
            sets, faults = {}, [str(error)]
        problems += faults
        for name, recordings in sets.items():
            merged[name] += (recording for recording in recordings if recording.audio not in seen)
            seen.update(recording.audio for recording in recordings)
    return merged


def _from_folder_names(folder: Path, config: DataConfig, problems: list[str]) -> list[Recording]:
    """WORD/x.wav or WORD/SPEAKER/x.wav. A name of several words is one command."""
    recordings = []
    audio = find_audio(folder)
    if not audio:
        problems.append(f"{folder}: holds no audio files. Check the path.")
    for path in audio:
        word, *inner = path.relative_to(folder).parts
        if not inner:
            problems.append(
                f"{path}: has no transcript. Put {path.stem}.txt beside it, or move it to a folder named for its word."
            )
        elif not word.startswith("_"):
            # Speech Commands and its imitators put the speaker in the file's name.
            speaker = inner[0] if len(inner) > 1 else path.stem.rpartition("_nohash_")[0] or None
            source = AudioSource(path, raw=config.raw)
            recordings.append(Recording(path.stem, source, "_".join(word.split()), speaker, None))
    return recordings
