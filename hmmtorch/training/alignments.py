"""The training data's best state paths, and what is counted from them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.unit_graph import Node
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs, transcript_network
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.tying import StateInContext, units_in_context
from hmmtorch.ops.inference import viterbi
from hmmtorch.training.data import SpeechData
from hmmtorch.training.runner import Runner
from hmmtorch.training.state import TrainingState

Summary = TypeVar("Summary")
# Frames that are held in memory at once, to start emissions from, are thinned to this many values.
MAX_SAMPLE_VALUES = 30_000_000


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


def summarize_alignments(
    state: TrainingState, data: SpeechData, runner: Runner, summarize: Callable[[Iterator[AlignedExample]], Summary]
) -> list[Summary]:
    """`summarize` of each batch's alignments. Examples that no path fits are left out."""
    model = state.model.eval()
    data.use(model.units, state.lexicon)

    @torch.no_grad()
    def aligned(key: int) -> Iterator[AlignedExample]:
        batch = data.batch(key)
        network = transcript_network(data.transcripts(batch), state.lexicon, model.units)
        graphs = ModelGraphs(network, own_columns=True)
        observations = state.observations(batch)
        best = viterbi(
            model.emissions(observations, batch.lengths, graphs.pdfs), graphs(model.transitions()), batch.lengths
        )
        for row in best.score.isfinite().nonzero()[:, 0].tolist():
            frames = int(batch.lengths[row])
            path = best.states[row, :frames].numpy() + graphs.first_state[row]
            starts = np.flatnonzero(np.diff(path, prepend=-1))
            uses = network.use[path[starts]]
            begins = np.diff(uses, prepend=-1) != 0
            yield AlignedExample(
                batch.indices[row],
                batch.features[row, :frames],
                observations[row, :frames],
                [network.uses[use] for use in uses[begins]],
                network.words,
                np.cumsum(begins) - 1,
                network.position[path[starts]],
                np.diff(starts, append=frames),
            )

    return runner.share_out(lambda key: summarize(aligned(key)), range(data.batch_count()))


def context_moments(
    state: TrainingState, data: SpeechData, runner: Runner, context: str
) -> dict[StateInContext, np.ndarray]:
    """What each state of a model cloned for every context would gather: see `tying.Moments`."""

    def summarize(examples: Iterator[AlignedExample]) -> dict[StateInContext, np.ndarray]:
        moments: dict[StateInContext, np.ndarray] = defaultdict(lambda: np.zeros(1))
        for example in examples:
            x = example.observations.double().numpy()
            starts = np.cumsum(example.stay_frames) - example.stay_frames
            sums = np.add.reduceat(np.hstack([np.ones((len(x), 1)), x, x * x]), starts)
            for key, row in zip(example.states(context), sums, strict=True):
                moments[key] = moments[key] + row
        return dict(moments)

    total: dict[StateInContext, np.ndarray] = {}
    for part in summarize_alignments(state, data, runner, summarize):
        for key, row in part.items():
            total[key] = total.get(key, 0) + row
    return total


def aligned_frames(
    state: TrainingState,
    data: SpeechData,
    runner: Runner,
    following: AcousticModel | None = None,
    units: UnitSet | None = None,
) -> tuple[Tensor, Tensor]:
    """Observations (N, D) and their pdfs (N,), for starting new emissions.

    The pdfs are those of `units` and the observations those of `following`, where given; the alignment is the state's.
    """
    step = sample_step(data)

    def summarize(examples: Iterator[AlignedExample]) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = []
        for example in examples:
            rows = example.observations
            if following is not None:
                rows = following.observations(example.features[None], torch.tensor([len(rows)]))[0]
            parts.append((rows[::step].numpy().copy(), example.pdfs(units or state.model.units)[::step]))
        return parts

    parts = [part for batch in summarize_alignments(state, data, runner, summarize) for part in batch]
    frames, pdfs = (torch.from_numpy(np.concatenate(column)) for column in zip(*parts, strict=True))
    return frames, pdfs


def sample_step(data: SpeechData, most_values: int = MAX_SAMPLE_VALUES) -> int:
    """Taking one frame in this many keeps a sample of the data within `most_values`."""
    return 1 + sum(example.frames * example.dimension for example in data.examples) // most_values


def with_pronunciation_probabilities(state: TrainingState, data: SpeechData, runner: Runner) -> Lexicon:
    """The lexicon with each pronunciation weighted by how often it was chosen, relative to the word's commonest."""

    def summarize(examples: Iterator[AlignedExample]) -> Counter[tuple[str | None, tuple[str, ...]]]:
        return Counter(
            (state.lexicon.find(example.words[word]), tuple(node.unit for node in nodes))
            for example in examples
            for word, nodes in groupby(example.units, key=lambda node: node.word)
            if word >= 0
        )

    counts: Counter[tuple[str | None, tuple[str, ...]]] = sum(
        summarize_alignments(state, data, runner, summarize), Counter()
    )
    entries = dict(state.lexicon)
    for word in {word for word, _ in counts if word is not None}:
        chosen = [counts[word, variant.units] + 1 for variant in entries[word]]
        entries[word] = tuple(
            replace(v, probability=n / max(chosen)) for v, n in zip(entries[word], chosen, strict=True)
        )
    return Lexicon(entries)
