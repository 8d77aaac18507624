"""Telling sound from the noise floor of a stream, and holding the samples that an utterance may need."""

import numpy as np
import torch

from hmmtorch.features.levels import DIGITAL_SILENCE, band_rms

# Sound begins this many decibels above the floor, and lasts until it sinks to the second figure.
_ONSET_DECIBELS, _LASTING_DECIBELS = 12.0, 8.0
_SMOOTHING_SECONDS, _SHORTEST_SOUND_SECONDS = 0.03, 0.05
# The floor is the lowest level in this time. Speech always dips within it, and so is never taken for the floor.
_FLOOR_SECONDS = 1.5
# A sound that stays within so many decibels for so long, this far below the speech, is the new floor at once.
_STEADY_DECIBELS, _STEADY_SECONDS, _BELOW_SPEECH_DECIBELS = 4.0, 0.15, 15.0
# An utterance starts this long before its sound.
_LEAD_SECONDS = 0.3


class SoundDetector:
    """Takes a stream in rows of `row_seconds`, and holds the recent ones: all since `begin`, or else a few.

    Levels are followed in two bands, as they are and after differencing, since a fricative stands out only in the
    second. Digital silence says nothing of the floor, and its rows are held only with `keep_digital_silence`.

    Attributes:
        now: how many rows have come.
        numbers: (n,), the place in the stream of each row that is held.
    """

    def __init__(self, row_seconds: float, keep_digital_silence: bool) -> None:
        self.now, self.numbers, self._row_seconds = 0, np.zeros(0, np.int64), row_seconds
        self._keeps_silence, self._rows = keep_digital_silence, list[np.ndarray]()
        self._levels, self._above_floor = np.zeros((0, 2)), np.zeros(0)
        self._recent, self._powers, self._last_heard = np.zeros((0, 2)), np.zeros((0, 2)), 0
        self._floor, self._speech_peak = np.full(2, np.inf), np.full(2, -np.inf)

    def add(self, rows: np.ndarray, is_idle: bool) -> np.ndarray:
        """Take the next rows (n, samples), and return those of them that are held."""
        powers = band_rms(torch.from_numpy(rows).flatten(), rows.shape[1]).double().numpy() ** 2
        heard = np.flatnonzero(powers[:, 0] >= DIGITAL_SILENCE**2)
        levels = np.full(powers.shape, 20 * np.log10(DIGITAL_SILENCE))
        if len(heard):
            if is_idle and self.now + heard[0] - self._last_heard > self._count(_LEAD_SECONDS):
                # After a gap the sound may come from anywhere.
                self._recent, self._powers = self._recent[:0], self._powers[:0]
            levels[heard], self._last_heard = self._smoothed(powers[heard]), self.now + heard[-1]
        held = np.arange(len(rows)) if self._keeps_silence else heard
        self._rows += list(rows[held])
        self.numbers, self.now = np.append(self.numbers, self.now + held), self.now + len(rows)
        self._levels = np.vstack([self._levels, levels[held]])
        self._above_floor = np.append(self._above_floor, (levels[held] - self._floor).max(1))
        if len(heard):
            is_new = len(self._recent) < self._count(_FLOOR_SECONDS)
            self._recent = np.vstack([self._recent, levels[heard]])[-self._count(_FLOOR_SECONDS) :]
            self._take_steady_sound_for_floor(len(heard))
            self._floor = self._recent.min(0)
            if is_new:
                # A stream may open with speech, which shows only once the floor does.
                self._above_floor = (self._levels - self._floor).max(1)
        return rows[held]

    def begin(self) -> bool:
        """Whether a sound has begun. If so, the first row held is now the first of its utterance."""
        onsets = self._sustained(self._above_floor >= _ONSET_DECIBELS)
        lead = self._count(_LEAD_SECONDS)
        self.drop_before(onsets[0] - lead if len(onsets) else self.now - self._count(_FLOOR_SECONDS) - lead)
        return len(onsets) > 0

    def end(self, spoken: slice) -> None:
        """Keep only the quiet rows after the `spoken` ones, which may lead the next utterance in."""
        self.drop_before(max([self.now - self._count(_LEAD_SECONDS), *self.numbers[spoken][-1:] + 1]))
        self._above_floor[: -self._count(_SHORTEST_SOUND_SECONDS)] = 0

    def remember_speech(self) -> None:
        """The rows that are held have turned out to be speech."""
        self._speech_peak = self._peak

    def samples(self, rows: slice = slice(None)) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.float32), *self._rows[rows]])

    def drop_before(self, number: float) -> None:
        first = int(np.searchsorted(self.numbers, number))
        self.numbers, self._rows = self.numbers[first:], self._rows[first:]
        self._levels, self._above_floor = self._levels[first:], self._above_floor[first:]

    def quiet_seconds(self, below_peak: float) -> float:
        """The time since the last sound that lay above the floor, and within `below_peak` decibels of the loudest."""
        loud = self._loud(below_peak)
        return (self.now - (loud[-1] + self._count(_SHORTEST_SOUND_SECONDS) if len(loud) else 0)) * self._row_seconds

    def loud_seconds(self, below_peak: float) -> float:
        return len(self._loud(below_peak)) * self._row_seconds

    def extent(self, below_peak: float, margin: float) -> tuple[slice, slice]:
        """Two runs of the rows that are held: the sound with its own background, and with `margin` seconds of that.

        A recording that is played, or a gate that opens, brings a steady noise of its own. Rows beyond it are left out.
        """
        if not len(loud := self._loud(below_peak)):
            return slice(0, 0), slice(0, 0)
        settling = self._count(_SMOOTHING_SECONDS)
        onset = self._sustained(self._above_floor >= _LASTING_DECIBELS)[0]
        end = loud[-1] + self._count(_SHORTEST_SOUND_SECONDS)
        edges = onset + settling, end + settling, loud[0] - self._count(margin), end + self._count(margin)
        opening, closing, first, last = np.searchsorted(self.numbers, edges).tolist()
        brief, stop = self._count(0.75 * _STEADY_SECONDS), len(self.numbers)
        opens, closes = (
            at + brief <= stop and self._is_steady(self._levels[at : at + brief]) for at in (opening, closing)
        )
        if opens or closes:
            background = self._levels[opening if opens else closing]
            is_other = (np.abs(self._levels[closing:] - background) >= _LASTING_DECIBELS).any(1)
            stop = closing + int(is_other.argmax()) - settling if is_other.any() else stop
        start = opening if opens else 0
        return slice(start, stop), slice(max(first, start), min(last, stop))

    @property
    def contrast(self) -> float:
        """How far the loudest row lies above the present floor, in multiples of what it takes to begin a sound."""
        return float((self._levels - self._floor).max(initial=0)) / _ONSET_DECIBELS

    @property
    def _peak(self) -> np.ndarray:
        return self._levels.max(0, initial=-np.inf)

    def _take_steady_sound_for_floor(self, new: int) -> None:
        """Raise the floor to any steady sound, well below the speech, that ends among the `new` rows."""
        count = self._count(_STEADY_SECONDS)
        if len(last := self._recent[-(new + count - 1) :]) < count:
            return
        stretches = np.lib.stride_tricks.sliding_window_view(last, count, 0)
        if len(steady := np.flatnonzero(self._is_steady(stretches.mT))):
            floor, later = stretches[steady[-1]].min(1), len(stretches) - 1 - steady[-1]
            before = self._recent[: len(self._recent) - later]
            np.maximum(before, floor, out=before)
            recent = slice(-(new + 2 * count), None)
            self._above_floor[recent] = np.minimum(self._above_floor[recent], (self._levels[recent] - floor).max(1))

    def _is_steady(self, levels: np.ndarray) -> np.ndarray:
        """Whether stretches (..., n, 2) hardly change, and lie well below the speech."""
        below_speech = np.maximum(self._peak, self._speech_peak) - _BELOW_SPEECH_DECIBELS
        return (levels.max(-2) <= np.minimum(levels.min(-2) + _STEADY_DECIBELS, below_speech)).all(-1)

    def _loud(self, below_peak: float) -> np.ndarray:
        near_peak = (self._levels >= self._peak - below_peak).any(1)
        return self._sustained(near_peak & (self._above_floor >= _LASTING_DECIBELS))

    def _sustained(self, marked: np.ndarray) -> np.ndarray:
        """The numbers of the rows that begin a run of marks too long for a click."""
        count, totals = self._count(_SHORTEST_SOUND_SECONDS), np.append(0, marked.cumsum())
        return self.numbers[np.flatnonzero(totals[count:] - totals[:-count] == count)]

    def _smoothed(self, powers: np.ndarray) -> np.ndarray:
        """The powers in decibels, each averaged with the few before it."""
        count = self._count(_SMOOTHING_SECONDS)
        before = self._powers if len(self._powers) else powers[:1].repeat(count, 0)
        joined = np.vstack([before, powers])
        self._powers = joined[-count:]
        mean = sum(joined[lag : lag + len(powers)] for lag in range(1, count + 1)) / count
        return 10 * np.log10(np.maximum(mean, DIGITAL_SILENCE**2))

    def _count(self, seconds: float) -> int:
        return max(round(seconds / self._row_seconds), 1)
