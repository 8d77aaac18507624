"""Cutting a long recording at its pauses, so that each piece is normalised as a training utterance was."""

import math
from collections.abc import Callable, Iterable, Sequence, Sized
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from hmmtorch.features.levels import DIGITAL_SILENCE, decibels, frame_rms, noise_floor
from hmmtorch.results import Word

_SMOOTHING_SECONDS, _PAUSE_SECONDS = 0.1, 0.4
# The level of speech never stays within this many decibels for this long.
_STILL_DECIBELS, _STILL_SECONDS = 6.0, 1.0
# Speech lies within so many decibels of a recording's peak, and so many above its floor.
_SPEECH_RANGE_DECIBELS, _ABOVE_FLOOR_DECIBELS = 15.0, 12.0
# A word accounts for sound this far beyond its edges, and for so much sound at most.
_WORD_MARGIN_SECONDS, _LONGEST_WORD_SECONDS = 0.2, 3.0
_LEVEL_SECONDS = 0.02


class Pieces(NamedTuple):
    """Each piece's samples, and the place (T,) in the recording of each of its frames."""

    waves: list[Tensor]
    frames: list[Tensor]
    frame_shift: float

    def places(self, features: Sequence[Sized]) -> np.ndarray:
        """The recording's frame for each frame of the pieces' `features`, joined end to end."""
        # A network that pads its input gives a frame or two more than a piece has.
        pairs = zip(self.frames, features, strict=True)
        return torch.cat([frames[torch.arange(len(rows)).clamp(max=len(frames) - 1)] for frames, rows in pairs]).numpy()

    def restore_times(self, words: Iterable[Word], features: Sequence[Sized]) -> None:
        """Move `words` from the time of the pieces' `features`, joined end to end, to that of the recording."""
        shift, frames = self.frame_shift, self.places(features)
        for word in words:
            start, end = round(word.start / shift, 4), round(word.end / shift, 4)
            first, last = (min(frame, len(frames) - 1) for frame in (math.floor(start), math.ceil(end) - 1))
            # A time may lie within a frame.
            word.start = round((int(frames[first]) + start % 1) * shift, 7)
            word.end = round((int(frames[last]) + 1 - (-end) % 1) * shift, 7) if end > start else word.start


def has_digital_silence(wave: Tensor, sample_rate: int) -> bool:
    """Whether (N,) holds stretches with no noise at all, as editors, noise gates and synthesisers leave."""
    return bool((frame_rms(wave.detach(), round(_LEVEL_SECONDS * sample_rate)) < DIGITAL_SILENCE).any())


def seconds_left_out(wave: Tensor, sample_rate: int, words: Iterable[Word]) -> float:
    """How much sound as loud as speech (N,) holds besides `words`. No word spans a pause, whatever its times say."""
    level = decibels(frame_rms(wave.detach(), round(_LEVEL_SECONDS * sample_rate))).cpu()
    if not len(level):
        return 0.0
    least = torch.maximum(level.max() - _SPEECH_RANGE_DECIBELS, noise_floor(level) + _ABOVE_FLOOR_DECIBELS)
    loud = np.flatnonzero((level >= least).numpy())
    times, is_left = loud * _LEVEL_SECONDS, np.ones(len(loud), bool)
    sound = np.append(0, np.cumsum(np.diff(times) > _PAUSE_SECONDS))
    for word in words:
        edges = word.start - _WORD_MARGIN_SECONDS, word.end + _WORD_MARGIN_SECONDS
        inside = np.arange(*times.searchsorted(edges))
        said = inside[sound[inside] == np.bincount(sound[inside], minlength=1).argmax()]
        is_left[said[: round(_LONGEST_WORD_SECONDS / _LEVEL_SECONDS)]] = False
    return int(is_left.sum()) * _LEVEL_SECONDS


def cut_at_pauses(
    wave: Tensor, sample_rate: int, frame_shift: float, shortest: float, longest: float, keep_digital_silence: bool
) -> Pieces:
    """Pieces of `shortest` to `longest` seconds, cut where the recording (N,) is quietest, less long silences."""
    size = round(frame_shift * sample_rate)
    if len(wave) < size:
        return Pieces([], [], frame_shift)
    rows, rms = wave[: len(wave) // size * size].reshape(-1, size), frame_rms(wave.detach(), size).cpu().float()
    level = decibels(rms)

    def around(values: Tensor, seconds: float, pool: Callable[..., Tensor] = max_pool1d) -> Tensor:
        radius = round(seconds / frame_shift / 2)
        return pool(pad(values[None], (radius, radius), "replicate"), 2 * radius + 1, 1)[0]

    smooth = around(level, _SMOOTHING_SECONDS, avg_pool1d)
    still = around(smooth, _STILL_SECONDS) + around(-smooth, _STILL_SECONDS) < _STILL_DECIBELS
    kept = (~still & ((rms >= DIGITAL_SILENCE) | keep_digital_silence)).nonzero()[:, 0]
    loudness = around(level, _PAUSE_SECONDS, avg_pool1d)[kept].numpy()

    least = max(round(shortest / frame_shift), 1)
    frames, pending = [], [(0, len(kept))] if len(kept) else []
    while pending:
        first, last = pending.pop()
        if last - first <= max(longest / frame_shift, 2 * least):
            frames.append(kept[first:last])
        else:
            cut = first + least + int(np.argmin(loudness[first + least : last - least]))
            pending += [(cut, last), (first, cut)]
    return Pieces([_selected(rows, places).flatten() for places in frames], frames, frame_shift)


def _selected(rows: Tensor, places: Tensor) -> Tensor:
    """A view where the places are consecutive, since an hour of samples takes 230 MB."""
    span = rows[int(places[0]) : int(places[-1]) + 1]
    return span if len(span) == len(places) else rows[places.to(rows.device)]
