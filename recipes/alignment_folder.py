"""The folder that `hmmtorch align` writes, in which it replaces only its own, unchanged files."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hmmtorch.data.recordings import Recording, with_unique_ids
from hmmtorch.data.transcripts import TIERED_SUFFIXES, read_tiers
from hmmtorch.decoding.recording_aligner import AlignedFile, Track
from hmmtorch.decoding.results import Alignment, Word
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.ctm import CtmWord, write_ctm
from hmmtorch.formats.elan import write_elan
from hmmtorch.formats.htk.labels import Label, write_mlf
from hmmtorch.formats.lexicon import Lexicon, write_lexicon
from hmmtorch.formats.own_files import RECORD_FILE, OwnFiles
from hmmtorch.formats.table import write_table
from hmmtorch.formats.textgrid import PointTier, unused_name, write_textgrid
from hmmtorch.report.review import review_page

from .word_lists import GUESSED_FILE, UNKNOWN_FILE, write_counts

FIT_FILE, WORDS_FILE, REVIEW_FILE = "fit.csv", "words.csv", "review.html"
_FILE_FOR_ALL = {"ctm": "alignments.ctm", "mlf": "alignments.mlf"}
_Intervals = list[tuple[float, float, str]]


class AlignmentFolder:
    """TextGrid, ELAN and JSON files mirror the subfolders of `source`. CTM and MLF are one file for all, by id.

    Args:
        reviewed: how many recordings the page for review shows.
        encoding: of transcripts that are not Unicode, whose tiers are kept.
    """

    def __init__(
        self,
        path: Path,
        format: str,
        source: Path,
        recordings: Sequence[Recording],
        reviewed: int,
        encoding: str | None,
    ) -> None:
        self.path, self.format, self._reviewed, self._encoding = path, format, reviewed, encoding
        files = {each.audio.path: replace(each, id=each.audio.path.stem) for each in recordings}
        self._ids = {each.audio.path: each.id for each in with_unique_ids(list(files.values()))}
        root = Path(os.path.abspath(source if source.is_dir() else source.parent))
        self._names = {file: _name_under(root, file) or Path(name + file.suffix) for file, name in self._ids.items()}
        self._stems = Counter(name.with_suffix("") for name in self._names.values())
        self._done: dict[Path, Alignment] = {}
        self._words: dict[Path, list[tuple[Word, Track]]] = {}
        self._worst: list[tuple[str, AlignedFile]] = []
        try:
            path.mkdir(parents=True, exist_ok=True)
            (path / RECORD_FILE).touch()
        except OSError as error:
            raise InputError(f"--out {path}: cannot be used ({error.strerror}). Choose a folder to write in.") from None
        self._own = OwnFiles(path)
        for name in FIT_FILE, WORDS_FILE, _FILE_FOR_ALL.get(format, FIT_FILE):
            self._own.check_free(path / name)

    def add(self, file: AlignedFile) -> None:
        audio, transcript = file.recording.audio.path, file.recording.transcript
        name, suffix = self._names[audio], transcript.suffix.lower() if transcript else ""
        # a.wav and a.flac may share a.txt.
        base = self.path / (name if self._stems[name.with_suffix("")] > 1 else name.with_suffix(""))
        (tiers, speakers), words = _tiers(file.tracks), _in_order(file.tracks, "words")
        if self.format == "elan" and suffix == ".eaf":
            self._own.write(Path(f"{base}.eaf"), write_elan, tiers, speakers, audio, transcript, self._encoding)
        elif self.format in ("textgrid", "elan"):
            own, points = list(tiers), set()
            for tier in (
                read_tiers(transcript, self._encoding, True) if transcript and suffix in TIERED_SUFFIXES else ()
            ):
                kept = unused_name(f"{tier.name} (given)" if tier.name in own else tier.name, tiers)
                is_points = isinstance(tier, PointTier)
                # ELAN has no points, so each lasts a millisecond.
                tiers[kept] = [(start, end + 0.001 * is_points, label) for start, end, label, _ in tier.intervals]
                points |= {kept} if is_points else set()
            if self.format == "elan":
                self._own.write(Path(f"{base}.eaf"), write_elan, tiers, speakers, audio)
            else:
                self._own.write(Path(f"{base}.TextGrid"), write_textgrid, tiers, file.whole.duration, points)
        elif self.format == "json":
            content = {"id": self._ids[audio], **asdict(replace(file.whole, words=[], phones=[]))}
            content["words"] = [asdict(word) | _whose(track) for word, track in words]
            content["phones"] = [
                {"text": phone.text, "start": phone.start, "end": phone.end} | _whose(track)
                for phone, track in _in_order(file.tracks, "phones")
            ]
            self._own.write(Path(f"{base}.json"), write_text, json.dumps(content, ensure_ascii=False, indent=1) + "\n")
        self._done[audio], self._words[audio] = replace(file.whole, phones=[]), words
        self._worst = sorted([*self._worst, (name.as_posix(), file)], key=lambda each: each[1].whole.fit)
        del self._worst[self._reviewed :]

    def finish(self) -> list[tuple[str, float]]:
        """Write the files that cover all recordings. Returns each one's name and fit, worst first."""
        done, ids, words = self._done, self._ids, self._words
        if self.format == "ctm":
            lines = (
                CtmWord(ids[file], w.start, w.end, w.text, w.confidence, str((track.channel or 0) + 1))
                for file in done
                for w, track in words[file]
            )
            ordered = sorted(lines, key=lambda word: (word.recording, word.channel, word.start))
            self._own.write(self.path / _FILE_FOR_ALL["ctm"], write_ctm, ordered)
        elif self.format == "mlf":
            labels = {
                f"*/{ids[f]}.lab": [[Label(w.text, w.start, w.end, w.score) for w in done[f].words]] for f in done
            }
            self._own.write(self.path / _FILE_FOR_ALL["mlf"], write_mlf, labels)
        ranked = sorted(done, key=lambda file: done[file].fit)
        fits = [(self._names[file].as_posix(), *_summary(done[file])) for file in ranked]
        header = "file", "fit", "words", "worst_word", "worst_word_start", "unknown_words"
        self._own.write(self.path / FIT_FILE, write_table, [header, *fits])
        rows = (
            (
                self._names[f].as_posix(),
                w.text,
                w.start,
                w.end,
                round(w.confidence, 4),
                round(w.score, 2),
                track.speaker,
            )
            for f in done
            for w, track in words[f]
        )
        columns = "file", "word", "start", "end", "confidence", "score", "speaker"
        self._own.write(self.path / WORDS_FILE, write_table, [columns, *rows])
        return [(self._names[file].as_posix(), done[file].fit) for file in ranked]

    def write_for_review(self, counts: Counter[str], guessed: Lexicon, notes: Sequence[str]) -> list[str]:
        """The page, and the unknown words with their `counts` and guesses. Returns why any was not written."""
        faults = []
        for name, is_wanted, writer, content in (
            (REVIEW_FILE, self._worst, review_page, (self._worst, len(self._done), notes)),
            (UNKNOWN_FILE, counts, write_counts, (dict(counts.most_common()),)),
            (GUESSED_FILE, guessed, write_lexicon, (guessed,)),
        ):
            try:
                if is_wanted:
                    self._own.write(self.path / name, writer, *content)  # type: ignore[arg-type]
                elif self._own.is_unchanged(self.path / name):
                    (self.path / name).unlink()
            except InputError as error:
                faults.append(str(error))
        return faults


