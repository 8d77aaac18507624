import io
import os
import struct
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from recordings import tone, write_tone

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, RawFormat, audio_info, find_audio, read_audio, resample
from hmmtorch.formats.audio_headers import is_whole_ogg

# Format, sample type, and the error that its quantisation or codec may cause.
KINDS = [
    ("WAV", "PCM_U8", 2**-7),
    ("WAV", "PCM_16", 2**-15),
    ("WAV", "PCM_24", 2**-22),
    ("WAV", "PCM_32", 1e-7),
    ("WAV", "FLOAT", 1e-7),
    ("WAV", "DOUBLE", 1e-7),
    ("WAV", "ULAW", 0.02),
    ("WAVEX", "PCM_24", 2**-22),
    ("FLAC", "PCM_24", 2**-22),
    ("AIFF", "PCM_16", 2**-15),
    ("NIST", "PCM_16", 2**-15),
    ("NIST", "ULAW", 0.02),
    ("OGG", "VORBIS", 0.05),
    ("OGG", "OPUS", 0.05),
    ("MP3", "MPEG_LAYER_III", 0.05),
]


def encoded(samples, format="WAV", subtype=None, rate=16000):
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, format=format, subtype=subtype)
    return buffer.getvalue()


def saved(folder, data, name="a.wav"):
    (folder / name).write_bytes(data)
    return folder / name


@pytest.mark.parametrize(("format", "subtype", "tolerance"), KINDS)
def test_the_content_decides_the_format(tmp_path, format, subtype, tolerance):
    path = saved(tmp_path, encoded(tone(), format, subtype), "录音 (1), [a].raw")
    for source in (path, AudioSource(path, raw=RawFormat(8000))):
        samples, rate = read_audio(source)
        assert (rate, samples.dtype, len(samples)) == (16000, np.float32, 4800)
        assert_allclose(samples[1000:-1000], tone()[1000:-1000], atol=tolerance)
    assert audio_info(path, verify=True) == (16000, 4800, 1, 0.3)


def test_channels_are_averaged(tmp_path):
    path = saved(tmp_path, encoded(np.stack([tone(), 0 * tone()], 1)))
    assert_allclose(read_audio(path).samples, tone() / 2, atol=2**-15)


@pytest.mark.parametrize("rate", [8000, 44100])
def test_resampling_keeps_pitch_and_time(tmp_path, rate):
    path = write_tone(tmp_path / "a.wav", 7, rate)
    for samples in (read_audio(path, 16000).samples, resample(tone(7, rate), rate, 16000)):
        assert_allclose(samples[500:-500], tone(7)[500:-500], atol=1e-4)


@pytest.mark.parametrize("format", ["WAV", "FLAC", "NIST"])
def test_a_part_may_end_past_the_file_but_not_begin_there(tmp_path, format):
    path = saved(tmp_path, encoded(tone(), format))
    assert_array_equal(read_audio(AudioSource(path, 0.1, 9)).samples, read_audio(path).samples[1600:])
    assert audio_info(AudioSource(path, 0.1, 0.2)).sample_count == 1600
    with pytest.raises(InputError, match=r"lasts 0\.30 s"):
        read_audio(AudioSource(path, 1, 2))


@pytest.mark.parametrize(("order", "dtype"), [("little", "<i2"), ("big", ">i2")])
def test_headerless_pcm(tmp_path, order, dtype):
    values = np.arange(-1, 799)
    path = saved(tmp_path, b"header!" + values.astype(dtype).tobytes())
    raw = RawFormat(8000, order, 7)
    assert_array_equal(read_audio(AudioSource(path, raw=raw)).samples, values / 32768)
    assert_array_equal(read_audio(AudioSource(path, 0.05, raw=raw)).samples, values[400:] / 32768)
    with pytest.raises(InputError, match="raw_rate"):
        read_audio(path)


@pytest.mark.parametrize("format", ["WAV", "FLAC", "AIFF", "AU", "NIST", "OGG", "MP3"])
def test_a_truncated_file_is_refused(tmp_path, format):
    data = encoded(np.random.default_rng(0).uniform(-0.5, 0.5, 32000), format)
    path = saved(tmp_path, data[: len(data) * 2 // 3])
    for read in (read_audio, lambda path: audio_info(path, verify=True)):
        with pytest.raises(InputError, match=r"a\.wav: is truncated"):
            read(path)


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0xFFFFFFFF, 9644])
def test_a_wav_header_that_was_never_finished(tmp_path, size):
    data = encoded(tone())
    path = saved(tmp_path, data[:4] + struct.pack("<I", 36) + data[8:40] + struct.pack("<I", size) + data[44:])
    assert_allclose(read_audio(path).samples, tone(), atol=2**-15)


