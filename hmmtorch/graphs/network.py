"""The second step of compiling: units become states. A network still has null nodes, which a `Graph` does not."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.context import expand_context
from hmmtorch.graphs.unit_graph import NO_TRANSITION, Mark, Node, pronounce_network
from hmmtorch.graphs.units import UnitSet

MAX_ARCS = 20_000_000
MAX_NULL_RUN = 10_000


class Arcs(NamedTuple):
    """An arc's log weight is the sum of its `transitions` (A, K), plus `terms` (A, 3) as in `unit_graph.Arc`.

    The transitions are places in the model's vector, padded with `NO_TRANSITION`.
    """

    src: np.ndarray
    dst: np.ndarray
    transitions: np.ndarray
    terms: np.ndarray

    def take(self, which: np.ndarray) -> "Arcs":
        return Arcs(*(column[which] for column in self))


@dataclass(frozen=True)
class Network:
    """One or more grammars, side by side, as states and null nodes. States come first, grammar by grammar.

    `pdf`, `use` (an index into `uses`) and `position` (within the unit) are per state. `uses` are the nodes of the
    unit graphs, whose `word` indexes `words`. `owner` (its grammar) and `mark` (into `marks`, or -1) are per node.
    """

    arcs: Arcs
    pdf: np.ndarray
    use: np.ndarray
    position: np.ndarray
    owner: np.ndarray
    mark: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    uses: list[Node]
    words: list[str]
    marks: list[Mark]

    @property
    def state_count(self) -> int:
        return len(self.pdf)

    def null_levels(self) -> np.ndarray:
        """Per node, the longest run of null nodes before it: null nodes of one level have no arcs among them."""
        inner = self.arcs.take((self.arcs.src >= self.state_count) & (self.arcs.dst >= self.state_count))
        dst, size = inner.dst[np.argsort(inner.src, kind="stable")], len(self.owner)
        outgoing, waiting = np.bincount(inner.src, minlength=size), np.bincount(dst, minlength=size)
        first, levels = np.cumsum(outgoing) - outgoing, np.zeros(size, np.int64)
        ready = np.flatnonzero((waiting == 0) & (outgoing > 0))
        for level in range(1, MAX_NULL_RUN + 1):
            reached = dst[_ranges(first[ready], outgoing[ready])]
            np.subtract.at(waiting, reached, 1)
            # Of several arcs into one node, the last writer stands for all.
            levels[reached] = np.arange(len(reached))
            ready = reached[(waiting[reached] == 0) & (levels[reached] == np.arange(len(reached)))]
            levels[ready] = level
            if not len(ready):
                break
        else:
            raise InputError(
                f"The grammar can pass more than the limit of {MAX_NULL_RUN:,} nodes in a row without a word. "
                "Write a long run of optional words as a repetition."
            )
        if waiting.any():
            raise InputError("The grammar repeats a word that can take no time. Give each word a unit with a state.")
        return levels

    def without_nulls(self, only_where_smaller: bool = False) -> "Network":
        """Join the arcs into each null node with the arcs out of it. Starts and ends stay.

        With `only_where_smaller`, so do marked nodes and those whose removal would add arcs.
        """
        removable = np.arange(len(self.owner)) >= self.state_count
        removable[self.starts] = removable[self.ends] = False
        if only_where_smaller:
            removable &= self.mark < 0
        arcs = self.arcs
        self.null_levels()
        priority = np.random.default_rng(0).permutation(len(removable))
        while removable.any():
            incoming, outgoing = (np.bincount(end, minlength=len(removable)) for end in (arcs.dst, arcs.src))
            cheap = removable & (incoming * outgoing <= incoming + outgoing)
            chosen = cheap if only_where_smaller or cheap.any() else removable.copy()
            if not chosen.any():
                break
            # Of two neighbours only one can go at a time; a random order clears a long chain in a few rounds.
            both = chosen[arcs.src] & chosen[arcs.dst]
            src, dst = arcs.src[both], arcs.dst[both]
            chosen[np.where(priority[src] < priority[dst], src, dst)] = False
            if len(arcs.src) + (incoming * outgoing)[chosen].sum() > MAX_ARCS:
                raise InputError(
                    f"The grammar needs more than {MAX_ARCS:,} arcs as a Graph. Use a smaller one, or the beam search."
                )
            arcs = _bypass(arcs, chosen, outgoing)
            removable &= ~chosen
        return replace(self, arcs=arcs)


def compile_network(
    grammars: Sequence[WordNetwork], lexicon: Lexicon, units: UnitSet, mark_units: bool = False
) -> Network:
    """The states of each grammar. Word ends and pauses are marked, and with `mark_units` the end of every unit."""
    uses: list[Node] = []
    words: list[str] = []
    tables, starts = [], []
    for grammar in grammars:
        graph = pronounce_network(grammar, lexicon, units)
        if units.context == "cross_word":
            graph = expand_context(graph, units)
        table = np.array(graph.arcs, np.float64).reshape(-1, 6)
        table[:, :2] += len(uses)
        tables.append(table)
        starts.append(len(uses))
        offset = len(words)
        uses += [node._replace(word=node.word + offset) if offset and node.word >= 0 else node for node in graph.nodes]
        words += graph.words

    sizes = np.array([len(node.hmm.pdfs) if node.hmm else 0 for node in uses])
    state_count = int(sizes.sum())
    first_state = np.cumsum(sizes) - sizes
    use = np.repeat(np.arange(len(uses)), sizes)
    # Each use has a null node to enter by, and a unit has a second one to leave by.
    entry = state_count + np.arange(len(uses))
    leave = np.where(sizes > 0, state_count + len(uses) + np.cumsum(sizes > 0) - 1, entry)

    outer = np.concatenate(tables)
    src, dst, transition = outer[:, :3].T.astype(np.int64)
    parts = [Arcs(leave[src], entry[dst], transition[:, None], outer[:, 3:])]
    by_topology = defaultdict(list)
    for index, node in enumerate(uses):
        if node.hmm:
            by_topology[node.hmm.topology].append(index)
    for topology, members in by_topology.items():
        count = units.topologies[topology].state_count
        inner = units.arcs[topology]
        inner = inner[(inner[:, 0] > 0) | (inner[:, 1] <= count)]
        nodes = np.column_stack([entry[members], first_state[members, None] + np.arange(count), leave[members]])
        places = np.tile(inner[:, 2], len(members))[:, None]
        src, dst = (nodes[:, end].ravel() for end in inner.T[:2])
        parts.append(Arcs(src, dst, places, np.zeros((len(places), 3))))

    use_owner = np.searchsorted(starts, np.arange(len(uses)), side="right") - 1
    owner = np.concatenate([use_owner[use], use_owner, use_owner[sizes > 0]])
    marks: dict[Mark, int] = {}
    mark = np.full(len(owner), -1)
    for index, node in enumerate(uses):
        if label := node.mark or (Mark("unit", node.unit) if mark_units and node.hmm else None):
            mark[leave[index]] = marks.setdefault(label, len(marks))
    return Network(
        arcs=Arcs(*map(np.concatenate, zip(*parts, strict=True))),
        pdf=np.array([pdf for node in uses if node.hmm for pdf in node.hmm.pdfs], np.int64),
        use=use,
        position=np.arange(state_count) - first_state[use],
        owner=owner,
        mark=mark,
        starts=entry[starts],
        ends=entry[starts] + 1,
        uses=uses,
        words=words,
        marks=list(marks),
    )


def _ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`counts[i]` numbers from each of `starts`, end to end."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def _bypass(arcs: Arcs, chosen: np.ndarray, outgoing: np.ndarray) -> Arcs:
    into, out = arcs.take(chosen[arcs.dst]), arcs.take(chosen[arcs.src])
    out = out.take(np.argsort(out.src, kind="stable"))
    repeats = outgoing[into.dst]
    out = out.take(_ranges(np.searchsorted(out.src, into.dst), repeats))
    into = into.take(np.repeat(np.arange(len(repeats)), repeats))
    joined = -np.sort(-np.hstack([into.transitions, out.transitions]), axis=1)
    kept = arcs.take(~chosen[arcs.src] & ~chosen[arcs.dst])
    width = max(kept.transitions.shape[1], int((joined != NO_TRANSITION).any(0).sum()))
    padding = np.full((len(kept.src), width - kept.transitions.shape[1]), NO_TRANSITION)
    return Arcs(
        np.concatenate([kept.src, into.src]),
        np.concatenate([kept.dst, out.dst]),
        np.concatenate([np.hstack([kept.transitions, padding]), joined[:, :width]]),
        np.concatenate([kept.terms, into.terms + out.terms]),
    )
