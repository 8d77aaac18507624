"""The folder that `hmmtorch align` writes, in which it replaces only its own, unchanged files."""

import csv
import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from itertools import chain, count, islice
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from hmmtorch.alignment.recording_aligner import AlignedFile, Track
from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import Recording, with_unique_ids
from hmmtorch.data.transcripts import TIERED_SUFFIXES, read_tiers
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import OwnFiles, write_text
from hmmtorch.formats.elan import write_elan
from hmmtorch.formats.ids import unused_name
from hmmtorch.formats.nist import CtmWord, read_ctm, write_ctm
from hmmtorch.formats.table import write_table
from hmmtorch.formats.textgrid import Tier, write_textgrid
from hmmtorch.htk.formats.labels import Label, read_mlf, write_mlf
from hmmtorch.report.review import review_page
from hmmtorch.results import Alignment, Word
from hmmtorch.segments import Segment
from hmmtorch.text.lexicon import Lexicon, write_lexicon

from .check import GUESSED_FILE, UNKNOWN_FILE, write_counts

FIT_FILE, WORDS_FILE, REVIEW_FILE = "fit.csv", "words.csv", "review.html"
_ENTRIES_FILE, _LOCK_FILE = ".aligned_recordings", ".aligned_lock"
_DIGESTED_BYTES = 1 << 16
_FILE_FOR_ALL = {"ctm": "alignments.ctm", "mlf": "alignments.mlf"}
_SUFFIXES = ".TextGrid", ".eaf", ".json"
_FIT_COLUMNS = "file", "fit", "words", "worst_word", "worst_word_start", "unknown_words", "unjudged_words", "unwritten"
_WORD_COLUMNS = "file", "word", "start", "end", "confidence", "score", "speaker"
# A spreadsheet holds no more characters than this in a cell.
_LONGEST_CELL = 32_000


class _AlignedRecording(NamedTuple):
    """The record of a recording that was aligned. Its paths start from the folder of alignments.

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

    def is_same_recording(self, other: "_AlignedRecording", folder: Path) -> bool:
        """Whether `other` has this one's source or file, or is this file after it was moved."""
        has_moved = self.digest == other.digest and not (folder / self.audio).exists()
        return self.source == other.source or self.audio == other.audio or has_moved


@contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Make the folder, and wait for any other run that writes in it."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = FileLock(folder / _LOCK_FILE)
            try:
                stack.enter_context(lock.acquire(blocking=False))
            except Timeout:
                print(f"Waiting for another run that writes in {folder}")
                stack.enter_context(lock.acquire())
        except OSError as error:
            raise InputError(
                f"--out {folder}: cannot be used ({error.strerror}). Choose a folder to write in."
            ) from None
        yield


