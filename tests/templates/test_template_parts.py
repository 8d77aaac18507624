import numpy as np
import pytest
import torch
from torch.testing import assert_close

from hmmtorch.templates.matching import FrameBatch, shift_distances, shift_path, through_events
from hmmtorch.templates.references import average_units


def random_frames(*lengths):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(length, 3, generator=generator) for length in lengths]


def test_resampling_equals_numpys_interpolation():
    items = random_frames(1, 4, 17)
    for item, ours in zip(items, FrameBatch.of(items).resampled(9).frames, strict=True):
        expected = [np.interp(np.linspace(0, len(item) - 1, 9), range(len(item)), column) for column in item.T]
        np.testing.assert_allclose(ours.T, expected, atol=1e-5)


def test_the_shift_baseline_equals_numpys_correlation():
    items = random_frames(5, 9, 1, 7, 12)
    ours = shift_distances(FrameBatch.of(items[:2]), FrameBatch.of(items[2:]))
    for i, x in enumerate(items[:2]):
        for j, y in enumerate(items[2:]):
            best = sum(np.correlate(a.numpy(), b.numpy(), "full") for a, b in zip(x.T, y.T, strict=True)).max()
            assert float(ours[i, j]) == pytest.approx(1 - max(best, 0) / float(x.norm() * y.norm()), abs=1e-5)


def test_the_best_shift_finds_a_part_in_its_whole():
    (whole,) = random_frames(12)
    assert shift_path(whole[4:7], whole).tolist() == [[0, 4], [1, 5], [2, 6]]
    assert shift_path(whole, whole[4:7]).tolist() == [[4, 0], [5, 1], [6, 2]]


def test_events_land_on_the_same_frames():
    energy = FrameBatch.of([torch.tensor(row) for row in ([0.0, 0, 0, 6, 9, 7, 7, 6, 0], [1.0, 7, 8, 9, 6, 1])])
    times = FrameBatch.of([torch.arange(float(length))[:, None] for length in energy.lengths])
    stretched = through_events(times, energy.frames, 11).frames[:, [0, 1, 4, 9, 10], 0]
    assert_close(stretched, torch.tensor([[0.0, 3, 4, 7, 8], [0, 1, 3, 4, 5]]))


def test_averaging_recovers_units_whose_times_are_unknown():
    sounds = dict(zip("abc", torch.eye(4)[:3], strict=True))
    spoken = ["aaaabbb", "bbbccccc", "ccccaaa", "aaabbbb", "bbbbccc"]
    examples = [torch.stack([sounds[frame] for frame in frames]) for frames in spoken]
    averages = average_units(examples, [list(dict.fromkeys(frames)) for frames in spoken], "euclidean")
    for unit, sound in sounds.items():
        assert_close(averages[unit], sound.expand(4, 4))
