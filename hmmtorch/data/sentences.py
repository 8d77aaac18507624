"""Text for a language model: the sentences of a text or transcript file, without any ids, times and speakers."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from hmmtorch.data.transcripts import TIERED_SUFFIXES, read_passages
from hmmtorch.errors import InputError
from hmmtorch.formats.cues import is_subtitles
from hmmtorch.formats.grammars.read import grammar_format
from hmmtorch.formats.manifests import json_records, read_manifest
from hmmtorch.formats.nist import first_choice, is_ctm, is_stm, parse_alternatives
from hmmtorch.formats.table import named_columns, text_column
from hmmtorch.formats.text import text_pieces
from hmmtorch.formats.transcript_list import TRAILING_ID
from hmmtorch.htk.formats.labels import is_mlf
from hmmtorch.text.turns import speaker_labels, split_turns

_SAMPLED_LINES = 1000
_LEADING_ID = re.compile(r"^[^\S\n]*(\S+)", re.MULTILINE)

_COMMENT, _LINE_WITH_BRACES = re.compile(r"^;;.*", re.MULTILINE), re.compile(r"^.*\{.*", re.MULTILINE)
_TIMED_JSON = re.compile(r'"(segments|chunks|transcription|results)"\s*:\s*[\[{]')
_TIMED_LINE = re.compile(r"\d+([.,]\d+)?\s+\d{3,}\s+\D|(\d+[.,]\d+\s+){2}|[\[(]?\d+:\d\d")
# A row that begins with an id, and a Festvox prompt.
_LISTED_LINE = re.compile(r'[^\s,;|]*[\d_/][^\s,;|]*([,;|]\S|\t.*\t)|[^\s|]+\|\S|\(\s*\S+\s+".*"\s*\)$')


class Sentences:
    """The sentences of a file or a pipe, whose format is told from its beginning.

    Args:
        path: the file or pipe.
        encoding: that of text that is not Unicode.
        has_ids: whether each line of plain text has an id. None works it out.

    Attributes:
        pieces: its text in pieces of whole lines, a sentence on each. They can be read once.
        beginning: the first of those.
        layout: how it was read, unless that was as plain text.
    """

    def __init__(self, path: Path, encoding: str | None, has_ids: bool | None = None) -> None:
        first = next(pieces := text_pieces(path, encoding))
        self.path, self.is_model, self.layout = path, grammar_format(first) == "ARPA", ""
        # A pipe cannot be opened again, and files may be too many to hold open.
        self.pieces: Iterable[str] = text_pieces(path, encoding) if path.is_file() else chain([first], pieces)
        self.beginning = first
        if self.is_model or has_ids is False:
            return
        lines = [line.strip() for line in first.split("\n", _SAMPLED_LINES)[:_SAMPLED_LINES]]
        lines = [line for line in lines if line and not line.startswith(";;")]
        if not has_ids and (found := self._transcripts(lines, encoding)):
            self.layout, self.beginning = found[0], self._first_alternatives("\n".join(found[1]))
            self.pieces = [self.beginning]
        elif _end_in_ids(lines):
            self._leave_out(TRAILING_ID, 'lines of "words (id)"')
        elif has_ids or _is_kaldi_text(path) or _begin_with_ids(lines):
            self._leave_out(_LEADING_ID, 'lines of "id words"')
        elif 2 * sum(bool(speaker_labels([line])) for line in lines) > len(lines):
            self._rewrite(_without_speakers, 'lines of "Speaker: words"')

    def _leave_out(self, ids: re.Pattern[str], layout: str) -> None:
        self._rewrite(lambda piece: self._first_alternatives(ids.sub("", _COMMENT.sub("", piece))), layout)

    def _first_alternatives(self, text: str) -> str:
        return _LINE_WITH_BRACES.sub(lambda line: " ".join(first_choice(parse_alternatives(line[0], self.path))), text)

    def _rewrite(self, change: Callable[[str], str], layout: str) -> None:
        self.layout, self.beginning, self.pieces = layout, change(self.beginning), map(change, self.pieces)

    def _transcripts(self, lines: Sequence[str], encoding: str | None) -> tuple[str, Iterable[str]] | None:
        """The name of its format and its sentences, if it is in one that a corpus may have."""
        path, text = self.path, self.beginning
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        is_json = bool(re.match(r'\s*(\[\s*)?\{\s*"', text))
        is_nist = any(is_format(path.name, list(enumerate(lines))) for is_format in (is_stm, is_ctm))
        has_header = any(named_columns(re.split("[\t|;,]", line)) for line in lines[:1])
        if suffix in (".csv", ".tsv") or has_header:
            self.pieces = [whole := "".join(self.pieces)]
            if (column := text_column(whole, path)) is not None:
                return "a table", column
        is_timed = suffix in (*TIERED_SUFFIXES, ".lrc") or is_subtitles(text) or _most(_TIMED_LINE, lines)
        if is_json:
            records = [record for _, record in json_records("".join(self.pieces), path)]
            is_timed = len(records) == 1 and bool(_TIMED_JSON.search(text))
            if not is_timed and all(isinstance(record.get("text"), str) for record in records):
                return "JSON", (record["text"] for record in records)
        if is_timed and not is_mlf(text):
            passages = read_passages(self._file(), encoding)
            # A subtitle's lines are one sentence.
            texts = (each.text if each.audio.start is None else each.text.replace("\n", " ") for each in passages)
            return "a transcript with times", texts
        if is_json or is_nist or is_mlf(text) or _most(_LISTED_LINE, lines):
            manifest = read_manifest(self._file(), encoding, bool)
            if manifest.problems:
                raise InputError(manifest.problems[0])
            return f"transcripts ({manifest.kind})", (row.text for row in manifest.rows)
        if text.startswith(('File type = "ooTextFile', "<?xml")):
            raise InputError(f"{path}: is not plain text. If it holds tiers, end its name in .TextGrid or .eaf.")
        return None

    def _file(self) -> Path:
        if not self.path.is_file():
            raise InputError(f"{self.path}: holds transcripts that cannot be read from a pipe. Give their file.")
        return self.path


def _without_speakers(text: str) -> str:
    return "\n".join(said for _, said in split_turns([(None, text)], speaker_labels([text])))


def _most(shape: re.Pattern[str], lines: Sequence[str]) -> bool:
    return 5 * sum(bool(shape.match(line)) for line in lines) > 3 * len(lines)


def _end_in_ids(lines: Sequence[str]) -> bool:
    """A note such as "(laughs)" may end many lines, but does not tell them apart."""
    return 2 * len({match[1] for line in lines if (match := TRAILING_ID.search(line))}) > len(lines)


def _is_kaldi_text(path: Path) -> bool:
    return path.name == "text" and any(path.with_name(name).exists() for name in ("wav.scp", "utt2spk"))


def _begin_with_ids(lines: Sequence[str]) -> bool:
    """Whether the first fields differ, look like no ordinary word, and look unlike the words that follow them."""
    firsts = [line.split(maxsplit=1)[0] for line in lines]
    words = [word for line in lines for word in line.split(maxsplit=20)[1:20]]
    coded = [first for first in firsts if re.search(r"[\d_/]|-.*-", first)]
    shapes = set(_shapes(coded))
    return (
        10 * len(coded) >= 9 * len(lines)
        and 2 * len(set(coded)) > len(lines) + (shapes == {"0"})
        and 2 * sum(shape in shapes for shape in _shapes(words)) < len(words)
    )


def _shapes(fields: Iterable[str]) -> Iterator[str]:
    """Runs of letters and of digits made alike, so that spk12-utt3 becomes a0-a0."""
    return (re.sub(r"\d+", "0", re.sub(r"[^\W\d_]+", "a", field)) for field in fields)
