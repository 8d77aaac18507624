"""Runs a kernel that releases the GIL over a batch, on as many threads as torch uses.

Numba's own thread pools are avoided: they ignore `torch.set_num_threads`, compile slowly, and
either abort under concurrent callers or hang after a fork.

After each op of torch's, its OpenMP threads spin on their cores for milliseconds, and a thread of ours would have to
wait for one. So on Linux the kernels run on those very threads.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch

# Waking a thread takes about as long as this many arithmetic operations.
MIN_COST_PER_THREAD = 200_000


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="hmmtorch")


_Callback = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _Callback(lambda work: work())
_IMPORTING_PROCESS = os.getpid()


@functools.cache
def _open_mp() -> Any:
    """The entry to a parallel region in the OpenMP that torch is linked with, or None."""
    with suppress(OSError, AttributeError):
        parallel = ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so")).GOMP_parallel
        parallel.argtypes, parallel.restype = [_Callback, ctypes.py_object, ctypes.c_uint, ctypes.c_uint], None
        return parallel
    return None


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
    spans, errors = iter(list(pairwise(sorted({0, *cuts.tolist(), len(costs)})))), list[BaseException]()

    def work() -> None:
        try:
            for span in spans:
                kernel(*span, *arguments)
        except BaseException as error:  # It cannot pass through OpenMP.
            errors.append(error)

    # OpenMP's threads do not survive a fork either, and it does not know.
    if os.getpid() == _IMPORTING_PROCESS and (parallel := _open_mp()):
        parallel(_call, work, threads, 0)
    else:
        futures = [_pool().submit(work) for _ in range(threads - 1)]
        work()
        wait(futures)
    if errors:
        raise errors[0]
