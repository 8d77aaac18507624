"""One recording's transcript file, in any format, as the passages that it times."""

import os
import re
from bisect import bisect, bisect_left
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

from hmmtorch.data.recordings import Recording
from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.cues import Cue, is_subtitles, parse_stamped, parse_subtitles
from hmmtorch.formats.elan import read_elan
from hmmtorch.formats.ids import unused_name
from hmmtorch.formats.recognized import json_cues, table_cues, timed_header
from hmmtorch.formats.text import read_text, text_pieces
from hmmtorch.formats.textgrid import Tier, read_textgrid
from hmmtorch.segments import Segment
from hmmtorch.text.prose import NOT_SPOKEN, tokenize
from hmmtorch.text.turns import label_note, speaker_labels, split_turns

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
# What a tier holds, and the names that say so.
WORDS, SENTENCES, SPEAKER = range(3)
_PHONES = re.compile(r"phon(e|es|eme|emes)|segments?|mau", re.IGNORECASE)
_KINDS = {
    WORDS: re.compile(r"words?|ort(-mau)?", re.IGNORECASE),
    SENTENCES: re.compile(
        r"(utterance|utt|sentence|phrase|transcript|transcription|text|orthography|orth|speech|tx|txt)s?", re.IGNORECASE
    ),
}
_ANNOTATION = re.compile(
    r"(?<![^\W_])(phon\w*|ipa|segments?|syllables?|tones?|notes?|comments?|translat\w*|gloss\w*|morph\w*|lemma|pos|ref"
    r"|segnum|gestures?|events?|noises?|mau|kan|ft[a-z]?|fn|mb|ge|gl|gls|ps|english|french|spanish|given"
    r"|codes?|coding|context|gaze|trials?|blocks?|xds|vcm|lex|mwu)(?![^\W_])",
    re.IGNORECASE,
)
# "Ann - words", "words@Ann", "Ann_words" and "words (Ann)".
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<speaker>.+?)(?: - |[-_: ])(?P<kind>[^\W_]+)",
        r"(?P<kind>[^\W_]+) ?[-_@:( ] ?(?P<speaker>.+?)\)?",
    )
]
# A number, a time, or a name with a number, such as 0_3800 and block_1.
_CODE = re.compile(r"[\W\d_]+|[^\W\d]+[-_.]\d+")
_SAME_SECONDS = 0.003


class _SpokenTier(NamedTuple):
    """`kind` is what its name says that it holds: `WORDS`, `SENTENCES`, or else whatever a `SPEAKER` says."""

    tier: Tier
    kind: int
    speaker: str | None
    phones: Sequence[Segment[float]]


def is_transcript(path: Path, encoding: str | None = None) -> bool:
    """Whether a file is of a kind that holds the text of one recording. A table's header shows that."""
    if path.suffix.lower() in TABLE_SUFFIXES:
        with suppress(InputError):
            return timed_header(next(text_pieces(path, encoding), "")) is not None
        return False
    return path.suffix.lower() in TRANSCRIPT_SUFFIXES


def read_passages(
    path: Path,
    encoding: str | None = None,
    tiers: Sequence[str] = (),
    notes: list[str] | None = None,
    audio: AudioSource | None = None,
) -> list[Recording]:
    """Plain text is one passage. Times give one for each sentence, or each run of words, with a number in its id.

    Args:
        path: the transcript.
        encoding: that of the file, if it is not Unicode.
        tiers: the names of those that hold speech, where that is not to be worked out.
        notes: gains what is not taken as speech, without the file's name.
        audio: the recording, which need not exist. By default it is a WAV file of the same name.
    """
    suffix, notes = path.suffix.lower(), [] if notes is None else notes
    if suffix in TIERED_SUFFIXES:
        spoken, unused = _spoken_tiers(read_tiers(path, encoding), tiers)
        if not spoken and unused:
            raise InputError(
                f"{path}: has no tier that is known to hold speech, among {some_words(unused)}. "
                "Name one with --tiers or data.tiers."
            )
        if unused:
            taken = some_words([each.tier.name for each in spoken])
            notes.append(f"speech is taken from {taken}, and not from {some_words(unused)}; see --tiers or data.tiers.")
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
    if labels:
        notes.append(label_note(labels))
    audio = audio or AudioSource(path.with_suffix(".wav"))
    whole, passages = Recording(audio.path.stem, audio, "", None, path), list[Recording]()
    for cues, are_words, phones in parts:
        cues = _with_speakers(cues, labels)
        if words := _timed_words(cues, are_words):
            has_others = len(parts) > 1 or len(set(map(_speaker, cues))) > 1
            passages += _runs_of_words(whole, cues, words, phones, has_others)
        else:
            passages += (_passage(whole, cue) for cue in cues)
    if len(passages) == 1:
        return passages
    passages.sort(key=lambda passage: passage.audio.start or 0.0)
    return [replace(each, id=f"{each.id}-{n:03}", listed_at=each.place) for n, each in enumerate(passages, 1)]


