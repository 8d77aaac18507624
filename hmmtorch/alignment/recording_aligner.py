"""Aligning a corpus file by file: each utterance within its own times, on its own channel, for its own speaker."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hmmtorch.alignment.transcript_aligner import Speech, TranscriptAligner, joined
from hmmtorch.data.recordings import Recording
from hmmtorch.errors import InputError
from hmmtorch.features.bandwidth import bandwidth, warn_if_narrow
from hmmtorch.formats.audio import AudioSource, audio_info
from hmmtorch.htk.formats.parameters import holds_features
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.results import Alignment, Word, quoted
from hmmtorch.text.lexicon import Lexicon

# Recordings are aligned together until they add up to this many samples; more, if they are one speaker's.
_GROUP_SAMPLES, _SPEAKER_SAMPLES = 1 << 21, 1 << 25
# A speaker's channel is chosen on this many utterances, and must fit them better than the mean of all by this much.
_CHANNEL_TRIALS, _CHANNEL_GAIN = 8, 0.1
_SLACK_SECONDS = 0.01


class Track(NamedTuple):
    """Words of one speaker that do not overlap, in the time of their file. A file's only speaker has no name."""

    speaker: str | None
    channel: int | None
    words: list[Word]
    phones: list[Word]


class AlignedFile(NamedTuple):
    """`whole` has the words of all `tracks`. `recording` is its first utterance."""

    recording: Recording
    whole: Alignment
    tracks: list[Track]


