"""Channels are averaged, but never cancel."""

import io

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose

from hmmtorch.formats.audio import AudioSource, RawFormat, is_silent, read_audio
from hmmtorch.live.sources import piped

RATE = 8000
VOICE, OTHER, THIRD = np.random.default_rng(0).normal(0, 0.1, (3, 3 * RATE)).astype(np.float32)
CASES = {
    "opposite": ([VOICE, -VOICE], VOICE),
    "nearly opposite": ([0.9 * VOICE, -VOICE], 0.95 * VOICE),
    "opposite under noise": ([VOICE + OTHER / 2, THIRD / 2 - VOICE], VOICE + (OTHER - THIRD) / 4),
    "opposite on one offset": ([0.3 + VOICE, 0.3 - VOICE], VOICE),
    "two of four inverted": ([VOICE, -VOICE, -VOICE, VOICE], VOICE),
    "beside an unused channel": ([0 * VOICE, VOICE, -VOICE], 2 / 3 * VOICE),
    "alike": ([VOICE, VOICE], VOICE),
    "two speakers": ([VOICE, OTHER], (VOICE + OTHER) / 2),
    "a faint inverted echo": ([VOICE, -0.1 * VOICE], 0.45 * VOICE),
}


def from_file(channels, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack(channels, 1), RATE, "FLOAT")
    return read_audio(tmp_path / "a.wav").samples


def from_pipe(channels, _):
    raw = RawFormat(RATE, channels=len(channels), sample_type="FLOAT")
    return np.concatenate(list(piped(io.BytesIO(np.stack(channels, 1).astype("<f4").tobytes()), raw)))


@pytest.mark.parametrize("read", [from_file, from_pipe])
@pytest.mark.parametrize("case", CASES)
def test_only_a_channel_that_would_cancel_is_inverted(case, read, tmp_path):
    channels, expected = CASES[case]
    assert_allclose(read(channels, tmp_path), expected, atol=1e-6)


def test_the_phase_may_change_within_a_recording(tmp_path):
    voice, signs = np.tile(VOICE, 3), np.repeat([1, -1, 1], len(VOICE))
    mixed = from_file([voice, signs * voice], tmp_path)
    assert_allclose(mixed.reshape(3, -1)[:, RATE:], voice.reshape(3, -1)[:, RATE:], atol=1e-6)


def test_opposite_channels_are_not_silence_and_a_named_one_keeps_its_sign(tmp_path):
    from_file([VOICE, -VOICE], tmp_path)
    assert not is_silent(tmp_path / "a.wav")
    assert_allclose(read_audio(AudioSource(tmp_path / "a.wav", channel=1)).samples, -VOICE)
