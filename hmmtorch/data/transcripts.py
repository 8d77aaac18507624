"""One recording's transcript file, in any format, as the passages that it times."""

import os
import re
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

from hmmtorch.data.corpus import Segment
from hmmtorch.data.tiers import WORDS, spoken_tiers
from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.cues import Cue, is_subtitles, parse_stamped, parse_subtitles
from hmmtorch.formats.elan import read_elan
from hmmtorch.formats.recognized import json_cues, table_cues, timed_header
from hmmtorch.formats.text import read_text, text_pieces
from hmmtorch.formats.textgrid import Tier, read_textgrid
from hmmtorch.text.prose import NOT_SPOKEN, tokenize
from hmmtorch.text.turns import Turn, label_note, speaker_labels, split_turns

SUBTITLE_SUFFIXES = (".srt", ".vtt", ".sbv", ".sub")
# A file of these may as well be a list of recordings.
TABLE_SUFFIXES = (".tsv", ".csv")
# In order of preference: a file with times beside a text file is usually an alignment of it.
TRANSCRIPT_SUFFIXES = (".txt", ".lab", ".textgrid", ".eaf", *SUBTITLE_SUFFIXES, ".lrc", ".json", *TABLE_SUFFIXES)
TIERED_SUFFIXES = (".textgrid", ".eaf")
_PAUSE_LABELS = {"sil", "sp", "pau", "h#", "sent-start", "sent-end", *NOT_SPOKEN}
_TIMED_LINE = re.compile(r"(\d{1,15}(?:[.,]\d+)?)\s+(\d{1,15}(?:[.,]\d+)?)(?:\s+(.*))?")
_TIMIT_SPAN = re.compile(r"^0 \d{5,6} (?=[A-Z])")
_HTK_TICKS_PER_SECOND = 1e7
_LONG_SECONDS, _PAUSE_SECONDS, _LONG_PAUSE_SECONDS = 15.0, 0.2, 1.0
# Labels of one word each that are usually longer than this are utterances, with room around the word.
_LONGEST_WORD_SECONDS = 0.7


class Passage(NamedTuple):
    """A stretch of a recording, or all of it where there are no times. Times are seconds in the recording.

    `turns` divide the text where it has several speakers. A passage `is_rough` if its times are whole seconds.
    """

    text: str
    line: int = 1
    start: float | None = None
    end: float | None = None
    speaker: str | None = None
    words: tuple[Segment, ...] = ()
    phones: tuple[Segment, ...] = ()
    turns: tuple[Turn, ...] = ()
    is_rough: bool = False


