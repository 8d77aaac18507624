"""Phone recordings, videos, channels, and files that are joined end to end."""

import io

import av
import numpy as np
import pytest
import soundfile

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, audio_info, is_audio, read_audio


def tone(hertz, rate, seconds=1.0):
    return (0.4 * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)).astype(np.float32)


def pitch(source):
    samples, rate = read_audio(source)
    return round(np.abs(np.fft.rfft(samples)).argmax() * rate / len(samples), -1)


def write_media(path, container, codec, delay=0.0, video=False):
    """300 Hz on the left and 700 Hz on the right, for two seconds."""
    with av.open(str(path), "w", container) as media:
        picture = media.add_stream("mpeg4", 5, width=32, height=32) if video else None
        track = media.add_stream(codec, 48000, layout="stereo") if codec else None
        for _ in range(15 * video):
            media.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))))
        if track:
            frame = av.AudioFrame.from_ndarray(np.stack([tone(300, 48000, 2), tone(700, 48000, 2)]), "fltp", "stereo")
            frame.sample_rate, frame.pts = 48000, round(48000 * delay)
            media.mux([*track.encode(frame), *track.encode(None)])
        media.mux(picture.encode(None) if video else [])
    return path


@pytest.mark.parametrize(
    ("container", "codec", "video"),
    [("ipod", "aac", False), ("webm", "libopus", False), ("mp4", "aac", True), ("adts", "aac", False)],
)
def test_any_part_and_channel_of_a_phone_recording_or_a_video(tmp_path, container, codec, video):
    path = write_media(tmp_path / "no suffix", container, codec, video=video)
    assert is_audio(path) and audio_info(path, verify=True).duration == pytest.approx(2, abs=0.05)
    assert [pitch(AudioSource(path, 0.5, 1.5, channel=channel)) for channel in (0, 1)] == [300, 700]
    with pytest.raises(InputError, match="no channel 2"):
        read_audio(AudioSource(path, channel=2))


def test_sound_that_starts_late_keeps_the_videos_time(tmp_path):
    samples, rate = read_audio(write_media(tmp_path / "a.mkv", "matroska", "libopus", delay=1.0, video=True))
    assert np.flatnonzero(np.abs(samples) > 0.1)[0] / rate == pytest.approx(1, abs=0.02)


def test_a_silent_video_and_a_truncated_recording_are_refused(tmp_path):
    with pytest.raises(InputError, match="no sound track"):
        read_audio(write_media(tmp_path / "a.mp4", "mp4", None, video=True))
    for path in write_media(tmp_path / "a.m4a", "ipod", "aac"), write_media(tmp_path / "a.webm", "webm", "libopus"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
        with pytest.raises(InputError, match="truncated"):
            read_audio(path)


def test_a_playlist_opens_no_other_file(tmp_path):
    soundfile.write(tmp_path / "other.wav", tone(300, 8000), 8000)
    (tmp_path / "a.mp4").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(InputError, match="is not WAV"):
        read_audio(tmp_path / "a.mp4")


@pytest.mark.parametrize(
    ("kind", "between"),
    [("MP3", b""), ("MP3", b"TAG" + bytes(125) + b"ID3\3\0\0\0\0\0\4" + bytes(4)), ("OGG", b""), ("WAV", b"")],
)
def test_files_joined_end_to_end_are_read_whole_at_any_rates(tmp_path, kind, between):
    parts = []
    for hertz, rate, channels in (300, 16000, 1), (500, 16000, 1), (700, 44100, 2):
        soundfile.write(part := io.BytesIO(), np.tile(tone(hertz, rate)[:, None], channels), rate, format=kind)
        parts.append(part.getvalue())
    (tmp_path / "a").write_bytes(between.join(parts))
    assert audio_info(tmp_path / "a").duration == pytest.approx(3, abs=0.01)
    assert [pitch(AudioSource(tmp_path / "a", start, start + 1)) for start in range(3)] == [300, 500, 700]