class RecordingAligner:
    """Reads the utterances of a corpus, hands them to a `TranscriptAligner`, and gathers the results by file.

    Args:
        engine: the recogniser.
        read: from a part of a file to what the engine takes.
        voice: tells speakers apart, for a model that normalises or adapts by speaker. None leaves a recording alone.
        report: is told whatever goes wrong, after which the work goes on.

    Attributes:
        unknown: where each word outside the lexicon first stands, and `counts` how often it does.
        notes: the channels that were chosen, and where a recording and its transcript part.
    """

    def __init__(
        self,
        engine: HmmEngine,
        read: Callable[[AudioSource], Speech],
        voice: Callable[[Recording], Hashable],
        report: Callable[[str], None],
    ) -> None:
        self._alone, self._together = TranscriptAligner(engine), TranscriptAligner(engine, one_speaker=True)
        adapts = engine.model.adapts or engine.model.normalizes_by_speaker
        self._read, self._voice, self._report = read, voice if adapts else lambda recording: None, report
        self._engine, self._measured = engine, set[Path]()
        self.unknown: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        self.notes: list[str] = []

    @property
    def guessed(self) -> Lexicon:
        return Lexicon(self._alone.guessed | self._together.guessed)

    def __call__(self, recordings: Sequence[Recording], advance: Callable[[float], None]) -> Iterator[AlignedFile]:
        """Yield each file once all its utterances are done. `advance` is called with each share of the work done."""
        files, voices = defaultdict(list), defaultdict(list)
        for recording in recordings:
            files[recording.audio.path].append(_within_its_words(recording))
        for path, utterances in files.items():
            files[path] = self._on_own_channels(_without_rough_cuts(utterances))
            for recording in files[path]:
                voices[self._voice(recording)].append(recording)
        waiting, parts = Counter({path: len(utterances) for path, utterances in files.items()}), defaultdict(list)
        total = waiting.total()
        for voice, members in voices.items():
            for recording, result in self._aligned(members, voice is not None):
                path = recording.audio.path
                if found := self._checked(recording, result):
                    parts[path].append((recording, found))
                waiting[path] -= 1
                advance(1 / total)
                if not waiting[path] and path in parts:
                    yield self._file(parts.pop(path))

    def _aligned(
        self, members: Sequence[Recording], together: bool
    ) -> Iterator[tuple[Recording, Alignment | InputError]]:
        aligner, group, waves, size = self._together if together else self._alone, [], [], 0
        for recording in members:
            try:
                waves.append(self._read(recording.audio))
                group.append(recording)
                size += len(waves[-1])
                self._check_bandwidth(recording.audio.path, waves[-1])
            except InputError as error:
                yield recording, InputError(f"{recording.listed_at}: {error}") if recording.listed_at else error
            if recording is members[-1] or size > (_SPEAKER_SAMPLES if together else _GROUP_SAMPLES):
                for each, result in zip(
                    group, aligner.align_text(waves, [member.text for member in group]), strict=True
                ):
                    place = each.listed_at or each.audio.path
                    yield each, InputError(f"{place}: {result}") if isinstance(result, InputError) else result
                group, waves, size = [], [], 0

    def _check_bandwidth(self, path: Path, wave: Speech) -> None:
        """Warn, once for each file, if it lacks much of the model's band."""
        if isinstance(wave, Tensor) and path not in self._measured:
            self._measured.add(path)
            warn_if_narrow(bandwidth(wave, self._engine.sample_rate), self._engine.bandwidth, path)

    def _on_own_channels(self, recordings: list[Recording]) -> list[Recording]:
        """Where speakers share a file of several channels and none is named, each gets the one that fits best."""
        speakers, channels = dict.fromkeys(map(_speaker, recordings)), 1
        with suppress(InputError):
            if len(speakers) > 1 and all(each.audio.channel is None for each in recordings):
                channels = audio_info(recordings[0].audio).channels
        for speaker in speakers if channels > 1 else ():
            said = [each for each in recordings if _speaker(each) == speaker]
            sample, fits = said[:: len(said) // _CHANNEL_TRIALS + 1], {}
            for channel in None, *range(channels):
                results = self._aligned([_on_channel(each, channel) for each in sample], False)
                scores = [result.fit if isinstance(result, Alignment) else -1e3 for _, result in results]
                fits[channel] = np.mean(scores) + (_CHANNEL_GAIN if channel is None else 0)
            if (best := max(fits, key=fits.__getitem__)) is not None:
                recordings = [_on_channel(each, best) if _speaker(each) == speaker else each for each in recordings]
                self.notes.append(f"{sample[0].audio.path}: {speaker} is aligned on channel {best}, which fits best.")
        return recordings

    def _checked(self, recording: Recording, result: Alignment | InputError) -> Alignment | None:
        """The words of an interval that cannot be aligned share it evenly, so that the output has them all."""
        tokens, audio = self._alone.tokens(recording.text), recording.audio
        if isinstance(result, Alignment):
            self.unknown |= {word: recording.place_of(word) for word in result.unknown if word not in self.unknown}
            self.counts.update(token.word for token in tokens if token.spelling in result.unknown)
            if lost := [word for word in result.words if word.start == word.end and not word.confidence]:
                self._report(
                    f"{audio.path}: has no room for {len(lost)} word(s) of its transcript, first "
                    f"{quoted([word.text for word in lost])} at {(audio.start or 0) + lost[0].start:.1f} s. "
                    "The others were aligned. Remove from the transcript what is not said."
                )
            return result
        texts, seconds = [token.spelling for token in tokens], 0.0
        with suppress(InputError):
            seconds = audio_info(audio).duration if audio.start is not None and texts else 0.0
        if seconds < 0.002 * len(texts) or not texts:
            self._report(f"{result} {quoted(texts)} is left out." if audio.start is not None and texts else str(result))
            return None
        self._report(f"{result} {quoted(texts)} is spread evenly over its interval, with a confidence of 0.")
        step = seconds / len(texts)
        words = [Word(text, n * step, (n + 1) * step, 0.0) for n, text in enumerate(texts)]
        return Alignment(words, [], seconds, fit=self._alone.unjudged_fit)

    def _file(self, parts: list[tuple[Recording, Alignment]]) -> AlignedFile:
        parts.sort(key=lambda part: part[0].audio.start or 0.0)
        first, found = parts[0]
        # Resampling changes the length by a fraction of a sample.
        is_stored = holds_features(first.audio.path)
        duration = (found if is_stored else audio_info(replace(first.audio, start=None, end=None))).duration
        moved = [(each, joined([(each.audio.start or 0.0, part)], duration)) for each, part in parts]
        turns = [turn for each, part in moved for turn in self._turns(each, part)]
        has_one_speaker = len({turn.speaker for turn in turns}) == 1
        tracks: dict[str | None, list[Track]] = defaultdict(list)
        for turn in sorted(turns, key=lambda turn: turn.words[0].start):
            name = None if has_one_speaker else turn.speaker or "speaker"
            track = next((earlier for earlier in tracks[name] if _may_follow(earlier, turn)), None)
            if track is None:
                tracks[name].append(track := Track(name, turn.channel, [], []))
            track.words.extend(turn.words)
            track.phones.extend(turn.phones)
        whole = joined([(each.audio.start or 0.0, part) for each, part in parts], duration)
        whole.words.sort(key=lambda word: word.start)
        # In one speaker's interval, the speech may be another's words.
        starts = [word.start for word in whole.words]
        whole.unwritten = sorted(
            (start, end)
            for start, end in whole.unwritten
            if bisect_left(starts, start) >= bisect_left(starts, end - _SLACK_SECONDS)
        )
        self.notes += (f"{first.audio.path}: {mismatch}" for mismatch in whole.mismatches())
        return AlignedFile(first, whole, [track for of_speaker in tracks.values() for track in of_speaker])

    def _turns(self, recording: Recording, alignment: Alignment) -> Iterator[Track]:
        starts, first, channel = [phone.start for phone in alignment.phones], 0, recording.audio.channel
        turns = recording.turns or ((_speaker(recording), ""),)
        # Unspaced text may be divided in another way when a turn stands alone, so turns are measured in characters.
        written, reached = list(accumulate(len(word.text) for word in alignment.words)), 0
        for number, (speaker, text) in enumerate(turns, 1):
            reached += sum(len(token.spelling) for token in self._alone.tokens(text))
            stop = len(alignment.words) if number == len(turns) else bisect_right(written, reached)
            if words := alignment.words[first:stop]:
                phones = alignment.phones[bisect_left(starts, words[0].start) : bisect_left(starts, words[-1].end)]
                yield Track(speaker or (None if channel is None else f"channel {channel}"), channel, words, phones)
            first = stop


def _speaker(recording: Recording) -> str | None:
    """Kaldi's way to say that a speaker is not known is to give the utterance's id."""
    return None if recording.speaker == recording.id else recording.speaker


def _on_channel(recording: Recording, channel: int | None) -> Recording:
    return replace(recording, audio=replace(recording.audio, channel=channel))


def _within_its_words(recording: Recording) -> Recording:
    """Without the margin that training takes around timed words."""
    if words := recording.word_segments:
        return replace(recording, audio=replace(recording.audio, start=words[0].start, end=words[-1].end))
    return recording


def _without_rough_cuts(recordings: list[Recording]) -> list[Recording]:
    """A stamp in whole seconds may fall within a word, so passages that only such a stamp parts are joined."""
    whole = []
    for is_rough, group in groupby(recordings, lambda each: each.is_rough):
        run = list(group)
        turns = tuple(turn for each in run for turn in each.turns or [(each.speaker, each.text)])
        audio, text = replace(run[0].audio, end=run[-1].audio.end), "\n".join(text for _, text in turns)
        whole += [replace(run[0], audio=audio, text=text, turns=turns)] if is_rough else run
    return whole


def _may_follow(track: Track, turn: Track) -> bool:
    """An overlap of less than half of the first phone goes to the earlier word."""
    first = (turn.phones or turn.words)[0]
    return track.channel == turn.channel and track.words[-1].end <= (first.start + first.end) / 2
