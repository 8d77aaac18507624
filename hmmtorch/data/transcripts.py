"""Transcripts as people write them: reading the files, and finding the words among capitals and punctuation."""

import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from hmmtorch.data.corpus import Segment
from hmmtorch.data.unspaced import split_by_lexicon
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.formats.text import read_text
from hmmtorch.formats.textgrid import Interval, Tier, read_textgrid

# Such as [noise] or <unk>.
EVENT = re.compile(r"\[[^\W\d][\w-]*\]|<[^\W\d][\w-]*>|\{[^\W\d][\w-]*\}")
_NOT_SPOKEN = {"<s>", "</s>", "<sil>", "<eps>", "<p:>"}
_PAUSE_LABELS = {"sil", "sp", "pau", "h#", "sent-start", "sent-end", *_NOT_SPOKEN}
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200e\u200f\u2060\ufeff\ufe0f"))
# Over the kinds that `_kind` gives: letters, digits, joiners, and joiners of digits.
_WORD_KINDS = re.compile(r"[ld]+(?:(?:j|(?<=d)n(?=d))[ld]+)*")
_TIMED_LINE = re.compile(r"(\d{1,15}(?:\.\d+)?)\s+(\d{1,15}(?:\.\d+)?)(?:\s+(.*))?")
_TIMIT_SPAN = re.compile(r"^0 \d{5,6} (?=[A-Z])")
_HTK_TICKS_PER_SECOND = 1e7
_WORD_TIER = re.compile(r"(?:(.*) - )?(?:words?|ort(?:-mau)?)", re.IGNORECASE)
_TEXT_TIER = re.compile(r"(utterance|sentence|phrase|transcript|transcription|text|orthography)s?", re.IGNORECASE)
_OTHER_TIER = re.compile(r".*\b(phon\w*|syllables?|tones?|notes?|comments?|translations?|mau|kan)", re.IGNORECASE)
_LONG_SECONDS, _PAUSE_SECONDS = 15.0, 0.2


class Token(NamedTuple):
    spelling: str  # as the user wrote it, without the punctuation around it
    word: str  # as the lexicon has it; in lower case if it has not


class Passage(NamedTuple):
    """A stretch of a recording, or all of it where there are no times. Times are seconds in the recording."""

    text: str
    line: int = 1
    start: float | None = None
    end: float | None = None
    speaker: str | None = None
    words: tuple[Segment, ...] = ()


def tokenize(text: str, lexicon: Lexicon | None = None) -> list[Token]:
    """The spoken words. The lexicon decides where a hyphen or an unspaced script divides them."""
    lexicon = Lexicon() if lexicon is None else lexicon
    tokens = []
    for chunk in unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split():
        for spelling in [] if chunk.lower() in _NOT_SPOKEN else _split_chunk(chunk, lexicon):
            tokens.append(Token(spelling, lexicon.find(spelling) or spelling.lower().replace("’", "'")))
    return tokens


