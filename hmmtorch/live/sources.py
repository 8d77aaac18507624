"""Where live audio comes from: a microphone, or raw PCM in a pipe. Each gives its rate, and chunks of samples."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from queue import Empty, SimpleQueue
from typing import Any, BinaryIO

import numpy as np
import soundfile

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.audio import RawFormat
from hmmtorch.formats.audio_mixing import ChannelMixer

PIPE_ADVICE = (
    "To pipe sound in instead: arecord -q -t raw -f S16_LE -r 16000 | hmmtorch listen MODEL - --raw-rate 16000"
)
_SAMPLE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_HEADERS = b"RIFF", b"RF64", b"fLaC", b"OggS", b"NIST", b"FORM", b".snd", b"ID3\x03", b"ID3\x04"
_READ_BYTES = 1 << 13
# A microphone that gives nothing for this long is gone. One that is this far ahead will never be caught up with.
_STALLED_SECONDS, _MOST_BACKLOG_SECONDS, _BLOCK_SECONDS = 5.0, 120.0, 0.02


def piped(file: BinaryIO, raw: RawFormat) -> Iterator[np.ndarray]:
    """Whatever has arrived, as (N,) float32, without waiting for more. Channels are mixed as a file's are."""
    size, skipped, spare, is_first = _SAMPLE_BYTES.get(raw.sample_type, 1) * raw.channels, 0, b"", not raw.header_size
    layout = {"samplerate": raw.sample_rate, "channels": raw.channels, "subtype": raw.sample_type, "format": "RAW"}
    mix = ChannelMixer(raw.channels, raw.sample_rate)
    while data := getattr(file, "read1", file.read)(_READ_BYTES):
        spare, skipped = spare + data[max(raw.header_size - skipped, 0) :], skipped + len(data)
        if is_first and spare.startswith(_HEADERS):
            raise InputError(
                "Standard input: begins with a header, and is not raw PCM. Use `arecord -t raw`, or "
                f"`ffmpeg -i FILE -f s16le -ac 1 -ar {raw.sample_rate} -`; or skip the header with --raw-header-size."
            )
        if len(spare) >= (max(size, 4) if is_first else size):
            whole, is_first = len(spare) // size * size, False
            block, spare = io.BytesIO(spare[:whole]), spare[whole:]
            yield mix(soundfile.read(block, dtype="float32", always_2d=True, endian=raw.byte_order, **layout)[0])
    if spare:
        cause = f"Standard input: its last {len(spare)} byte(s) are no whole sample."
        warnings.warn(f"{cause} Check --raw-sample-type and --raw-channels.", InputWarning, stacklevel=2)


@contextmanager
def microphone(name: str | None = None) -> Iterator[tuple[int, Iterator[np.ndarray]]]:
    """The default input, or the one with this number or part of a name. It records at its own rate."""
    try:
        import sounddevice
    except (ImportError, OSError):
        raise InputError(
            f"A microphone needs the PortAudio library, which was not found. Install it (libportaudio2). {PIPE_ADVICE}"
        ) from None
    blocks: SimpleQueue[tuple[np.ndarray, bool]] = SimpleQueue()

    def keep(samples: np.ndarray, count: int, time: Any, status: Any) -> None:
        blocks.put((samples[:, 0].copy(), bool(status and status.input_overflow)))

    def chunks() -> Iterator[np.ndarray]:
        while blocks.qsize() * _BLOCK_SECONDS < _MOST_BACKLOG_SECONDS:
            try:
                samples, has_lost = blocks.get(timeout=_STALLED_SECONDS)
            except Empty:
                raise InputError(
                    "The microphone has stopped giving sound. Check that it is still plugged in."
                ) from None
            if has_lost:
                warnings.warn("The microphone lost some sound, so later times are early.", InputWarning, stacklevel=2)
            yield samples
        raise InputError("Recognition is slower than the speech, and two minutes behind. Use a narrower --beam.")

    device = int(name) if name and name.isdecimal() else name
    try:
        rate = round(sounddevice.query_devices(device, "input")["default_samplerate"])
        size = round(_BLOCK_SECONDS * rate)
        with sounddevice.InputStream(
            samplerate=rate, blocksize=size, device=device, channels=1, dtype="float32", callback=keep
        ):
            yield rate, chunks()
    except InputError:
        raise
    except (sounddevice.PortAudioError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"No microphone could be opened ({cause}). `python -m sounddevice` lists them. {PIPE_ADVICE}"
        ) from None
