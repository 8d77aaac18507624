"""Scores and graphs as the plain tensors that cross into a registered op and on to a back end."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import check_range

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

    @property
    def is_shared(self) -> bool:
        return self.state_counts.shape[0] == 1

    @property
    def counts_shape(self) -> tuple[int, int]:
        return self.scores.shape[0] if self.is_shared else 1, self.weights.shape[0]

    def per_weight(self, values: Tensor) -> Tensor:
        """Each utterance's value (B,), spread so that it broadcasts against counts."""
        if self.is_shared:
            return values[:, None]
        sizes = torch.cat([self.arc_counts, self.state_counts, self.state_counts])
        owners = torch.repeat_interleave(sizes, output_size=self.weights.shape[0])
        return values.repeat(3)[owners][None]

    def check_values(self) -> None:
        """Raise if any index or length would take a kernel out of bounds."""
        _, frames, columns = self.scores.shape
        check_range(self.lengths, frames + 1, "lengths", f"lengths for scores of {frames} frames")
        check_range(self.pdf, columns, "pdf", "the columns of scores")
        for name, sizes, least, total in (
            ("state_counts", self.state_counts, 1, len(self.pdf)),
            ("arc_counts", self.arc_counts, 0, len(self.src)),
        ):
            if ((sizes < least) | (sizes > total)).any() or sizes.sum() != total:
                raise InputError(f"{name} must each be at least {least}, and add up to the {total} given.")
        states = self.state_counts.repeat_interleave(self.arc_counts, output_size=len(self.src))
        check_range(self.src, states, "src", "that graph's states")
        check_range(self.dst, states, "dst", "that graph's states")

    def check_shapes(self) -> None:
        """Raise if the tensors do not fit together, which only a `Graph` made by hand can cause."""
        scores, weights, lengths, src, dst, pdf, state_counts, arc_counts = [tensor.shape for tensor in self]
        if not (
            (len(scores), len(src), len(pdf)) == (3, 1, 1)
            and {tensor.dtype for tensor in self[2:]} == {torch.int64}
            and self.weights.dtype == self.scores.dtype in (torch.float32, torch.float64)
            and dst == src
            and weights == (src[0] + 2 * pdf[0],)
            and lengths == scores[:1]
            and state_counts == arc_counts in ((1,), lengths)
        ):
            raise InputError("The graph's tensors do not fit together. Build it with Graph.from_arcs or Graph.packed.")


def segment_frames(frames: int, frame_bytes: int, checkpoint_bytes: int, bound: int) -> int:
    """How many frames to keep at once: all that fit the bound, but no fewer than give the least memory in all."""
    balanced = int(math.sqrt(frames * checkpoint_bytes / frame_bytes))
    return max(1, min(frames, max(bound // frame_bytes, balanced)))