class AlignmentFolder:
    """TextGrid, ELAN and JSON files mirror the corpus's subfolders. CTM and MLF are one file for all, by id.

    The files for all keep what earlier runs found for other sources. Use it inside `taking_turns`.

    Args:
        reviewed: how many recordings the page for review shows.
        config: names the corpus, the user's lexicon, and the encoding of transcripts, whose tiers are kept.
    """

    def __init__(
        self, path: Path, format: str, recordings: Sequence[Recording], reviewed: int, config: DataConfig
    ) -> None:
        self.path, self.format, self._reviewed = path, format, reviewed
        source, self._encoding, self._lexicon = config.root_path(), config.encoding, config.lexicon
        self._done: dict[Path, Alignment] = {}
        self._words: dict[Path, list[tuple[Word, Track]]] = {}
        self._worst: list[tuple[str, AlignedFile]] = []
        self._files = OwnFiles(path)
        for name in FIT_FILE, WORDS_FILE, _FILE_FOR_ALL.get(format, FIT_FILE):
            self._files.check_free(path / name)
        # An MLF takes a backslash for the end of a folder's name.
        files = {each.audio.path: replace(each, id=each.audio.path.stem.replace("\\", "%5C")) for each in recordings}
        self._names, self._stems = _names_and_stems(source, list(files.values()))
        self._take_places(source, list(files.values()))

    def _take_places(self, source: Path, recordings: list[Recording]) -> None:
        """Refuse recordings whose files would replace another's. Choose ids, and put the recordings on record."""
        entries, origin = _read_entries(self.path), _path_from(self.path, source)
        new = {
            stem: _AlignedRecording(origin, 0, _path_from(self.path, file), _audio_digest(file), self._names[file], "")
            for file, stem in self._stems.items()
        }
        listed = {name for table in (FIT_FILE, WORDS_FILE) for name, _ in self._rows(table)}

        def has_results(stem: str) -> bool:
            return entries[stem].name in listed or any(os.path.lexists(self.path / (stem + s)) for s in _SUFFIXES)

        for file, stem in self._stems.items():
            if stem in entries and not entries[stem].is_same_recording(new[stem], self.path) and has_results(stem):
                other = os.path.normpath(self.path.resolve() / entries[stem].audio)
                raise InputError(
                    f"--out {self.path}: holds the alignment of {other}, which that of {file} would replace. "
                    "Nothing was written. Choose another --out, or align a folder that holds both."
                )
        self._replaced = [entry for stem, entry in entries.items() if stem in new or entry.source == origin]
        others = {stem: entry for stem, entry in entries.items() if stem not in new and entry.source != origin}
        taken = {entry.source_number for stem, entry in others.items() if has_results(stem)}
        numbers = chain((entry.source_number for entry in self._replaced), count(1))
        self._number = next(number for number in numbers if number not in taken)
        unique = with_unique_ids(recordings, frozenset(entry.id for entry in others.values()))
        self._ids = {each.audio.path: each.id for each in unique}
        for file, stem in self._stems.items():
            entries[stem] = new[stem]._replace(source_number=self._number, id=self._ids[file])
        write_text(self.path / _ENTRIES_FILE, json.dumps(entries))

    def for_review(self, name: str) -> Path:
        """Each source has its own page and lists of unknown words. A second source's are such as review-2.html."""
        path = self.path / name
        if self._number > 1:
            path = path.with_stem(f"{path.stem}-{self._number}")
        # An earlier run's guesses may be this run's lexicon, and then the new guesses go beside them.
        if self._lexicon and os.path.realpath(path) == os.path.realpath(os.path.expanduser(self._lexicon)):
            return path.with_stem(f"{path.stem}-more")
        return path

    def add(self, file: AlignedFile) -> None:
        audio, transcript = file.recording.audio.path, file.recording.transcript
        base, suffix = f"{self.path}/{self._stems[audio]}", transcript.suffix.lower() if transcript else ""
        tiers, words = _tiers(file.tracks), _in_order(file.tracks, "words")
        if self.format == "elan" and suffix == ".eaf":
            self._files.write(Path(f"{base}.eaf"), write_elan, tiers, audio, transcript, self._encoding)
        elif self.format in ("textgrid", "elan"):
            aligned = {tier.name for tier in tiers}
            given = read_tiers(transcript, self._encoding, True) if transcript and suffix in TIERED_SUFFIXES else ()
            for tier in given:
                name = f"{tier.name} (given)" if tier.name in aligned else tier.name
                tiers.append(tier._replace(name=unused_name(name, [each.name for each in tiers])))
            if self.format == "elan":
                self._files.write(Path(f"{base}.eaf"), write_elan, tiers, audio)
            else:
                self._files.write(Path(f"{base}.TextGrid"), write_textgrid, tiers, file.whole.duration)
        elif self.format == "json":
            content = {"id": self._ids[audio], **asdict(replace(file.whole, words=[], phones=[]))}
            content["words"] = [asdict(word) | _whose(track) for word, track in words]
            content["phones"] = [
                {"text": phone.text, "start": phone.start, "end": phone.end, "confidence": phone.confidence}
                | _whose(track)
                for phone, track in _in_order(file.tracks, "phones")
            ]
            text = json.dumps(content, ensure_ascii=False, indent=1) + "\n"
            self._files.write(Path(f"{base}.json"), write_text, text)
        self._done[audio], self._words[audio] = replace(file.whole, phones=[]), words
        self._worst = sorted([*self._worst, (self._names[audio], file)], key=lambda each: each[1].whole.fit)
        del self._worst[self._reviewed :]

    def finish(self) -> list[tuple[str, Alignment]]:
        """Write the files that cover all recordings. Returns each one's name and alignment, worst first."""
        done, ids, words, names = self._done, self._ids, self._words, self._names
        old_ids = {*ids.values(), *(entry.id for entry in self._replaced)}
        old_names = {*names.values(), *(entry.name for entry in self._replaced)}
        if self.format == "ctm":
            path = self.path / _FILE_FOR_ALL["ctm"]
            lines = [word for word in (read_ctm(path) if _has_content(path) else ()) if word.recording not in old_ids]
            lines += (
                CtmWord(ids[file], w.start, w.end, w.text, w.confidence, str((track.channel or 0) + 1))
                for file in done
                for w, track in words[file]
            )
            lines.sort(key=lambda word: (word.recording, word.channel, word.start))
            self._files.write(path, write_ctm, lines)
        elif self.format == "mlf":
            path = self.path / _FILE_FOR_ALL["mlf"]
            earlier = read_mlf(path) if _has_content(path) else {}
            labels = {name: said for name, said in earlier.items() if name[2:-4] not in old_ids}
            for file, alignment in done.items():
                labels[f"*/{ids[file]}.lab"] = [[Label(w.text, w.start, w.end, w.score) for w in alignment.words]]
            self._files.write(path, write_mlf, labels)
        ranked = sorted(done, key=lambda file: done[file].fit)
        fits = [[names[file], *_summary(done[file])] for file in ranked]
        spoken = [[names[file], *_word_cells(word), track.speaker] for file in done for word, track in words[file]]
        for table, header, new in (FIT_FILE, _FIT_COLUMNS, fits), (WORDS_FILE, _WORD_COLUMNS, spoken):
            rows: list[Any] = [row for name, row in self._rows(table) if name not in old_names] + new
            if table == FIT_FILE:
                rows.sort(key=lambda row: float(row[1]))
            self._files.write(self.path / table, write_table, [header, *rows])
        return [(names[file], done[file]) for file in ranked]

    def _rows(self, table: str) -> Iterator[tuple[str, list[str]]]:
        """Those that earlier runs wrote, each with its recording's name."""
        if (self.path / table).exists():
            with open(self.path / table, encoding="utf-8-sig", errors="surrogateescape", newline="") as file:
                for row in islice(filter(None, csv.reader(file)), 1, None):
                    yield _printable(re.sub(r"^'(?=\s*[-=+@])", "", row[0])), row

    def write_for_review(self, counts: Counter[str], guessed: Lexicon, notes: Sequence[str]) -> list[str]:
        """Write the page, and the unknown words with their `counts` and guesses. Returns why any was not written."""
        faults = []
        for name, is_wanted, writer, content in (
            (REVIEW_FILE, self._worst, review_page, (self._worst, len(self._done), notes)),
            (UNKNOWN_FILE, counts, write_counts, (dict(counts.most_common()),)),
            (GUESSED_FILE, guessed, write_lexicon, (guessed,)),
        ):
            path = self.for_review(name)
            try:
                if is_wanted:
                    self._files.write(path, writer, *content)  # type: ignore[arg-type]
                elif self._files.is_unchanged(path):
                    path.unlink()
            except InputError as error:
                faults.append(str(error))
        return faults