def read_tiers(path: str | os.PathLike[str], encoding: str | None = None, points: bool = False) -> list[Tier]:
    """The tiers of a TextGrid or an ELAN file, with their names and intervals."""
    is_elan = Path(path).suffix.lower() == ".eaf"
    return read_elan(path, encoding).tiers if is_elan else read_textgrid(path, encoding, points)


def _timed_text(text: str, path: Path, suffix: str) -> list[Cue] | None:
    if suffix == ".json":
        return json_cues(text, path)
    if suffix in TABLE_SUFFIXES or timed_header(text) is not None:
        return table_cues(text, path)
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


def _with_speakers(cues: Sequence[Cue], labels: set[str]) -> list[Cue]:
    """Each line goes to its labelled speaker, or to the one before. A cue that holds only punctuation is dropped."""
    spoken, speaker = [], None
    for cue in cues:
        cue = cue._replace(turns=tuple(split_turns(cue.turns, labels, speaker)))
        speaker = cue.turns[-1][0]
        if tokenize(_text(cue)):
            spoken.append(cue)
    return spoken


def _text(cue: Cue) -> str:
    return "\n".join(said for _, said in cue.turns)


def _speaker(cue: Cue) -> str | None:
    return cue.turns[0][0] if len(cue.turns) == 1 else None


def _passage(whole: Recording, cue: Cue) -> Recording:
    """The part of a recording that a cue times."""
    audio = whole.audio if (cue.start, cue.end) == (0, None) else replace(whole.audio, start=cue.start, end=cue.end)
    turns = cue.turns if len(cue.turns) > 1 else ()
    return Recording(
        whole.id, audio, _text(cue), _speaker(cue), whole.transcript, cue.line, turns=turns, is_rough=cue.is_rough
    )


def _timed_words(cues: Sequence[Cue], are_words: bool) -> list[Segment[float]]:
    """The cues as words, if each times one. `are_words` if their tier is named as a tier of words is."""
    words = [Segment(_text(cue), cue.start, cue.end) for cue in cues if cue.end is not None]
    if not words or len(words) < len(cues) or any(len(tokenize(word.label)) > 1 for word in words):
        return []
    are_short = len(words) > 1 and median(word.duration for word in words) <= _LONGEST_WORD_SECONDS
    return words if are_words or are_short else []


def _runs_of_words(
    whole: Recording,
    cues: Sequence[Cue],
    words: Sequence[Segment[float]],
    phones: Sequence[Segment[float]],
    has_others: bool,
) -> Iterator[Recording]:
    """The words of the cues, joined up to each pause. A short pause counts if another speaker may be talking in it."""
    runs: list[tuple[Cue, list[Segment[float]]]] = []
    for word, cue in zip(words, cues, strict=True):
        first, run = runs[-1] if runs else (cue, [])
        is_long = has_others or (run and word.end - run[0].start > _LONG_SECONDS)
        pause = _PAUSE_SECONDS if is_long else _LONG_PAUSE_SECONDS
        if not run or word.start - run[-1].end >= pause - 1e-9 or _speaker(cue) != _speaker(first):
            runs.append((cue, []))
        runs[-1][1].append(word)
    sounds = [Segment(_text(cue), cue.start, cue.end or 0.0) for cue in _cues(phones, {}, None)]
    middles = [(sound.start + sound.end) / 2 for sound in sounds]
    # Training needs some silence, which only a speaker who is alone is sure to have around them.
    margin = _LONG_PAUSE_SECONDS / 2 if len(runs) == 1 and not has_others else _PAUSE_SECONDS / 2
    for first, run in runs:
        start, end = run[0].start, run[-1].end
        turn = _speaker(first), " ".join(word.label for word in run)
        passage = _passage(whole, Cue(max(start - margin, 0), end + margin, (turn,), first.line))
        inside = sounds[bisect_left(middles, start) : bisect_left(middles, end)]
        yield replace(passage, word_segments=tuple(run), phone_segments=tuple(inside))


