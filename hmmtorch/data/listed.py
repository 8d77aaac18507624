"""Recordings that lists or manifests name."""

import math
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePosixPath

from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import SET_BY_ALIAS, CorpusLayout, Recording, folder_speakers, set_named_by
from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.audio import AudioSource, audio_info
from hmmtorch.formats.cues import seconds
from hmmtorch.formats.folders import find_file
from hmmtorch.formats.manifests import CTM, IDS_AND_WORDS, Manifest, read_manifest
from hmmtorch.formats.table import AUDIO_NAME, TableRow, channel_number
from hmmtorch.text.lexicon import fold_word
from hmmtorch.text.turns import label_note, speaker_labels, split_turns

_COMMON_VOICE_EXTRAS = re.compile(r"(invalidated|other|reported|clip_durations|(un)?validated_sentences)\.tsv", re.I)


class AudioFiles:
    """Finds the files that lists name, among those that `list_all` gives. With None, no file need exist."""

    def __init__(self, list_all: Callable[[], Iterable[Path]] | None) -> None:
        self._list_all = list_all

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        index = defaultdict(list)
        for path in self._list_all() if self._list_all else ():
            for name in {path.name, path.stem}:
                index[unicodedata.normalize("NFC", name).lower()].append(path)
        return index

    def named(self, cell: str) -> list[Path]:
        if self._list_all is None:
            return [Path(cell)]
        return self._by_name.get(PurePosixPath(cell.replace("\\", "/").lower()).name, [])

    def find(self, cell: str, folder: Path, place: str) -> Path:
        """By its path from a list's `folder`; else, as lists often leave out a part, by the end of its path."""
        if self._list_all is None:
            name = cell.replace("\\", "/")
            return folder / (name if AUDIO_NAME.fullmatch(name) else f"{name}.wav")
        if path := find_file(cell, [folder, folder / "..", Path()]):
            return Path(os.path.normpath(path)) if os.path.exists(os.path.normpath(path)) else path
        inner = PurePosixPath(cell.replace("\\", "/").lower()).parent.name
        # A path from another machine ends as it does here. VoxForge's name the folder of features.
        candidates = [p for p in self.named(cell) if inner in ("", "mfc", p.parent.name.lower()) or p.parent == folder]
        nearness = [len({folder, *folder.parents}.intersection(path.parents)) for path in candidates]
        if nearness.count(max(nearness, default=0)) == 1:
            return candidates[nearness.index(max(nearness))]
        cause = "there are several files" if candidates else "there is no file"
        raise InputError(f'{place}: {cause} "{cell}". Give its path from {folder}, or in full.')


def read_lists(paths: Sequence[Path], root: Path, files: AudioFiles, config: DataConfig) -> CorpusLayout:
    """Those of `paths` that are lists. Where some are named for sets, or one holds validated clips, only those."""
    layout, manifests, is_root = CorpusLayout(), {}, list(paths) == [config.root_path()]
    is_common_voice = any(path.name.lower() == "validated.tsv" for path in paths)
    for path in paths:
        if is_common_voice and _COMMON_VOICE_EXTRAS.fullmatch(path.name):
            layout.notes.append(f"{path}: is not used. Of Common Voice's lists, only those of validated clips are.")
            layout.seen.add(path)
            continue
        try:
            manifest = read_manifest(path, config.encoding, files.named)
            if is_root or manifest.has_header or _names_audio(manifest, path, files):
                manifests[path] = manifest
        except InputError as error:
            if is_root:
                raise
            layout.unread[path] = str(error)
    manifests = {p: each for p, each in manifests.items() if _names_audio(each, p, files)} or manifests
    # A CTM beside another list is usually an alignment of it, or a recogniser's output.
    manifests = {path: manifest for path, manifest in manifests.items() if manifest.kind != CTM} or manifests
    sets = {path: _set_of_list(path, root) for path in manifests}
    if "train" in sets.values():
        unnamed = [path for path, name in sets.items() if not name]
        note = "is not used, since other lists are named for sets. data.root= takes one."
        layout.note_for_files((path, note) for path in unnamed)
        layout.seen.update(unnamed)
        manifests = {path: manifest for path, manifest in manifests.items() if sets[path]}
    else:
        sets = dict.fromkeys(manifests, "")
    listed: list[Recording] = []
    known: set[AudioSource] = set()
    for path, manifest in manifests.items():
        layout.seen |= {path, *manifest.companions}
        layout.problems += manifest.problems
        layout.notes += manifest.notes
        found = _recordings(path, manifest.rows, sets[path], files, config, layout)
        new = [each for each in found if sets[path] or each.audio not in known]
        if repeated := len(found) - len(new):
            layout.notes.append(f"{path}: {repeated:,} of its rows are in an earlier list, whose text is used.")
        listed += new
        known.update(each.audio for each in new)
    if {each.kind for each in manifests.values()} == {IDS_AND_WORDS}:
        speakers = folder_speakers((each.audio.path for each in listed), root)
        listed = [replace(each, speaker=speakers[each.audio.path], speaker_is_folder=True) for each in listed]
    folders = [set_named_by(Path(os.path.relpath(each.audio.path.parent, root)).parts) for each in listed]
    by_folder = "train" in folders and not any(each.set_name for each in listed)
    for each, folder in zip(listed, folders, strict=True):
        layout.entries.append(replace(each, set_name=each.set_name or (by_folder and folder) or "train"))
    kinds = ["Common Voice's list"] if is_common_voice else dict.fromkeys(each.kind for each in manifests.values())
    if manifests:
        layout.name, layout.is_listed = f"{' and '.join(kinds)} ({some_words([p.name for p in manifests])})", True
    return layout


