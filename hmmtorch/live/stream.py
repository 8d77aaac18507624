"""`Stream`: chunks of audio in, finished utterances out."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import soxr
import torch
from torch import Tensor

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.features.bandwidth import bandwidth, warn_if_narrow
from hmmtorch.formats.audio import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE
from hmmtorch.live.detector import SoundDetector
from hmmtorch.live.follower import Follower
from hmmtorch.recognition.interface import Engine
from hmmtorch.recognition.pieces import Pieces, seconds_left_out
from hmmtorch.results import Recognition
from hmmtorch.settings import check_range

# All work is done in steps of this length, counted from the stream's start, so the chunks' sizes change nothing.
_STEP_SECONDS, _ROW_SECONDS = 0.1, 0.01
# A pause lies this far below the utterance's peak; or the second figure, if the search finds silence there too.
_QUIET_DECIBELS, _SOFT_DECIBELS = 35.0, 15.0
# Within a sentence that the grammar does not let end, a pause may be this many times as long.
_HESITATION = 4
# A sound in which the search finds no word is still recognised if it has this much length and contrast.
_CLEAR_SECONDS, _CLEAR_CONTRAST = 0.2, 2.0
# Words are sought no further than this from any sound, since a model hears them in a silence that is new to it.
_MARGIN_SECONDS = 0.2
# An utterance that is too long is cut about this far back, where its words are certain.
_UNSETTLED_SECONDS = 1.0
# So much sound beside the one sentence that a grammar allows may be another.
_LEFT_OUT_SECONDS = 0.2
_LARGEST_SAMPLE = 1e5


class Stream:
    """Made by `Recognizer.stream`, which explains the arguments. Use each stream from one thread at a time."""

    def __init__(self, engine: Engine, sample_rate: int, pause: float, longest: float, second_pass: bool) -> None:
        self.sample_rate = int(check_range("sample_rate", sample_rate, MIN_SAMPLE_RATE, MAX_SAMPLE_RATE, whole=True))
        self._pause, self._longest = check_range("pause", pause, 0.1, 10), check_range("longest", longest, 3, 29)
        self._engine, base, rate = engine, engine.hmm, engine.sample_rate
        self._follower, self._row = None, round(_ROW_SECONDS * rate)
        if base and (running := base.model.running(base.usual_seconds, base.training_audio.normalization_prior)):
            self._follower = Follower(engine, base, running, second_pass)
            self._row = round(base.model.frame_shift * rate)
        if not second_pass and (base is not engine or self._follower is None):
            raise InputError(
                "This model has a verifier or needs whole utterances, so one pass cannot answer. Allow the second."
            )
        self._row_seconds = self._row / rate
        heard_silence = bool(base and base.training_audio.digital_silence)
        self._detector = SoundDetector(self._row_seconds, heard_silence)
        self._step, self._filled = np.empty(round(_STEP_SECONDS * self.sample_rate), np.float32), 0
        self._spare, self._is_speaking, self._is_finished = np.zeros(0, np.float32), False, False
        # Audio of a high enough rate may still come from a telephone, which the first utterance shows.
        self._band_to_check = base.bandwidth if base and self.sample_rate >= rate else 0.0
        self._checks_left_out = engine.hears_one_sentence
        self._resampler = None
        if self.sample_rate != rate:
            self._resampler = soxr.ResampleStream(self.sample_rate, rate, 1, dtype="float32")

    def feed(self, chunk: Tensor | np.ndarray) -> list[Recognition]:
        """Take more audio, and return the utterances that ended in it. Their words are timed from the stream's start.

        Args:
            chunk: (N,) samples, as floats in [-1, 1] or as int16. One that is refused leaves the stream as it was.
        """
        if self._is_finished:
            raise InputError(
                "This stream is finished, and takes no more audio. Start another with recognizer.stream()."
            )
        samples, results = _checked(chunk), []
        while len(samples):
            count = min(len(samples), len(self._step) - self._filled)
            self._step[self._filled : self._filled + count], samples = samples[:count], samples[count:]
            self._filled += count
            if self._filled == len(self._step):
                results += self._advance()
        return results

    @property
    def partial(self) -> str:
        """The text so far of the utterance in progress, which may yet change. A model that cannot stream has none."""
        return self._follower.text if self._follower and self._is_speaking else ""

    def finish(self) -> list[Recognition]:
        """End the stream, and so any utterance in progress."""
        if self._is_finished:
            return []
        self._is_finished = True
        return self._advance()

    def whole(self, wave: Tensor) -> list[Recognition]:
        """All the utterances of a recording (N,) for a caller that gives any warnings itself."""
        self._band_to_check, self._checks_left_out = 0.0, False
        return self.feed(wave) + self.finish()

    @torch.no_grad()
    def _advance(self) -> list[Recognition]:
        samples, self._filled, detector = self._step[: self._filled], 0, self._detector
        if self._resampler:
            samples = self._resampler.resample_chunk(samples, last=self._is_finished)
        samples = np.append(self._spare, samples)
        whole = len(samples) // self._row * self._row
        held = detector.add(samples[:whole].reshape(-1, self._row), not self._is_speaking).ravel()
        self._spare = samples[whole:]
        if not self._is_speaking:
            if not detector.begin():
                return []
            self._is_speaking, held = True, detector.samples()
        # With no samples, the follower takes the utterance to have stopped.
        if self._follower and whole:
            self._follower.hear(torch.from_numpy(held))
        seconds = (detector.now - detector.numbers[0]) * self._row_seconds
        if self._is_finished or self._has_paused(self._pause / (2 if seconds > self._longest / 2 else 1)):
            result, spoken = self._result()
            detector.end(spoken)
            self._is_speaking = False
            return [result] if result.words else []
        return self._cut() if seconds >= self._longest else []

    def _has_paused(self, pause: float) -> bool:
        detector, follower = self._detector, self._follower
        if (soft := detector.quiet_seconds(_SOFT_DECIBELS)) < pause:
            return False
        quiet = detector.quiet_seconds(_QUIET_DECIBELS)
        if follower is None:
            return quiet >= pause
        if start := follower.pause_start():
            quiet = max(quiet, min(soft, (detector.now - detector.numbers[start]) * self._row_seconds))
        return quiet >= _HESITATION * self._pause or (quiet >= pause and (start == 0 or follower.can_end()))

    def _cut(self) -> list[Recognition]:
        """Give the words that are certain, and begin the next utterance with the rest."""
        detector, result = self._detector, self._result()[0]
        now = detector.now * self._row_seconds
        later = [word for word in result.words if word.end > now - _UNSETTLED_SECONDS]
        earlier = result.words[: len(result.words) - len(later)]
        # The next utterance begins with any short pause before its first word.
        resume = min([now - _UNSETTLED_SECONDS, *(word.start for word in later[:1])])
        resume = max([resume - _UNSETTLED_SECONDS / 4, *(word.end for word in earlier[-1:])])
        if resume < now - 0.75 * self._longest:
            earlier, resume = result.words, now
        detector.drop_before(round(resume / self._row_seconds))
        self._is_speaking = len(detector.numbers) > 0
        if self._follower and self._is_speaking:
            self._follower.hear(torch.from_numpy(detector.samples()))
        return [replace(result, words=earlier)] if earlier else []

    def _result(self) -> tuple[Recognition, slice]:
        """The utterance in the stream's time, and the rows searched. A rise in the noise, or a click, has no words."""
        detector, follower = self._detector, self._follower
        is_clear = detector.contrast >= _CLEAR_CONTRAST and detector.loud_seconds(_SOFT_DECIBELS) >= _CLEAR_SECONDS
        rows, spoken = detector.extent(_QUIET_DECIBELS, _MARGIN_SECONDS)
        if detector.contrast < 1 or not rows.stop or (follower and not is_clear and follower.pause_start() == 0):
            if follower:
                follower.restart()
            return Recognition([], 0.0), spoken
        if follower:
            result, numbers = follower.result(rows, spoken), detector.numbers[spoken.start :]
        else:
            wave, numbers, spoken = torch.from_numpy(detector.samples(rows)), detector.numbers[rows], rows
            [result] = self._engine.recognize([wave])
        if self._checks_left_out and result.words and result.accepted is not False:
            self._warn_of_sound_left_out(result, spoken)
        Pieces([], [torch.from_numpy(numbers)], self._row_seconds).restore_times(result.words, [numbers])
        if result.words and result.accepted is not False:
            detector.remember_speech()
        if result.words and (band := self._band_to_check):
            self._band_to_check = 0.0
            warn_if_narrow(
                bandwidth(torch.from_numpy(detector.samples()), self._engine.sample_rate), band, "The stream"
            )
        return result, spoken

    def _warn_of_sound_left_out(self, result: Recognition, spoken: slice) -> None:
        """Say once that an utterance seems to hold more than the one sentence that the grammar allows."""
        wave = torch.from_numpy(self._detector.samples(spoken))
        if (seconds := seconds_left_out(wave, self._engine.sample_rate, result.words)) >= _LEFT_OUT_SECONDS:
            self._checks_left_out = False
            warnings.warn(
                f'The stream: has {seconds:.1f} s of other sound beside "{result.text}", and the model listens for '
                "only one word or sentence between two pauses. If more was said, lower --pause, or use --loop.",
                InputWarning,
                stacklevel=2,
            )