def _spoken_tiers(given: Sequence[Tier], wanted: Sequence[str] = ()) -> tuple[list[_SpokenTier], list[str]]:
    """The tiers of speech, one for each speaker, and the names of the others that hold anything.

    They are those that are `wanted`, or else all but the tiers that annotate another, by their names or their times.
    """
    tiers = [tier for tier in given if tier.intervals]
    phones = {_speaker_in(t.name, _PHONES): t for t in reversed(tiers) if _speaker_in(t.name, _PHONES) is not None}
    candidates = []
    for tier in tiers:
        named = {kind: who for kind, form in _KINDS.items() if (who := _speaker_in(tier.name, form)) is not None}
        kind, speaker = next(iter(named.items()), (SPEAKER, tier.name))
        sounds = phones[speaker].intervals if kind == WORDS and speaker in phones else []
        candidates.append(_SpokenTier(tier, kind, tier.participant or speaker or None, sounds))
    folded = [name.casefold() for name in wanted]
    chosen = [each for each in candidates if each.tier.name.casefold() in folded]
    if not wanted:
        speech = [each for each in candidates if not (each.tier.is_coded or _ANNOTATION.search(each.tier.name))]
        # Digits may be what is said, if nothing else is.
        speech = [each for each in speech if not _holds_codes(each)] or speech
        roots = _roots(given)
        # Words whose times are only shares of their sentence's are no better than the sentence.
        for each in sorted(speech, key=lambda each: each.kind if each.tier.is_timed or each.kind else SPEAKER + 1):
            if not any(_annotates(each, other, roots) for other in chosen):
                chosen.append(each)
    used = [id(part) for each in chosen for part in (each.tier.intervals, each.phones)]
    unused = [tier.name for tier in tiers if id(tier.intervals) not in used]
    chosen = [each for each in candidates if any(each is other for other in chosen)]
    if len(chosen) == 1:
        # A lone tier may be named anything, and "default" is no speaker.
        [only] = chosen
        named_for = None if only.kind == SPEAKER else only.speaker
        return [only._replace(speaker=only.tier.participant or named_for)], unused
    names: list[str] = []
    for each in chosen:
        names.append(unused_name(each.speaker or each.tier.name or "speaker", names))
    return [each._replace(speaker=name) for each, name in zip(chosen, names, strict=True)], unused


def _speaker_in(name: str, kind: re.Pattern[str]) -> str | None:
    """The speaker in the name of a tier of this kind: "" if it has none, and None if it is of another kind."""
    name = name.strip('"')
    if kind.fullmatch(name):
        return ""
    matches = (form.fullmatch(name) for form in _FORMS)
    return next((match["speaker"] for match in matches if match and kind.fullmatch(match["kind"])), None)


def _holds_codes(each: _SpokenTier) -> bool:
    """Whether nothing names it as speech, and none of its labels is a word."""
    is_named = each.kind != SPEAKER or (each.tier.participant and not each.tier.parent)
    is_numbered = all(_CODE.fullmatch(interval.label) for interval in each.tier.intervals)
    return is_numbered and (not is_named or all("_" in interval.label for interval in each.tier.intervals))


def _roots(tiers: Sequence[Tier]) -> dict[str, str]:
    """For each tier that has a parent, the name of the tier at the top of its family."""
    roots = {tier.name: tier.parent for tier in tiers if tier.parent}
    # Each round halves the way to the top.
    for _ in range(len(roots).bit_length()):
        roots = {name: roots.get(parent, parent) for name, parent in roots.items()}
    return roots


def _annotates(each: _SpokenTier, other: _SpokenTier, roots: dict[str, str]) -> bool:
    """Whether a tier says more about the speech on the `other`, and is not another speaker's."""
    tier, base = each.tier, other.tier
    if (tier.parent or base.parent) and roots.get(tier.name, tier.name) == roots.get(base.name, base.name):
        return True
    if tier.name != base.name and each.speaker and each.speaker == other.speaker:
        return True
    if tier.participant and base.participant:
        return False
    starts, ends = zip(*((interval.start, interval.end) for interval in base.intervals), strict=True)
    if tier.name != base.name and other.kind != SPEAKER and (other.speaker is None or each.speaker is None):
        # Beside a tier that is named for what it holds, another speaker would take turns.
        begun = (bisect(starts, span.end - _SAME_SECONDS) for span in tier.intervals)
        beside = sum(n > 0 and ends[n - 1] > span.start for n, span in zip(begun, tier.intervals, strict=True))
        return 4 * beside > 3 * len(tier.intervals)
    if tier.intervals == base.intervals:
        return True
    # Two speakers may overlap, but do not time after time start and stop together.
    tier_starts, tier_ends = sorted(span.start for span in tier.intervals), sorted(span.end for span in tier.intervals)
    shared = sum(_has(tier_starts, start) and _has(tier_ends, end) for start, end in zip(starts, ends, strict=True))
    is_division = len(tier.intervals) > 2 * len(base.intervals)
    return 5 * shared >= 4 * min(len(base.intervals), len(tier.intervals)) and (shared > 2 or is_division)


def _has(times: Sequence[float], time: float) -> bool:
    return bisect(times, time - _SAME_SECONDS) < bisect(times, time + _SAME_SECONDS)
