"""The JSON and the tables that speech-to-text programs write for one recording."""

import csv
import re
from itertools import pairwise
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.cues import Cue, seconds
from hmmtorch.formats.manifests import json_records
from hmmtorch.formats.table import LONGEST_TITLE, column_purposes, table_row

# The lists of timed parts: Whisper's, that of transformers, whisper.cpp's, and those of single words.
_PARTS = "segments", "chunks", "transcription", "words", "result"
_LONGEST_SECONDS = 1e9
# Whole numbers count milliseconds if the speech would otherwise be slower than this.
_MOST_SECONDS_A_CHARACTER = 5


def json_cues(text: str, path: Path) -> list[Cue]:
    """The cues in an object that lists timed parts, in a list or lines of such parts, or in a bare "text"."""
    cues: list[Cue] = []
    for line, record in json_records(text, path):
        try:
            cues += (_cue(part, line) for part in _parts(record))
        except (AttributeError, KeyError, IndexError, TypeError, ValueError, OverflowError):
            raise InputError(
                f'{path}, line {line}: is no transcript that is known. Give "segments", each with "start", "end" and '
                '"text".'
            ) from None
    return _whole_words([cue for cue in cues if cue.turns[0][1].strip()])


def timed_header(text: str) -> int | None:
    """The index of the line that names columns of times and a text, and none of recordings, if the text has one."""
    for index, line in enumerate(text.split("\n", LONGEST_TITLE)[:LONGEST_TITLE]):
        # An id among these numbers the rows.
        purposes = column_purposes([name for name in re.split("[\t;,]", line) if name.strip('" ') != "id"]).keys()
        if {"start", "text"} <= purposes and not purposes.isdisjoint({"end", "duration"}) and "audio" not in purposes:
            return index
    return None


def table_cues(text: str, path: Path) -> list[Cue]:
    """The cues in a table with a `timed_header`. Whisper and whisper.cpp count milliseconds without saying so."""
    if (top := timed_header(text)) is None:
        raise InputError(f"{path}: has no columns that are known. Give it the header start, end and text.")
    lines = text.split("\n")
    delimiter = max("\t;,", key=lines[top].count)

    def cells_of(row: str) -> list[str]:
        if delimiter == "\t":
            return row.split("\t")
        return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True), [])

    header = cells_of(lines[top])
    columns, last = column_purposes(header), len(header) - 1

    def cue_in(first: int, stop: int) -> Cue | None:
        try:
            cells = cells_of("\n".join(lines[first:stop]))
            cells[last:] = [delimiter.join(cells[last:])]
            row = table_row(first + 1, [cell.strip().strip('"') for cell in cells], header, columns)
            start = seconds(row.start)
            end = seconds(row.end) if row.end else start + seconds(row.duration)
            return _cue({"start": start, "end": end, "text": row.text, "speaker": row.speaker}, first + 1)
        except (ValueError, csv.Error):
            return None

    # A quoted cell may hold line breaks. But a quotation in the speech must not swallow the timed rows below it.
    unpaired = [index for index, line in enumerate(lines) if line.count('"') % 2]
    stops = {
        first: closing + 1
        for first, closing in pairwise(unpaired)
        if sum(bool(cue_in(n, n + 1)) for n in range(first, closing + 1)) <= 1 and cue_in(first, closing + 1)
    }
    cues, first = [], top
    while first < len(lines):
        stop = stops.get(first, first + 1)
        if cue := cue_in(first, stop):
            cues.append(cue)
        elif lines[first] != lines[top] and lines[first].strip(f'{delimiter}" '):
            raise InputError(
                f"{path}, line {first + 1}: has no start and end. Give both, in that order, or put quotes around the "
                "cell that it is part of."
            )
        first = stop
    spans = [(cue.start, cue.end or 0.0) for cue in cues]
    characters = sum(len(cue.turns[0][1]) for cue in cues)
    is_slow = sum(end - start for start, end in spans) > _MOST_SECONDS_A_CHARACTER * characters
    if is_slow and all(time.is_integer() for span in spans for time in span):
        return [cue._replace(start=cue.start / 1000, end=(cue.end or 0.0) / 1000) for cue in cues]
    return cues


def _parts(record: dict[str, Any]) -> list[dict[str, Any]]:
    if "start" in record:
        return [record]
    # AssemblyAI times its words in milliseconds, and is known by the address of its audio.
    for key in _PARTS if "audio_url" not in record else ():
        if record.get(key) and isinstance(record[key], list):
            return record[key]
    return [{"start": 0, "end": None, "text": _untimed_text(record)}]


def _untimed_text(record: dict[str, Any]) -> str:
    """A "text", or the first choice among the "results" of Amazon, Deepgram or Google."""
    if "text" in record:
        return record["text"]
    results = record["results"]
    if isinstance(results, dict) and "transcripts" in results:
        return results["transcripts"][0]["transcript"]
    parts = results["channels"] if isinstance(results, dict) else results
    return "\n".join(part["alternatives"][0].get("transcript", "") for part in parts)


def _cue(part: dict[str, Any], line: int) -> Cue:
    if "offsets" in part:
        times = part["offsets"]["from"] / 1000, part["offsets"]["to"] / 1000
    else:
        times = part.get("timestamp") or (part["start"], part["end"])
    start, end = (None if time is None else seconds(str(time)) for time in times)
    speaker, text = part.get("speaker"), part["text"] if "text" in part else part["word"]
    if start is None or not 0 <= start <= (_LONGEST_SECONDS if end is None else end) <= _LONGEST_SECONDS:
        raise ValueError
    return Cue(start, end, ((None if speaker in (None, "") else str(speaker), text.rstrip()),), line)


def _whole_words(cues: list[Cue]) -> list[Cue]:
    """Whisper begins each word with a space, so where it times pieces of words, one without goes on from the last."""
    texts = [cue.turns[0][1] for cue in cues]
    are_pieces = 2 * sum(text[0] == " " for text in texts) > len(texts) and all(len(t.split()) == 1 for t in texts)
    joined: list[Cue] = []
    for cue, text in zip(cues, texts, strict=True):
        if are_pieces and joined and text[0] != " ":
            first = joined.pop()
            cue, text = first._replace(end=cue.end), first.turns[0][1] + text
        joined.append(cue._replace(turns=((cue.turns[0][0], text.strip()),)))
    return joined
