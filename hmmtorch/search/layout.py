"""A network as the arrays that the search kernel reads."""

from functools import cached_property

import numpy as np
from torch import Tensor

from hmmtorch.graphs.network import Network
from hmmtorch.graphs.prefix_tree import WORD_END, PrefixTree
from hmmtorch.graphs.unit_graph import END, FINAL_PAUSE, Mark
from hmmtorch.graphs.weighted import ArcWeights
from hmmtorch.search.beam_kernels import NODE, STATE, SearchLayout

# From a word's last unit until the next word begins, a token is charged this in advance. Without it, such tokens would
# be ahead of all that have begun a word, and their copies for each right context would fill the beam.
NEXT_WORD_LOG_PROB = -5.0
_NULLS_LOOKED_PAST = 3


class ChainedNetwork:
    """A network whose states are grouped in chains, as `beam_kernels` describes. It has no weights yet.

    Attributes:
        nodes: the kernel's nodes. Chains come first and then null nodes, each in the network's order.
        start, end: the places in `nodes` where every path begins and ends.
        words: the language model's number for each pronunciation of the `tree`.
    """

    def __init__(self, source: Network | PrefixTree) -> None:
        self.tree = source if isinstance(source, PrefixTree) else None
        network = source.network if isinstance(source, PrefixTree) else source.without_nulls(only_where_smaller=True)
        node = self._chain(network)
        self.pdf, self.marks = network.pdf, [*network.marks, END]
        self.start, self.end = int(node[network.starts[0]]), int(node[network.ends[0]])
        self.nodes["mark"][self.end] = len(network.marks)
        self.words, self._pause_terms = np.zeros(1, np.int32), np.zeros((1, 2, 2))
        if self.tree:
            self.nodes["kind"][node], self.nodes["branch"][node] = self.tree.kind, self.tree.branch
            # The kernel adds the pronunciation's number to the mark of a word's end.
            self.nodes["mark"][self.nodes["kind"] >= WORD_END] = len(self.marks)
            self.words, self._pause_terms = self.tree.word, self.tree.pause_terms
        self.arc_weights, self.word_entries = ArcWeights(network.arcs), network.arcs.terms[:, 2] > 0
        self.closing_arcs = _into_final_pause(network)
        self.pdf_count, self.level_count = int(network.pdf.max(initial=-1)) + 1, int(self.nodes["level"].max()) + 1

    def mark(self, number: int) -> Mark:
        """What has ended where the kernel recorded this number."""
        if self.tree and number >= len(self.marks):
            return self.tree.word_mark(number - len(self.marks))
        return self.marks[number]

    def layout(self, arc_weights: np.ndarray, language_weight: float) -> SearchLayout:
        """The kernel's arrays, with a weight for each arc of the original network."""
        # The indices -2 and -1 stand for a step that is free, and for one that is missing.
        padded, states = np.append(arc_weights, [0, -np.inf]), np.empty(len(self.pdf), STATE)
        states["pdf"], states["stay"], states["step"] = self.pdf, padded[self._stay], padded[self._step]
        weight = padded[self._between]
        order = np.lexsort((-weight, np.repeat(np.arange(len(self.nodes)), self.nodes["last"] - self.nodes["first"])))
        arcs = self._target[order], weight[order]
        endings = self._pause_terms[..., 0] + language_weight * self._pause_terms[..., 1]
        return SearchLayout(
            self.nodes, states, *arcs, self.words, endings, self.end, language_weight, NEXT_WORD_LOG_PROB
        )

    def _chain(self, network: Network) -> np.ndarray:
        """Make `nodes`, and sort the arcs into those that stay, step or lead between nodes.

        Returns the place in `nodes` of each of the network's states and null nodes.
        """
        src, dst, states = network.arcs.src, network.arcs.dst, network.state_count
        stay, step = (_first_arc_into(states, dst, (dst - src == jump) & (dst < states)) for jump in (0, 1))
        other = np.ones(len(src) + 1, bool)
        other[stay] = other[step] = False
        # The kernel counts a chain's states in 16 bits.
        begins = (step < 0) | (np.arange(states) % (1 << 15) == 0)
        begins[dst[other[:-1] & (dst < states)]] = begins[src[other[:-1] & (src < states - 1)] + 1] = True
        other[step[begins]] = True
        first_states = np.flatnonzero(begins)

        chains, nulls = len(first_states), len(network.mark) - states
        node = np.concatenate([np.cumsum(begins) - 1, chains + np.arange(nulls)])
        between = np.flatnonzero(other[:-1])
        between = between[np.argsort(node[src[between]], kind="stable")]
        bounds = np.searchsorted(node[src[between]], np.arange(chains + nulls + 1))
        nodes = np.zeros(chains + nulls, NODE)
        nodes["first"], nodes["last"], nodes["mark"] = bounds[:-1], bounds[1:], -1
        nodes["state"][:chains], nodes["length"][:chains] = first_states, np.diff(first_states, append=states)
        nodes["level"][chains:], nodes["mark"][chains:] = network.null_levels()[states:] + 1, network.mark[states:]
        target = node[dst[between]].astype(np.uint32)
        nodes["pdf"] = _first_pdfs(network.pdf[first_states], bounds[chains:], target)
        self.nodes, self._target, self._between = nodes, target, between
        self._stay, self._step = stay, np.where(begins, -2, step)
        return node


