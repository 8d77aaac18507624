"""Running HTK's own front-end, and signals to give it."""

import numpy as np
import scipy.signal
import soundfile
import torch
from htk_tools import run_htk

from hmmtorch.htk.formats.parameters import read_htk_parameters


def voice(sample_rate=16000, seconds=0.6, seed=0):
    """A synthetic vowel that swells and fades over faint noise, in whole 16-bit steps. (N,) float32."""
    random = np.random.default_rng(seed)
    times = np.arange(int(seconds * sample_rate)) / sample_rate
    pulses = np.diff(np.floor(110 * times + 40 * times**2), prepend=0)
    resonance = [1, -1.9 * np.cos(2 * np.pi * 600 / sample_rate), 0.9025]
    vowel = scipy.signal.lfilter([1], resonance, pulses) * np.sin(np.pi * times / seconds) ** 4
    wave = 0.4 * vowel / np.abs(vowel).max() + 0.002 * random.standard_normal(len(times)) + 0.003
    return torch.tensor(np.round(wave * 32768) / 32768, dtype=torch.float32)


def write_wave(path, wave, sample_rate=16000):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, (wave.numpy() * 32768).astype(np.int16), sample_rate, subtype="PCM_16")
    return path


def hcopy(config, wave, sample_rate):
    """HCopy's features of the wave. Its files go beside the config."""
    source, target = write_wave(config.with_name("in.wav"), wave, sample_rate), config.with_name("out.htk")
    run_htk("HCopy", "-C", config, source, target)
    return read_htk_parameters(target)


def deviation(ours, theirs):
    """The largest difference, in standard deviations of its own column. A constant column must match exactly."""
    assert ours.shape == theirs.shape
    return (np.abs(np.asarray(ours) - theirs) / theirs.astype(np.float64).std(0).clip(min=1e-30)).max()
