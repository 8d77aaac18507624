"""Scores and graphs as the plain tensors that cross into a registered op and on to a back end."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import check_range, require

# Working memory of one call, above which the recursions are checkpointed.
MEMORY_BOUND = 256 * 2**20


class Trellis(NamedTuple):
    """A batch of scores with its `Graph`.

    A back end answers with tensors like `scores`, and with counts like `weights`: (B, A + 2S) for a shared graph,
    else (1, A + 2S), where each graph's entries are its own utterance's.
    """

    scores: Tensor  # (B, T, P) float32 or float64
    weights: Tensor  # (A + 2S,) log_weight, log_init and log_final, joined
    lengths: Tensor  # (B,)
    src: Tensor
    dst: Tensor
    pdf: Tensor
    state_counts: Tensor
    arc_counts: Tensor
    # (0, S, A): it has no values. Its shape is the graph's `extent`, or all 0 where that is not known.
    extent: Tensor

    @property
    def is_shared(self) -> bool:
        return self.state_counts.shape[0] == 1

    @property
    def counts_shape(self) -> tuple[int, int]:
        return self.scores.shape[0] if self.is_shared else 1, self.weights.shape[0]

    def detached(self) -> "Trellis":
        return Trellis(self.scores.detach(), self.weights.detach(), *self[2:])

    def per_weight(self, values: Tensor) -> Tensor:
        """Each utterance's value (B,), spread so that it broadcasts against counts."""
        if self.is_shared:
            return values[:, None]
        return values[self._owners()][None]

    def per_utterance(self, counts: Tensor) -> Tensor:
        """The sum of each utterance's counts, (B,)."""
        if self.is_shared:
            return counts.sum(1)
        return counts.new_zeros(self.lengths.shape).index_add(0, self._owners(), counts[0])

    def _owners(self) -> Tensor:
        of_states = owners(self.state_counts, self.pdf.shape[0])
        return torch.cat([owners(self.arc_counts, self.src.shape[0]), of_states, of_states])

    def most_states_and_arcs(self) -> tuple[int, int]:
        """Of any one graph; at least 1 each."""
        states, arcs = self.extent.shape[1:]
        if not states and len(self.state_counts):
            states, arcs = int(self.state_counts.max()), int(self.arc_counts.max())
        return max(states, 1), max(arcs, 1)

    def check_values(self) -> None:
        """Raise if any index or length would take a kernel out of bounds."""
        _, frames, columns = self.scores.shape
        check_range(self.lengths, frames + 1, "lengths", f"lengths for scores of {frames} frames")
        check_range(self.pdf, columns, "pdf", "the columns of scores")
        check_structure(self.src, self.dst, len(self.pdf), self.state_counts, self.arc_counts)

    def require_values(self) -> None:
        """`check_values`, without a wait for the device."""
        _, frames, columns = self.scores.shape
        graph = owners(self.arc_counts, self.src.shape[0])
        ranges = [(self.lengths, 0, frames), (self.pdf, 0, columns - 1)]
        ranges += [(ends, 0, self.state_counts[graph] - 1) for ends in (self.src, self.dst)]  # type: ignore[misc]
        conditions = []
        for sizes, least, total, most in zip(
            (self.state_counts, self.arc_counts), (1, 0), (self.pdf, self.src), self.extent.shape[1:], strict=True
        ):
            ranges.append((sizes, least, most if self.extent.shape[1] else total.shape[0]))
            conditions.append(sizes.sum(0, keepdim=True) == total.shape[0])
        conditions += [(values >= least) & (values <= most) for values, least, most in ranges]
        require(
            torch.cat(conditions), self.check_values, "hmmtorch: a length or an index of the graph is out of range."
        )

    def check_shapes(self) -> None:
        """Raise if the tensors do not fit together, which only a `Graph` made by hand can cause."""
        scores, weights, lengths, src, dst, pdf, state_counts, arc_counts = [tensor.shape for tensor in self[:-1]]
        if not (
            (len(scores), len(src), len(pdf)) == (3, 1, 1)
            and {tensor.dtype for tensor in self[2:-1]} == {torch.int64}
            and self.weights.dtype == self.scores.dtype in (torch.float32, torch.float64)
            and dst == src
            and weights == (src[0] + 2 * pdf[0],)
            and lengths == scores[:1]
            and state_counts == arc_counts in ((1,), lengths)
        ):
            raise InputError("The graph's tensors do not fit together. Build it with Graph.from_arcs or Graph.packed.")


def owners(sizes: Tensor, total: int) -> Tensor:
    """For joined arrays of these sizes (G,), the array of each of the `total` entries."""
    places = torch.arange(total, device=sizes.device)
    return torch.searchsorted(sizes.cumsum(0), places, right=True).clamp(max=sizes.shape[0] - 1)


def padded_places(sizes: Tensor, largest: int) -> tuple[Tensor, Tensor]:
    """Indices into joined arrays of these sizes (G,), as (G, `largest`), and which of them are real."""
    positions = torch.arange(largest, device=sizes.device)
    is_real = positions < sizes[:, None]
    return ((sizes.cumsum(0) - sizes)[:, None] + positions) * is_real, is_real


def check_structure(src: Tensor, dst: Tensor, state_total: int, state_counts: Tensor, arc_counts: Tensor) -> None:
    """Raise unless the counts add up, and every arc joins two states of its own graph."""
    for name, sizes, least, total in (
        ("state_counts", state_counts, 1, state_total),
        ("arc_counts", arc_counts, 0, len(src)),
    ):
        if ((sizes < least) | (sizes > total)).any() or sizes.sum() != total:
            raise InputError(f"{name} must each be at least {least}, and add up to the {total} given.")
    states = state_counts[owners(arc_counts, len(src))]
    check_range(src, states, "src", "that graph's states")
    check_range(dst, states, "dst", "that graph's states")


def segment_frames(frames: int, frame_bytes: int, checkpoint_bytes: int, bound: int) -> int:
    """How many frames to keep at once: all that fit the bound, but no fewer than give the least memory in all."""
    balanced = int(math.sqrt(frames * checkpoint_bytes / frame_bytes))
    return max(1, min(frames, max(bound // frame_bytes, balanced)))