@pytest.mark.parametrize("loudness", [(0, 0.5), (0.5, 0)])
def test_an_mp3_of_varying_bit_rate_that_does_not_state_its_length(tmp_path, loudness):
    data = encoded(np.random.default_rng(0).uniform(-1, 1, 64000) * np.repeat(loudness, 32000), "MP3")
    path = saved(tmp_path, data[data.index(data[:2], 150) :])
    assert len(read_audio(path).samples) == audio_info(path).sample_count == pytest.approx(64000, abs=2304)
    assert len(read_audio(AudioSource(path, 3, 3.5)).samples) == 8000


def test_a_hole_in_an_ogg_file_is_found(tmp_path):
    data = bytearray(encoded(tone(5), "OGG", "OPUS"))
    data[len(data) // 2] ^= 1
    with pytest.raises(InputError, match="damaged"):
        audio_info(saved(tmp_path, data), verify=True)


def flac_declaring(count):
    data = bytearray(encoded(tone(), "FLAC"))
    data[21:26] = (data[21] >> 4 << 36 | count).to_bytes(5)
    return bytes(data)


def test_flac_of_unknown_length(tmp_path):
    path = saved(tmp_path, flac_declaring(0))
    assert len(read_audio(path).samples) == audio_info(path).sample_count == 4800


@pytest.mark.parametrize(("count", "cause"), [(300_000_000, "truncated"), (2**36 - 1, "over the limit")])
def test_a_lying_header_is_refused_in_bounded_memory(tmp_path, count, cause):
    path = saved(tmp_path, flac_declaring(count))
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        read_audio(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"RIFF\0\0\0\0WAVEfm", "damaged header"),
        (b"\0\0\0\x20ftypM4A " + bytes(99), "truncated or damaged"),
        (encoded(tone(), "NIST").replace(b"-s3 pcm", b"-s26 pcm,embedded-shorten-v2.00"), "sph2pipe"),
        (encoded(tone(), rate=1), "1 Hz"),
        (encoded(np.array([0, np.nan]), subtype="FLOAT"), "NaN"),
        (encoded(np.array([0, np.inf]), subtype="DOUBLE"), "infinite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_the_file_and_the_cause(tmp_path, data, cause):
    with pytest.raises(InputError, match=rf"a\.wav.*{cause}"):
        read_audio(saved(tmp_path, data))


def test_what_is_not_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe.wav")
    for path in (tmp_path, tmp_path / "missing.wav", tmp_path / "pipe.wav", "a\0b"):
        with pytest.raises(InputError, match="cannot be read"):
            read_audio(path)


def test_a_header_alone_gives_no_samples(tmp_path):
    for data in (encoded(np.zeros(0)), encoded(tone())[:44]):
        assert read_audio(saved(tmp_path, data), 8000).samples.shape == (0,)


@pytest.mark.parametrize(("scale", "expected"), [(32768, 1), (8, 2)])
def test_floats_past_full_scale_are_scaled_and_not_clipped(tmp_path, scale, expected):
    path = saved(tmp_path, encoded(scale * tone(), subtype="FLOAT"))
    assert_allclose(read_audio(path).samples, expected * tone(), atol=1e-6)


def test_find_audio(tmp_path):
    for name in ("b/x.WAV", "a/no suffix", "a/._x.wav", ".hidden/x.wav", "__MACOSX/x.wav"):
        write_tone(tmp_path / name, format="WAV")
    (tmp_path / "a/x.txt").write_text("words")
    (tmp_path / "a/loop").symlink_to(tmp_path)
    assert find_audio(tmp_path) == [tmp_path / "a/no suffix", tmp_path / "b/x.WAV"]


def test_files_that_other_tools_wrote(data_root):
    sphere = data_root / "formats/lhotse/stereo.sph"
    frames = np.frombuffer(sphere.read_bytes()[1024:], "<i2").reshape(-1, 2)
    assert_allclose(read_audio(sphere).samples, frames.mean(1) / 32768, atol=1e-7)
    first, *others = (read_audio(path, 16000).samples[:19000] for path in find_audio(data_root / "formats/praatio"))
    assert [np.corrcoef(first, other)[0, 1] > 0.99 for other in others] == [True, True]


@settings(max_examples=200)
@given(st.one_of([damaged(encoded(tone(0.002), *kind[:2])) for kind in KINDS]))
def test_any_bytes_give_audio_or_our_error(tmp_path, data):
    with suppress(InputError):
        assert np.all(np.abs(read_audio(saved(tmp_path, data), 8000).samples) <= 1)


def test_an_ogg_file_is_whole_only_with_every_page_intact(tmp_path):
    soundfile.write(tmp_path / "a.ogg", np.random.default_rng(0).uniform(-0.5, 0.5, 48000), 16000)
    whole, found = (tmp_path / "a.ogg").read_bytes(), []
    middle = len(whole) // 2
    for data in whole, whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :], whole[:-1], whole * 2:
        (tmp_path / "b.ogg").write_bytes(data)
        found.append(is_whole_ogg(tmp_path / "b.ogg"))
    assert found == [True, False, False, False]
