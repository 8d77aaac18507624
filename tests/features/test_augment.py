import math
import sys
from unittest.mock import Mock

import pytest
import torch

from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig, Gain, Noise, Speed, augmented_copies

TONE = 0.1 * torch.sin(2 * math.pi * 1000 * torch.arange(8800) / 8000)


def test_speed_scales_length_and_frequency():
    faster = Speed(1.1)(TONE, 8000, seed=0)
    assert abs(len(faster) - 8000) <= 1
    assert torch.fft.rfft(faster[:8000]).abs().argmax() == 1100


def test_noise_has_the_ratio_asked_for():
    noise = Noise(20, 20)(TONE, 8000, seed=0) - TONE
    assert (TONE.norm() / noise.norm()).item() == pytest.approx(10, rel=1e-4)


def test_gain_is_in_decibels():
    torch.testing.assert_close(Gain(-20, -20)(TONE, 8000, seed=0), TONE / 10)


def test_copies_differ_repeat_and_survive_silence():
    copies = augmented_copies(AugmentConfig(speeds=[0.9, 1.0, 0.9], noise_copies=2, gain_copies=2))
    assert len({copy.name for copy in copies}) == len({copy(TONE, 8000, 1)[5].item() for copy in copies}) == 5
    for copy in copies:
        assert torch.equal(copy(TONE, 8000, 2**70), copy(TONE, 8000, 2**70))
        assert all(copy(torch.zeros(count), 8000, 1).isfinite().all() for count in (0, 1, 100))


@pytest.mark.parametrize("setting", [{"speeds": [0]}, {"speeds": 1.1}, {"gain": [6, -6]}, {"noise_copies": -1}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        AugmentConfig(**setting)


def test_speed_gives_the_same_samples_whatever_else_is_installed(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio", Mock())
    monkeypatch.setitem(sys.modules, "torchaudio.functional", Mock())
    expected = 0.1 * torch.sin(2 * math.pi * 1100 * torch.arange(8000) / 8000)
    torch.testing.assert_close(Speed(1.1)(TONE, 8000, 0)[200:-200], expected[200:-200], atol=2e-4, rtol=0)
