import math

import pytest
import torch

from hmmtorch.features import pitch
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd


def glide(low, high, rate, seconds=0.5, harmonics=range(1, 7)):
    """Harmonics of a pitch that moves evenly in log frequency, and that pitch at each sample."""
    hertz = torch.logspace(math.log10(low), math.log10(high), int(seconds * rate), dtype=torch.float64)
    phase = 2 * math.pi * hertz.cumsum(0) / rate
    return sum(0.1 / h * torch.sin(h * phase) for h in harmonics).float(), hertz


def track(wave, rate):
    """Voicing, pitch in Hz, and the sample at each frame's centre."""
    front_end = FrontEnd(FrontEndConfig(sample_rate=rate, pitch=True))
    statics = front_end.statics(wave[None])[0][0]
    centres = torch.arange(len(statics)) * front_end.framer.shift + front_end.framer.length // 2
    return statics[:, -2], 150 * statics[:, -1].exp(), centres


@pytest.mark.parametrize("harmonics", [range(1, 7), range(2, 7)], ids=["whole", "no fundamental"])
@pytest.mark.parametrize(("low", "high", "rate"), [(80, 130, 8000), (350, 160, 16000), (220, 220, 44100)])
def test_follows_a_known_pitch_within_half_a_semitone(low, high, rate, harmonics):
    wave, hertz = glide(low, high, rate, harmonics=harmonics)
    voicing, found, centres = track(wave, rate)
    assert (found / hertz[centres]).log2()[2:-2].abs().max() < 1 / 24
    assert voicing[2:-2].min() > 0.6


def test_glides_across_an_unvoiced_sound():
    hiss = 0.01 * torch.randn(3200, generator=torch.Generator().manual_seed(0))
    voicing, found, _ = track(torch.cat([glide(140, 140, 16000)[0], hiss, glide(200, 200, 16000)[0]]), 16000)
    assert voicing[53:65].max() < 0.2
    assert (found[52:66].diff() > 0).all()
    assert found[58].item() == pytest.approx(math.sqrt(140 * 200), rel=0.04)


def test_the_mean_that_is_removed_is_that_of_the_voice():
    wave = torch.cat([glide(100, 200, 8000)[0], torch.zeros(8000)])
    for normalize, reference in (True, math.sqrt(100 * 200)), (False, 150):
        features, _ = FrontEnd(FrontEndConfig(8000, pitch=True, normalize_pitch=normalize))(wave[None])
        assert features[0, 24, 14].item() == pytest.approx(math.log(100 * 2 ** (0.2525 / 0.5) / reference), abs=0.025)


def test_blocks_join_without_a_seam(monkeypatch):
    wave, _ = glide(100, 300, 8000, seconds=3)
    whole = track(wave, 8000)[1]
    monkeypatch.setattr(pitch, "BLOCK_FRAMES", 70)
    torch.testing.assert_close(track(wave, 8000)[1], whole, rtol=1e-3, atol=0)
