"""How the time of an EM pass and the peak memory of training grow from one copy of AN4 to ten."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.an4_model import an4_model, pass_seconds
from benchmarks.timing import Row, in_fresh_process
from hmmtorch.data.corpus import Corpus
from hmmtorch.recognizer import Recognizer


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    (one_time, one_memory), (ten_time, ten_memory) = (
        in_fresh_process(measure, run, corpus, n, threads) for n in (1, 10)
    )
    yield Row("An EM pass over ten copies of AN4", "one copy", ten_time, one_time, 1 / 11)
    yield Row("Its process's peak memory", "one copy", ten_memory, one_memory, 1 / 1.3, "MB")


def measure(run: Path, corpus: Corpus, copies: int, threads: int) -> float:
    """Seconds for a pass."""
    torch.set_num_threads(threads)
    repeated = replace(corpus, train=corpus.train * copies, validation=corpus.validation * copies)
    return min(pass_seconds(Recognizer.load(run), repeated)[0])