def _tiers(tracks: Sequence[Track]) -> tuple[dict[str, _Intervals], dict[str, str | None]]:
    """Named as the Montreal Forced Aligner names them, and each one's speaker."""
    tiers, speakers, names = {}, {}, list[str]()
    for track in tracks:
        names.append(unused_name(track.speaker or "", names))
        for kind, own in ("words", track.words), ("phones", track.phones):
            name = f"{names[-1]} - {kind}" if track.speaker else kind + names[-1]
            tiers[name], speakers[name] = [(each.start, each.end, each.text) for each in own], track.speaker
    return tiers, speakers


def _in_order(tracks: Sequence[Track], kind: str) -> list[tuple[Word, Track]]:
    """All their words or phones, each with its speaker and channel."""
    owners = [(getattr(track, kind), track._replace(words=[], phones=[])) for track in tracks]
    return sorted(((each, owner) for own, owner in owners for each in own), key=lambda pair: pair[0].start)


def _whose(track: Track) -> dict[str, Any]:
    return {key: value for key in ("speaker", "channel") if (value := getattr(track, key)) is not None}


def _name_under(root: Path, file: Path) -> Path | None:
    whole = Path(os.path.abspath(file))
    return whole.relative_to(root) if whole.is_relative_to(root) else None


def _summary(alignment: Alignment) -> tuple[Any, ...]:
    worst = min(alignment.words, key=lambda word: word.confidence)
    return round(alignment.fit, 3), len(alignment.words), worst.text, worst.start, " ".join(alignment.unknown)
