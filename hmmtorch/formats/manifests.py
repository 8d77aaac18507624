"""Lists of recordings in any notation: tables, JSON manifests, NIST's STM, and lines of an id and its words."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.columns import TableRow, named_columns, table_row, unused_columns
from hmmtorch.formats.grammars.packed_text import text_pieces
from hmmtorch.formats.htk.labels import is_mlf, parse_mlf
from hmmtorch.formats.table import parse_table
from hmmtorch.formats.text import MAX_FILE_BYTES

IDS_AND_WORDS = "list of ids and words"
_TABLE_SUFFIXES = (".csv", ".tsv")
_FESTIVAL = re.compile(r'\(\s*(\S+)\s+"(.*)"\s*\)')
_TRAILING_ID = re.compile(r"(.*?)\s*\((\S+)\)")
_LEADING_ID = re.compile(r"(\S+?):?(?:\s+(.*))?")
_STM = re.compile(r"(\S+)\s+(\S+)\s+(\S+)\s+([\d.]+)\s+([\d.]+)(?:\s+<[^\s>]*,[^\s>]*>|\s+<(?i:NA|o)>)?(?:\s+(.*))?")
_Record = tuple[int, dict[str, Any]]


class Manifest(NamedTuple):
    """`kind` names the notation. `companions` are the other files that were read with it."""

    kind: str
    rows: list[TableRow]
    problems: list[str]
    notes: list[str]
    companions: tuple[Path, ...] = ()
    # Whether it names its columns, and so is a list of recordings even if none of them is there.
    has_header: bool = False


def read_manifest(path: Path, encoding: str | None, is_recording: Callable[[str], object]) -> Manifest:
    """The content decides the notation. Lines of plain text are a list only if their ids name recordings."""
    text = _text(path, encoding)
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    if re.match(r"\s*(\{|\[\s*\{)", text):
        return _json_manifest(json_records(text, path), path, encoding)
    if path.suffix.lower() == ".stm":
        return _stm(lines, path)
    if is_mlf(text):
        entries = parse_mlf(text, str(path), encoding).items()
        rows = [TableRow(1, Path(name).stem, " ".join(label.name for label in own[0])) for name, own in entries]
        return Manifest("master label file", rows, [], [])
    if path.suffix.lower() in _TABLE_SUFFIXES or 2 * sum(bool(re.search("[\t|]", x)) for _, x in lines) > len(lines):
        return _table(text, path)
    for pattern, order in (_FESTIVAL, (1, 2)), (_TRAILING_ID, (2, 1)), (_LEADING_ID, (1, 2)):
        matches = [(number, pattern.fullmatch(line)) for number, line in lines]
        rows = [TableRow(number, *(match[n] or "" for n in order)) for number, match in matches if match]
        if 2 * len(rows) > len(lines) and any(row.text and is_recording(row.audio) for row in rows):
            faults = [f"{path}, line {n}: has no id as the other lines do. Add it." for n, own in matches if not own]
            return Manifest(IDS_AND_WORDS, rows, faults, [])
    return _table(text, path)


def _table(text: str, path: Path) -> Manifest:
    notes: list[str] = []
    has_header = any(named_columns(re.split("[\t|;,]", line)) for line in text.split("\n", 10)[:10])
    rows, problems = parse_table(text, path, notes)
    is_plain = not has_header and path.suffix.lower() == ".txt" and not any(row.speaker for row in rows)
    return Manifest(IDS_AND_WORDS if is_plain else "list", rows, problems, notes, (), has_header)


def _text(path: Path, encoding: str | None) -> str:
    pieces, size = [], 0
    for piece in text_pieces(path, encoding):
        pieces.append(piece)
        if (size := size + len(piece)) > MAX_FILE_BYTES:
            raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES >> 20} MiB. Split it.")
    return "".join(pieces)


def _stm(lines: list[tuple[int, str]], path: Path) -> Manifest:
    rows, problems = [], []
    for number, line in lines:
        if match := _STM.fullmatch(line):
            audio, channel, speaker, start, end, text = match.groups("")
            # Its channels count from 1, and TED-LIUM's words carry the number of their pronunciation.
            channel, text = {"1": "A", "2": "B"}.get(channel, channel), re.sub(r"(?<=\S)\(\d\)", "", text)
            if text and "ignore_time_segment_in_scoring" not in text.lower():
                rows.append(TableRow(number, audio, text, speaker, start, end, channel=channel))
        elif not line.startswith(";;"):
            problems.append(f"{path}, line {number}: is not RECORDING CHANNEL SPEAKER START END WORDS. Correct it.")
    return Manifest("STM file", rows, problems, [])


def json_records(text: str, path: Path) -> list[_Record]:
    """From JSON lines, a JSON list, or SpeechBrain's mapping of ids to records. Each has the line of its start."""
    decoder, records, position, line = json.JSONDecoder(), list[_Record](), 0, 1
    while start := re.compile(r"[^\s,\[\]]").search(text, position):
        line += text.count("\n", position, start.start())
        try:
            value, position = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it nests too deeply, or holds too long a number")
            raise InputError(
                f"{path}, line {getattr(error, 'lineno', line)}: is not JSON ({cause}). Correct it."
            ) from None
        if not isinstance(value, dict):
            raise InputError(f"{path}, line {line}: is not a JSON object. Give one for each utterance.")
        is_mapping = value and all(isinstance(own, dict) for own in value.values())
        records += [(line, own) for own in (value.values() if is_mapping else [value])]
        line += text.count("\n", start.start(), position)
    return records


