"""A band about an alignment, in which the cost of forward-backward follows the frames alone.

Each utterance is cut into rows of 32 frames, and a row's graph holds only the units that the alignment has there.
Within a row every boundary is free and every count is soft. At a cut the unit is fixed, and its state is not. The rows
are an ordinary batch for the ops and the emissions, on any device, and only their own few pdfs are scored.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.graphs.network import Arcs, join_units
from hmmtorch.graphs.ragged import ranges
from hmmtorch.graphs.unit_graph import NO_TRANSITION
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs
from hmmtorch.ops.checks import uploaded

ROW_FRAMES = 32


class Band:
    """The rows of a batch, of which at least one utterance has an alignment.

    Args:
        by_state: give each state a column of its own, so that the `pdfs` of the graphs are the states' numbers.

    Attributes:
        graphs: one for each row.
        lengths, utterance: (R,), each row's frames, and the utterance that it is a part of.
        unit, position, pdf: for each state of the graphs, its unit's row in the alignments, its place in that unit,
            and its pdf.
    """

    def __init__(
        self,
        units: UnitSet,
        alignments: UnitSequences,
        device: torch.device,
        row_frames: int = ROW_FRAMES,
        by_state: bool = False,
    ) -> None:
        ends = np.concatenate([[0], np.cumsum(alignments.units.rows[:, 1])])
        offsets, stops = ends[alignments.units.starts], ends[alignments.units.starts + alignments.units.counts]
        row_counts = -((offsets - stops) // row_frames)
        utterance, number = np.repeat(np.arange(len(offsets)), row_counts), ranges(0 * row_counts, row_counts)
        begin = offsets[utterance] + number * row_frames
        stop = np.minimum(begin + row_frames, stops[utterance])
        first, last = (np.searchsorted(ends, frame, side="right") - 1 for frame in (begin, stop - 1))

        # A row's uses are its start, its end and its units.
        sizes = last - first + 3
        starts, unit = np.cumsum(sizes) - sizes, ranges(first - 2, sizes)
        hmms, which = alignments.hmms(units)
        hmm = which[unit.clip(min=0)]
        hmm[starts] = hmm[starts + 1] = -1
        inner, head, tail = ranges(starts + 2, sizes - 3), starts + 2, starts + sizes - 1
        opens, closes = number == 0, stop == stops[utterance]
        arcs = _free_arcs([inner, starts[opens], tail[closes]], [inner + 1, head[opens], starts[closes] + 1])
        network = join_units(units, hmms, hmm, arcs, np.full(len(hmm), -1), [], starts)
        use, owner = network.use[: network.state_count], network.owner[: network.state_count]
        entered = np.flatnonzero((use == head[owner]) & ~opens[owner])
        left = np.flatnonzero((use == tail[owner]) & ~closes[owner])
        cuts = _free_arcs([network.starts[owner[entered]], left], [entered, network.ends[owner[left]]], width=3)
        joined = Arcs(*map(np.concatenate, zip(network.arcs, cuts, strict=True)))

        columns = np.arange(len(network.pdf)) if by_state else network.pdf
        self.graphs = ModelGraphs(replace(network, arcs=joined, pdf=columns), own_columns=True)
        self.unit, self.position, self.pdf, self._row_frames = unit[use], network.position, network.pdf, row_frames
        self.lengths, self.utterance, self._number = (
            uploaded(torch.from_numpy(column), device) for column in (stop - begin, utterance, number)
        )

    def rows(self, values: Tensor) -> Tensor:
        """(B, T, D) -> (R, row_frames, D)."""
        padded = torch.nn.functional.pad(values, (0, 0, 0, -values.shape[1] % self._row_frames))
        return padded.unflatten(1, (-1, self._row_frames))[self.utterance, self._number]

    def totals(self, log_likelihoods: Tensor, count: int) -> Tensor:
        """The rows' sums for each of `count` utterances, and -inf for one that has none. (R,) -> (B,)."""
        sums = log_likelihoods.new_full((count,), -torch.inf).index_fill(0, self.utterance, 0)
        return sums.index_add(0, self.utterance, log_likelihoods)


def _free_arcs(sources: list[np.ndarray], targets: list[np.ndarray], width: int = 1) -> Arcs:
    src, dst = np.concatenate(sources), np.concatenate(targets)
    return Arcs(src, dst, np.full((len(src), width), NO_TRANSITION), np.zeros((len(src), 3)))
