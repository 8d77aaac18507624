"""The second step of compiling: units become states. A network still has null nodes, which a `Graph` does not."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.context import expand_context
from hmmtorch.graphs.ragged import ranges
from hmmtorch.graphs.unit_graph import NO_TRANSITION, Mark, Node, pronounce_network
from hmmtorch.graphs.units import UnitHmm, UnitSet
from hmmtorch.text.lexicon import Lexicon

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

    @classmethod
    def from_table(cls, table: np.ndarray) -> "Arcs":
        """From rows (A, 6) that are laid out as a `unit_graph.Arc` is."""
        src, dst, transition = table[:, :3].T.astype(np.int64)
        return cls(src, dst, transition[:, None], table[:, 3:])

    def take(self, which: np.ndarray) -> "Arcs":
        return Arcs(*(column[which] for column in self))


@dataclass(frozen=True)
class Network:
    """One or more grammars, side by side, as states and null nodes. States come first, grammar by grammar.

    `pdf` and `position` (within the unit) are per state. `use` (an index into `uses`), `owner` (its grammar) and `mark`
    (into `marks`, or -1) are per node. `uses` are the nodes of the unit graphs, whose `word` indexes `words`.
    """

    arcs: Arcs
    pdf: np.ndarray
    use: np.ndarray
    position: np.ndarray
    owner: np.ndarray
    mark: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    marks: list[Mark]
    uses: list[Node] = field(default_factory=list)
    words: list[str] = field(default_factory=list)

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
            reached = dst[ranges(first[ready], outgoing[ready])]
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
        graph = pronounce_network(grammar, lexicon, units, aligning=mark_units)
        if units.context == "cross_word":
            graph = expand_context(graph, units)
        tables.append(graph.table() + np.array([len(uses), len(uses), 0, 0, 0, 0]))
        starts.append(len(uses))
        offset = len(words)
        uses += [node._replace(word=node.word + offset) if offset and node.word >= 0 else node for node in graph.nodes]
        words += graph.words

    hmms: dict[UnitHmm, int] = {}
    marks: dict[Mark, int] = {}
    hmm = np.array([hmms.setdefault(node.hmm, len(hmms)) if node.hmm else -1 for node in uses])
    labels = (node.mark or (Mark("unit", node.unit) if mark_units and node.hmm else None) for node in uses)
    mark = np.array([marks.setdefault(label, len(marks)) if label else -1 for label in labels])
    network = join_units(units, list(hmms), hmm, Arcs.from_table(np.concatenate(tables)), mark, list(marks), starts)
    return replace(network, uses=uses, words=words)


def join_units(
    units: UnitSet,
    hmms: Sequence[UnitHmm],
    hmm: np.ndarray,
    arcs: Arcs,
    mark: np.ndarray,
    marks: list[Mark],
    starts: Sequence[int] | np.ndarray,
    may_skip: np.ndarray | bool = False,
) -> Network:
    """Put states in the place of units.

    Args:
        hmm: for each use, its index in `hmms`, or -1 for a null node.
        arcs: between uses.
        mark: for each use, its index in `marks`, or -1. A marked unit is followed by a null node that bears the mark.
        starts: each grammar's first use, which is its start. The next one is its end.
        may_skip: the uses that a path may pass by, if their topology allows it. For others `arcs` must see to that.
    """
    topology = np.array([*(each.topology for each in hmms), -1])[hmm]
    skip = np.array([NO_TRANSITION if place is None else place for place in (*units.skips, None)])
    is_passable = (skip[topology] != NO_TRANSITION) & may_skip
    passable, followed = np.flatnonzero(is_passable), np.flatnonzero((hmm >= 0) & (mark >= 0) | is_passable)
    # The null nodes that are added after those units, and before the ones that can be passed by.
    use = np.concatenate([np.arange(len(hmm)), followed, passable])
    leave, enter = np.arange(len(hmm)), np.arange(len(hmm))
    leave[followed], enter[passable] = np.split(np.arange(len(hmm), len(use)), [len(followed)])
    src = np.concatenate([leave[arcs.src], followed, enter[passable], enter[passable]])
    dst = np.concatenate([enter[arcs.dst], leave[followed], passable, leave[passable]])
    between = np.concatenate(
        [arcs.transitions[:, 0], np.full(len(use) - len(hmm), NO_TRANSITION), skip[topology[passable]]]
    )
    terms = np.concatenate([arcs.terms, np.zeros((len(src) - len(arcs.src), 3))])
    topology = np.concatenate([topology, np.full(len(use) - len(hmm), -1)])

    sizes = np.array([*(each.state_count for each in units.topologies), 0])[topology]
    first_state, nulls = np.cumsum(sizes) - sizes, np.flatnonzero(topology < 0)
    states = np.repeat(np.arange(len(use)), sizes)
    first = np.where(topology < 0, len(states) + np.cumsum(topology < 0) - 1, first_state)
    inside, entries, exits = units.arc_tables
    unit, inner = inside.rows_for(topology)
    arc, out = exits.rows_for(topology[src])
    way, into = entries.rows_for(topology[dst[arc]])
    arc, out = arc[way], out[way]
    places = np.full((len(arc) + len(unit), 3), NO_TRANSITION)
    places[: len(arc)], places[len(arc) :, 0] = np.column_stack([out[:, 2], between[arc], into[:, 2]]), inner[:, 2]
    joined = Arcs(
        np.concatenate([first[src[arc]] + out[:, 0], first[unit] + inner[:, 0]]),
        np.concatenate([first[dst[arc]] + into[:, 1], first[unit] + inner[:, 1]]),
        places,
        np.concatenate([terms[arc], np.zeros((len(unit), 3))]),
    )

    position = np.arange(len(states)) - first_state[states]
    first_pdf = np.cumsum([0, *(len(each.pdfs) for each in hmms)])
    pdf = np.array([pdf for each in hmms for pdf in each.pdfs], np.int64)[first_pdf[hmm[states]] + position]
    node_use, node_mark = use[np.concatenate([states, nulls])], np.full(len(states) + len(nulls), -1)
    node_mark[first[leave[mark >= 0]]] = mark[mark >= 0]
    owner, begins = np.searchsorted(starts, node_use, side="right") - 1, np.asarray(starts)
    return Network(joined, pdf, node_use, position, owner, node_mark, first[begins], first[begins + 1], marks)


def _bypass(arcs: Arcs, chosen: np.ndarray, outgoing: np.ndarray) -> Arcs:
    into, out = arcs.take(chosen[arcs.dst]), arcs.take(chosen[arcs.src])
    out = out.take(np.argsort(out.src, kind="stable"))
    repeats = outgoing[into.dst]
    out = out.take(ranges(np.searchsorted(out.src, into.dst), repeats))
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
