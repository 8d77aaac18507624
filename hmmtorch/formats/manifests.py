"""Lists of recordings in any notation: tables, JSON manifests, NIST's STM and CTM, and lines of an id and its words."""

import json
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.folders import find_file
from hmmtorch.formats.nist import CtmWord, is_ctm, is_stm, is_unscored, parse_ctm, parse_stm, spoken_text
from hmmtorch.formats.pipes import Piped, read_pipe
from hmmtorch.formats.table import TableRow, named_columns, names_columns, parse_table, table_rows
from hmmtorch.formats.text import MAX_FILE_BYTES, filled_lines, text_pieces, whole_text
from hmmtorch.htk.formats.labels import is_mlf, parse_mlf

IDS_AND_WORDS, CTM = "list of ids and words", "CTM file"
_TABLE_SUFFIXES = (".csv", ".tsv")
_FESTIVAL = re.compile(r'\(\s*(\S+)\s+"(.*)"\s*\)')
_TRAILING_ID = re.compile(r"(.*?)\s*\((\S+)\)")
_LEADING_ID = re.compile(r"(\S+?):?(?:\s+(.*))?")
# Lhotse's changes to the sound that move no time.
_TIMELESS_TRANSFORMS = [
    "Volume",
    "LoudnessNormalization",
    "ReverbWithImpulseResponse",
    "DereverbWPE",
    "Narrowband",
    "Compress",
    "Clipping",
]
# A CTM's words are parted into utterances at pauses this long, and given half as much room at each end.
_CTM_PAUSE_SECONDS = 0.3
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
    """Read a list of recordings, whose content decides its notation.

    Args:
        encoding: of a file that is not Unicode.
        is_recording: tells whether an id names a recording. Lines of plain text are a list only if some do.
    """
    text = _text(path, encoding)
    lines = filled_lines(text)
    if re.match(r'\s*(\[\s*)?\{\s*["}]', text) or path.suffix.lower() in (".json", ".jsonl"):
        return _json_manifest(json_records(text, path), path, encoding)
    if is_stm(path.name, lines):
        rows, problems = parse_stm(lines, path)
        spoken = [row._replace(text=spoken_text(row.text)) for row in rows if row.text and not is_unscored(row)]
        return Manifest("STM file", spoken, problems, [])
    if is_ctm(path.name, lines):
        return _ctm(lines, path)
    if is_mlf(text):
        entries = parse_mlf(text, str(path), encoding).items()
        rows = [TableRow(1, Path(name).stem, " ".join(label.name for label in best)) for name, (best, *_) in entries]
        return Manifest("master label file", rows, [], [])
    has_columns = 2 * sum(bool(re.search("[\t|]", line)) for _, line in lines) > len(lines)
    if path.suffix.lower() in _TABLE_SUFFIXES or has_columns or names_columns(text):
        return _table(text, path)
    for pattern, (name, said) in (_FESTIVAL, (1, 2)), (_TRAILING_ID, (2, 1)), (_LEADING_ID, (1, 2)):
        matches = [(number, pattern.fullmatch(line)) for number, line in lines]
        rows = [TableRow(number, match[name] or "", match[said] or "") for number, match in matches if match]
        if 2 * len(rows) > len(lines) and any(row.text and is_recording(row.audio) for row in rows):
            faults = [
                f"{path}, line {n}: has no id as the other lines do. Add it." for n, match in matches if not match
            ]
            return Manifest(IDS_AND_WORDS, rows, faults, [])
    return _table(text, path)


def _table(text: str, path: Path) -> Manifest:
    has_header = names_columns(text)
    rows, problems, notes = parse_table(text, path)
    is_plain = not has_header and path.suffix.lower() == ".txt" and not any(row.speaker for row in rows)
    return Manifest(IDS_AND_WORDS if is_plain else "list", rows, problems, notes, (), has_header)


def _text(path: Path, encoding: str | None) -> str:
    return whole_text(text_pieces(path, encoding), path, MAX_FILE_BYTES)


def _ctm(lines: list[tuple[int, str]], path: Path) -> Manifest:
    """One row for each run of words between pauses."""
    places = parse_ctm(lines, path)
    runs: list[list[CtmWord]] = []
    words = (word for place in places for word in place[0])
    track = attrgetter("recording", "channel")
    for word in sorted(words, key=lambda word: (track(word), word.start)):
        if not runs or track(runs[-1][-1]) != track(word) or word.start - runs[-1][-1].end >= _CTM_PAUSE_SECONDS:
            runs.append([])
        runs[-1].append(word)
    # Programs write a channel of 1 whether or not they heard only that one.
    channels = Counter(name for name, _ in {track(run[0]) for run in runs})
    line_of = {line.split()[0]: number for number, line in reversed(lines)}
    rows, margin = [], _CTM_PAUSE_SECONDS / 2
    for run in runs:
        name, channel, text = run[0].recording, run[0].channel, spoken_text(" ".join(word.word for word in run))
        times = f"{max(run[0].start - margin, 0):.3f}", f"{run[-1].end + margin:.3f}"
        channel = channel if channels[name] > 1 or channel.upper() in ("B", "2") else ""
        rows.append(TableRow(line_of[name], name, text, "", *times, channel=channel))
    count = sum(len(place) > 1 for place in places)
    notes = [f"{path}: of {count:,} set(s) of alternatives, the first is taken."] if count else []
    return Manifest(CTM, rows, [], notes)