def _read_entries(folder: Path) -> dict[str, _AlignedRecording]:
    """The recordings that `folder` holds, each by the path of its files there, less their suffix."""
    path = folder / _ENTRIES_FILE
    try:
        stored = json.loads(path.read_bytes()) if path.exists() else {}
        return {stem: _AlignedRecording(*fields) for stem, fields in stored.items()}
    except (OSError, ValueError, TypeError, AttributeError):
        raise InputError(f"{path}: is damaged. Choose another --out, or delete it to align again here.") from None


def _path_from(folder: Path, path: Path) -> str:
    whole = os.path.realpath(path)
    return os.path.relpath(whole, folder.resolve()) if Path(whole).anchor == folder.resolve().anchor else whole


def _audio_digest(path: Path) -> str:
    """Empty for what cannot be read, which is reported when it is aligned."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return ""
    with open(path, "rb") as file:
        return hashlib.sha256(b"%d " % path.stat().st_size + file.read(_DIGESTED_BYTES)).hexdigest()[:16]


def _tiers(tracks: Sequence[Track]) -> list[Tier]:
    """Each speaker's words and phones, in tiers that are named as the Montreal Forced Aligner names them."""
    tiers, names = [], list[str]()
    for track in tracks:
        names.append(unused_name(track.speaker or "", names))
        for kind, spoken in ("words", track.words), ("phones", track.phones):
            name = f"{names[-1]} - {kind}" if track.speaker else kind + names[-1]
            intervals = [Segment(each.text, each.start, each.end) for each in spoken]
            tiers.append(Tier(name, intervals, participant=track.speaker))
    return tiers


