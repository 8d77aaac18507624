"""The training data's alignments: finding them, the E-step within them, and what is counted along the best paths."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.base import precise, valid_frames
from hmmtorch.estimation.bands import Band
from hmmtorch.estimation.reestimation import Expectation, Rescore, expectation
from hmmtorch.estimation.start import sample_step
from hmmtorch.estimation.tying import StateInContext
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs, transcript_network
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.inference import viterbi
from hmmtorch.ops.padding import unpadded
from hmmtorch.ops.processes import from_all_processes
from hmmtorch.recognizer import Recognizer
from hmmtorch.search.forced_alignment import CorpusAligner
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.training_set import TrainingSet


@torch.no_grad()
def realign(recognizer: Recognizer, data: SpeechDataModule) -> None:
    """Align the utterances in use by the beam search. EM and the reshaping steps then keep to a band about the result.

    Args:
        recognizer: aligns, and keeps the alignments for the tasks that train it on `data`.
        data: its training set is aligned, or the subset of that which is in use.
    """
    speech, model = TrainingSet(recognizer, data), recognizer.model.eval()
    speech.state.alignments = None
    words = sorted({word for example in data.examples_in_use() for word in example.utterance.words})
    if isinstance(model, AcousticModel) and model.adaptation:
        emissions = model.adaptation.target if speech.state.speaker_transforms else model.adaptation.unadapted
        model = model.replaced(emissions=emissions, adaptation=None)
    aligner, found = CorpusAligner(model, recognizer.lang.lexicon, words), list[tuple[int, np.ndarray]]()
    for batch in filter(has_weight, speech.batches("Aligning")):
        found += zip(batch.indices, aligner(unpadded(*batch.observations(model)), batch.words), strict=True)
    by_index = dict(from_all_processes(found, speech.processes))
    rows = [by_index.get(index, np.empty(0)) for index in range(len(data.examples()))]
    speech.state.alignments = UnitSequences.of(aligner.names, rows)


class BatchExpectation(NamedTuple):
    """The E-step of a batch. `observations` and `lengths` are its utterances', or with a `band` those of the rows.

    `log_likelihood` (B,) is always the utterances'.
    """

    observations: Tensor
    lengths: Tensor
    step: Expectation
    log_likelihood: Tensor
    band: Band | None

    @classmethod
    def of(
        cls, model: Scorer, lang: Lang, batch: SpeechBatch, best_path: bool = False, rescore: Rescore | None = None
    ) -> "BatchExpectation":
        """Within a band if the batch has alignments, and otherwise over all paths of its transcripts."""
        observations, lengths = batch.observations(model)
        if batch.alignments is None:
            graphs = lang.training_graphs(batch.words)
            step = expectation(model, observations, lengths, graphs, batch.weights, best_path, rescore)
            return cls(observations, lengths, step, step.log_likelihood, None)
        band = Band(model.units, batch.alignments, observations.device)
        rows = band.rows(observations)
        step = expectation(model, rows, band.lengths, band.graphs, batch.weights[band.utterance], best_path, rescore)
        return cls(rows, band.lengths, step, band.totals(step.log_likelihood, len(lengths)), band)

    def rows(self, values: Tensor) -> Tensor:
        """Other values (B, T, F) of the batch's frames, laid out as the observations are."""
        return self.band.rows(values) if self.band else values


@dataclass(frozen=True)
class AlignedBatch:
    """The best paths of a batch. Each frame `on_path` (B, T) has its `unit`, a row of `units`, and its `state`."""

    batch: SpeechBatch
    observations: Tensor
    on_path: Tensor
    units: UnitSequences
    unit: np.ndarray
    state: np.ndarray

    def pdfs(self, units: UnitSet) -> np.ndarray:
        """Each frame's pdf under `units`, which have the same topologies but may be tied otherwise."""
        hmms, which = self.units.hmms(units)
        first = np.cumsum([0, *(len(hmm.pdfs) for hmm in hmms)])
        return np.array([pdf for hmm in hmms for pdf in hmm.pdfs], np.int64)[first[which[self.unit]] + self.state]


