"""Networks as `Graph`s whose weights are differentiable functions of a model's transitions."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.network import Arcs, Network, compile_network
from hmmtorch.graphs.units import UnitSet
from hmmtorch.ops.checks import uploaded
from hmmtorch.ops.graph import Graph
from hmmtorch.text.lexicon import Lexicon


class ArcWeights:
    """The log weights of some arcs, given the transitions, the language weight and the word penalty."""

    def __init__(self, arcs: Arcs) -> None:
        # Place 0 stands for no transition.
        self._places = torch.from_numpy((arcs.transitions + 1).astype(np.int32))
        self._terms = torch.from_numpy(arcs.terms.astype(np.float32))

    def __call__(self, log_transitions: Tensor, language_weight: float, word_penalty: float) -> Tensor:
        places, terms = (uploaded(table, log_transitions.device) for table in (self._places, self._terms))
        terms = terms.to(log_transitions.dtype)
        padded = torch.nn.functional.pad(log_transitions, (1, 0))
        transitions = padded.index_select(0, places.flatten()).view(places.shape).sum(1)
        return transitions + terms[:, 0] + language_weight * terms[:, 1] + word_penalty * terms[:, 2]


class ModelGraphs:
    """Compiled grammars: one per utterance, or a single one for a whole batch. Call it to get the `Graph`.

    With `own_columns`, each graph reads its scores from the columns `pdfs[b]` alone (B, K; padded with -1), so that
    only the states that an utterance can visit need scoring. Otherwise `pdfs` is None.
    """

    @torch.inference_mode(False)
    def __init__(self, network: Network, own_columns: bool = False) -> None:
        arcs, states = network.without_nulls().arcs, network.state_count
        owner, count = network.owner[:states], len(network.starts)
        inner = arcs.take((arcs.src < states) & (arcs.dst < states))
        inner = inner.take(np.argsort(owner[inner.src], kind="stable"))
        first = arcs.take((arcs.src >= states) & (arcs.dst < states))
        last = arcs.take((arcs.src < states) & (arcs.dst >= states))
        self._inner = ArcWeights(inner)
        self._first, self._last = _EdgeWeights(first, first.dst, states), _EdgeWeights(last, last.src, states)

        self.pdfs: Tensor | None = None
        columns = network.pdf
        if own_columns:
            pairs, inverse = np.unique(owner << 32 | network.pdf, return_inverse=True)
            place = np.arange(len(pairs)) - np.searchsorted(pairs >> 32, pairs >> 32)
            pdfs = np.full((count, place.max() + 1), -1)
            pdfs[pairs >> 32, place] = pairs & 0xFFFFFFFF
            self.pdfs, columns = torch.from_numpy(pdfs), place[inverse]
        state_counts = np.bincount(owner, minlength=count)
        self.state_count, self.first_state = states, np.cumsum(state_counts) - state_counts
        offset = self.first_state[owner[inner.src]]
        self._structure = [
            torch.from_numpy(a.astype(np.int32)) for a in (inner.src - offset, inner.dst - offset, columns)
        ]
        self._counts = state_counts.tolist(), np.bincount(owner[inner.src], minlength=count).tolist()
        self._graph: Graph | None = None

    def __call__(self, log_transitions: Tensor, language_weight: float = 1.0, word_penalty: float = 0.0) -> Graph:
        weights = [
            part(log_transitions, language_weight, word_penalty) for part in (self._inner, self._first, self._last)
        ]
        if self._graph is None or self._graph.device != log_transitions.device:
            # What is kept must be fit for autograd, even if it is first asked for in validation.
            with torch.inference_mode(False):
                src, dst, pdf = (uploaded(column, log_transitions.device).long() for column in self._structure)
                weight, init, final = (w.detach() for w in weights)
                self._graph = Graph.packed(src, dst, weight, init, final, pdf, *self._counts)
        return self._graph.with_weights(*weights)

    def release(self) -> None:
        """Free the kernels' layout of the graphs, which the next call builds again."""
        self._graph = None


def transcript_network(transcripts: Sequence[Sequence[str]], lexicon: Lexicon, units: UnitSet) -> Network:
    """Per transcript, every pronunciation of its words in order, with optional pauses."""
    return compile_network([word_sequence(words) for words in transcripts], lexicon, units)


def transcript_graphs(
    transcripts: Sequence[Sequence[str]], lexicon: Lexicon, units: UnitSet, own_columns: bool = True
) -> ModelGraphs:
    return ModelGraphs(transcript_network(transcripts, lexicon, units), own_columns)


def grammar_graph(grammar: WordNetwork, lexicon: Lexicon, units: UnitSet) -> ModelGraphs:
    """One graph for a whole batch. Without null nodes, a loop or a back-off over V words has V squared arcs."""
    return ModelGraphs(compile_network([grammar], lexicon, units))


class _EdgeWeights:
    """Per state, the total log weight of the arcs from the start to it, or from it to the end."""

    def __init__(self, arcs: Arcs, states: np.ndarray, state_count: int) -> None:
        self._weights = ArcWeights(arcs)
        self._states, self._groups = map(torch.from_numpy, np.unique(states, return_inverse=True))
        self._state_count = state_count

    def __call__(self, log_transitions: Tensor, language_weight: float, word_penalty: float) -> Tensor:
        weights = self._weights(log_transitions, language_weight, word_penalty)
        states, groups = uploaded(self._states, weights.device), uploaded(self._groups, weights.device)
        if len(states) < len(groups):
            peak = weights.new_zeros(len(states)).scatter_reduce(
                0, groups, weights.detach(), "amax", include_self=False
            )
            weights = peak + torch.zeros_like(peak).index_add(0, groups, (weights - peak[groups]).exp()).log()
        else:
            states = states[groups]
        return weights.new_full((self._state_count,), -torch.inf).index_copy(0, states, weights)
