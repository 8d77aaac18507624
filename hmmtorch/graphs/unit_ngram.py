"""An n-gram model of units as graphs: the whole of it, and the part of it that says one transcript.

The model is deterministic, and a transcript's graph holds each of its sequences of units once, with the same weight.
So every path of a transcript is one of the model's, which is why lattice-free MMI is never negative.
"""

import math
import random
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.graphs.context import expand_context
from hmmtorch.graphs.kneser_ney import count_ngrams
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.unit_graph import Arc, Node, UnitGraph
from hmmtorch.graphs.units import ALONE, FINAL, INITIAL, MEDIAL, PAUSES, POSITIONS, SILENCE, UnitSet

Symbol = tuple[str, str]
"""A unit, and its position in the word where the model tells positions apart."""
Choices = Sequence[Sequence[tuple[Sequence[Symbol], float]]]
"""A transcript: for each word or possible pause, the ways to say it, and the odds of each."""

# Every n-gram has an arc, seen or not. The default order is the highest, up to 3, that has no more than this many.
USUAL_NGRAMS, MAX_NGRAMS = 200_000, 5_000_000
PAUSE: Symbol = SILENCE, MEDIAL
_MOST_COUNTED = 2_000_000
_START: tuple[int, ...] = ()


class UnitNgram:
    """Counted, with Kneser-Ney smoothing, from one drawn way of saying each of the `transcripts`.

    Args:
        units: which give each symbol its HMM.
        symbols: all that a transcript can hold.
        order: None chooses it by the number of symbols.
        inner_pauses: whether silence can come anywhere but first.
    """

    def __init__(
        self,
        units: UnitSet,
        symbols: Sequence[Symbol],
        transcripts: Iterable[Choices],
        order: int | None = None,
        inner_pauses: bool = True,
    ) -> None:
        self.order = order or max(n for n in (1, 2, 3) if n <= 2 or len(symbols) ** n <= USUAL_NGRAMS)
        if len(symbols) ** max(self.order, 2) > MAX_NGRAMS:
            raise InputError(
                f"An n-gram of order {self.order} over {len(symbols):,} units has more than the limit of "
                f"{MAX_NGRAMS:,} arcs. Use a lower order, or fewer units."
            )
        self._units, self._symbols, self._inner_pauses = units, list(symbols), inner_pauses
        self._numbers = {symbol: number for number, symbol in enumerate(symbols)}
        self._has_positions = any(position != MEDIAL for _, position in symbols)
        with warnings.catch_warnings():
            # There are always too few different units to estimate the discounts of the lowest order.
            warnings.simplefilter("ignore", InputWarning)
            names = list(map(str, range(len(symbols))))
            self._model = LanguageModel.from_ngrams(count_ngrams(self._drawn(transcripts), self.order, names, "texts"))
        self._words = np.array([*map(self._model.number, names), self._model.end])
        self._row = cache(self._log_probabilities)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_row"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _row=cache(self._log_probabilities))

    def whole_graph(self) -> UnitGraph:
        """A node for each history."""
        graph, nodes, pending = UnitGraph(), {_START: 0}, [_START]
        for history in pending:
            row = self._row(history)
            for symbol in (symbol for symbol, weight in enumerate(row[:-1]) if weight > -math.inf):
                if (following := self._after(history, symbol)) not in nodes:
                    nodes[following] = graph.add(self._node(symbol))
                    pending.append(following)
                graph.arcs.append(Arc(nodes[history], nodes[following], grammar=row[symbol]))
            if history and row[-1] > -math.inf:
                graph.arcs.append(Arc(nodes[history], 1, grammar=row[-1]))
        return self._in_context(graph)

    def transcript_graph(self, choices: Choices) -> UnitGraph:
        """A node for each history and set of places in the transcript that the same units can lead to."""
        ways = [[tuple(map(self._numbers.__getitem__, way)) for way, _ in choice] for choice in choices]

        @cache
        def places(index: int) -> frozenset[tuple[int, tuple[int, ...]]]:
            """Each is the index of the next choice, and what is left to say before that."""
            if index == len(ways):
                return frozenset([(index, ())])
            return frozenset().union(*([(index + 1, way)] if way else places(index + 1) for way in ways[index]))

        graph, start = UnitGraph(), (_START, places(0))
        nodes, pending = {start: 0}, [start]
        for history, here in pending:
            row, source, onward = self._row(history), nodes[history, here], dict[int, frozenset]()
            for index, rest in sorted(here):
                if rest:
                    reached = {(index, rest[1:])} if rest[1:] else places(index)
                    onward[rest[0]] = onward.get(rest[0], frozenset()) | reached
                elif history:
                    graph.arcs.append(Arc(source, 1, grammar=row[-1]))
            for symbol, there in onward.items():
                if (key := (self._after(history, symbol), there)) not in nodes:
                    nodes[key] = graph.add(self._node(symbol))
                    pending.append(key)
                graph.arcs.append(Arc(source, nodes[key], grammar=row[symbol]))
        return self._in_context(graph)

    def _drawn(self, transcripts: Iterable[Choices]) -> Iterator[list[str]]:
        draws, count = random.Random(0), 0
        for choices in transcripts:
            said = [symbol for choice in choices for symbol in draws.choices(*zip(*choice, strict=True))[0]]
            yield [str(self._numbers[symbol]) for symbol in said]
            if (count := count + len(said)) > _MOST_COUNTED:
                return

    def _after(self, history: tuple[int, ...], symbol: int) -> tuple[int, ...]:
        return (*history, symbol)[-max(self.order - 1, 1) :]

    def _log_probabilities(self, history: tuple[int, ...]) -> list[float]:
        """Of each symbol, and then of the end. They add up to 1 over those that can follow."""
        automaton, state = self._model.automaton, np.array([self._model.start if len(history) < self.order - 1 else 0])
        for symbol in history:
            state = automaton.steps(state, self._words[[symbol]])[0]
        row = automaton.steps(state.repeat(len(self._words)), self._words)[1]
        last = self._symbols[history[-1]] if history else PAUSE
        row[[not self._can_follow(last, symbol, not history) for symbol in (*self._symbols, None)]] = -math.inf
        return (row - np.logaddexp.reduce(row)).tolist()

    def _can_follow(self, last: Symbol, symbol: Symbol | None, is_first: bool) -> bool:
        if symbol == PAUSE:
            return self._inner_pauses or is_first
        if not self._has_positions or last == PAUSE:
            return True
        return (last[1] in (FINAL, ALONE)) == (symbol is None or symbol[1] in (INITIAL, ALONE))

    def _node(self, symbol: int) -> Node:
        unit, position = self._symbols[symbol]
        hmm = self._units.hmm(unit, position=position)
        if hmm is None:
            raise InputError(f'"{unit}" has no HMM outside a context. Use units that are tied by trees.')
        return Node(hmm, unit, context_free=unit in PAUSES, position=position)

    def _in_context(self, graph: UnitGraph) -> UnitGraph:
        return graph if self._units.context == "none" else expand_context(graph, self._units)


def all_symbols(names: Iterable[str], positions: bool) -> list[Symbol]:
    return list(product(names, POSITIONS if positions else [MEDIAL]))
