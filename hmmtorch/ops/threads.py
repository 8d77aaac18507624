"""Runs a kernel that releases the GIL over a batch, on as many threads as torch uses.

Numba's own thread pools are avoided: they ignore `torch.set_num_threads`, compile slowly, and
either abort under concurrent callers or hang after a fork.
"""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import numpy as np
import torch

# Waking a thread takes about as long as this many arithmetic operations.
MIN_COST_PER_THREAD = 200_000


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="hmmtorch")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


_lent_threads: ContextVar[int] = ContextVar("lent_threads", default=0)


@contextmanager
def threads_for_kernels() -> Iterator[None]:
    """Lend torch's threads to the kernels: after each small op of its own, they would spin on the cores."""
    threads = torch.get_num_threads()
    token = _lent_threads.set(max(threads, _lent_threads.get()))
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _lent_threads.reset(token)


def run_over_batch(kernel: Callable[..., Any], costs: np.ndarray, *arguments: Any) -> None:
    """Call `kernel(first, last, *arguments)` on ranges that together cover `range(len(costs))`.

    `costs` (B,) is each item's rough count of arithmetic operations. The ranges get equal shares
    of it, and a small job stays on the calling thread.
    """
    threads = min(max(torch.get_num_threads(), _lent_threads.get()), len(costs))
    if threads > 1:
        ends = np.cumsum(costs, dtype=np.float64)
        threads = min(threads, int(ends[-1] // MIN_COST_PER_THREAD))
    if threads <= 1:
        kernel(0, len(costs), *arguments)
        return
    cuts = np.searchsorted(ends - costs / 2, ends[-1] * np.arange(1, threads) / threads)
    own, *others = pairwise(sorted({0, *cuts.tolist(), len(costs)}))
    futures = [_pool().submit(kernel, *span, *arguments) for span in others]
    try:
        kernel(*own, *arguments)
    finally:
        wait(futures)
    for future in futures:
        future.result()
