import math

import pytest
import torch

from hmmtorch.features.endpoints import find_endpoints

RATE = 8000


def recording(*sounds, seconds=2.0, noise=1e-3):
    """Low rumble, with each (kind, start, end, amplitude) added: a "vowel" at 200 Hz or a white "hiss"."""
    generator, times = torch.Generator().manual_seed(0), torch.arange(int(seconds * RATE)) / RATE
    white = torch.randn(len(times) + 15, generator=generator)
    wave = noise * white.unfold(0, 16, 1).sum(1) / 4
    kinds = {"vowel": torch.sin(2 * math.pi * 200 * times), "hiss": torch.randn(len(times), generator=generator)}
    for kind, start, end, amplitude in sounds:
        wave += amplitude * kinds[kind] * ((times >= start) & (times < end))
    return wave


def seconds(wave):
    return [point.item() / RATE for point in find_endpoints(wave[None], None, RATE, margin=0)]


@pytest.mark.parametrize("gain", [0.05, 1, 3])
@pytest.mark.parametrize("noise", [0, 1e-3, 2e-2])
def test_finds_a_word_at_any_level_and_offset(gain, noise):
    wave = gain * recording(("vowel", 0.7, 1.2, 0.3), noise=noise) + 0.01
    assert seconds(wave) == pytest.approx([0.7, 1.2], abs=0.025)


def test_crossings_add_fricatives_that_energy_misses():
    wave = recording(("hiss", 0.55, 0.7, 2e-3), ("vowel", 0.7, 1.2, 0.3), ("hiss", 1.25, 1.35, 2e-3))
    assert seconds(wave) == pytest.approx([0.55, 1.35], abs=0.025)


def test_a_trimmed_recording_keeps_its_fricatives():
    wave = recording(("hiss", 0, 0.5, 3e-3), ("vowel", 0.12, 0.38, 0.3), seconds=0.5)
    assert seconds(wave) == [0, 0.5]


def test_clicks_steady_hiss_and_padding_zeros_are_not_speech():
    wave = recording(("hiss", 0.2, 0.21, 0.5), ("vowel", 0.7, 1.2, 0.3), ("hiss", 0, 2, 5e-3))
    assert seconds(torch.cat([wave, torch.zeros(RATE)])) == pytest.approx([0.7, 1.2], abs=0.025)


def test_each_row_stands_alone_and_one_without_speech_is_kept_whole():
    rows = [recording(("vowel", 0.3, 0.6, 0.1), ("vowel", 1.2, 1.5, 0.1)), recording(seconds=1), torch.zeros(900)]
    rows += [recording(("vowel", 0.5, 0.8, 0.5), seconds=0.8), torch.ones(5), torch.zeros(0)]
    batch = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True, padding_value=math.nan)
    together = torch.stack(find_endpoints(batch, [len(row) for row in rows], RATE, margin=0), 1) / RATE
    expected = [[0.3, 1.5], [0, 1], [0, 900 / RATE], [0.5, 0.8], [0, 5 / RATE], [0, 0]]
    torch.testing.assert_close(together, torch.tensor(expected), atol=0.025, rtol=0)
    torch.testing.assert_close(together, torch.tensor([seconds(row) for row in rows]))