def _in_order(tracks: Sequence[Track], kind: str) -> list[tuple[Word, Track]]:
    """All their words or phones, each with its speaker and channel."""
    owners = [(getattr(track, kind), track._replace(words=[], phones=[])) for track in tracks]
    return sorted(((each, owner) for spoken, owner in owners for each in spoken), key=lambda pair: pair[0].start)


def _whose(track: Track) -> dict[str, Any]:
    return {key: value for key in ("speaker", "channel") if (value := getattr(track, key)) is not None}


def _names_and_stems(source: Path, recordings: list[Recording]) -> tuple[dict[Path, str], dict[Path, str]]:
    """For each file, its name in the tables, and the path of its own outputs less their suffix. No two are alike.

    Both follow its path under `source`, or else its id.
    """
    root, paths = Path(os.path.abspath(source if source.is_dir() else source.parent)), {}
    for each in with_unique_ids(recordings):
        file = Path(os.path.abspath(each.audio.path))
        paths[each.audio.path] = file.relative_to(root).as_posix() if root in file.parents else each.id + file.suffix
    bare = {file: path.removesuffix(file.suffix) for file, path in paths.items()}
    counts, names, stems = Counter(bare.values()), dict[str, Path](), dict[str, Path]()
    for file, path in paths.items():
        names[unused_name(_printable(path), names)] = file
        # a.wav and a.flac may share a.txt.
        stems[unused_name(path if counts[bare[file]] > 1 else bare[file], stems)] = file
    return {file: name for name, file in names.items()}, {file: stem for stem, file in stems.items()}


def _printable(name: str) -> str:
    """With any bytes that are not UTF-8 as `write_text` escapes them."""
    return name.encode("utf-8", "backslashreplace").decode()


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _word_cells(word: Word) -> tuple[Any, ...]:
    return word.text, word.start, word.end, word.confidence and round(word.confidence, 4), round(word.score, 2)


def _summary(alignment: Alignment) -> tuple[Any, ...]:
    worst, words = alignment.least_trusted(), alignment.words
    unknown, unjudged = " ".join(alignment.unknown)[:_LONGEST_CELL], sum(word.confidence is None for word in words)
    unwritten = "; ".join(f"{start:.2f} to {end:.2f}" for start, end in alignment.unwritten)[:_LONGEST_CELL]
    return round(alignment.fit, 3), len(words), worst.text, worst.start, unknown, unjudged, unwritten
