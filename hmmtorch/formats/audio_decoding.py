"""What libsndfile cannot read: phone recordings, the sound tracks of videos, and files joined end to end.

Such a file is decoded once, into a temporary one that libsndfile can read any part of.
"""

import io
import os
import tempfile
import threading
import warnings
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import repeat, takewhile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.audio_headers import is_cut_short, stream_spans

MAX_SECONDS = 6 * 3600
MAX_SAMPLES = 1 << 30
UNKNOWN_LENGTH = (1 << 63) - 1
# Sound that starts late, or resumes later than this, is put at its own time, to agree with any video.
_LEAST_GAP_SECONDS = 0.1
_MOST_MISSING_SECONDS = 0.5
_BLOCK_SAMPLES = 1 << 16
_LOCK = threading.Lock()


class Sound(soundfile.SoundFile):
    """A file that libsndfile reads from front to back. Its `length` in samples may be `UNKNOWN_LENGTH`."""

    length_is_guess = False

    @property
    def length(self) -> int:
        return UNKNOWN_LENGTH if self.length_is_guess else self.frames

    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which clicks in MP3 and fails in FLAC of unknown length.
        return False


class FilePart(io.RawIOBase):
    """The bytes of a file from `start` up to `stop`, with a position of its own.

    It claims to be `overstated` bytes longer.
    """

    def __init__(self, file: Any, start: int = 0, stop: int | None = None, overstated: int = 0) -> None:
        with _LOCK:
            self._stop = file.seek(0, os.SEEK_END) if stop is None else stop
        self._file, self._overstated = file, overstated
        self._start = self._position = min(start, self._stop)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, position: int, whence: int = os.SEEK_SET) -> int:
        # The MP3 decoder also looks just before the end, for a tag, and must find bytes there.
        end = self._stop + (0 if position else self._overstated)
        self._position = max(position + (self._start, self._position, end)[whence], self._start)
        return self._position - self._start

    def readinto(self, buffer: Any) -> int:
        with _LOCK:
            self._file.seek(self._position)
            count = self._file.readinto(memoryview(buffer)[: max(self._stop - self._position, 0)])
        self._position += count
        return count


def check_length(sample_count: int, rate: int, path: Path) -> None:
    limit = min(MAX_SECONDS * rate, MAX_SAMPLES)
    if sample_count > limit:
        raise InputError(
            f"{path}: declares {sample_count / rate / 3600:.1f} hours of audio, over the limit of "
            f"{limit / rate / 3600:.1f} hours at its rate. Split it, or repair its header."
        )


def decoded(path: Path, container: str | None) -> Sound:
    """The streams of a file, one after another, at the highest rate and channel count among them.

    `container` is FFmpeg's name for the format, or None for libsndfile to read the streams. FFmpeg is never left to
    guess, since a playlist would open other files.
    """
    return Sound(FilePart(_decoded(path, container, stream_spans(path), os.stat(path).st_mtime_ns, os.getpid())))


def resampled(
    blocks: Iterable[np.ndarray], from_rate: int, to_rate: int, channels: tuple[int, ...] = ()
) -> Iterator[np.ndarray]:
    """Successive float32 blocks of shape (samples, *channels), at another rate."""
    if from_rate == to_rate:
        yield from blocks
        return
    import soxr

    stream = soxr.ResampleStream(from_rate, to_rate, max(channels, default=1), dtype="float32")
    yield from map(stream.resample_chunk, blocks)
    yield stream.resample_chunk(np.zeros((0, *channels), np.float32), last=True)


@lru_cache(maxsize=2)
def _decoded(path: Path, container: str | None, spans: tuple[tuple[int, int], ...], *identity: int) -> BinaryIO:
    import av

    result = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with open(path, "rb") as file:
            rates, counts = zip(*(_shape(FilePart(file, *span), container, path) for span in spans), strict=True)
            with soundfile.SoundFile(result, "w", max(rates), max(counts), "PCM_24", format="W64") as sound:
                for span in spans:
                    part, rate = FilePart(file, *span), sound.samplerate
                    for block in _ffmpeg_blocks(part, container, rate) if container else _libsndfile_blocks(part, rate):
                        check_length(sound.frames + len(block), rate, path)
                        sound.write(block.clip(-1, 1)[:, np.arange(sound.channels) % block.shape[1]])
    except (av.FFmpegError, soundfile.SoundFileError, OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: is truncated or damaged, or cannot be decoded ({cause}). Copy it again, or convert it to WAV."
        ) from None
    return result


