"""The kinds that HTK lacks, against peers and against their definitions."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import torch
from hcopy import voice
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose

from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd

WAVE = voice(seconds=0.3)
BARE = {"c0": False, "normalization": "none", "deltas": 0, "lifter": 0, "preemphasis": 0, "remove_dc": False}
FRAMES = sliding_window_view(WAVE.double().numpy() * 32768, 400)[::160] * np.hamming(400)


def features(wave=WAVE, rate=16000, **settings):
    return FrontEnd(FrontEndConfig(rate, **BARE | settings))(wave[None])[0][0].numpy()


def predictor(lags):
    """The polynomial 1, a_1, ..., a_p from the normal equations, and the error that it leaves."""
    polynomial = np.r_[1, -scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])]
    return polynomial, polynomial @ lags


def cepstrum(polynomial, count):
    """From the log spectrum of the filter 1 / polynomial, with no recursion."""
    return 2 * np.fft.irfft(-np.log(np.abs(np.fft.rfft(polynomial, 1 << 14))))[1 : count + 1]


def test_lfcc_is_the_cosine_transform_of_evenly_spaced_triangles():
    power = np.abs(np.fft.rfft(sliding_window_view(WAVE.double().numpy() * 32768, 512)[::160] * np.hamming(512))) ** 2
    edges, hertz = np.linspace(0, 8000, 28), np.fft.rfftfreq(512, 1 / 16000)
    triangles = np.stack([np.interp(hertz, edges[band : band + 3], [0, 1, 0]) for band in range(26)], 1)
    theirs = scipy.fft.dct(np.log(power @ triangles), norm="ortho")[:, :13]
    ours = features(kind="lfcc", power=True, frame_length=0.032, c0=True)
    assert_allclose(ours, np.c_[theirs[:, 1:], theirs[:, 0] * np.sqrt(2)], atol=3e-4)


@pytest.mark.parametrize("rate", [8000, 16000])
def test_plp_on_bark_bands_follows_hermansky(rate):
    def masking(z):
        if -1.3 <= z <= -0.5:
            return 10 ** (2.5 * (z + 0.5))
        return 1 if -0.5 < z < 0.5 else 10 ** (0.5 - z) if 0.5 <= z <= 2.5 else 0

    barks = 6 * np.arcsinh(np.linspace(0, rate / 2, 257) / 600)
    centres = np.linspace(0, barks[-1], {8000: 17, 16000: 21}[rate])
    w = 2 * np.pi * 600 * np.sinh(centres / 6)
    loudness = (w**2 + 56.8e6) * w**4 / ((w**2 + 6.3e6) ** 2 * (w**2 + 0.38e9))
    bands = np.abs(np.fft.rfft(FRAMES, 512)) ** 2 @ np.array([[masking(b - c) for c in centres] for b in barks])
    heard = np.cbrt(bands * loudness)
    heard[:, 0], heard[:, -1] = heard[:, 1], heard[:, -2]
    models = [predictor(lags[:13]) for lags in np.fft.irfft(heard)]
    expected = [np.r_[cepstrum(polynomial, 12), np.log(error)] for polynomial, error in models]
    frames = {"frame_length": 400 / rate, "frame_shift": 160 / rate}
    assert_allclose(
        features(WAVE, rate, kind="plp_bark", power=True, compression=1 / 3, c0=True, **frames), expected, atol=2e-5
    )


def test_linear_prediction_solves_the_normal_equations():
    lags = [np.correlate(frame, frame, "full")[399:412] for frame in FRAMES]
    polynomials = [predictor(row)[0] for row in lags]
    reflections = [[-predictor(row[: order + 1])[0][-1] for order in range(1, 13)] for row in lags]
    assert_allclose(features(kind="lpc"), np.array(polynomials)[:, 1:], atol=2e-5)
    assert_allclose(features(kind="rc"), reflections, atol=2e-5)
    assert_allclose(features(kind="lpcc", cepstra=18), [cepstrum(p, 18) for p in polynomials], atol=2e-5)


def test_mcms_is_the_dct_of_each_cepstrums_track():
    statics = features()
    tracks = sliding_window_view(np.pad(statics, ((5, 5), (0, 0)), "edge"), 11, axis=0)
    terms = scipy.fft.dct(tracks, norm="ortho")
    assert_allclose(features(modulation_terms=3), np.hstack([statics, *terms.T[1:4].swapaxes(1, 2)]), atol=1e-5)


def test_quantized_spectrum_has_sixteen_levels_half_a_mean_wide():
    magnitudes = np.abs(np.fft.rfft(FRAMES, 512))[:, :256:2]
    expected = np.minimum(2 * magnitudes // magnitudes.mean(1, keepdims=True), 15)
    assert_allclose(features(WAVE.double(), kind="quantized"), expected)
    assert expected.max() == 15


def test_splicing_repeats_the_edges():
    padded = np.pad(features(), ((1, 1), (0, 0)), "edge")
    assert_allclose(features(splice=1), np.hstack([padded[:-2], padded[1:-1], padded[2:]]))


def test_normalization_pools_a_speakers_utterances():
    front_end = FrontEnd(FrontEndConfig(16000, normalization="speaker", normalize_variance=True, deltas=0))
    statics, counts = front_end.statics(torch.stack([WAVE, voice(seconds=0.3, seed=1) / 5]), [4800, 3000])
    pooled = torch.cat([statics[0], statics[1, : counts[1]]])
    moments = front_end.moments(statics, counts).sum(0, keepdim=True).expand(2, -1, -1)
    expected = (statics[0] - pooled.mean(0)) / pooled.std(0, correction=0)
    assert_allclose(front_end.finish(statics, counts, moments)[0], expected, atol=1e-4)
