"""The word network that every grammar and language model becomes."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hmmtorch.errors import InputError

FILLER = "<filler>"
SENTENCE_STARTS = ("<s>", "!ENTER", "SENT-START", "!SENT_START", "SENT_START")
SENTENCE_ENDS = ("</s>", "!EXIT", "SENT-END", "!SENT_END", "SENT_END")
MAX_NODES = 500_000
MAX_ARCS = 2_000_000
MAX_WEIGHTED_NULL_CYCLE = 200

_MARKS = frozenset(mark.upper() for mark in SENTENCE_STARTS + SENTENCE_ENDS)
_Arc = tuple[int, int, float]


def is_sentence_mark(word: str) -> bool:
    """Whether `word` is one of the usual names for a sentence's start or end, in any case."""
    return word.upper() in _MARKS


@dataclass(frozen=True, eq=False)
class WordNetwork:
    """A graph whose paths from `start` to `end` spell the allowed sentences.

    Words sit on nodes, and None is a null node. `start` and `end` are null nodes, and no cycle holds null nodes
    only. `src`, `dst` and `log_weight` (natural log) have one entry per arc.
    """

    words: list[str | None]
    src: np.ndarray
    dst: np.ndarray
    log_weight: np.ndarray
    start: int
    end: int

    @property
    def vocabulary(self) -> list[str]:
        """Each word once, in the order of its first node."""
        return [word for word in dict.fromkeys(self.words) if word is not None]

    def arrays(self) -> dict[str, np.ndarray]:
        """Everything but `words`, for saving."""
        ends = np.array([self.start, self.end], dtype=np.int64)
        return {"src": self.src, "dst": self.dst, "log_weight": self.log_weight, "ends": ends}

    @classmethod
    def from_arrays(cls, words: Sequence[str | None], arrays: Mapping[str, np.ndarray]) -> "WordNetwork":
        """The inverse of `arrays`."""
        src, dst, ends = (np.asarray(arrays[name], dtype=np.int64) for name in ("src", "dst", "ends"))
        log_weight = np.asarray(arrays["log_weight"], dtype=np.float64)
        shaped = src.ndim == 1 and src.shape == dst.shape == log_weight.shape and ends.shape == (2,)
        if not shaped or any(((nodes < 0) | (nodes >= len(words))).any() for nodes in (src, dst, ends)):
            raise InputError("The saved grammar is damaged: its arcs do not fit its words. Copy the model again.")
        return cls(list(words), src, dst, log_weight, int(ends[0]), int(ends[1]))

    def silenced(self, words: Collection[str]) -> "WordNetwork":
        """The same network with `words`, such as sentence marks, turned into null nodes."""
        if not any(word in words for word in self.vocabulary):
            return self
        return replace(self, words=[None if word in words else word for word in self.words]).trimmed()

    def trimmed(self) -> "WordNetwork":
        """The same sentences and best weights, without the nodes that lie on no path from start to end."""
        return NetworkBuilder.around(self).finish(self.start, self.end)

    def neighbours(self, backward: bool = False) -> list[list[tuple[int, float]]]:
        """For each node, those that its arcs lead to, or with `backward` come from, each with the arc's log weight."""
        near, far = (self.dst, self.src) if backward else (self.src, self.dst)
        found: list[list[tuple[int, float]]] = [[] for _ in self.words]
        for node, neighbour, log_weight in zip(near.tolist(), far.tolist(), self.log_weight.tolist(), strict=True):
            found[node].append((neighbour, log_weight))
        return found

    @cached_property
    def is_finite(self) -> bool:
        """Whether its sentences can be listed: it has words, none repeats, and no filler takes any speech."""
        pairs = list(zip(self.src.tolist(), self.dst.tolist(), strict=True))
        has_cycle = any(src == dst for src, dst in pairs) or max(map(len, _strong_components(pairs))) > 1
        return bool(self.vocabulary) and not has_cycle and FILLER not in self.words


class NetworkBuilder:
    """Collects nodes and arcs within the size limits. `place` names the source in errors."""

    def __init__(self, place: str) -> None:
        self.place = place
        self.words: list[str | None] = []
        self.arcs: list[_Arc] = []

    @classmethod
    def around(cls, network: WordNetwork) -> "NetworkBuilder":
        """A builder that already holds the nodes and arcs of `network`, under the same numbers."""
        builder = cls("the grammar")
        builder.words = list(network.words)
        builder.arcs = list(zip(network.src.tolist(), network.dst.tolist(), network.log_weight.tolist(), strict=True))
        return builder

    def node(self, word: str | None = None) -> int:
        """Add a node and return its number."""
        if len(self.words) >= MAX_NODES:
            raise too_large(self.place)
        self.words.append(word)
        return len(self.words) - 1

    def arc(self, src: int, dst: int, log_weight: float = 0.0) -> None:
        """Add an arc, unless it is impossible."""
        if len(self.arcs) >= MAX_ARCS:
            raise too_large(self.place)
        if log_weight > -np.inf:
            self.arcs.append((src, dst, log_weight))

    def after(self, src: int, word: str | None = None, log_weight: float = 0.0) -> int:
        """Add a node that follows `src`."""
        node = self.node(word)
        self.arc(src, node, log_weight)
        return node

    def finish(self, start: int, end: int) -> WordNetwork:
        """The network of all paths from `start` to `end`, without dead nodes or cycles of null nodes."""
        words, arcs = list(self.words), list(self.arcs)
        if words[start] is not None or any(dst == start for _, dst, _ in arcs):
            arcs.append((len(words), start, 0.0))
            start = len(words)
            words.append(None)
        if words[end] is not None or end == start or any(src == end for src, _, _ in arcs):
            arcs.append((end, len(words), 0.0))
            end = len(words)
            words.append(None)
        arcs = _without_null_cycles(words, arcs, self.place)
        alive = _reachable(start, ((a, b) for a, b, _ in arcs)) & _reachable(end, ((b, a) for a, b, _ in arcs))
        if all(words[node] is None for node in alive):
            raise InputError(f"{self.place}: no path from start to end holds a word. Allow at least one sentence.")
        number = {node: index for index, node in enumerate(sorted(alive))}
        table = np.array([(number[a], number[b], weight) for a, b, weight in arcs if a in alive and b in alive])
        src, dst = table[:, 0].astype(np.int64), table[:, 1].astype(np.int64)
        return WordNetwork([words[node] for node in number], src, dst, table[:, 2].copy(), number[start], number[end])


