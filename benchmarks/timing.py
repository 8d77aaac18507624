"""Timing our code and a peer's side by side."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One comparison. `ours` and `theirs` are in `unit`, less being better; `target` is the least theirs / ours."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float | None = None
    unit: str = "s"
    note: str = ""


def best_times(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """Each job's least wall time in seconds, after a warm-up. Jobs take turns, so that noise falls on all alike."""
    best = [float("inf")] * len(jobs)
    for job in jobs:
        job()
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
