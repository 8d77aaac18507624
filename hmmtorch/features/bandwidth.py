"""How far up a recording's sound reaches, which tells telephone audio whatever its sample rate is now."""

import warnings
from functools import cache

import numpy as np
from torch import Tensor

from hmmtorch.errors import InputWarning

# The band that every recording of speech has. Sound ends where it has fallen this many decibels below that band's.
_TELEPHONE_BAND, _FALL_DECIBELS = (300.0, 3400.0), 40.0
# Speech has little above this, so a recording that reaches it suits any model.
_WIDE_BAND = 8000.0
# Recordings of one sample rate differ by less than this share, and 12 kHz from 16 kHz by more.
_NARROW_SHARE = 0.75
_FRAME_SECONDS, _MOST_FRAMES = 0.016, 32
_window = cache(np.blackman)


def bandwidth(wave: Tensor, sample_rate: int) -> float:
    """The highest frequency in Hz at which (N,) has sound. Half the sample rate, if it has no sound to tell by."""
    size = round(_FRAME_SECONDS * sample_rate)
    frames = wave.numpy(force=True)[: len(wave) // size * size].reshape(-1, size)
    spectra = np.fft.rfft(frames[:: len(frames) // _MOST_FRAMES + 1] * _window(size))
    power, low, high = np.square(np.abs(spectra)).sum(0), *(round(hertz * _FRAME_SECONDS) for hertz in _TELEPHONE_BAND)
    band = np.sort(power[low:high])
    highest = np.flatnonzero(power >= band[len(band) // 2] * 10 ** (-_FALL_DECIBELS / 10))[-1]
    return float(highest * sample_rate / size)


def warn_if_narrow(heard: float, trained: float, place: object) -> None:
    """Say so if audio with sound up to `heard` Hz lacks much of the band that a model was `trained` on."""
    if heard < _NARROW_SHARE * min(trained, _WIDE_BAND):
        warnings.warn(
            f"{place}: has no sound above {heard / 1000:.0f} kHz, as when the sample rate is {heard / 500:.0f} kHz, "
            f"but the model listens up to {trained / 1000:.0f} kHz. Expect many more errors. Use a recording of a "
            "higher rate, or a model that was trained on audio like this.",
            InputWarning,
            stacklevel=3,
        )
