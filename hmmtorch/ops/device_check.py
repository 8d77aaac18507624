"""Checking every variant of the kernels on a device against the CPU, and timing them beside `ctc_loss`."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from hmmtorch.ops import trellis_backends
from hmmtorch.ops.backends import choose_backend, fault_of
from hmmtorch.ops.checks import widest_float
from hmmtorch.ops.inference import log_likelihood
from hmmtorch.ops.label_graphs import ctc_graph
from hmmtorch.ops.step_patterns import STEP_PATTERNS
from hmmtorch.ops.warping import reference, registered
from hmmtorch.ops.warping.rules import make_rules

Job = Callable[[], Any]
CLASSES, DTW_FRAMES = 61, 150
_CPU = torch.device("cpu")


def faults(device: torch.device) -> Iterator[tuple[str, torch.dtype, str | None]]:
    """For each variant its kernel's name, its precision, and any fault. Nothing falls back to plain torch here."""
    is_triton = choose_backend(device) == "triton"
    tiles = [*trellis_backends.THIN_TILES, trellis_backends.THICK_TILE][: None if is_triton else 1]
    patterns = {registered.variant_name(rules): rules for rules in map(make_rules, STEP_PATTERNS)}
    for dtype in dict.fromkeys([torch.float32, widest_float(device)]):
        variants = [("forward_backward", flags) for flags in product([False, True], repeat=2)]
        for (op, flags), tile in product([*variants, ("covariance", ()), ("best_path", ())], tiles):
            probe = partial(trellis_backends.probe, op)
            ours, theirs = (
                partial(probe, *where, dtype, *flags) for where in ((is_triton, tile, device), (False, tile, _CPU))
            )
            yield op, dtype, fault_of(ours, theirs, dtype)
        for rules in patterns.values():
            kernels, like = registered.triton_kernels() if is_triton else reference, torch.zeros(0, dtype=dtype)
            ours = partial(registered.probe, kernels, like.to(device), rules, DTW_FRAMES)
            yield "dtw", dtype, fault_of(ours, partial(registered.probe, reference, like, rules, DTW_FRAMES), dtype)


def ctc_jobs(batch: int, frames: int, labels: int, device: torch.device | str) -> tuple[Job, Job]:
    """Forward-backward with its gradient on one set of CTC graphs: ours, and `ctc_loss`."""
    generator = torch.Generator().manual_seed(0)
    scores = torch.randn(batch, frames, CLASSES, generator=generator).log_softmax(2).to(device).requires_grad_()
    frames_first = scores.detach().transpose(0, 1).contiguous().requires_grad_()
    targets = torch.randint(1, CLASSES, (batch, labels), generator=generator).to(device)
    lengths: Any = [frames] * batch
    label_counts: Any = [labels] * batch
    graph = ctc_graph(targets, torch.tensor(label_counts, device=device))

    def ours() -> Tensor:
        return torch.autograd.grad(log_likelihood(scores, graph, lengths).sum(), scores)[0]

    def theirs() -> tuple[Tensor, Tensor]:
        loss = torch.nn.functional.ctc_loss(frames_first, targets, lengths, label_counts, reduction="sum")
        return frames_first.detach(), torch.autograd.grad(loss, frames_first)[0]

    return finished(ours, device), finished(theirs, device)


def posterior_gap(ours: Job, theirs: Job) -> float:
    """The most that the posteriors of `ctc_jobs` differ. Over thousands of frames, `ctc_loss` drifts in float32."""
    scores, gradient = theirs()
    return float((ours() - (scores.exp() - gradient).transpose(0, 1)).abs().max())


def finished(job: Job, device: torch.device | str) -> Job:
    """The job, made to wait for the device."""

    def waiting() -> Any:
        result = job()
        torch.zeros(1, device=device).item()
        return result

    return job if torch.device(device) == _CPU else waiting


def best_times(*jobs: Job, repeats: int = 5) -> list[float]:
    """Each job's least wall time in seconds, after a warm-up. Jobs take turns, so that noise falls on all alike."""
    best = [math.inf] * len(jobs)
    for job in jobs:
        job()
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            start = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
