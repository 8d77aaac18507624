"""The weighted graph of emitting states that every op takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import as_indices, as_weights, check_range, describe, is_readable, uploaded
from hmmtorch.ops.torch_private import is_fake
from hmmtorch.ops.trellis import check_structure

Indices = Tensor | Sequence[int]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """One graph, shared by a whole batch, or one graph per utterance.

    Every state emits: a path over T frames starts in a state, takes T - 1 arcs and ends. Its score is the sum of
    its log weights and of `scores[t, pdf[state]]`. Weights need not be normalised, -inf forbids, and parallel arcs
    are allowed. Build one with `dense`, `from_arcs`, `batch` or `packed`; the graphs' arrays are joined end to end.
    """

    src: Tensor  # (A,) numbered within each graph
    dst: Tensor  # (A,)
    log_weight: Tensor  # (A,)
    log_init: Tensor  # (S,)
    log_final: Tensor  # (S,)
    pdf: Tensor  # (S,) the column of scores that each state reads
    state_counts: Tensor  # (G,)
    arc_counts: Tensor  # (G,)
    column_count: int | None = None  # how many columns scores must have, where that is known
    extent: tuple[int, int] | None = None  # the most states and arcs of one graph, so that no op asks a GPU for them

    @classmethod
    def dense(cls, log_trans: Tensor, log_init: Tensor, log_final: Tensor | None = None) -> Graph:
        """An HMM from `log_trans[from, to]` (S, S) and (S,) vectors. Without `log_final`, a path may end anywhere."""
        log_trans = as_weights(log_trans, "log_trans", rank=2)
        size = log_trans.shape[0]
        if log_trans.shape[1] != size:
            raise InputError(f"log_trans must be square, (states, states), but is {describe(log_trans)}.")
        log_init = as_weights(log_init, "log_init", size=size)
        states = torch.arange(size, device=log_trans.device)
        src, dst = states[:, None].expand(size, size).reshape(-1), states.repeat(size)
        return cls._single(src, dst, log_trans.reshape(-1), log_init, log_final, None)

    @classmethod
    def from_arcs(
        cls,
        src: Indices,
        dst: Indices,
        log_weight: Tensor,
        log_init: Tensor,
        log_final: Tensor | None = None,
        pdf: Indices | None = None,
    ) -> Graph:
        """A graph from arcs in any order.

        Args:
            src: (A,) the state that each arc leaves.
            dst: (A,) the state that each arc enters.
            log_weight: (A,) each arc's weight.
            log_init: (S,) the weight of starting in each state.
            log_final: (S,) the weight of ending in each state. Without it, a path may end anywhere.
            pdf: (S,) the column of the scores that each state reads. Without it, state s reads column s.
        """
        src, dst, log_init = as_indices(src, "src"), as_indices(dst, "dst"), as_weights(log_init, "log_init")
        columns = None if pdf is None else as_indices(pdf, "pdf")
        graph = cls._single(src, dst, log_weight, log_init, log_final, columns)
        for name, indices in ("src", src), ("dst", dst):
            if is_readable(indices):
                check_range(indices, log_init.shape[0], name, "the graph's states")
        if columns is not None and is_readable(columns) and columns.min() < 0:
            raise InputError(f"pdf holds {int(columns.min())}, but columns of scores are numbered from 0.")
        return graph

    @classmethod
    def batch(cls, graphs: Sequence[Graph]) -> Graph:
        """One graph per utterance, in order. They may differ in size."""
        if not isinstance(graphs, (list, tuple)) or not graphs or not all(isinstance(g, Graph) for g in graphs):
            raise InputError(f"Graph.batch takes a list of one or more graphs, not {describe(graphs)}.")
        moved = [graph.to(graphs[0].device) for graph in graphs]
        states, arcs = zip(*(graph.extent or (0, 0) for graph in moved), strict=True)
        joined = {name: torch.cat([getattr(graph, name) for graph in moved]) for name in _TENSOR_FIELDS}
        is_known = all(graph.extent is not None for graph in moved)
        return cls(**joined, column_count=None, extent=(max(states), max(arcs)) if is_known else None)

    @classmethod
    def packed(
        cls,
        src: Indices,
        dst: Indices,
        log_weight: Tensor,
        log_init: Tensor,
        log_final: Tensor | None,
        pdf: Indices,
        state_counts: Indices,
        arc_counts: Indices,
        extent: tuple[int, int] | None = None,
    ) -> Graph:
        """A ready-made batch: the arrays of `from_arcs` joined end to end, and each graph's size (G,).

        Sizes that are on a GPU are read once, unless `extent` gives the most states and arcs of any one graph.
        """
        log_weight, log_init = as_weights(log_weight, "log_weight"), as_weights(log_init, "log_init")
        arcs, states, device = log_weight.shape[0], log_init.shape[0], log_weight.device
        state_counts = as_indices(state_counts, "state_counts")
        if states == 0 or state_counts.shape[0] == 0:
            raise InputError("A graph needs at least one state, but log_init or state_counts is empty.")
        log_final = torch.zeros_like(log_init) if log_final is None else as_weights(log_final, "log_final", states)
        arc_counts = as_indices(arc_counts, "arc_counts", state_counts.shape[0])
        ends, columns = (as_indices(src, "src", arcs), as_indices(dst, "dst", arcs)), as_indices(pdf, "pdf", states)
        tensors = *ends, log_weight, log_init, log_final, columns, state_counts, arc_counts
        extent = extent or (None if device.type == "cpu" else _extent(state_counts, arc_counts))
        moved = {name: uploaded(tensor, device) for name, tensor in zip(_TENSOR_FIELDS, tensors, strict=True)}
        return cls(**moved, column_count=None, extent=extent)

    @classmethod
    def _single(
        cls,
        src: Indices,
        dst: Indices,
        log_weight: Tensor,
        log_init: Tensor,
        log_final: Tensor | None,
        pdf: Indices | None,
    ) -> Graph:
        log_weight, log_init = as_weights(log_weight, "log_weight"), as_weights(log_init, "log_init")
        states, device = log_init.shape[0], log_weight.device
        state_counts, arc_counts = (torch.full((1,), n, device=device) for n in (states, log_weight.shape[0]))
        columns = torch.arange(states, device=device) if pdf is None else pdf
        graph = cls.packed(
            src, dst, log_weight, log_init, log_final, columns, state_counts, arc_counts, (states, log_weight.shape[0])
        )
        return dataclasses.replace(graph, column_count=states) if pdf is None else graph

    def with_weights(self, log_weight: Tensor, log_init: Tensor, log_final: Tensor) -> Graph:
        """The same states and arcs with other weights: (A,), (S,), (S,)."""
        return dataclasses.replace(
            self.to(as_weights(log_weight, "log_weight").device),
            log_weight=as_weights(log_weight, "log_weight", self.src.shape[0]),
            log_init=as_weights(log_init, "log_init", self.pdf.shape[0]),
            log_final=as_weights(log_final, "log_final", self.pdf.shape[0]),
        )

    def to(self, device: torch.device | str) -> Graph:
        """The graph on `device`. The ops move a graph to their scores; doing it once saves a copy per call."""
        if self.device == torch.device(device):
            return self
        if is_readable(self.src) and is_readable(self.state_counts):
            check_structure(self.src, self.dst, len(self.pdf), self.state_counts, self.arc_counts)
        moved = {name: uploaded(getattr(self, name), torch.device(device)) for name in _TENSOR_FIELDS}
        extent = self.extent or _extent(self.state_counts, self.arc_counts)
        return Graph(**moved, column_count=self.column_count, extent=extent)

    @property
    def device(self) -> torch.device:
        return self.src.device

    def __len__(self) -> int:
        """The number of graphs."""
        return self.state_counts.shape[0]

    def __repr__(self) -> str:
        return f"Graph(graphs={len(self)}, states={self.pdf.shape[0]}, arcs={self.src.shape[0]}, device={self.device})"


def _extent(state_counts: Tensor, arc_counts: Tensor) -> tuple[int, int] | None:
    if torch.compiler.is_compiling() or is_fake(state_counts) or state_counts.is_meta:
        return None
    states, arcs = torch.stack([state_counts.max(), arc_counts.max().to(state_counts.device)]).tolist()
    return states, arcs


_TENSOR_FIELDS = tuple(field.name for field in dataclasses.fields(Graph) if field.type == "Tensor")
