"""Phone recordings, videos, channels, and files that are joined end to end."""

import contextlib
import io
import os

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


@pytest.mark.parametrize(("kind", "codec"), [("OGG", "VORBIS"), ("OGG", "OPUS"), ("WAV", "PCM_16")])
def test_joined_files_give_the_samples_of_their_parts_unless_the_last_is_cut_short(tmp_path, kind, codec):
    parts = [tmp_path / name for name in "ab"]
    for path, seconds in zip(parts, (0.25, 5), strict=True):
        soundfile.write(path, tone(300, 16000, seconds), 16000, codec, format=kind)
    (joined := tmp_path / "joined").write_bytes(content := b"".join(path.read_bytes() for path in parts))
    expected = np.concatenate([soundfile.read(path)[0] for path in parts])
    np.testing.assert_allclose(read_audio(joined).samples, expected, atol=2**-22)
    joined.write_bytes(content[:-500])
    with pytest.raises(InputError, match="truncated"):
        read_audio(joined)


@pytest.mark.parametrize(("container", "codec"), [("ipod", "aac"), ("webm", "libopus")])
def test_a_tag_that_is_not_utf_8_does_not_matter(tmp_path, container, codec):
    path = write_media(tmp_path / "a", container, codec)
    content = path.read_bytes()
    assert b"Lavf" in content
    path.write_bytes(content.replace(b"Lavf", b"Caf\xe9"))
    assert pitch(AudioSource(path, channel=1)) == 700


def test_pyav_19_is_given_no_argument_that_it_dropped(tmp_path, monkeypatch):
    path, open_media = write_media(tmp_path / "a.m4a", "ipod", "aac"), av.open
    monkeypatch.setattr(av, "__version__", "19.0.0")
    monkeypatch.setattr(av, "open", lambda file, mode, container: open_media(file, mode, container))
    assert pitch(AudioSource(path, channel=0)) == 300


def checksum(content, polynomial, bits):
    total = 0
    for byte in content:
        total ^= byte << bits - 8
        for _ in range(8):
            total = (total << 1 ^ (polynomial if total >> bits - 1 else 0)) & (1 << bits) - 1
    return total.to_bytes(bits // 8, "big")


def overflowing_flac(samples):
    """The header and the frames of 256 samples, at 16 kHz. Each sample is a plain residual, with room for 17 bits."""
    facts = (16000 << 44 | 15 << 36 | len(samples)).to_bytes(8, "big")
    pieces = [b"fLaC\x80\0\0\x22\1\0\1\0" + bytes(6) + facts + bytes(16)]
    for number, block in enumerate(samples.reshape(-1, 256).tolist()):
        head = bytes([0xFF, 0xF8, 0x85, 0x08, number])
        bits = "00010000" + "00" + "0000" + "1111" + f"{17:05b}" + "".join(f"{x % 2**17:017b}" for x in block) + "0"
        frame = head + checksum(head, 0x07, 8) + int(bits, 2).to_bytes(len(bits) // 8, "big")
        pieces.append(frame + checksum(frame, 0x8005, 16))
    return pieces


@pytest.fixture
def loud_samples():
    samples = np.random.default_rng(0).integers(-9000, 9000, 256 * 24)
    samples[3000] = 33000
    return samples


def test_a_flac_file_whose_encoder_let_a_sample_overflow_is_read_whole(tmp_path, loud_samples):
    (path := tmp_path / "a.flac").write_bytes(b"".join(overflowing_flac(loud_samples)))
    expected = loud_samples.astype(np.int16) / 32768
    assert audio_info(path, verify=True).sample_count == len(expected)
    np.testing.assert_array_equal(read_audio(path).samples, expected)
    np.testing.assert_array_equal(read_audio(AudioSource(path, 0.18, 0.3)).samples, expected[2880:4800])


@pytest.mark.parametrize("damage", ["cut in a frame", "cut between frames", "frames missing", "a bit changed"])
def test_such_a_flac_file_is_still_refused_if_it_is_damaged(tmp_path, loud_samples, damage):
    pieces = overflowing_flac(loud_samples)
    whole = b"".join(pieces)
    content = {
        "cut in a frame": whole[:-100],
        "cut between frames": b"".join(pieces[:-1]),
        "frames missing": b"".join(pieces[:13] + pieces[21:]),
        "a bit changed": whole[:-2000] + bytes([whole[-2000] ^ 1]) + whole[-1999:],
    }
    (tmp_path / "a.flac").write_bytes(content[damage])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_audio(tmp_path / "a.flac")


def test_libsndfile_is_not_relied_on_to_close_a_descriptor(tmp_path, monkeypatch):
    """On Windows it closes the system's handle only, and a process has 8,192 descriptors."""
    soundfile.write(tmp_path / "a.wav", tone(300, 8000), 8000)
    (tmp_path / "b.wav").write_text("not audio")
    open_sound, descriptors = soundfile.SoundFile.__init__, []

    def as_on_windows(sound, file, *arguments, **keywords):
        descriptors.append(file)
        open_sound(sound, file, *arguments, **keywords | {"closefd": False})

    monkeypatch.setattr(soundfile.SoundFile, "__init__", as_on_windows)
    for name in "a.wav", "b.wav":
        with contextlib.suppress(InputError):
            read_audio(tmp_path / name)
        with pytest.raises(OSError):
            os.fstat(descriptors.pop())
