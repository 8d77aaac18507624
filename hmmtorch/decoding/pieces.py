"""Cutting a long recording at its pauses, so that each piece is normalised as a training utterance was."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from hmmtorch.features.endpoints import DIGITAL_SILENCE

_SMOOTHING_SECONDS, _PAUSE_SECONDS = 0.1, 0.4
# The level of speech never stays within this many decibels for this long.
_STILL_DECIBELS, _STILL_SECONDS = 6.0, 1.0
# Anything briefer may be the closure of a stop in synthetic or gated speech.
_MUTE_SECONDS = 0.15
_FRAMES_AT_ONCE = 1 << 14


class Piece(NamedTuple):
    """The places (T,) of some frames of a recording, in order. Those of a long silence are left out."""

    frames: Tensor
    frame_samples: int

    def of(self, wave: Tensor) -> Tensor:
        """(N,) -> (T * frame_samples,)."""
        return wave.unfold(0, self.frame_samples, self.frame_samples)[self.frames.to(wave.device)].flatten()


def cut_at_pauses(wave: Tensor, sample_rate: int, frame_shift: float, usual_seconds: float) -> list[Piece]:
    """Pieces of a half to twice `usual_seconds`, cut where the recording (N,) is quietest. None if it is all silent."""
    size = round(frame_shift * sample_rate)
    amplitude = torch.cat([rows.std(1) for rows in wave.unfold(0, size, size).split(_FRAMES_AT_ONCE)]).float().cpu()
    level = 20 * amplitude.clamp(min=DIGITAL_SILENCE).log10()

    def around(values: Tensor, seconds: float, pool: object = max_pool1d) -> Tensor:
        radius = round(seconds / frame_shift / 2)
        return pool(pad(values[None], (radius, radius), "replicate"), 2 * radius + 1, 1)[0]  # type: ignore[operator]

    smooth = around(level, _SMOOTHING_SECONDS, avg_pool1d)
    still = around(smooth, _STILL_SECONDS) + around(-smooth, _STILL_SECONDS) < _STILL_DECIBELS
    mute = around(-around(amplitude, _MUTE_SECONDS), _MUTE_SECONDS) > -DIGITAL_SILENCE
    kept = (~still & ~mute).nonzero()[:, 0]
    loudness = around(level, _PAUSE_SECONDS, avg_pool1d)[kept].numpy()

    least = max(round(usual_seconds / frame_shift / 2), 1)
    pieces, pending = [], [(0, len(kept))] if len(kept) else []
    while pending:
        first, last = pending.pop()
        if last - first <= 4 * least:
            pieces.append(Piece(kept[first:last], size))
        else:
            cut = first + least + int(np.argmin(loudness[first + least : last - least]))
            pending += [(cut, last), (first, cut)]
    return pieces
