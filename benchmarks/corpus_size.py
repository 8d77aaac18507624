"""How the time of an EM pass and the peak memory of training grow from one copy of AN4 to ten."""

import resource
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import torch

from benchmarks.an4_model import an4_model, pass_seconds
from benchmarks.timing import Row
from hmmtorch.data.corpus import Corpus
from hmmtorch.recognizer import Recognizer


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh_processes:
        (one_time, one_memory), (ten_time, ten_memory) = (
            fresh_processes.submit(measure, run, corpus, copies, threads).result() for copies in (1, 10)
        )
    yield Row("An EM pass over ten copies of AN4", "one copy", ten_time, one_time, 1 / 11)
    yield Row("Its process's peak memory", "one copy", ten_memory, one_memory, 1 / 1.3, "MB")


def measure(run: Path, corpus: Corpus, copies: int, threads: int) -> tuple[float, float]:
    """Seconds for a pass, and megabytes."""
    torch.set_num_threads(threads)
    repeated = replace(corpus, train=corpus.train * copies, validation=corpus.validation * copies)
    seconds = min(pass_seconds(Recognizer.load(run), repeated)[0])
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