@torch.no_grad()
def aligned_batches(speech: TrainingSet) -> Iterator[AlignedBatch]:
    """This process's share of the utterances in use. One that no path fits has no frame on a path."""
    model, lang = speech.recognizer.model.eval(), speech.recognizer.lang
    for batch in filter(has_weight, speech.batches("Counting along the alignments")):
        observations, lengths = batch.observations(model)
        if batch.alignments is None:
            units, unit, state = _over_all_paths(model, lang, batch.words, observations, lengths)
        else:
            units, band = batch.alignments, Band(model.units, batch.alignments, observations.device)
            path = np.concatenate(_best_states(model, band.graphs, band.rows(observations), band.lengths))
            unit, state = band.unit[path], band.position[path]
        fits = torch.from_numpy(units.units.counts > 0).to(lengths.device)
        on_path = valid_frames(lengths * fits, observations.shape[1])[..., 0]
        yield AlignedBatch(batch, observations, on_path, units, unit, state)


def has_weight(batch: SpeechBatch) -> bool:
    """False for a filler, which only keeps this process in step with the others."""
    return bool(batch.weights.any())


def _best_states(model: Scorer, graphs: ModelGraphs, observations: Tensor, lengths: Tensor) -> list[np.ndarray]:
    """Each row's states, numbered through all the graphs."""
    best = viterbi(model.score(observations, lengths, graphs.pdfs), graphs(model.transitions()), lengths)
    return [path[path >= 0] + first for path, first in zip(best.states.cpu().numpy(), graphs.first_state, strict=True)]


def _over_all_paths(
    model: Scorer, lang: Lang, transcripts: list[tuple[str, ...]], observations: Tensor, lengths: Tensor
) -> tuple[UnitSequences, np.ndarray, np.ndarray]:
    network = transcript_network(transcripts, lang.lexicon, model.units)
    paths = _best_states(model, ModelGraphs(network, own_columns=True), observations, lengths)
    names, utterances, first_word = sorted({node.unit for node in network.uses}), [], 0
    for path, words in zip(paths, transcripts, strict=True):
        starts = np.flatnonzero(np.diff(network.use[path], prepend=-1))
        nodes = [network.uses[use] for use in network.use[path[starts]]]
        rows = zip(nodes, np.diff(starts, append=len(path)), strict=True)
        utterances.append(np.array([(names.index(n.unit), size, max(n.word - first_word, -1)) for n, size in rows]))
        first_word += len(words)
    units = UnitSequences.of(names, utterances)
    unit = np.repeat(np.arange(len(units.units.rows)), units.units.rows[:, 1])
    return units, unit, network.position[np.concatenate(paths)]


def context_moments(speech: TrainingSet, context: str, positions: bool = False) -> dict[StateInContext, np.ndarray]:
    """What each state of a model cloned for every context would gather: see `tying.Moments`."""
    moments: dict[StateInContext, np.ndarray] = {}
    for aligned in aligned_batches(speech):
        contexts, which = aligned.units.in_context(context, positions)
        codes, owner = np.unique(which[aligned.unit] << 32 | aligned.state, return_inverse=True)
        x = precise(aligned.observations[aligned.on_path])
        x = torch.cat([torch.ones_like(x[:, :1]), x, x * x], 1)
        sums = x.new_zeros(len(codes), x.shape[1]).index_add_(0, torch.from_numpy(owner).to(x.device), x)
        for code, row in zip(codes.tolist(), sums.cpu().double().numpy(), strict=True):
            state = StateInContext.of(contexts[code >> 32], code & 0xFFFFFFFF)
            moments[state] = moments.get(state, 0) + row
    total: dict[StateInContext, np.ndarray] = {}
    for part in from_all_processes([moments], speech.processes):
        total |= {state: total.get(state, 0) + row for state, row in part.items()}
    return total


def aligned_frames(
    speech: TrainingSet, following: Scorer | None = None, units: UnitSet | None = None
) -> tuple[Tensor, Tensor]:
    """A sample of observations (N, D) with their pdfs (N,), on the model's device, to start new emissions from.

    The alignment is the recogniser's. Where given, `units` number the pdfs and `following` makes the observations.
    """
    model, step, parts = speech.recognizer.model, sample_step(speech.data.examples_in_use()), []
    for aligned in aligned_batches(speech):
        rows = following.observations(*aligned.batch.features_for(following)) if following else aligned.observations
        taken = aligned.on_path & (torch.arange(rows.shape[1], device=rows.device) % step == 0)
        pdfs = aligned.pdfs(units or model.units)[taken[aligned.on_path].cpu().numpy()]
        parts.append((rows[taken].cpu().numpy(), pdfs))
    columns = zip(*from_all_processes(parts, speech.processes), strict=True)
    frames, pdfs = (torch.from_numpy(np.concatenate(column)).to(model.device) for column in columns)
    return frames, pdfs
