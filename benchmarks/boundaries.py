"""How far aligned word boundaries lie from the true ones, on the test voices of the synthetic corpus."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.timing import Row
from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.recipes import cli
from hmmtorch.recognizer import Recognizer


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as run, contextlib.redirect_stdout(sys.stderr):
        if cli.main(["train", "monitor=false", "test=false", f"out={run}"]):
            raise SystemExit(1)
        recognizer = Recognizer.load(run)
    by_voice: dict[str, list[float]] = {}
    for utterance in load_corpus(DataConfig()).test:
        for word, true in zip(
            recognizer.align(utterance.audio, utterance.words).words, utterance.word_segments, strict=True
        ):
            by_voice.setdefault(utterance.speaker, []).extend([abs(word.start - true.start), abs(word.end - true.end)])
    errors = 1000 * np.concatenate(list(by_voice.values()))
    sums = np.array([(1000 * sum(own), len(own)) for own in by_voice.values()])
    resampled = np.random.default_rng(0).choice(sums, (2000, len(sums))).sum(1)
    low, high = np.percentile(resampled[:, 0] / resampled[:, 1], [2.5, 97.5])
    note = f"{len(errors)} boundaries; 95% interval over voices {low:.1f} to {high:.1f}; median {np.median(errors):.1f}"
    yield Row("Mean word boundary error on synthetic speech", "the limit", errors.mean(), 20, 1, "ms", note)
