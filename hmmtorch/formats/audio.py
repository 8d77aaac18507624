"""Audio files of any format, depth, rate and channel count, as mono samples. The content decides the format."""

import math
import os
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from hmmtorch.errors import InputError
from hmmtorch.formats import audio_headers
from hmmtorch.formats.audio_decoding import UNKNOWN_LENGTH, FilePart, Sound, check_length, decoded, resampled
from hmmtorch.formats.audio_mixing import ChannelMixer
from hmmtorch.formats.folders import AUDIO_SUFFIX, walk_files
from hmmtorch.formats.text import unreadable

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1000, 768_000

RAW_SAMPLE_TYPES = ("PCM_16", "PCM_24", "PCM_32", "PCM_U8", "PCM_S8", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_FLOAT_TYPES = ("FLOAT", "DOUBLE")
_BLOCK_VALUES, _PROBE_VALUES = 1 << 18, 1 << 11
_MP3_BIT_RATE_RANGE = 20
_MP3_PADDING_SAMPLES = 2304


@dataclass(frozen=True)
class RawFormat:
    """How to read files that have no header of a known format. `header_size` bytes are skipped."""

    sample_rate: int
    byte_order: str = "little"
    header_size: int = 0
    channels: int = 1
    sample_type: str = "PCM_16"

    def __post_init__(self) -> None:
        _check_rate(self.sample_rate, "Headerless audio")
        if self.byte_order not in ("little", "big"):
            raise InputError(f'Headerless audio: the byte order is "{self.byte_order}". Use little or big.')
        if not 0 <= self.header_size < 1 << 31 or not 1 <= self.channels <= 1024:
            raise InputError("Headerless audio: give a header size of 0 bytes or more, and 1 to 1024 channels.")
        if self.sample_type not in RAW_SAMPLE_TYPES:
            raise InputError(
                f'Headerless audio: the sample type is "{self.sample_type}". Use one of {", ".join(RAW_SAMPLE_TYPES)}.'
            )


@dataclass(frozen=True)
class AudioSource:
    """A file, or its part from `start` to `end` in seconds. An end past the file's means the file's.

    `channel` counts from 0, and None means all, mixed by `ChannelMixer`.
    """

    path: Path
    start: float | None = None
    end: float | None = None
    raw: RawFormat | None = None
    channel: int | None = None


class Audio(NamedTuple):
    samples: np.ndarray  # (N,) float32 in [-1, 1]
    sample_rate: int


class AudioInfo(NamedTuple):
    sample_rate: int
    sample_count: int
    channels: int
    duration: float


AnySource = AudioSource | str | os.PathLike[str]


def read_audio(source: AnySource, sample_rate: int | None = None) -> Audio:
    """Read a recording as mono samples.

    Args:
        source: a path, or an `AudioSource` for a part or one channel of a file. Several channels are mixed.
        sample_rate: the rate to convert to, in Hz. By default the file's rate is kept.
    """
    source = _as_source(source)
    with _open(source) as sound:
        rate = sound.samplerate if sample_rate is None else sample_rate
        _check_rate(rate, "Resampling")
        blocks = resampled(_blocks(sound, source), sound.samplerate, rate)
        samples = np.concatenate([np.zeros(0, np.float32), *blocks])
        # Float files may exceed full scale by any amount, and some hold 16-bit values unscaled.
        if sound.subtype in _FLOAT_TYPES and samples.size and (peak := max(samples.max(), -samples.min())) > 1:
            samples /= 32768 if 256 < peak <= 32768 else peak
    return Audio(samples.clip(-1, 1, out=samples), rate)


def audio_info(source: AnySource, verify: bool = False) -> AudioInfo:
    """Size and rate, from the header. `verify` also decodes the formats in which only that shows damage."""
    source = _as_source(source)
    with _open(source) as sound:
        fragile = sound.format in ("FLAC", "MP3", "OGG") or sound.subtype in _FLOAT_TYPES
        # Opus takes longer to decode than to train on, and its pages' checksums tell as much.
        if verify and sound.format == "OGG" and source.start is source.end is None:
            fragile = not audio_headers.is_whole_ogg(Path(source.path))
        if sound.length == UNKNOWN_LENGTH or (verify and fragile):
            count = sum(len(block) for block in _blocks(sound, source))
        else:
            first, last = _span(sound, source)
            count = last - first
        return AudioInfo(sound.samplerate, count, sound.channels, count / sound.samplerate)


def is_silent(source: AnySource) -> bool:
    """Whether every sample is the same, as when a microphone was muted. It reads only as far as the first sound."""
    source = _as_source(source)
    with _open(source) as sound:
        return all(block.min() == block.max() for block in _blocks(sound, source, _PROBE_VALUES))


def resample(samples: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """(N,) -> (N * to_rate / from_rate,) float32."""
    _check_rate(from_rate, "Resampling")
    _check_rate(to_rate, "Resampling")
    return np.concatenate(list(resampled([np.ascontiguousarray(samples, np.float32)], from_rate, to_rate)))


def find_audio(folder: str | os.PathLike[str]) -> list[Path]:
    """The files at any depth whose suffix or first bytes are those of audio, sorted."""
    return [path for path in walk_files(folder) if is_audio(path)]


def is_audio(path: Path) -> bool:
    """Whether a file's suffix or its first bytes are those of audio."""
    if re.fullmatch(AUDIO_SUFFIX, path.suffix.lower()):
        return True
    try:
        with _open_file(path) as file:
            return audio_headers.has_header(file.read(audio_headers.HEAD_BYTES))
    except InputError:
        return False


def _as_source(source: AnySource) -> AudioSource:
    return source if isinstance(source, AudioSource) else AudioSource(Path(source))


def _check_rate(rate: int, place: object) -> None:
    if not MIN_SAMPLE_RATE <= rate <= MAX_SAMPLE_RATE:
        raise InputError(
            f"{place}: a sample rate of {rate} Hz is outside {MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz. Correct it."
        )


def _open_file(path: Path) -> BinaryIO:
    try:
        # Opening a named pipe would wait for ever.
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise OSError("it is not a regular file")
        return open(path, "rb", buffering=0)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None


def _open_raw(file: BinaryIO, raw: RawFormat) -> Sound:
    tail = FilePart(file, raw.header_size)
    return Sound(tail, "r", raw.sample_rate, raw.channels, raw.sample_type, raw.byte_order.upper(), "RAW")


@contextmanager
def _open(source: AudioSource) -> Iterator[Sound]:
    path = Path(source.path)
    with _open_file(path) as file, ExitStack() as stack:
        head = file.read(audio_headers.HEAD_BYTES)
        container = audio_headers.container_of(head)
        if source.raw and head and not audio_headers.has_header(head) and path.suffix.lower() != ".mp3":
            sound = stack.enter_context(_open_raw(file, source.raw))
        elif container or len(audio_headers.stream_spans(path)) > 1:
            # FFmpeg can misplace the end of a Vorbis stream, and libsndfile that of an MP3 that states no length.
            container = container or (None if head.startswith((b"OggS", b"RIFF")) else "mp3")
            sound = stack.enter_context(decoded(path, container))
        else:
            try:
                sound = _open_with_libsndfile(file, head, path, stack)
            except soundfile.SoundFileError:
                raise InputError(f"{path}: {audio_headers.explain_unreadable(head)}") from None
        _check_rate(sound.samplerate, path)
        yield sound


def _open_with_libsndfile(file: BinaryIO, head: bytes, path: Path, stack: ExitStack) -> Sound:
    """Open a file that describes itself, and refuse it if it is cut short. The `stack` closes what is opened."""
    file.seek(0)
    # Given a descriptor, libsndfile cannot guess from the name. It cannot close one on Windows, so `file` does that.
    sound = stack.enter_context(Sound(file.fileno(), closefd=False))
    position, header_only = file.tell(), sound.frames == 0 and sound.format != "OGG"
    if not header_only and audio_headers.is_cut_short(file, head, sound.extra_info, sound.frames):
        raise _cut_short(path, sound.frames / sound.samplerate)
    if header_only and sound.subtype in RAW_SAMPLE_TYPES and (offset := audio_headers.unfinished_wav_offset(head)):
        _check_rate(sound.samplerate, path)
        raw = RawFormat(sound.samplerate, "little", offset, sound.channels, sound.subtype)
        return stack.enter_context(_open_raw(file, raw))
    if sound.format == "MP3" and not audio_headers.mp3_states_length(file, head):
        # libsndfile guesses the length from the first frame's bit rate, and would stop reading at its guess.
        sound = stack.enter_context(Sound(FilePart(file, 0, None, _MP3_BIT_RATE_RANGE * file.seek(0, os.SEEK_END))))
        sound.length_is_guess = True
    file.seek(position)
    return sound


def _cut_short(path: Path, seconds: float) -> InputError:
    return InputError(
        f"{path}: is truncated or damaged: the audio breaks off after {seconds:.2f} s, before its declared end. "
        "Copy it again, or save what is left from an audio editor."
    )


def _span(sound: Sound, source: AudioSource) -> tuple[int, int]:
    """The source's first sample and the one after its last."""
    start, end, rate = source.start or 0.0, math.inf if source.end is None else source.end, sound.samplerate
    if not 0 <= start <= end:
        raise InputError(f"{source.path}: the part from {start} s to {end} s is not a stretch of time. Correct it.")
    if source.channel is not None and not 0 <= source.channel < sound.channels:
        raise InputError(
            f"{source.path}: has {sound.channels} channel(s), counted from 0, and so no channel {source.channel}. "
            "Correct the number."
        )
    if start * rate > sound.frames:
        raise InputError(
            f"{source.path}: lasts {sound.frames / rate:.2f} s, but a part begins at {start:g} s. Correct the times."
        )
    first, last = round(start * rate), round(min(end * rate, sound.length))
    if last != UNKNOWN_LENGTH:
        check_length(last - first, rate, source.path)
    return first, last


def _blocks(sound: Sound, source: AudioSource, values: int = _BLOCK_VALUES) -> Iterator[np.ndarray]:
    """Mono blocks, so that memory follows the audio that is there and not the size that the header declares."""
    first, last = _span(sound, source)
    position, rate = first, sound.samplerate
    mix = ChannelMixer(sound.channels, rate)
    try:
        for block in _read(sound, Path(source.path), first, last, values // sound.channels):
            # The comparison also fails for NaN. The bound leaves room for sums.
            if sound.subtype in _FLOAT_TYPES and not np.abs(block).max() < 1e30:
                raise InputError(f"{source.path}: holds NaN or infinite samples. Export it again from its source.")
            position += len(block)
            check_length(position - first, rate, source.path)
            yield mix(block) if source.channel is None else np.ascontiguousarray(block[:, source.channel])
    except soundfile.SoundFileError:
        raise _cut_short(source.path, position / rate) from None
    # MP3 encoders differ on whether their padding counts.
    slack = _MP3_PADDING_SAMPLES if sound.format == "MP3" else 0
    if sound.length != UNKNOWN_LENGTH and position + slack < last:
        raise _cut_short(source.path, position / rate)


def _read(sound: Sound, path: Path, position: int, last: int, size: int) -> Iterator[np.ndarray]:
    """Blocks of (samples, channels), from `position` up to `last` or to where the audio ends."""
    try:
        if 0 < position < last:
            sound.seek(position)
        while position < last and len(block := sound.read(min(last - position, size), "float32", always_2d=True)):
            position += len(block)
            yield block
    except soundfile.SoundFileError:
        if sound.format != "FLAC":
            raise
        # Older encoders let loud samples overflow, and libFLAC now refuses those frames, though they are intact.
        with decoded(path, "flac") as whole:
            if whole.frames != sound.frames:
                raise _cut_short(path, whole.frames / whole.samplerate) from None
            yield from _read(whole, path, position, last, size)
