"""Giving each unit of a graph the HMM that its neighbours call for, across word boundaries too."""

from collections import defaultdict
from functools import cache

from hmmtorch.graphs.unit_graph import Arc, UnitGraph
from hmmtorch.graphs.units import SILENCE, UnitHmm, UnitSet


def expand_context(graph: UnitGraph, units: UnitSet) -> UnitGraph:
    """Copy null nodes per pair of neighbours, and units per distinct HMM. Pauses and both ends count as `sil`."""
    onward: dict[int, list[Arc]] = defaultdict(list)
    for arc in graph.arcs:
        onward[arc.src].append(arc)
    sounds = [SILENCE if node.context_free else node.unit for node in graph.nodes]
    first = _first_sounds(graph, sounds)
    expanded = UnitGraph(words=graph.words)
    copies: dict[tuple[object, ...], int] = {}
    # A copy, the node that it copies, the sound before its successors, and the sounds that they may begin with.
    pending: list[tuple[int, int, str, tuple[str, ...]]] = [(0, 0, SILENCE, tuple(sorted(first[0])))]

    def copy(node: int, hmm: UnitHmm | None, left: str, rights: tuple[str, ...]) -> int:
        key = node, hmm, left, rights
        if key not in copies:
            copies[key] = expanded.add(graph.nodes[node]._replace(hmm=hmm))
            pending.append((copies[key], node, left, rights))
        return copies[key]

    @cache
    def entries(node: int, left: str, sound: str) -> list[int]:
        """The copies by which to enter `node` after the sound `left`, having promised that `sound` comes next."""
        original = graph.nodes[node]
        if node == 1:
            return [1]
        if original.hmm is None:
            return [copy(node, None, left, (sound,))]
        groups: dict[UnitHmm | None, list[str]] = defaultdict(list)
        for right in sorted(set().union(*(first[arc.dst] for arc in onward[node]))):
            hmm = original.hmm if original.context_free else units.hmm_between(sound, left, right, original.position)
            groups[hmm].append(right)
        return [copy(node, hmm, units.left_context(sound), tuple(rights)) for hmm, rights in groups.items()]

    while pending:
        source, node, left, rights = pending.pop()
        promised = set(rights)
        for arc in onward[node]:
            for sound in sorted(first[arc.dst] & promised):
                expanded.arcs += [Arc(source, target, *arc[2:]) for target in entries(arc.dst, left, sound)]
    return expanded


def _first_sounds(graph: UnitGraph, sounds: list[str]) -> list[set[str]]:
    """Per node, the sounds that can be heard first on entering it."""
    first = [set() if node.hmm is None else {sound} for node, sound in zip(graph.nodes, sounds, strict=True)]
    first[1] = {SILENCE}
    null_sources: dict[int, list[int]] = defaultdict(list)
    for arc in graph.arcs:
        if graph.nodes[arc.src].hmm is None:
            null_sources[arc.dst].append(arc.src)
    changed = [node for node, known in enumerate(first) if known]
    while changed:
        node = changed.pop()
        for source in null_sources[node]:
            if not first[node] <= first[source]:
                first[source] |= first[node]
                changed.append(source)
    return first
