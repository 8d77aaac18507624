"""The grammar's share in each arc of a lattice, which the search itself does not keep apart."""

import math
from functools import cache

import numpy as np

from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.unit_graph import END, FINAL_PAUSE
from hmmtorch.graphs.vocabulary import Grammar
from hmmtorch.search.lattice import Lattice


def grammar_scores(lattice: Lattice, grammar: Grammar) -> np.ndarray:
    """(A,), the log probability of each arc's word, or of the end of the sentence, under the grammar searched."""
    closes = np.array([mark in (END, FINAL_PAUSE) for mark in lattice.marks])[lattice.mark]
    is_word = np.array([mark.kind == "word" for mark in lattice.marks])[lattice.mark]
    # The start has the end's mark.
    closes[0] = False
    arcs = np.flatnonzero((is_word | closes)[lattice.dst] & ~closes[lattice.src])
    src, dst, scores = lattice.src[arcs], lattice.dst[arcs], np.zeros(len(lattice.src))
    if isinstance(grammar, LanguageModel):
        words = np.array([grammar.number(mark.word) for mark in lattice.marks])[lattice.mark]
        scores[arcs] = grammar.automaton.steps(lattice.history[src], np.where(closes, grammar.end, words)[dst])[1]
    else:
        places = np.where(closes, grammar.end, np.array([mark.place for mark in lattice.marks])[lattice.mark])
        places[0] = grammar.start
        # All words that share a pause have the same continuations, so any of them will do.
        for node in np.flatnonzero(places < 0):
            places[node] = places[lattice.src[np.searchsorted(lattice.dst, node)]]
        scores[arcs] = _best_weights(grammar, places[src], places[dst])
    return scores


def _best_weights(network: WordNetwork, src: np.ndarray, dst: np.ndarray) -> list[float]:
    """For each pair of nodes, the weight of the best way between them that passes only null nodes."""
    order = np.argsort(network.src, kind="stable")
    first = np.searchsorted(network.src[order], np.arange(len(network.words) + 1))

    @cache
    def reached(start: int) -> dict[int, float]:
        best, frontier = dict[int, float](), [(start, 0.0)]
        while frontier:
            node, total = frontier.pop()
            arcs = order[first[node] : first[node + 1]]
            for onward, weight in zip(
                network.dst[arcs].tolist(), (network.log_weight[arcs] + total).tolist(), strict=True
            ):
                if weight > best.get(onward, -math.inf):
                    best[onward] = weight
                    frontier += [(onward, weight)] * (network.words[onward] is None)
        return best

    return [reached(start)[stop] for start, stop in zip(src.tolist(), dst.tolist(), strict=True)]