class WeightedNetwork:
    """A `ChainedNetwork` under a model's transitions and search weights. It is laid out when it is first searched."""

    def __init__(
        self, network: ChainedNetwork, log_transitions: Tensor, language_weight: float, word_penalty: float
    ) -> None:
        self._network, self._transitions = network, log_transitions.detach().cpu().double().clone()
        self._language_weight, self._word_penalty = float(language_weight), word_penalty

    @cached_property
    def layout(self) -> SearchLayout:
        return self._network.layout(self._arcs, self._language_weight)

    @cached_property
    def layout_without_end(self) -> SearchLayout:
        """The layout in which the silence that ends a sentence cannot begin."""
        return self._network.layout(np.where(self._network.closing_arcs, -np.inf, self._arcs), self._language_weight)

    @cached_property
    def entry_cost(self) -> float:
        """The median cost of entering a word."""
        entries = np.sort(self._arcs[self._network.word_entries])
        return abs(float(entries[len(entries) // 2])) if len(entries) else 0.0

    @cached_property
    def _arcs(self) -> np.ndarray:
        return self._network.arc_weights(self._transitions, self._language_weight, self._word_penalty).numpy()


def _into_final_pause(network: Network) -> np.ndarray:
    """Which arcs lead to its states. One state alone fits nothing better than the pause after a word does."""
    marked = np.array([*(mark == FINAL_PAUSE for mark in network.marks), False])[network.mark]
    is_closing = np.isin(network.use, network.use[marked]) & (np.arange(len(marked)) < network.state_count)
    return is_closing[network.arcs.dst] & (is_closing.sum() > 1)


def _first_pdfs(of_chains: np.ndarray, bounds: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Per node, the pdf that every path from it emits first, or -1. The null nodes' arcs lie between `bounds`."""
    pdfs, leads_on = np.append(of_chains, np.full(len(bounds) - 1, -1)), np.flatnonzero(np.diff(bounds))
    for _ in range(_NULLS_LOOKED_PAST if len(leads_on) else 0):
        low, high = (extreme.reduceat(pdfs[target], bounds[leads_on]) for extreme in (np.minimum, np.maximum))
        pdfs[len(of_chains) + leads_on] = np.where(low == high, low, -1)
    return pdfs


def _first_arc_into(states: int, dst: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Per state, one of the arcs `among` those into it, or -1."""
    arcs = np.full(states, -1)
    arcs[dst[among]] = np.flatnonzero(among)
    return arcs
