"""How the time and memory of forward-backward grow with frames, states and batch, beside those of `ctc_loss`."""

import ctypes
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks.kernels import DEVICES
from benchmarks.timing import Row
from hmmtorch.ops.device_check import Job, best_times, ctc_jobs

# Batch, frames and labels: a first case, each of the three at 4 and 16 times that, and one that must be checkpointed.
SIZES = [
    (4, 1500, 60),
    (4, 6000, 60),
    (4, 24000, 60),
    (4, 1500, 240),
    (4, 1500, 960),
    (16, 1500, 60),
    (64, 1500, 60),
    (1, 30000, 1000),
]


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    torch.set_num_threads(threads)
    for device in DEVICES:
        for batch, frames, labels in SIZES:
            jobs, cells = ctc_jobs(batch, frames, labels, device), batch * frames * (2 * labels + 1)
            work = f"batch {batch}, {frames} frames, {2 * labels + 1} states ({device})"
            mine, peer = best_times(*jobs, repeats=5 if cells < 5e6 else 1)
            yield Row(f"Time; {work}", "ctc_loss", mine, peer, note=f"{1e9 * mine / cells:.1f} ns a cell")
            if device == "cuda" or sys.platform == "linux":
                mine, peer = (_peak_megabytes(job, device) for job in jobs)
                yield Row(f"Memory; {work}", "ctc_loss", mine, peer, unit="MB")


def _peak_megabytes(job: Job, device: str) -> float:
    """How far the job raises the process's memory above what it held before, its result included."""
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        job()
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    # The allocator must give back what earlier jobs freed, or this one would reuse it unseen.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _peak_resident_bytes()
    job()
    return max(_peak_resident_bytes() - before, 4096) / 1e6


def _peak_resident_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
