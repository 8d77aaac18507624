"""Timing our code and a peer's side by side."""

import math
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path
from typing import Any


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


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """What `job` returns in a process of its own, and that process's peak memory in megabytes."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, job, *arguments).result()


def _with_peak_memory(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = job(*arguments)
    # `getrusage` would give the parent's peak where that is higher.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return result, int(peak[1]) / 1024 if peak else math.nan