def _json_manifest(records: list[_Record], path: Path, encoding: str | None) -> Manifest:
    kind, companions, first = "JSON manifest", list[Path](), records[0][1] if records else {}
    if "supervisions" in first or ("recording_id" in first and "text" in first):
        kind, recordings = "Lhotse manifest", {}
        if "supervisions" not in first:
            companions = [path.with_name(path.name.replace("supervision", "recording"))]
            if companions != [path] and companions[0].exists():
                recordings = {
                    own.get("id"): own for _, own in json_records(_text(companions[0], encoding), companions[0])
                }
        records = list(_lhotse(records, recordings, path))
    flat = [(line, dict(_flattened(record))) for line, record in records]
    header = list(dict.fromkeys(key for _, record in flat for key in record))
    if not (columns := named_columns(header)):
        raise InputError(f'{path}: has no keys that are known. Give each utterance "audio_filepath" and "text".')
    rows = [(line, [record.get(key, "") for key in header]) for line, record in flat]
    selected = [table_row(line, cells, header, columns) for line, cells in rows]
    return Manifest(kind, selected, [], unused_columns(path, header, columns, rows), tuple(companions), True)


def _flattened(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        # Hugging Face's datasets nest the path, and Lhotse lists a channel.
        value = value.get("path", "...") if isinstance(value, dict) else value
        value = (value[0] if len(value) == 1 else None) if isinstance(value, list) and key == "channel" else value
        yield key, "" if value is None else str(value).strip().replace("{data_root}/", "")


def _lhotse(records: list[_Record], recordings: dict[Any, Any], path: Path) -> Iterator[_Record]:
    """A cut's supervisions are timed from its start. A recording's channels may lie in several files."""
    for line, record in records:
        try:
            for own in record.get("supervisions", [record]):
                sources = (record.get("recording") or recordings.get(own["recording_id"], {})).get("sources", [])
                channels = own.get("channel", 0)
                wanted = channels if isinstance(channels, list) else [channels]
                source = next((each for each in sources if wanted[0] in each["channels"]), None)
                is_file = source is not None and source["type"] == "file"
                yield (
                    line,
                    {
                        "path": source["source"] if source and is_file else own["recording_id"],
                        "start": own["start"] + (0 if own is record else record["start"]),
                        "channel": [source["channels"].index(wanted[0]) if source else wanted[0]] * len(wanted),
                        **{key: own.get(key) for key in ("duration", "text", "speaker")},
                    },
                )
        except (AttributeError, KeyError, IndexError, TypeError):
            raise InputError(f"{path}, line {line}: is not a Lhotse supervision, or a cut of one recording.") from None