def json_records(text: str, path: Path) -> list[_Record]:
    """The objects in JSON lines, a JSON list or SpeechBrain's mapping of ids, each with the line that it starts on."""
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
        is_mapping = value and "results" not in value and all(isinstance(part, dict) for part in value.values())
        records += [(line, record) for record in (value.values() if is_mapping else [value])]
        line += text.count("\n", start.start(), position)
    return records


def _json_manifest(records: list[_Record], path: Path, encoding: str | None) -> Manifest:
    first = records[0][1] if records else {}
    if "supervisions" in first or ("recording_id" in first and "text" in first):
        return _lhotse_manifest(records, path, encoding)
    flat = [(line, dict(_flattened(record))) for line, record in records]
    header = list(dict.fromkeys(key for _, record in flat for key in record))
    if not (columns := named_columns(header)):
        raise InputError(f'{path}: has no keys that are known. Give each utterance "audio_filepath" and "text".')
    table = [(line, [record.get(key, "") for key in header]) for line, record in flat]
    return Manifest("JSON manifest", *table_rows(table, header, columns, path), has_header=True)


def _flattened(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        # Hugging Face's datasets nest the path, and a channel may be a list of one.
        value = value.get("path", "...") if isinstance(value, dict) else value
        value = (value[0] if len(value) == 1 else None) if isinstance(value, list) and key == "channel" else value
        yield key, "" if value is None else str(value).strip().replace("{data_root}/", "")


def _lhotse_manifest(records: list[_Record], path: Path, encoding: str | None) -> Manifest:
    """Cuts hold their recordings. Those of bare supervisions are in a manifest beside theirs."""
    beside = path.with_name(path.name.replace("supervision", "recording"))
    companions = () if "supervisions" in records[0][1] else (beside,)
    recordings = {}
    if companions and beside != path and beside.exists():
        recordings = {each.get("id"): each for _, each in json_records(_text(beside, encoding), beside)}
    rows, problems = list[TableRow](), []
    for line, record in records:
        try:
            rows += list(_lhotse_rows(line, record, recordings, path))
        except InputError as error:
            problems.append(str(error))
        except (AttributeError, KeyError, IndexError, TypeError, ValueError, OverflowError):
            problems.append(f"{path}, line {line}: is not a Lhotse supervision, or a cut of one recording.")
    return Manifest("Lhotse manifest", rows, problems, [], companions, True)


def _lhotse_rows(line: int, record: dict[str, Any], recordings: dict[Any, Any], path: Path) -> Iterator[TableRow]:
    """A cut's supervisions are timed from its start, after any transforms. Channels may lie in several files."""
    place = f"{path}, line {line}"
    if "tracks" in record:
        raise InputError(f"{place}: is a mix of cuts, which cannot be reproduced. Save its audio with save_audios.")
    for supervision in record.get("supervisions", [record]):
        recording = record.get("recording") or recordings.get(supervision["recording_id"], {})
        channels = supervision.get("channel", 0)
        wanted = channels if isinstance(channels, list) else [channels]
        piped = _lhotse_source(recording, wanted, supervision["recording_id"], path.parent, place)
        start = supervision["start"] + (0 if supervision is record else record["start"])
        audio = piped.trimmed(max(start, 0), start + supervision["duration"]).audio
        text, speaker = (str(supervision.get(key) or "").strip() for key in ("text", "speaker"))
        row = TableRow(line, str(audio.path), text, speaker, str(audio.start), str(audio.end))
        channel = "" if audio.channel is None else str(audio.channel)
        yield row._replace(channel=channel, sample_rate=piped.sample_rate, is_altered=piped.is_altered)


def _lhotse_source(recording: dict[str, Any], channels: list[int], name: str, folder: Path, place: str) -> Piped:
    """Without a file or a command, the audio is looked for under the recording's `name`."""
    source = next((each for each in recording.get("sources", []) if channels[0] in each["channels"]), None)
    if source and source["type"] == "command":
        piped = read_pipe(
            source["source"], lambda file: (find_file(file, [folder, Path()]) or Path(file)).absolute(), place
        )
    else:
        piped = Piped(AudioSource(Path(source["source"] if source and source["type"] == "file" else name)))
    if len(channels) == 1:
        piped = piped.of_channel(source["channels"].index(channels[0]) if source else channels[0])
    if not recording and re.search(r"_[st]p\d*\.\d+$", name):
        raise InputError(f"{place}: its times are those of a change of speed. Put the recordings' manifest beside it.")
    for transform in recording.get("transforms") or []:
        if transform["name"] in ("Speed", "Tempo"):
            piped = piped.faster(transform["kwargs"]["factor"])
        elif transform["name"] == "Resample":
            piped = piped.resampled(transform["kwargs"]["target_sampling_rate"])
        elif transform["name"] in _TIMELESS_TRANSFORMS:
            piped = replace(piped, is_altered=True)
        else:
            raise InputError(
                f"{place}: the transform {transform['name']} cannot be reproduced. Save its audio with save_audios."
            )
    return piped
