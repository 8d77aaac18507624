"""Aligning and recognising an hour of AN4's utterances, joined end to end, against the same utterances as files."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from benchmarks.an4_model import an4_model
from benchmarks.timing import Row
from hmmtorch.formats.audio import read_audio
from hmmtorch.metrics.scoring import count_errors
from hmmtorch.recognizer import Recognizer

SECONDS, TOLERANCE = 3600, 0.030
# A child's peak memory starts at its parent's, so the command is started by a process that holds nothing.
_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run([sys.executable, "-m", "hmmtorch", *sys.argv[1:]], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
print(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, megabytes)
"""


class Measured(NamedTuple):
    output: str
    seconds: float
    cpu_seconds: float
    megabytes: float


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    recognizer, rate = Recognizer.load(run), corpus.sample_rate
    words: list[str] = []
    edges, errors = [], 0
    with tempfile.TemporaryDirectory() as scratch:
        hour = Path(scratch, "hour.wav")
        with soundfile.SoundFile(hour, "w", rate, 1) as file:
            for utterance in cycle(corpus.test + corpus.validation + corpus.train):
                if (offset := file.frames / rate) >= SECONDS:
                    break
                samples = read_audio(utterance.audio).samples
                file.write(samples)
                words += utterance.words
                edges += [(w.start + offset, w.end + offset) for w in recognizer.align(samples, utterance.words).words]
                errors += count_errors(utterance.words, recognizer.recognize(samples).text.split()).errors
        hour.with_suffix(".txt").write_text(" ".join(words))
        aligning = measure(threads, "align", run / "model", hour, "--out", Path(scratch, "out"), "--format", "json")
        aligned = json.loads(Path(scratch, "out", "hour.json").read_text())["words"]
        recognising = measure(threads, "recognize", run / "model", hour)

    moved = np.abs(np.array([(word["start"], word["end"]) for word in aligned]) - edges) > TOLERANCE + 1e-6
    yield Row("Aligning an hour", "the limit", aligning.seconds, 180, 1, note=f"{aligning.cpu_seconds:.0f} s of CPU")
    yield Row("Its peak memory", "the limit", aligning.megabytes, 2000, 1, "MB")
    note = f"{moved.sum()} of {moved.size}"
    yield Row("Word edges over 30 ms from the separate files'", "the limit", 100 * moved.mean(), 5, 1, "%", note)
    note = f"{recognising.seconds:.0f} s, {recognising.cpu_seconds:.0f} s of CPU"
    yield Row("Peak memory in recognising the hour", "the limit", recognising.megabytes, 2000, 1, "MB", note)
    ours, note = (
        count_errors(words, recognising.output.split()[1:]).errors,
        f"of {len(words)} words, most seen in training",
    )
    yield Row("Its word errors", "separate files", ours, errors, None, "errors", note)


def measure(threads: int, *arguments: str | Path) -> Measured:
    command, environment = [sys.executable, "-c", _MEASURE, *arguments], {**os.environ, "OMP_NUM_THREADS": str(threads)}
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    output, _, figures = printed.strip().rpartition("\n")
    return Measured(output, *map(float, figures.split()))
