"""`Traces`: what a finished search has recorded, from which come its best paths and its lattice."""

import math
from collections.abc import Callable

import numpy as np

from hmmtorch.graphs.unit_graph import Mark
from hmmtorch.search.beam_kernels import MERGE
from hmmtorch.search.lattice import Lattice, SearchPath, best_arcs, most_links, narrowing, printed_numbers
from hmmtorch.search.lattice_kernels import keep_links, marked_arcs


class Traces:
    """Every path within `beam` of the best that leads back from the last of the search's `links`.

    They are a lattice of states, which is far smaller than one of words where the beam is wide. The links are
    rearranged in place.
    """

    def __init__(self, links: np.ndarray, beam: float, mark_of: Callable[[int], Mark]) -> None:
        self._links, self._beam, self._mark_of = _within(links, beam)[0], beam, mark_of
        self._paths: dict[int, list[SearchPath]] = {}

    def best_paths(self, count: int = 1) -> list[SearchPath]:
        """The best path of each of the `count` best word sequences, with its pauses."""
        if count not in self._paths:
            self._paths[count] = self._ranked(count) if count > 1 else [self._best()]
        return self._paths[count]

    def lattice(self, beam: float = math.inf) -> Lattice:
        """The words of the paths within `beam`, or within a narrower one if the search's was or they are too many."""
        links, room = self._links.copy(), most_links(int(self._links["frame"][-1]))
        for depth in narrowing(min(beam, self._beam)):
            links, slack = _within(links, depth)
            src, dst, score = marked_arcs(links, slack, depth, room)
            if len(src):
                break
        is_node = links["mark"] != MERGE
        node, passed = np.cumsum(is_node) - 1, links[is_node]
        frame, history = (passed[name].astype(np.int64) for name in ("frame", "other"))
        return Lattice(*self._marks(passed), frame, node[src], node[dst], score, depth, history)

    def _best(self) -> SearchPath:
        passed = (_within(self._links.copy(), 0.0)[0] if self._beam else self._links)[1:]
        return self._path(passed, passed["score"])

    def _ranked(self, count: int) -> list[SearchPath]:
        links, is_marked = self._links, self._links["mark"] != MERGE
        marks, mark = self._marks(links[is_marked])
        word = np.zeros(len(links), np.int64)
        word[is_marked] = printed_numbers(marks)[1][mark]
        # Link n has the arcs 2n and 2n + 1, whose scores are what a path loses by them. The start has none.
        src = np.column_stack([links["previous"], np.where(is_marked, 0, links["other"])]).astype(np.int64).ravel()
        score = np.column_stack([np.zeros(len(links)), np.where(is_marked, -math.inf, -links["score"])]).ravel()
        score[0], paths = -math.inf, []
        for arcs in best_arcs(np.arange(0, len(src) + 1, 2), src, score, np.zeros(len(links)), word, count, self._beam):
            ends = is_marked[arcs // 2]
            passed = links[arcs[ends] // 2]
            paths.append(self._path(passed, passed["score"] + score[arcs].cumsum()[ends]))
        return paths

    def _path(self, passed: np.ndarray, totals: np.ndarray) -> SearchPath:
        return SearchPath.through(map(self._mark_of, passed["mark"].tolist()), passed["frame"], totals)

    def _marks(self, passed: np.ndarray) -> tuple[list[Mark], np.ndarray]:
        numbers, mark = np.unique(passed["mark"], return_inverse=True)
        return list(map(self._mark_of, numbers.tolist())), mark


def _within(links: np.ndarray, beam: float) -> tuple[np.ndarray, np.ndarray]:
    """The links within `beam`, moved to the front, and what the best path through each loses."""
    slack = np.full(len(links), math.inf)
    slack[-1] = 0
    return links[: keep_links(links, slack, np.empty(len(links), np.int32), beam)], slack
