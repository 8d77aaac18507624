import math

import torch
from torch.testing import assert_close

from hmmtorch.features.levels import band_rms, decibels, frame_rms, noise_floor


def test_a_sine_has_its_level_whatever_its_offset_and_zeros_have_the_lowest():
    sine = 0.1 * torch.sin(2 * math.pi * torch.arange(2500) / 50)
    levels = decibels(frame_rms(torch.stack([sine, sine + 0.5, 0 * sine]), 1000, 500))
    assert_close(levels, torch.tensor([-23.01, -23.01, -100])[:, None].expand(3, 4), atol=0.01, rtol=0)
    assert frame_rms(sine[:999], 1000).shape == (0,)


def test_differences_bring_out_high_frequencies():
    low, high = (band_rms(torch.sin(angle * torch.arange(2000.0)), 1000) for angle in (0.1, 3.0))
    assert_close(low[:, 1] / low[:, 0], torch.full((2,), 2 * math.sin(0.05)), atol=0, rtol=0.02)
    assert_close(high[:, 1] / high[:, 0], torch.full((2,), 2 * math.sin(1.5)), atol=0, rtol=0.02)


def test_the_noise_floor_is_a_quantile_of_the_frames_that_count():
    levels = torch.tensor([[5.0, 0, 3, 1, 0, 7]])
    assert [noise_floor(levels, share).item() for share in (0, 0.5, 1)] == [0, 3, 7]
    assert [noise_floor(levels, share, levels > 0).item() for share in (0, 0.5, 1)] == [1, 5, 7]
