"""The training data's best state paths, and what is counted from them."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import precise
from hmmtorch.graphs.unit_graph import Node
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs, transcript_network
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.extraction import padded
from hmmtorch.models.start import sample_step
from hmmtorch.models.tying import StateInContext, units_in_context
from hmmtorch.ops.inference import viterbi
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.data import SpeechDataModule

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class AlignedExample:
    """The units passed, in order, and the stays in their states: per stay, its unit, state and number of frames."""

    index: int
    features: Tensor
    observations: Tensor
    units: list[Node]
    words: list[str]
    stay_units: np.ndarray
    stay_positions: np.ndarray
    stay_frames: np.ndarray

    def states(self, context: str) -> list[StateInContext]:
        """Each stay's state, with the neighbours that `context` counts."""
        named = units_in_context([node.unit for node in self.units], [node.word for node in self.units], context)
        stays = zip(self.stay_units.tolist(), self.stay_positions.tolist(), strict=True)
        return [StateInContext(named[unit][0], position, *named[unit][1:]) for unit, position in stays]

    def pdfs(self, units: UnitSet) -> np.ndarray:
        """(T,) each frame's pdf under `units`, which have the same topologies but may be tied otherwise."""
        named = units_in_context([node.unit for node in self.units], [node.word for node in self.units], units.context)
        hmms = [units.hmm(node.unit, left, right) for node, (_, left, right) in zip(self.units, named, strict=True)]
        stays = zip(self.stay_units.tolist(), self.stay_positions.tolist(), strict=True)
        return np.repeat([hmm.pdfs[position] for unit, position in stays if (hmm := hmms[unit])], self.stay_frames)


@torch.no_grad()
def summarize_alignments(
    recognizer: Recognizer, data: SpeechDataModule, summarize: Callable[[Iterator[AlignedExample]], Summary]
) -> list[Summary]:
    """`summarize` of each batch's alignments, shared among the processes. Examples that no path fits are left out."""
    model, lexicon = recognizer.model.eval(), recognizer.lang.lexicon

    def aligned(batch: SpeechBatch) -> Iterator[AlignedExample]:
        network = transcript_network(batch.words, lexicon, model.units)
        graphs = ModelGraphs(network, own_columns=True)
        (features, lengths), observations = batch.features_for(model), batch.observations(model)[0]
        best = viterbi(model.emissions(observations, lengths, graphs.pdfs), graphs(model.transitions()), lengths)
        paths, frame_counts = best.states.cpu().numpy(), lengths.tolist()
        for row in best.score.isfinite().nonzero()[:, 0].tolist():
            frames = frame_counts[row]
            path = paths[row, :frames] + graphs.first_state[row]
            starts = np.flatnonzero(np.diff(path, prepend=-1))
            uses = network.use[path[starts]]
            begins = np.diff(uses, prepend=-1) != 0
            yield AlignedExample(
                batch.indices[row],
                features[row, :frames],
                observations[row, :frames],
                [network.uses[use] for use in uses[begins]],
                network.words,
                np.cumsum(begins) - 1,
                network.position[path[starts]],
                np.diff(starts, append=frames),
            )

    return data.from_all_processes([summarize(aligned(batch)) for batch in data.own_batches() if batch.weights.any()])


def context_moments(recognizer: Recognizer, data: SpeechDataModule, context: str) -> dict[StateInContext, np.ndarray]:
    """What each state of a model cloned for every context would gather: see `tying.Moments`."""

    def summarize(examples: Iterator[AlignedExample]) -> dict[StateInContext, np.ndarray]:
        rows: dict[StateInContext, int] = {}
        frames, owners = [], []
        for example in examples:
            frames.append(example.observations)
            owners.append(
                np.repeat([rows.setdefault(s, len(rows)) for s in example.states(context)], example.stay_frames)
            )
        if not frames:
            return {}
        x = precise(torch.cat(frames))
        x, owner = torch.cat([torch.ones_like(x[:, :1]), x, x * x], 1), torch.from_numpy(np.concatenate(owners))
        sums = x.new_zeros(len(rows), x.shape[1]).index_add_(0, owner.to(x.device), x)
        return dict(zip(rows, sums.cpu().double().numpy(), strict=True))

    total: dict[StateInContext, np.ndarray] = defaultdict(lambda: np.zeros(1))
    for part in summarize_alignments(recognizer, data, summarize):
        for state, row in part.items():
            total[state] = total[state] + row
    return dict(total)


def aligned_frames(
    recognizer: Recognizer, data: SpeechDataModule, following: AcousticModel | None = None, units: UnitSet | None = None
) -> tuple[Tensor, Tensor]:
    """A sample of observations (N, D) with their pdfs (N,), on the model's device, to start new emissions from.

    The alignment is the recogniser's. Where given, `units` number the pdfs and `following` makes the observations.
    """
    step, units = sample_step(data.examples()), units or recognizer.model.units

    def summarize(examples: Iterator[AlignedExample]) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = []
        for example in examples:
            rows = following.observations(*padded([example.features]))[0] if following else example.observations
            parts.append((rows[::step].cpu().numpy().copy(), example.pdfs(units)[::step]))
        return parts

    parts = [part for batch in summarize_alignments(recognizer, data, summarize) for part in batch]
    frames, pdfs = (torch.from_numpy(np.concatenate(column)) for column in zip(*parts, strict=True))
    return frames.to(recognizer.model.device), pdfs.to(recognizer.model.device)