def _checked(chunk: Any) -> np.ndarray:
    """The samples of a chunk, as (N,) floats."""
    if isinstance(chunk, Tensor):
        chunk = (chunk.float() if chunk.is_floating_point() else chunk).numpy(force=True)
    if not isinstance(chunk, np.ndarray):
        way = "Give np.frombuffer(chunk, np.int16)" if isinstance(chunk, bytes | bytearray) else "Give an array"
        raise InputError(f"A chunk was given as {type(chunk).__name__}. {way}, or a tensor of samples.")
    if chunk.ndim != 1 and not (chunk.ndim == 2 and 1 in chunk.shape and 2 not in chunk.shape[1:]):
        raise InputError(f"A chunk has the shape {chunk.shape}. Give one channel, as (samples,): average any others.")
    if chunk.dtype.kind == "i" and chunk.itemsize == 2:
        return chunk.ravel() / np.float32(32768)
    if chunk.dtype.kind != "f":
        raise InputError(f"A chunk holds {chunk.dtype}. Give floats in [-1, 1], or int16.")
    if not float(np.abs(chunk).max(initial=0)) <= _LARGEST_SAMPLE:
        raise InputError("A chunk holds NaN, infinite or huge samples, and was not used. Give floats in [-1, 1].")
    return chunk.ravel()
