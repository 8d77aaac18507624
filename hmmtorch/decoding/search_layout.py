"""A network as the arrays that the search kernels read."""

from typing import NamedTuple

import numpy as np

from hmmtorch.decoding.beam_kernels import Chains, Weights
from hmmtorch.decoding.posterior_kernels import Layout
from hmmtorch.graphs.network import Network


class ChainedNetwork(NamedTuple):
    """`arc`, `stay` and `step` say which of the network's arcs gives each weight; two more stand for 0 and -inf."""

    chains: Chains
    arc: np.ndarray
    stay: np.ndarray
    step: np.ndarray

    def weights(self, arc_weights: np.ndarray) -> Weights:
        padded = np.append(arc_weights, [0, -np.inf])
        return Weights(padded[self.arc], padded[self.stay], padded[self.step])


def chained(network: Network) -> ChainedNetwork:
    src, dst, states = network.arcs.src, network.arcs.dst, network.state_count
    stay, step = (_first_arc_into(states, dst, (dst - src == jump) & (dst < states)) for jump in (0, 1))
    other = np.ones(len(src) + 1, bool)
    other[stay] = other[step] = False
    begins = step < 0
    begins[dst[other[:-1] & (dst < states)]] = begins[src[other[:-1] & (src < states - 1)] + 1] = True
    other[step[begins]] = True
    first_states = np.flatnonzero(begins)
    state_slots = np.arange(states) + np.cumsum(begins)
    entries = state_slots[first_states] - 1

    level, nulls = _levels(network)
    slots = states + len(entries) + len(nulls)
    node = np.zeros(len(level), np.int64)
    node[:states], node[nulls] = entries[np.cumsum(begins) - 1], np.arange(slots - len(nulls), slots)
    between = np.flatnonzero(other[:-1])
    between = between[np.argsort(node[src[between]], kind="stable")]
    printed = np.array([*(n + 1 if m.kind == "word" and m.text else 0 for n, m in enumerate(network.marks)), 0])

    def by_slot(places: np.ndarray, values: np.ndarray, dtype: type, rest: int = 0) -> np.ndarray:
        table: np.ndarray = np.full(slots, rest, dtype)
        table[places] = values
        return table

    queue_levels = np.concatenate([np.zeros(len(entries), np.int64), level[nulls]])
    chains = Chains(
        first=np.searchsorted(node[src[between]], np.arange(slots + 1)).astype(np.uint32),
        target=node[dst[between]].astype(np.uint32),
        length=by_slot(entries, np.diff(first_states, append=states), np.uint32),
        pdf=by_slot(state_slots, network.pdf, np.uint32),
        level=by_slot(node[nulls], level[nulls], np.uint32),
        level_start=np.searchsorted(queue_levels, np.arange(level.max() + 1)).astype(np.uint32),
        mark=by_slot(node[nulls], network.mark[nulls], np.int32, -1),
        printed=by_slot(node[nulls], printed[network.mark[nulls]], np.int32),
        start=int(node[network.starts[0]]),
        end=int(node[network.ends[0]]),
    )
    stays, steps = (by_slot(state_slots, arcs, np.int64) for arcs in (stay, np.where(begins, -2, step)))
    return ChainedNetwork(chains, between, stays, steps)


def levelled(network: Network, state_words: np.ndarray) -> tuple[Layout, np.ndarray]:
    """The layout for summing over paths, and the order in which it has the network's arcs."""
    level, nulls = _levels(network)
    order = np.concatenate([np.arange(network.state_count), nulls])
    number = np.zeros(len(level), np.int64)
    number[order] = np.arange(len(order))
    arcs = np.argsort(number[network.arcs.src], kind="stable")
    layout = Layout(
        first=np.searchsorted(number[network.arcs.src[arcs]], np.arange(len(order) + 1)).astype(np.uint32),
        target=number[network.arcs.dst[arcs]].astype(np.uint32),
        pdf=network.pdf.astype(np.uint32),
        word=state_words.astype(np.int32),
        level=level[order].astype(np.uint32),
        level_start=np.searchsorted(level[order], np.arange(level.max() + 1)).astype(np.uint32),
        start=int(number[network.starts[0]]),
        end=int(number[network.ends[0]]),
    )
    return layout, arcs


def _levels(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Each node's level, which is 0 for a state, and the null nodes still in use, in order of level."""
    level = network.null_levels() + (np.arange(len(network.owner)) >= network.state_count)
    used = np.zeros(len(level), bool)
    used[np.concatenate([network.arcs.src, network.arcs.dst, network.starts, network.ends])] = True
    nulls = np.flatnonzero(used & (level > 0))
    return level * used, nulls[np.argsort(level[nulls], kind="stable")]


def _first_arc_into(states: int, dst: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Per state, one of the arcs `among` those into it, or -1."""
    arcs = np.full(states, -1)
    arcs[dst[among]] = np.flatnonzero(among)
    return arcs
