"""The weighted graph of emitting states that every op takes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import as_indices, as_weights, check_range, describe, is_readable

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
        """A graph from (A,) arcs in any order and (S,) vectors. Without `pdf`, state s reads column s of the scores."""
        graph = cls._single(src, dst, log_weight, log_init, log_final, pdf)
        for name, indices in ("src", graph.src), ("dst", graph.dst):
            if is_readable(indices):
                check_range(indices, graph.log_init.shape[0], name, "the graph's states")
        if is_readable(graph.pdf) and graph.pdf.min() < 0:
            raise InputError(f"pdf holds {int(graph.pdf.min())}, but columns of scores are numbered from 0.")
        return graph

    @classmethod
    def batch(cls, graphs: Sequence[Graph]) -> Graph:
        """One graph per utterance, in order. They may differ in size."""
        if not isinstance(graphs, (list, tuple)) or not graphs or not all(isinstance(g, Graph) for g in graphs):
            raise InputError(f"Graph.batch takes a list of one or more graphs, not {describe(graphs)}.")
        moved = [graph.to(graphs[0].device)._tensors() for graph in graphs]
        return cls(**{name: torch.cat([tensors[name] for tensors in moved]) for name in moved[0]}, column_count=None)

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
    ) -> Graph:
        """A ready-made batch: the arrays of `from_arcs` joined end to end, and each graph's size (G,)."""
        log_weight, log_init = as_weights(log_weight, "log_weight"), as_weights(log_init, "log_init")
        arcs, states, device = log_weight.shape[0], log_init.shape[0], log_weight.device
        state_counts = as_indices(state_counts, "state_counts")
        if states == 0 or state_counts.shape[0] == 0:
            raise InputError("A graph needs at least one state, but log_init or state_counts is empty.")
        log_final = torch.zeros_like(log_init) if log_final is None else as_weights(log_final, "log_final", states)
        return cls(
            as_indices(src, "src", arcs).to(device),
            as_indices(dst, "dst", arcs).to(device),
            log_weight,
            log_init.to(device),
            log_final.to(device),
            as_indices(pdf, "pdf", states).to(device),
            state_counts.to(device),
            as_indices(arc_counts, "arc_counts", state_counts.shape[0]).to(device),
        )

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
        counts = (torch.full((1,), count, device=device) for count in (states, log_weight.shape[0]))
        columns = torch.arange(states, device=device) if pdf is None else pdf
        graph = cls.packed(src, dst, log_weight, log_init, log_final, columns, *counts)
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
        moved = {name: tensor.to(device) for name, tensor in self._tensors().items()}
        return Graph(**moved, column_count=self.column_count)

    @property
    def device(self) -> torch.device:
        return self.src.device

    def __len__(self) -> int:
        """The number of graphs."""
        return self.state_counts.shape[0]

    def __repr__(self) -> str:
        return f"Graph(graphs={len(self)}, states={self.pdf.shape[0]}, arcs={self.src.shape[0]}, device={self.device})"

    def _tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in _TENSOR_FIELDS}


_TENSOR_FIELDS = tuple(field.name for field in dataclasses.fields(Graph) if field.type == "Tensor")