def is_transcript(path: Path, encoding: str | None = None) -> bool:
    """Whether a file is of a kind that holds the text of one recording. A table's header shows that."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        with suppress(InputError):
            return timed_header(next(text_pieces(path, encoding), "")) is not None
        return False
    return path.suffix.lower() in TRANSCRIPT_SUFFIXES


def read_transcript(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """All that is said in a transcript file, without its times."""
    return "\n".join(passage.text for passage in read_passages(path, encoding))


def read_passages(
    path: str | os.PathLike[str], encoding: str | None = None, tiers: Sequence[str] = (), notes: list[str] | None = None
) -> list[Passage]:
    """Plain text is one passage. Times give one for each sentence, or each run of words.

    Args:
        tiers: the names of those that hold speech, where that is not to be worked out.
        notes: gains what is not taken as speech, without the file's name.
    """
    suffix, notes = Path(path).suffix.lower(), [] if notes is None else notes
    if suffix in TIERED_SUFFIXES:
        spoken, unused = spoken_tiers(read_tiers(path, encoding), tiers)
        if not spoken and unused:
            raise InputError(
                f"{path}: has no tier that is known to hold speech, among {some_words(unused)}. "
                "Name one with --tiers or data.tiers."
            )
        taken = some_words([each.tier.name for each in spoken])
        notes += [
            f"speech is taken from {taken}, and not from {some_words(unused)}; see --tiers or data.tiers."
        ] * bool(unused)
        parts = [
            (_cues(tier.wholes or tier.intervals, tier.lines, speaker), kind == WORDS and tier.is_timed, phones)
            for tier, kind, speaker, phones in spoken
        ]
    else:
        text = read_text(path, encoding)
        cues = _timed_text(text, path, suffix)
        if cues is None:
            cues = [Cue(0.0, None, ((None, _TIMIT_SPAN.sub("", text).rstrip()),), 1)]
        parts = [(cues, False, [])]
    labels = speaker_labels(text for cues, *_ in parts for cue in cues for _, text in cue.turns)
    notes += [label_note(labels)] * bool(labels)
    passages = []
    for cues, are_words, phones in parts:
        passages += _passages(_with_speakers(cues, labels), len(parts), are_words, phones)
    return sorted(passages, key=lambda passage: passage.start or 0.0)


def read_tiers(path: str | os.PathLike[str], encoding: str | None = None, points: bool = False) -> list[Tier]:
    """The tiers of a TextGrid or an ELAN file, with their names and intervals."""
    is_elan = Path(path).suffix.lower() == ".eaf"
    return read_elan(path, encoding).tiers if is_elan else read_textgrid(path, encoding, points)


def _timed_text(text: str, path: str | os.PathLike[str], suffix: str) -> list[Cue] | None:
    if suffix == ".json":
        return json_cues(text, Path(path))
    if suffix in TABLE_SUFFIXES or timed_header(text) is not None:
        return table_cues(text, Path(path))
    if suffix in SUBTITLE_SUFFIXES or is_subtitles(text):
        return parse_subtitles(text, path)
    tier = _timed_lines(text)
    return parse_stamped(text, path) if tier is None else _cues(tier.intervals, tier.lines, None)


def _timed_lines(text: str) -> Tier | None:
    """HTK's labels in units of 100 ns, or Audacity's in seconds. None for text that only begins with numbers."""
    # Audacity gives a label's frequencies on a line of their own, after a backslash.
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip() and line[0] != "\\"]
    matches = [(number, match) for number, line in lines if (match := _TIMED_LINE.fullmatch(line))]
    if not lines or len(matches) < len(lines):
        return None
    in_seconds = any(not match[2].isdigit() for _, match in matches)
    intervals, line_of = [], {}
    for number, match in matches:
        label = match[3] or ""
        start, end = (float(match[n].replace(",", ".")) / (1 if in_seconds else _HTK_TICKS_PER_SECOND) for n in (1, 2))
        # HTK may put a score after the label.
        intervals.append(Segment(label if in_seconds else re.sub(r"\s-?\d+\.\d+$", "", label), start, end))
        line_of[intervals[-1]] = number
    ordered = all(interval.start <= interval.end for interval in intervals)
    worded = any(character.isalpha() for interval in intervals for character in interval.label)
    plausible = intervals[-1].end >= 0.05 and (worded or "\t" in text or len(intervals) > 1)
    return Tier("", [interval for interval in intervals if interval.label], line_of) if ordered and plausible else None


def _cues(intervals: Sequence[Segment[float]], lines: Mapping[Segment[float], int], speaker: str | None) -> list[Cue]:
    spoken = (interval for interval in intervals if interval.label.lower() not in _PAUSE_LABELS)
    return [Cue(max(each.start, 0.0), each.end, ((speaker, each.label),), lines.get(each, 1)) for each in spoken]


def _with_speakers(cues: Sequence[Cue], labels: set[str]) -> list[Passage]:
    """A speaker goes on into the next cue. One that holds only punctuation is dropped."""
    passages, speaker = [], None
    for cue in cues:
        turns = split_turns(cue.turns, labels, speaker)
        speaker, text = turns[-1][0], "\n".join(text for _, text in turns)
        start, end = (None, None) if (cue.start, cue.end) == (0, None) else (cue.start, cue.end)
        passage = Passage(text, cue.line, start, end, is_rough=cue.is_rough)
        if tokenize(text):
            passages.append(passage._replace(turns=tuple(turns)) if turns[1:] else passage._replace(speaker=speaker))
    return passages


def _passages(
    labelled: list[Passage], tier_count: int, are_words: bool, phones: Sequence[Segment[float]]
) -> list[Passage]:
    """Sentences as they are, and timed words joined into runs."""
    words = [(Segment(p.text, p.start, p.end), p) for p in labelled if p.start is not None and p.end is not None]
    if not words or len(words) < len(labelled) or any(len(tokenize(word.label)) > 1 for word, _ in words):
        return labelled
    if not are_words and (len(words) == 1 or median(w.end - w.start for w, _ in words) > _LONGEST_WORD_SECONDS):
        return labelled
    # Another speaker may be talking in a pause.
    has_others = tier_count > 1 or len({passage.speaker for passage in labelled}) > 1
    runs: list[tuple[Passage, list[Segment]]] = []
    for word, passage in words:
        first, run = runs[-1] if runs else (passage, [])
        is_long = has_others or (run and word.end - run[0].start > _LONG_SECONDS)
        pause = _PAUSE_SECONDS if is_long else _LONG_PAUSE_SECONDS
        if not run or word.start - run[-1].end >= pause - 1e-9 or passage.speaker != first.speaker:
            runs.append((passage, []))
        runs[-1][1].append(word)
    sounds = [Segment(cue.turns[0][1], cue.start, cue.end or 0.0) for cue in _cues(phones, {}, None)]
    middles, passages = [(sound.start + sound.end) / 2 for sound in sounds], []
    for first, run in runs:
        start, end = run[0].start, run[-1].end
        own = tuple(sounds[bisect_left(middles, start) : bisect_left(middles, end)])
        # Training needs some silence, which only a speaker who is alone is sure to have around them.
        margin = _LONG_PAUSE_SECONDS / 2 if len(runs) == 1 and not has_others else _PAUSE_SECONDS / 2
        text = " ".join(word.label for word in run)
        passages.append(Passage(text, first.line, max(start - margin, 0), end + margin, first.speaker, tuple(run), own))
    return passages
