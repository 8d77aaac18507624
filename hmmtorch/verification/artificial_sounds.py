"""Out-of-vocabulary sound made from in-vocabulary speech, so that a verifier needs no recordings of any."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.features.augment import Augmentation


class Reversed:
    """The same voice and sounds, but no word."""

    name = "reversed"

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        return wave.flip(0)


class Babble:
    """Unbroken speech-like sound, a second or two long: short, loud pieces of the recording, half of them reversed."""

    name = "babble"

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        random, samples = np.random.default_rng(seed), wave.numpy()
        loudness = np.cumsum(np.abs(samples), dtype=np.float64)
        pieces = []
        for middle in np.searchsorted(loudness, loudness[-1] * random.random(random.integers(5, 14))):
            reach = int(random.uniform(0.05, 0.11) * sample_rate)
            piece = samples[max(middle - reach, 0) : middle + reach][:: random.choice([1, -1])]
            pieces.append(piece * np.hanning(len(piece)) ** 0.5)
        return torch.from_numpy(np.concatenate(pieces)).float()


class Din:
    """Noise or a buzz of a random spectrum, steady or in bursts, as long and as loud as the recording."""

    name = "din"

    def __call__(self, wave: Tensor, sample_rate: int, seed: int) -> Tensor:
        random, count = np.random.default_rng(seed), len(wave)

        def wander(length: int, most_knots: int, deviation: float) -> np.ndarray:
            knots = deviation * random.standard_normal(random.integers(2, most_knots))
            return np.exp(np.interp(np.linspace(0, len(knots) - 1, length), np.arange(len(knots)), knots))

        sound = random.standard_normal(count)
        if random.random() < 0.4:
            sound = 0.02 * sound + np.cumsum(random.uniform(60, 1200) * wander(count, 6, 0.2) / sample_rate) % 1 - 0.5
        size = 1 << count.bit_length()
        sound = np.fft.irfft(np.fft.rfft(sound, size) * wander(size // 2 + 1, 16, 1.2))[:count]
        sound *= wander(count, 20, random.uniform(0, 3))
        sound += 0.002 * np.abs(sound).max() * random.standard_normal(count)
        return torch.from_numpy(sound / np.abs(sound).max()).float() * wave.abs().max()


ARTIFICIAL_SOUNDS: tuple[Augmentation, ...] = Reversed(), Babble(), Din()
