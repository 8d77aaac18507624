"""A network as the arrays that the search kernel reads."""

from typing import NamedTuple

import numpy as np

from hmmtorch.graphs.network import Network
from hmmtorch.search.beam_kernels import NODE, STATE

_NULLS_LOOKED_PAST = 3


class ChainedNetwork(NamedTuple):
    """`node` gives the place in `nodes` of each of the network's states and null nodes.

    `arc`, `stay` and `step` say which of the network's arcs gives each weight; two more stand for 0 and -inf.
    """

    nodes: np.ndarray
    node: np.ndarray
    target: np.ndarray
    pdf: np.ndarray
    arc: np.ndarray
    stay: np.ndarray
    step: np.ndarray

    def weights(self, arc_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The kernel's states, and the targets and weights of its arcs."""
        padded, states = np.append(arc_weights, [0, -np.inf]), np.empty(len(self.pdf), STATE)
        states["pdf"], states["stay"], states["step"] = self.pdf, padded[self.stay], padded[self.step]
        weight = padded[self.arc]
        order = np.lexsort((-weight, np.repeat(np.arange(len(self.nodes)), self.nodes["last"] - self.nodes["first"])))
        return states, self.target[order], weight[order]


def chained(network: Network) -> ChainedNetwork:
    """Chains come first and then null nodes, each in the network's order."""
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
    return ChainedNetwork(nodes, node, target, network.pdf, between, stay, np.where(begins, -2, step))


def _first_pdfs(of_chains: np.ndarray, bounds: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Per node, the pdf that every path from it emits first, or -1. The null nodes' arcs lie between `bounds`."""
    pdfs, leads_on = np.append(of_chains, np.full(len(bounds) - 1, -1)), np.flatnonzero(np.diff(bounds))
    for _ in range(_NULLS_LOOKED_PAST if len(leads_on) else 0):
        low, high = (own.reduceat(pdfs[target], bounds[leads_on]) for own in (np.minimum, np.maximum))
        pdfs[len(of_chains) + leads_on] = np.where(low == high, low, -1)
    return pdfs


def _first_arc_into(states: int, dst: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Per state, one of the arcs `among` those into it, or -1."""
    arcs = np.full(states, -1)
    arcs[dst[among]] = np.flatnonzero(among)
    return arcs
