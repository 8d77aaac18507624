"""The transition probabilities of every topology in a model, as one learnable vector."""

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import UnitSet

PROBABILITY_FLOOR = 1e-5
_MIN_COUNT = 1e-3


class Transitions(nn.Module):
    """Calling it gives the log probabilities (N,), in the order of `UnitSet.arcs`. They start as the topologies'."""

    rows: Tensor

    def __init__(self, units: UnitSet) -> None:
        super().__init__()
        self._units = units
        first_rows = np.cumsum([0, *(len(topology.matrix) for topology in units.topologies)])
        rows = [first + arcs[:, 0] for first, arcs in zip(first_rows, units.arcs, strict=False)]
        values = [t.matrix[arcs[:, 0], arcs[:, 1]] for t, arcs in zip(units.topologies, units.arcs, strict=True)]
        self.row_count = int(first_rows[-1])
        self.register_buffer("rows", torch.from_numpy(np.concatenate(rows)), persistent=False)
        self.logits = nn.Parameter(torch.from_numpy(np.log(np.concatenate(values))).float())

    def forward(self) -> Tensor:
        if not self._units.weighted:
            return torch.zeros_like(self.logits)
        return self.logits - self._row_totals(self.logits.exp()).log()

    @torch.no_grad()
    def update(self, counts: Tensor, floor: float = PROBABILITY_FLOOR) -> None:
        """Re-estimate from expected counts (N,). A state that was never left keeps its probabilities."""
        totals = self._row_totals(counts)
        shares = (counts / totals.clamp(min=_MIN_COUNT)).clamp(min=floor)
        self.logits.copy_(shares.log().where(totals > _MIN_COUNT, self.logits))

    def topologies(self) -> list[Topology]:
        """The unit set's topologies, with their current probabilities."""
        probabilities = self().detach().cpu().double().exp().clamp(min=1e-30).numpy()
        current = []
        for topology, arcs in zip(self._units.topologies, self._units.arcs, strict=True):
            matrix = np.zeros_like(topology.matrix)
            matrix[arcs[:, 0], arcs[:, 1]] = probabilities[arcs[:, 2]]
            current.append(Topology(matrix))
        return current

    def _row_totals(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.row_count).index_add(0, self.rows, values)[self.rows]