def _opened(part: FilePart, container: str) -> Any:
    import av

    # Tags need not be UTF-8. PyAV 19, which Python 3.11 cannot have, knows that and refuses this argument.
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
    return av.open(part, "r", container, **lenient)


def _shape(part: FilePart, container: str | None, path: Path) -> tuple[int, int]:
    """The sample rate and the channel count."""
    if container is None:
        with Sound(part) as sound:
            return sound.samplerate, sound.channels
    with _opened(part, container) as media:
        tracks = media.streams.audio
        if len(tracks) > 1:
            message = f"{path}: has {len(tracks)} sound tracks, and the first is used. Export another to use that."
            warnings.warn(message, InputWarning, stacklevel=2)
        frame = next(media.decode(tracks[0]), None) if tracks else None
        if frame is None:
            raise InputError(f"{path}: has no sound track, or an empty one. Remove it, or export it again with sound.")
        return frame.sample_rate, frame.layout.nb_channels


def _libsndfile_blocks(part: FilePart, rate: int) -> Iterator[np.ndarray]:
    """(samples, channels) at `rate`."""
    magic = part.read(4)
    part.seek(0)
    with Sound(part) as sound:
        blocks = takewhile(len, (sound.read(_BLOCK_SAMPLES, "float32", always_2d=True) for _ in repeat(None)))
        yield from resampled(map(np.nan_to_num, blocks), sound.samplerate, rate, (sound.channels,))
        if is_cut_short(part, magic, sound.extra_info, sound.frames):
            raise OSError("one of the files that were joined breaks off")


def _ffmpeg_blocks(part: FilePart, container: str, rate: int) -> Iterator[np.ndarray]:
    """(samples, channels) at `rate`."""
    import av

    with _opened(part, container) as media:
        track, reached, resampler, shape = media.streams.audio[0], 0.0, None, None
        is_flac = container == "flac"
        if is_flac:
            track.codec_context.options = {"err_detect": "crccheck+explode"}
        origin = (media.start_time or 0) / av.time_base
        for frame in media.decode(track):
            frame_shape = frame.sample_rate, frame.layout.name, frame.format.name
            # A gap in a FLAC file is damage, which shows in its length unless it is filled.
            gap = 0.0 if frame.time is None or is_flac else frame.time - origin - reached
            if resampler is None or frame_shape != shape or gap > _LEAST_GAP_SECONDS:
                yield from _converted(resampler, None)
                resampler, shape = av.AudioResampler("fltp", frame.layout, rate), frame_shape
            if gap > (_LEAST_GAP_SECONDS if reached else 0):
                count, reached = round(gap * rate), reached + gap
                for start in range(0, count, _BLOCK_SAMPLES):
                    yield np.zeros((min(_BLOCK_SAMPLES, count - start), 1), np.float32)
            reached, frame.pts = reached + frame.samples / frame.sample_rate, None
            yield from _converted(resampler, frame)
        yield from _converted(resampler, None)
        declared = float(track.duration * track.time_base) if track.duration else 0.0
        declared = declared or (media.duration or 0) / av.time_base * (len(media.streams) == 1)
        # The other formats' lengths are estimated from a bit rate.
        if container in ("mov", "matroska") and reached + _MOST_MISSING_SECONDS < declared:
            raise OSError(f"the audio breaks off after {reached:.2f} s of {declared:.2f}")


def _converted(resampler: Any, frame: Any) -> Iterator[np.ndarray]:
    """With no frame, what the resampler still holds."""
    return (np.nan_to_num(each.to_ndarray().T) for each in (resampler.resample(frame) if resampler else ()))
