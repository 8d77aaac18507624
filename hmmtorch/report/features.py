"""Pictures of one recording: its spectrogram, its alignment and its features."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hmmtorch.report.style import COLOURS, new_figure
from hmmtorch.results import Alignment

if TYPE_CHECKING:
    from hmmtorch.features.front_end import FrontEnd

MAX_COLUMNS = 2000
MAX_ALIGNMENT_SECONDS = 8.0
DYNAMIC_RANGE_DB = 65


def draw_spectrogram(panel: Axes, samples: Any, sample_rate: int) -> None:
    """Draws (N,) samples, an array or a CPU tensor, against seconds and kHz, up to 8 kHz."""
    length = max(sample_rate // 80, 8)
    wave = np.asarray(samples)
    duration = max(len(wave), length + 1) / sample_rate
    wave = np.pad(wave, (0, length + 1 - len(wave))) if len(wave) <= length else wave
    hop = max(length // 4, len(wave) // MAX_COLUMNS)
    frames = np.diff(np.lib.stride_tricks.sliding_window_view(wave, length + 1)[::hop])
    decibels = 20 * np.log10(np.abs(np.fft.rfft(frames * np.hanning(length), 2 * length)) + 1e-9)
    top = max(float(decibels.max()), -60)
    extent = (0, duration, 0, sample_rate / 2000)
    panel.imshow(
        decibels.T, "Greys", origin="lower", aspect="auto", extent=extent, vmin=top - DYNAMIC_RANGE_DB, vmax=top
    )
    panel.set(ylabel="kHz", ylim=(0, min(sample_rate / 2000, 8)))
    panel.grid(False)


def alignment_figure(samples: Any, sample_rate: int, alignment: Alignment) -> Figure:
    """Words and phones under the spectrogram. Of a long recording, only the first seconds."""
    samples = samples[: int(MAX_ALIGNMENT_SECONDS * sample_rate)]
    duration = len(samples) / sample_rate
    tiers = {"words": alignment.words} | ({"phones": alignment.phones} if alignment.phones else {})
    figure, axes = new_figure(1 + len(tiers), height=3.8, sharex=True, height_ratios=[6] + [1] * len(tiers))
    spectrogram, *strips = axes[:, 0]
    draw_spectrogram(spectrogram, samples, sample_rate)
    for strip, (name, items), colour in zip(strips, tiers.items(), COLOURS, strict=False):
        for item in (item for item in items if item.start < duration):
            end = min(item.end, duration)
            strip.axvspan(item.start, end, facecolor=(colour, 0.15), edgecolor=colour, linewidth=0.6)
            cramped = (end - item.start) / duration < 0.009 * len(item.text)
            style = {"size": 8, "rotation": 90 if cramped else 0, "ha": "center", "va": "center", "clip_on": True}
            strip.text((item.start + end) / 2, 0.5, item.text, **style)
            if name == "words":
                spectrogram.vlines([item.start, end], *spectrogram.get_ylim(), color=colour, linewidth=0.8)
        strip.set_yticks([0.5], [name])
        strip.grid(False)
    strips[-1].set(xlabel="seconds", xlim=(0, max(duration, 0.01)))
    return figure


def features_figure(title: str, samples: Any, features: np.ndarray, front_end: "FrontEnd") -> Figure:
    """(T, D) features under the spectrogram, each standardised so that all of them show. Lines part the orders."""
    figure, axes = new_figure(2, height=5.5, sharex=True, height_ratios=[2, 3])
    spectrogram, panel = axes[:, 0]
    draw_spectrogram(spectrogram, samples, front_end.sample_rate)
    spectrogram.set_title(title, size=11, loc="left")
    shown = features[:: len(features) // MAX_COLUMNS + 1].astype(np.float64)
    scores = (shown - shown.mean(0)) / (shown.std(0) + 1e-9)
    start, (frames, dimension) = (front_end.frame_length - front_end.frame_shift) / 2, features.shape
    extent = (start, start + frames * front_end.frame_shift, 0.5, dimension + 0.5)
    options = {"origin": "lower", "aspect": "auto", "interpolation": "nearest", "vmin": -3, "vmax": 3}
    image = panel.imshow(scores.T, "RdBu_r", extent=extent, **options)
    if not front_end.config.splice:
        panel.hlines(np.arange(dimension, 0, -front_end.static_dimension)[1:] + 0.5, *extent[:2], "black", lw=0.8)
    figure.colorbar(image, ax=panel, label="standard deviations from the mean", pad=0.01)
    panel.set(xlabel="seconds", ylabel="feature")
    panel.grid(False)
    return figure
