"""The folder that `hmmtorch align` writes, in which it replaces only its own, unchanged files."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from hmmtorch.data.recordings import Recording, with_unique_ids
from hmmtorch.decoding.results import Alignment
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.ctm import CtmWord, write_ctm
from hmmtorch.formats.htk.labels import Label, write_mlf
from hmmtorch.formats.table import write_table
from hmmtorch.formats.textgrid import write_textgrid

FIT_FILE, WORDS_FILE = "fit.csv", "words.csv"
# It holds a digest of each file that was written.
RECORD_FILE = ".aligned"
_FILE_FOR_ALL = {"ctm": "alignments.ctm", "mlf": "alignments.mlf"}


class AlignmentFolder:
    """TextGrid and JSON files mirror the subfolders of `source`. CTM and MLF are one file for all, by id."""

    def __init__(self, path: Path, format: str, source: Path, recordings: Sequence[Recording]) -> None:
        self.path, self.format = path, format
        files = {each.audio.path: replace(each, id=each.audio.path.stem) for each in recordings}
        self._ids = {each.audio.path: each.id for each in with_unique_ids(list(files.values()))}
        root = Path(os.path.abspath(source if source.is_dir() else source.parent))
        self._names = {file: _name_under(root, file) or Path(name + file.suffix) for file, name in self._ids.items()}
        self._stems = Counter(name.with_suffix("") for name in self._names.values())
        self._alignments: dict[Path, Alignment] = {}
        try:
            path.mkdir(parents=True, exist_ok=True)
            with open(path / RECORD_FILE, "a+b") as record:
                record.seek(0)
                self._own = set(record.read().split())
        except OSError as error:
            raise InputError(f"--out {path}: cannot be used ({error.strerror}). Choose a folder to write in.") from None
        for name in FIT_FILE, WORDS_FILE, _FILE_FOR_ALL.get(format, FIT_FILE):
            self._check_free(path / name)

    def add(self, audio: Path, alignment: Alignment) -> None:
        name = self._names[audio]
        # a.wav and a.flac may share a.txt.
        base = self.path / (name if self._stems[name.with_suffix("")] > 1 else name.with_suffix(""))
        if self.format == "textgrid":
            tiers = {"words": alignment.words, "phones": alignment.phones}
            intervals = {tier: [(each.start, each.end, each.text) for each in own] for tier, own in tiers.items()}
            self._write(Path(f"{base}.TextGrid"), write_textgrid, intervals, alignment.duration)
        elif self.format == "json":
            content = {"id": self._ids[audio], **asdict(alignment)}
            content["phones"] = [{"text": each.text, "start": each.start, "end": each.end} for each in alignment.phones]
            self._write(Path(f"{base}.json"), write_text, json.dumps(content, ensure_ascii=False, indent=1) + "\n")
        self._alignments[audio] = replace(alignment, phones=[])

    def finish(self) -> list[tuple[str, float]]:
        """Write the files that cover all recordings. Returns each one's name and fit, worst first."""
        done, ids = self._alignments, self._ids
        if self.format == "ctm":
            words = (CtmWord(ids[f], w.start, w.end, w.text, w.confidence) for f in done for w in done[f].words)
            self._write(self.path / _FILE_FOR_ALL["ctm"], write_ctm, sorted(words, key=lambda word: word[:2]))
        elif self.format == "mlf":
            labels = {
                f"*/{ids[f]}.lab": [[Label(w.text, w.start, w.end, w.score) for w in done[f].words]] for f in done
            }
            self._write(self.path / _FILE_FOR_ALL["mlf"], write_mlf, labels)
        ranked = sorted(done, key=lambda file: done[file].fit)
        fits = [(self._names[file].as_posix(), *_summary(done[file])) for file in ranked]
        header = "file", "fit", "words", "worst_word", "worst_word_start", "unknown_words"
        self._write(self.path / FIT_FILE, write_table, [header, *fits])
        rows = (
            (self._names[file].as_posix(), w.text, w.start, w.end, round(w.confidence, 4), round(w.score, 2))
            for file in done
            for w in done[file].words
        )
        self._write(
            self.path / WORDS_FILE, write_table, [("file", "word", "start", "end", "confidence", "score"), *rows]
        )
        return [(self._names[file].as_posix(), done[file].fit) for file in ranked]

    def _write(self, path: Path, writer: Callable[..., None], *content: Any) -> None:
        self._check_free(path)
        writer(path, *content)
        with open(self.path / RECORD_FILE, "ab") as record:
            record.write(_digest(path) + b"\n")

    def _check_free(self, path: Path) -> None:
        if os.path.lexists(path) and _digest(path) not in self._own:
            raise InputError(f"{path}: is yours, or was edited, and is kept. Move it, or choose another --out.")


def _name_under(root: Path, file: Path) -> Path | None:
    whole = Path(os.path.abspath(file))
    return whole.relative_to(root) if whole.is_relative_to(root) else None


def _summary(alignment: Alignment) -> tuple[Any, ...]:
    worst = min(alignment.words, key=lambda word: word.confidence)
    return round(alignment.fit, 3), len(alignment.words), worst.text, worst.start, " ".join(alignment.unknown)


def _digest(path: Path) -> bytes:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest().encode() if path.is_file() else b""
    except OSError:
        return b""
