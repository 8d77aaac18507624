"""Several channels as one."""

import math

import numpy as np

# Two channels of equal level and this correlation have a mean 6 dB below either, and 3 dB below that of unrelated ones.
_CANCELLING_CORRELATION = -0.5
_MEMORY_SECONDS = 1.0
_STRIDE = 7


class ChannelMixer:
    """Takes the mean of the channels, after inverting any that would cancel the loudest, as a miswired one does.

    Give it a recording's blocks in order. It judges by the last second or so, and looks no further ahead than the
    block in hand, so it serves files and live audio alike.
    """

    def __init__(self, channels: int, sample_rate: int) -> None:
        self._window = round(_MEMORY_SECONDS * sample_rate)
        self._count, self._sums, self._products = 0.0, np.zeros(channels), np.zeros((channels, channels))
        self._is_inverted = np.zeros(channels, bool)

    def __call__(self, block: np.ndarray) -> np.ndarray:
        """(N, channels) -> (N,) float32."""
        if block.shape[1] == 1:
            return block[:, 0]
        mixed = np.empty(len(block), np.float32)
        for start in range(0, len(block), self._window):
            window = block[start : start + self._window]
            mixed[start : start + self._window] = window @ self._weights(window)
        return mixed

    def _weights(self, window: np.ndarray) -> np.ndarray:
        kept, samples = math.exp(-len(window) / self._window), np.array(window[::_STRIDE].T, np.float64, order="C")
        self._count = kept * self._count + samples.shape[1]
        self._sums = kept * self._sums + samples.sum(1)
        self._products = kept * self._products + samples @ samples.T
        covariance = self._products - np.outer(self._sums, self._sums) / self._count
        loudest = covariance.diagonal().argmax()
        # Against the mean power of the pair, so that a faint echo of one channel in another is left alone.
        power = (covariance.diagonal() + covariance[loudest, loudest]) / 2
        was_opposed = self._is_inverted != self._is_inverted[loudest]
        is_opposed = covariance[loudest] < np.where(was_opposed, 0, _CANCELLING_CORRELATION) * power.clip(min=0)
        self._is_inverted = is_opposed != is_opposed[0]
        return np.where(self._is_inverted, -1, 1).astype(np.float32) / len(power)