def listed_id(audio: AudioSource) -> str:
    """The file's name, with the millisecond at which a part of it starts."""
    return audio.path.stem if audio.start is None else f"{audio.path.stem}-{round(1000 * audio.start):07}"


def _names_audio(manifest: Manifest, path: Path, files: AudioFiles) -> bool:
    return any(row.text and (files.named(row.audio) or find_file(row.audio, [path.parent])) for row in manifest.rows)


def _set_of_list(path: Path, root: Path) -> str:
    named = (SET_BY_ALIAS.get(word) for word in re.split(r"[-_.\d ]", path.name.lower()))
    return set_named_by(path.parent.relative_to(root).parts) or next(filter(None, named), "")


def _recordings(
    path: Path, rows: Sequence[TableRow], list_set: str, files: AudioFiles, config: DataConfig, layout: CorpusLayout
) -> list[Recording]:
    """Each is in its list's set, if that is held out; else in its row's, or its list's, which may be empty."""
    recordings, firsts, speakers = [], dict[tuple[AudioSource, str], TableRow](), dict[str, str]()
    # A sentence that is read aloud may begin with a word and a colon. Labels are on most rows, or name a speaker.
    labelled = [speaker_labels([row.text]) for row in rows]
    labels = set().union(*labelled)
    if 2 * sum(map(bool, labelled)) <= len(rows):
        labels &= {row.speaker for row in rows}
    if labels:
        layout.notes.append(f"{path}: {label_note(labels)}")
    if any(row.start for row in rows):
        rows = [row._replace(start="0") if row.duration and not row.start else row for row in rows]
    for row in rows:
        place = f"{path}, line {row.line}"
        try:
            found, fault = files.find(row.audio, path.parent, place), None
        except InputError as error:
            found, fault = path.parent / row.audio, str(error)
        try:
            audio = AudioSource(found, *_times(row, place), config.raw, _channel(row, place))
            if row.split and not set_named_by([row.split]):
                raise InputError(f'{place}: "{row.split}" is not a set. Write train, validation or test.')
            # Two speakers may talk at the same time.
            key = audio, "" if audio.start is None else fold_word(row.speaker)
            if not row.is_altered and (first := firsts.setdefault(key, row)) is not row:
                raise InputError(f"{place}: repeats the recording of line {first.line}, which is used. Remove one.")
        except InputError as error:
            layout.problems.append(str(error))
            continue
        layout.problems += [fault] if fault else []
        turns = split_turns([(speakers.setdefault(fold_word(row.speaker), row.speaker) or None, row.text)], labels)
        text = "\n".join(said for _, said in turns)
        set_name = list_set if list_set in ("validation", "test") else set_named_by([row.split]) or list_set
        recording = Recording(listed_id(audio), audio, text, turns[0][0], path, row.line, listed_at=place)
        recording = replace(recording, is_lost=bool(fault), sample_rate=row.sample_rate, is_altered=row.is_altered)
        recordings.append(replace(recording, turns=tuple(turns) if len(turns) > 1 else (), set_name=set_name))
    if not _counts_from_one(recordings):
        return recordings
    layout.notes.append(f"{path}: its channels are taken to count from 1, since they reach a recording's number.")
    return [replace(r, audio=replace(r.audio, channel=r.audio.channel and r.audio.channel - 1)) for r in recordings]


def _times(row: TableRow, place: str) -> tuple[float | None, float | None]:
    """In a list with no starts, a duration only says how long the file is."""
    with suppress(ValueError):
        start, end = (seconds(cell) if cell else None for cell in (row.start, row.end))
        if start is not None and end is None and row.duration:
            end = round(start + seconds(row.duration), 9)
        if 0 <= (start or 0) < (math.inf if end is None else end):
            return start, end
    stretch = f'"{row.start}" to "{row.end}"' if row.end or not row.duration else f'"{row.start}" for "{row.duration}"'
    raise InputError(f"{place}: {stretch} is not a stretch of time. Give both in seconds.")


def _channel(row: TableRow, place: str) -> int | None:
    try:
        return channel_number(row.channel)
    except ValueError:
        raise InputError(f'{place}: "{row.channel}" is not a channel. Write 0, 1, ..., or left or right.') from None


def _counts_from_one(recordings: Sequence[Recording]) -> bool:
    """Whether no channel is 0, and the highest would be one too many if they counted from there."""
    named = [each.audio for each in recordings if each.audio.channel is not None and not each.is_lost]
    if named and all(audio.channel for audio in named):
        highest = max(named, key=lambda audio: audio.channel or 0)
        with suppress(InputError):
            return audio_info(replace(highest, channel=None)).channels == highest.channel
    return False
