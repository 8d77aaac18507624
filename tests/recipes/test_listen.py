"""There is no microphone here: a stand-in for the sounddevice module plays synthetic speech into the callback."""

import io
import json
import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from live_speech import fed, joined
from subprocesses import TIMEOUT, environment

from hmmtorch.formats.audio import read_audio
from hmmtorch.recipes.cli import main
from hmmtorch.recognizer import Recognizer


@pytest.fixture(scope="module")
def utterances(tiny_corpus):
    return tiny_corpus.train[:24:8]


def pcm(samples):
    return (samples * 32768).round().astype("<i2")


def pipe(monkeypatch, data, most=333):
    """Like a real one, it gives a little at a time, which may end within a sample."""
    file = io.BytesIO(data)
    buffer = SimpleNamespace(read1=lambda size: file.read(min(size, most)), read=None)
    monkeypatch.setattr("sys.stdin", SimpleNamespace(buffer=buffer, isatty=lambda: False))


def texts(output):
    return [line.split(" ", 2)[2] for line in output.splitlines()]


def test_a_pipe_gives_what_a_stream_does(tiny_run, utterances, monkeypatch, capsys):
    samples = pcm(joined(utterances, 22050)[0])
    pipe(monkeypatch, samples.tobytes() + b"\0")
    assert main(["listen", str(tiny_run), "-", "--raw-rate", "22050", "--json"]) == 0
    printed, results = capsys.readouterr(), fed(Recognizer.load(tiny_run).stream(22050), samples)
    lines = [json.loads(line) for line in printed.out.splitlines()]
    assert [line["text"] for line in lines] == [" ".join(u.words) for u in utterances]
    assert [(o["start"], o["confidence"]) for o in lines] == [(r.words[0].start, r.confidence) for r in results]
    assert "last 1 byte(s)" in printed.err


def test_other_layouts_are_read_and_the_partial_text_is_shown_on_a_terminal(tiny_run, utterances, monkeypatch, capsys):
    pipe(monkeypatch, b"RIFF" * 11 + joined(utterances)[0].repeat(2).astype(">f4").tobytes(), most=4001)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    layout = "--raw-channels 2 --raw-sample-type FLOAT --raw-byte-order big --raw-header-size 44"
    assert main(["listen", str(tiny_run), "-", *layout.split()]) == 0
    printed = capsys.readouterr()
    assert texts(printed.out) == [" ".join(u.words) for u in utterances]
    assert "16000 Hz" in printed.err and f"\r\x1b[K{utterances[0].words[0]}" in printed.err


def test_faulty_input_is_refused_and_loses_no_utterance(tiny_run, utterances, monkeypatch, capsys):
    pipe(monkeypatch, b"RIFF\0\0\0\0WAVE")
    assert main(["listen", str(tiny_run), "-"]) == 1 and "not raw PCM" in capsys.readouterr().err
    pipe(monkeypatch, np.append(read_audio(utterances[0].audio).samples, np.float32("nan")).tobytes())
    assert main(["listen", str(tiny_run), "-", "--raw-sample-type", "FLOAT"]) == 1
    printed = capsys.readouterr()
    assert "NaN" in printed.err and texts(printed.out) == [" ".join(utterances[0].words)]


def test_ctrl_c_finishes_the_last_utterance(tiny_run, utterances):
    fcntl, termios = map(pytest.importorskip, ["fcntl", "termios"])
    first, last = joined(utterances[:1])[0], read_audio(utterances[1].audio).samples
    last = last[: round(utterances[1].word_segments[-1].end * 16000)]
    command = [sys.executable, "-m", "hmmtorch", "listen", str(tiny_run), "-", "--raw-rate", "16000"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, env=environment(), **pipes) as process:
        process.stdin.write(pcm(np.append(first, last)).tobytes())
        process.stdin.flush()
        # The first utterance comes while the pipe is still open.
        output = process.stdout.readline()
        while int.from_bytes(fcntl.ioctl(process.stdin, termios.FIONREAD, bytes(4)), sys.byteorder):
            time.sleep(0.05)
        time.sleep(0.2)
        process.send_signal(signal.SIGINT)
        assert process.wait(TIMEOUT) == 0 and process.stderr.read() == b""
        assert texts((output + process.stdout.read()).decode()) == [" ".join(u.words) for u in utterances[:2]]


class PortAudioError(Exception):
    pass


def stand_in_sounddevice(samples, rate):
    """Its microphone plays `samples` from another thread, says once that it lost some, and then falls silent."""

    class InputStream:
        def __init__(self, samplerate, blocksize, device, channels, dtype, callback):
            assert (samplerate, channels, dtype) == (rate, 1, "float32")

            def play():
                for start in range(0, len(samples), blocksize):
                    block = samples[start : start + blocksize, None]
                    callback(block, len(block), None, SimpleNamespace(input_overflow=start == 0))

            self.thread = threading.Thread(target=play)

        def __enter__(self):
            self.thread.start()

        def __exit__(self, *error):
            self.thread.join()

    def query_devices(device, kind):
        if device is not None:
            raise PortAudioError(f"Error querying device {device}")
        return {"default_samplerate": float(rate)}

    return SimpleNamespace(InputStream=InputStream, query_devices=query_devices, PortAudioError=PortAudioError)


def test_a_stand_in_microphone_is_heard_until_it_is_unplugged(tiny_run, utterances, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sounddevice", stand_in_sounddevice(joined(utterances, 48000)[0], 48000))
    monkeypatch.setattr("hmmtorch.live.sources._STALLED_SECONDS", 1.0)
    assert main(["listen", str(tiny_run)]) == 1
    printed = capsys.readouterr()
    assert texts(printed.out) == [" ".join(u.words) for u in utterances]
    assert "lost some sound" in printed.err and "still plugged in" in printed.err


@pytest.mark.parametrize(("module", "cause"), [(None, "PortAudio"), (stand_in_sounddevice([], 8000), "device 7")])
def test_without_a_microphone_it_says_how_to_pipe_sound_in(tiny_run, monkeypatch, capsys, module, cause):
    monkeypatch.setitem(sys.modules, "sounddevice", module)
    assert main(["listen", str(tiny_run), "--microphone", "7"]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line and "| hmmtorch listen MODEL -" in line


def test_a_stream_in_which_nothing_rises_above_the_noise_says_so(tiny_run, capsys, monkeypatch):
    noise = np.random.default_rng(0).integers(-300, 300, 32000).astype("<i2")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(noise.tobytes())))
    assert main(["listen", str(tiny_run), "-"]) == 0
    printed = capsys.readouterr()
    assert not printed.out and "No speech was heard" in printed.err
