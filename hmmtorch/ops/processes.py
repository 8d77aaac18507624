"""Sharing work among the processes of `torch.distributed`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from torch import Tensor, distributed

from hmmtorch.progress import with_progress

Result = TypeVar("Result")


def from_all_processes(results: Sequence[Result], processes: int) -> list[Result]:
    """Every process's results, taken from each in turn. That is their order where the work was dealt in turn."""
    shares: list[Any] = [results] * processes
    if processes > 1:
        distributed.all_gather_object(shares, results)
    return [share[turn] for turn in range(max(map(len, shares))) for share in shares if turn < len(share)]


def share_out(work: Callable[[Any], Result], items: Sequence[Any], processes: int, job: str) -> list[Result]:
    """`work` on each item, shared among the processes, which all get every result. `job` names it in progress lines."""
    share = items[distributed.get_rank() :: processes] if processes > 1 else items
    return from_all_processes(list(map(work, with_progress(share, job))), processes)


def sum_over_processes(totals: dict[str, Tensor], processes: int) -> dict[str, Tensor]:
    """`totals`, each added in place to those of the other processes."""
    for name in sorted(totals) if processes > 1 else ():
        totals[name] = totals[name].contiguous()
        distributed.all_reduce(totals[name])
    return totals