def read_transcript(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """All that is said in a .txt, .lab or TextGrid file, without its times."""
    return "\n".join(passage.text for passage in read_passages(path, encoding))


def read_passages(path: str | os.PathLike[str], encoding: str | None = None) -> list[Passage]:
    """Plain text is one passage. Timed labels give one for each sentence, or each run of words."""
    if Path(path).suffix.lower() == ".textgrid":
        passages = [
            passage
            for speaker, tier in _spoken_tiers(read_textgrid(path, encoding))
            for passage in _passages(tier.intervals, speaker)
        ]
        return sorted(passages, key=lambda passage: passage.start or 0.0)
    text = read_text(path, encoding)
    intervals = _timed_lines(text)
    return [Passage(_TIMIT_SPAN.sub("", text).rstrip())] if intervals is None else _passages(intervals, None)


def _kind(character: str) -> str:
    category = unicodedata.category(character)
    if category[0] == "N":
        return "d"
    if category[0] in "LM" or category == "Sc" or character in "+=":
        return "l"
    return "j" if character in "'’-‐‑._·\u200c\u200d" else "n" if character in ",:/" else " "


def _split_chunk(chunk: str, lexicon: Lexicon) -> list[str]:
    """The words in text that holds no white space."""
    kinds = "".join(map(_kind, chunk))
    if not any(character.isalnum() for character in chunk):
        return []
    if lexicon.find(chunk):
        return [chunk]
    if event := EVENT.fullmatch(chunk.rstrip(".,;:!?")):
        return [event[0]]
    words = []
    for match in _WORD_KINDS.finditer(kinds):
        start, end = match.span()
        # The lexicon may have "Mr." or "'em", and not the bare word.
        forms = (chunk[start:end], chunk[start : end + 1], chunk[max(start - 1, 0) : end])
        parts = re.split("[-‐‑._/]", forms[0])
        if known := next((form for form in forms if lexicon.find(form)), None):
            words.append(known)
        elif all(map(lexicon.find, parts)):
            words += parts
        else:
            words += split_by_lexicon(forms[0], lexicon) if lexicon else forms[:1]
    return words


def _timed_lines(text: str) -> list[Interval] | None:
    """HTK's labels in units of 100 ns, or Audacity's in seconds. None for text that only begins with numbers."""
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    matches = [(number, match) for number, line in lines if (match := _TIMED_LINE.fullmatch(line))]
    if not lines or len(matches) < len(lines):
        return None
    in_seconds = all("." in match[2] for _, match in matches)
    intervals = []
    for number, match in matches:
        label = match[3] or ""
        start, end = (float(match[group]) / (1 if in_seconds else _HTK_TICKS_PER_SECOND) for group in (1, 2))
        # HTK may put a score after the label.
        intervals.append(Interval(start, end, label if in_seconds else re.sub(r"\s-?\d+\.\d+$", "", label), number))
    ordered = all(interval.start <= interval.end for interval in intervals)
    worded = any(character.isalpha() for interval in intervals for character in interval.label)
    plausible = intervals[-1].end >= 0.05 and (worded or "\t" in text or len(intervals) > 1)
    return [interval for interval in intervals if interval.label] if ordered and plausible else None


def _spoken_tiers(tiers: list[Tier]) -> list[tuple[str | None, Tier]]:
    """The tiers that hold the transcript, each with its speaker where there are several."""
    tiers = [tier for tier in tiers if tier.intervals]
    if words := [(match[1], tier) for tier in tiers if (match := _WORD_TIER.fullmatch(tier.name.strip('"')))]:
        return list(dict(reversed(words)).items())
    if sentences := [tier for tier in tiers if _TEXT_TIER.fullmatch(tier.name)]:
        return [(None, sentences[0])]
    tiers = [tier for tier in tiers if not _OTHER_TIER.fullmatch(tier.name)]
    # Speakers take turns; a tier that mostly runs beside the first is a note on it.
    turns = tiers[:1] + [tier for tier in tiers[1:] if not _runs_beside(tier, tiers[0])]
    return [(tier.name if len(turns) > 1 else None, tier) for tier in turns]


def _runs_beside(tier: Tier, other: Tier) -> bool:
    sample = tier.intervals[:50]
    middles = [(interval.start + interval.end) / 2 for interval in sample]
    return 2 * sum(any(o.start < middle < o.end for o in other.intervals) for middle in middles) > len(sample)


def _passages(intervals: list[Interval], speaker: str | None) -> list[Passage]:
    spoken = [interval for interval in intervals if interval.label.lower() not in _PAUSE_LABELS]
    if any(len(interval.label.split()) > 1 for interval in spoken):
        return [Passage(label, line, max(start, 0), end, speaker) for start, end, label, line in spoken]
    runs: list[list[Interval]] = []
    for interval in spoken:
        # Another speaker may be talking in a pause.
        long = speaker is not None or (bool(runs) and interval.end - runs[-1][0].start > _LONG_SECONDS)
        if not runs or (long and interval.start - runs[-1][-1].end >= _PAUSE_SECONDS):
            runs.append([])
        runs[-1].append(interval)
    passages = []
    margin = _PAUSE_SECONDS / 2
    whole = len(runs) == 1 and speaker is None
    for run in runs:
        start, end = (None, None) if whole else (max(run[0].start - margin, 0), run[-1].end + margin)
        words = tuple(Segment(interval.label, interval.start, interval.end) for interval in run)
        passages.append(Passage(" ".join(word.label for word in words), run[0].line, start, end, speaker, words))
    return passages