def too_large(place: str) -> InputError:
    """The error for a grammar past the size limits."""
    return InputError(
        f"{place}: the grammar expands past the limit of {MAX_NODES:,} nodes or {MAX_ARCS:,} arcs. "
        "Use fewer nested repetitions of large rules, or an ARPA language model."
    )


def _followers(pairs: Iterable[tuple[int, int]]) -> defaultdict[int, list[int]]:
    followers = defaultdict(list)
    for src, dst in pairs:
        followers[src].append(dst)
    return followers


def _visit(root: int, followers: Mapping[int, list[int]], seen: set[int]) -> list[int]:
    """The nodes that `root` reaches and that are not yet `seen`, each after all of its descendants."""
    seen.add(root)
    order, stack = [], [(root, iter(followers[root]))]
    while stack:
        for node in stack[-1][1]:
            if node not in seen:
                seen.add(node)
                stack.append((node, iter(followers[node])))
                break
        else:
            order.append(stack.pop()[0])
    return order


def _reachable(root: int, pairs: Iterable[tuple[int, int]]) -> set[int]:
    return set(_visit(root, _followers(pairs), set()))


def _strong_components(pairs: list[tuple[int, int]]) -> list[list[int]]:
    """Kosaraju's algorithm."""
    forward, backward = _followers(pairs), _followers((dst, src) for src, dst in pairs)
    seen: set[int] = set()
    order = [node for root in list(forward) if root not in seen for node in _visit(root, forward, seen)]
    seen = set()
    return [_visit(root, backward, seen) for root in reversed(order) if root not in seen]


def _without_null_cycles(words: list[str | None], arcs: list[_Arc], place: str) -> list[_Arc]:
    """Arcs that give every sentence the same best weight, with no cycle of null nodes. May append to `words`."""
    components = _strong_components([(a, b) for a, b, _ in arcs if words[a] is None and words[b] is None])
    component_of = {node: index for index, nodes in enumerate(components) for node in nodes}
    inside: defaultdict[int, list[_Arc]] = defaultdict(list)
    outside: list[_Arc] = []
    for arc in arcs:
        index = component_of.get(arc[0])
        (inside[index] if index is not None and index == component_of.get(arc[1]) else outside).append(arc)
    enter: dict[int, int] = {}
    leave: dict[int, int] = {}
    bridges: list[_Arc] = []
    for index, cycle in inside.items():
        nodes = components[index]
        if all(weight == 0 for _, _, weight in cycle):
            enter.update(dict.fromkeys(nodes, nodes[0]))
            leave.update(dict.fromkeys(nodes, nodes[0]))
            continue
        best = _best_paths(nodes, cycle, place)
        leave.update({node: len(words) + offset for offset, node in enumerate(nodes)})
        words.extend([None] * len(nodes))
        bridges += [(a, leave[b], best[i][j]) for i, a in enumerate(nodes) for j, b in enumerate(nodes)]
        if len(bridges) > MAX_ARCS:
            raise too_large(place)
    return [(leave.get(a, a), enter.get(b, b), weight) for a, b, weight in outside] + bridges


def _best_paths(nodes: list[int], arcs: list[_Arc], place: str) -> list[list[float]]:
    """The best log weight between every two nodes (Floyd-Warshall)."""
    if len(nodes) > MAX_WEIGHTED_NULL_CYCLE:
        raise InputError(
            f"{place}: a weighted loop can pass {len(nodes)} nodes without a word; the limit is "
            f"{MAX_WEIGHTED_NULL_CYCLE}. Make every repetition hold at least one word."
        )
    number = {node: index for index, node in enumerate(nodes)}
    best = np.where(np.eye(len(nodes), dtype=bool), 0.0, -np.inf)
    for src, dst, weight in arcs:
        best[number[src], number[dst]] = max(best[number[src], number[dst]], weight)
    for via in range(len(nodes)):
        best = np.maximum(best, best[:, via, None] + best[via])
        if best.diagonal().max() > 1e-9:
            raise InputError(
                f"{place}: a loop without words gains weight on every turn. Give it a weight of 1 or less."
            )
    return best.tolist()
