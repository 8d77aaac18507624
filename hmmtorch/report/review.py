"""The page on which alignments are reviewed: each recording's spectrogram, labels and sound, worst first."""

import io
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import soundfile
import torch
from PIL import Image

from hmmtorch.alignment.recording_aligner import AlignedFile, Track
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import read_audio
from hmmtorch.report.page import Report, data_url, escaped
from hmmtorch.results import Word

_SHOWN_SECONDS, _SHOWN_MISMATCHES, _RATE = 8.0, 10, 16000
_WINDOW, _SHIFT, _DECIBELS = 96, 32, 60
_WIDTH, _PICTURE_HEIGHT, _ROW_HEIGHT = 960, 150, 24
_SCRIPT = """<style>.label { cursor: pointer; } .label:hover rect { fill: #ffe08a; } svg { width: 100%; }</style>
<script>
let timer;
document.addEventListener("click", event => {
  const label = event.target.closest(".label");
  if (!label) return;
  const audio = label.closest("figure").querySelector("audio");
  clearTimeout(timer);
  audio.currentTime = Number(label.dataset.start);
  audio.play().then(() => { timer = setTimeout(() => audio.pause(), 1000 * Number(label.dataset.seconds)); });
});
</script>"""


def review_page(
    path: str | os.PathLike[str], worst: Sequence[tuple[str, AlignedFile]], total: int, problems: Sequence[str]
) -> None:
    """`worst` are the files to show, each with its name, out of a `total`."""
    page = Report("Alignments to review")
    page.text(
        f"The {len(worst):,} of {total:,} recordings whose transcripts fit worst, worst first. A true transcript's fit "
        "is near 0. Click a word or a phone to hear it. The redder it is, the less it is to be trusted. "
        "A grey one could not be judged, since any speech would fit it."
    )
    page.markup(_SCRIPT)
    for name, file in worst:
        page.heading(f"{name} (fit {file.whole.fit:.2f})")
        for mismatch in file.whole.mismatches()[:_SHOWN_MISMATCHES]:
            page.text(f"It {mismatch}")
        try:
            page.markup(_figure(file))
        except InputError:
            page.text("It has no audio to show.")
    page.notes(problems)
    page.write(path)


def _figure(file: AlignedFile) -> str:
    """Of the whole of a short recording, and of the part of a long one about its least trusted word."""
    duration, tracks = file.whole.duration, file.tracks
    worst = file.whole.least_trusted()
    channel = next(track.channel for track in tracks if worst in track.words)
    start = max(min((worst.start + worst.end - _SHOWN_SECONDS) / 2, duration - _SHOWN_SECONDS), 0.0)
    end = min(start + _SHOWN_SECONDS, duration)
    samples = read_audio(replace(file.recording.audio, start=start, end=end, channel=channel), _RATE).samples
    sound = io.BytesIO()
    soundfile.write(sound, samples, _RATE, "PCM_16", format="FLAC")
    rows = [row for track in tracks for row in _rows(track, start, end)]
    height = _PICTURE_HEIGHT + _ROW_HEIGHT * len(rows)
    picture = f'<image width="{_WIDTH}" height="{_PICTURE_HEIGHT}" href="{_spectrogram(samples)}"/>'
    labels = (
        f'<g transform="translate(0 {_PICTURE_HEIGHT + _ROW_HEIGHT * n})">{row}</g>' for n, row in enumerate(rows)
    )
    speakers = ", ".join(dict.fromkeys(track.speaker for track in tracks if track.speaker and _rows(track, start, end)))
    caption = f"{start:.2f} to {end:.2f} s of {duration:.2f}; 0 to 8 kHz."
    caption += f" From the top: {speakers}." if speakers else ""
    return (
        f'<figure><svg viewBox="0 0 {_WIDTH} {height}" font-size="13" text-anchor="middle">{picture}{"".join(labels)}'
        f'</svg><audio controls src="{data_url("audio/flac", sound.getvalue())}"></audio>'
        f"<figcaption>{escaped(caption)}</figcaption></figure>"
    )


def _rows(track: Track, start: float, end: float) -> list[str]:
    """Its phones and its words, or nothing if it is silent from `start` to `end`."""
    scale = _WIDTH / max(end - start, 1e-3)

    def box(word: Word) -> str:
        left, right = max(word.start, start) - start, min(word.end, end) - start
        fill = "#ccc" if word.confidence is None else f"hsl(10 90% {100 - 25 * (1 - word.confidence):.0f}%)"
        verdict = "not judged" if word.confidence is None else f"confidence {word.confidence:.2f}"
        return (
            f'<g class="label" data-start="{left:.3f}" data-seconds="{right - left:.3f}">'
            f"<title>{escaped(word.text)}, {word.start:.3f} to {word.end:.3f} s, {verdict}</title>"
            f'<rect x="{scale * left:.1f}" width="{scale * (right - left):.1f}" height="{_ROW_HEIGHT}" stroke="#555" '
            f'stroke-width=".5" fill="{fill}"/>'
            f'<text x="{scale * (left + right) / 2:.1f}" y="17">{escaped(word.text)}</text></g>'
        )

    rows = ["".join(box(w) for w in tier if w.end > start and w.start < end) for tier in (track.phones, track.words)]
    return rows if rows[1] else []


def _spectrogram(samples: np.ndarray) -> str:
    """A wide-band one, as phoneticians read."""
    wave = torch.from_numpy(np.diff(np.pad(samples, (1, _WINDOW))))
    spectrum = torch.stft(
        wave, 256, _SHIFT, _WINDOW, torch.hann_window(_WINDOW), pad_mode="constant", return_complex=True
    )
    level = 20 * spectrum.abs().clamp(min=1e-9).log10().flip(0)
    grey = (255 * ((level.max() - level) / _DECIBELS).clamp(max=1)).byte().numpy()
    image = io.BytesIO()
    Image.fromarray(grey).resize((_WIDTH, _PICTURE_HEIGHT)).save(image, "JPEG", quality=80)
    return data_url("image/jpeg", image.getvalue())
