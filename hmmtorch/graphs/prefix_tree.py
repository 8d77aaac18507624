"""A lexicon as a looped prefix tree, on which the search applies a language model as it goes.

A word's first unit is copied for each distinct HMM that the word before can give it, and its middle units are shared
with all words that begin alike. Its *leaf* comes before its last unit. From there the search carries the word along,
so all words that end alike share that unit's copies for the sounds that can follow.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, groupby

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.graphs.network import Arcs, Network, join_units
from hmmtorch.graphs.unit_graph import (
    EXTRA_DELIMITER_LOG_WEIGHT,
    FINAL_PAUSE,
    NO_TRANSITION,
    TIE_BREAK,
    Arc,
    Mark,
    edge_pause_log_weight,
    has_delimiter,
    not_a_unit,
    pause_terms,
)
from hmmtorch.graphs.units import (
    ALONE,
    FINAL,
    INITIAL,
    MEDIAL,
    NO_CONTEXT,
    PAUSES,
    SHORT_PAUSE,
    SILENCE,
    UnitHmm,
    UnitSet,
)
from hmmtorch.text.lexicon import Pronunciation

# What a node is to the language model. After a word's end there is no long pause, or one.
PLAIN, BRANCH, LEAF, WORD_END, WORD_END_BEFORE_PAUSE = range(5)
_NULL = -1
# With thousands of units, as word pieces are, words' ends share the ways to each run of this many first units.
_MOST_ENTRIES = 128
# The marks are those of the two pauses, then that of the final one, and then one for each HMM.
_FINAL_PAUSE = 2


@dataclass(frozen=True, eq=False)
class PrefixTree:
    """Pronunciations are numbered in the tree's order, and one more stands for the end of the sentence.

    Attributes:
        kind, branch: per node of the `network`. A leaf's `branch` is its pronunciation.
        branches: (N, 2), the range of pronunciations below each branch.
        word: each pronunciation's number among `words`.
        pause_terms: (N, 2, 2), each one's `unit_graph.pause_terms`.
    """

    network: Network
    kind: np.ndarray
    branch: np.ndarray
    branches: np.ndarray
    word: np.ndarray
    pause_terms: np.ndarray
    words: Sequence[str]
    pronunciations: list[Pronunciation]

    def word_mark(self, number: int) -> Mark:
        word, output = self.words[self.word[number]], self.pronunciations[number].output
        return Mark("word", word if output is None else output, word, number)


def prefix_tree(
    words: Sequence[str], spoken: Sequence[Sequence[Pronunciation]], end: int, units: UnitSet, mark_units: bool = False
) -> PrefixTree:
    """The tree of the `words` that have pronunciations in `spoken`. Number `end` is the end of the sentence.

    Pauses are placed as in a compiled grammar, and take the place of any at the end of a pronunciation. A word that
    has no other sound is a silence.
    """
    entries = [(number, way, way.sounds or (SILENCE,)) for number, ways in enumerate(spoken) for way in ways]
    if not any(way.sounds for _, way, _ in entries):
        raise InputError("None of the grammar's words has a sound in the lexicon. Give a lexicon that holds them.")
    builder = _TreeBuilder(units, [sounds for *_, sounds in entries], [words[number] for number, *_ in entries])
    order = builder.order.tolist()
    ways = [entries[index][1] for index in order]
    builder.add_words(np.log([max(way.probability, 1e-30) for way in ways]))

    hmm, kind, branch, mark = builder.uses()
    is_speech = (hmm != _NULL) & (mark < 0)
    marks = [
        Mark("pause", SILENCE),
        Mark("pause", SHORT_PAUSE),
        FINAL_PAUSE,
        *(Mark("unit", n) for n, _ in builder.hmms),
    ]
    mark = np.where(mark_units & is_speech, _FINAL_PAUSE + 1 + hmm, mark)
    network = join_units(
        units, [unit_hmm for _, unit_hmm in builder.hmms], hmm, builder.arcs(), mark, marks, [0], is_speech
    )
    word = np.array([*(entries[index][0] for index in order), end], np.int32)
    probabilities, which = np.unique([way.pause or 0.0 for way in ways] + [0.0], return_inverse=True)
    terms = np.array([pause_terms(units, probability or None) for probability in probabilities.tolist()])[which]
    return PrefixTree(network, kind[network.use], branch[network.use], builder.branches, word, terms, words, ways)


class _TreeBuilder:
    """Collects *uses*: null nodes and units, as `join_units` takes them. Use 0 starts, and use 1 ends."""

    def __init__(self, units: UnitSet, spellings: list[tuple[str, ...]], owners: list[str]) -> None:
        self._units, self._crosses = units, units.context == "cross_word"
        self._edge = SILENCE if self._crosses else NO_CONTEXT
        self.hmms: dict[tuple[str, UnitHmm], int] = {}
        self._uses: list[tuple[int, int, int, int]] = [(_NULL, PLAIN, 0, -1)] * 2
        self._arcs: list[Arc] = []
        self._bulk: list[np.ndarray] = []
        self._bulk_arcs: list[np.ndarray] = []

        flat = list(chain.from_iterable(spellings))
        self._names = sorted(set(flat))
        sound = np.fromiter(map({name: n for n, name in enumerate(self._names)}.__getitem__, flat), np.int64, len(flat))
        lengths = np.fromiter(map(len, spellings), np.int64, len(spellings))
        row, starts, base = np.repeat(np.arange(len(lengths)), lengths), np.cumsum(lengths) - lengths, len(self._names)
        column = np.arange(len(flat)) - starts[row]
        if unknown := [n for n, name in enumerate(self._names) if not units.knows(name)]:
            raise not_a_unit(owners[row[np.argmax(sound == unknown[0])]], self._names[unknown[0]], units)
        # A row of keys is a path down the tree: the first two sounds, and then the HMMs of all units but the ends.
        keys, inner = sound.copy(), np.flatnonzero(column >= 2)
        contexts, first, which = np.unique(
            (sound[inner - 2] * base + sound[inner - 1]) * base + sound[inner], True, True
        )
        middles = []
        for left, unit, right, place in zip(*np.unravel_index(contexts, (base,) * 3), inner[first], strict=True):
            middles.append(self._hmm(self._names[unit], self._context(left), self._context(right), MEDIAL))
            if middles[-1] == _NULL:
                raise not_a_unit(owners[row[place]], self._names[unit], units)
        keys[inner] = np.array(middles, np.int64)[which]
        table = np.full((len(lengths), lengths.max()), -1, np.int32)
        table[row, column] = keys
        ends = starts + lengths - 1
        self.order = np.lexsort((sound[ends], *table.T[::-1]))
        self._table, self._lengths = table[self.order], lengths[self.order]
        self._last, self._before_last = sound[ends][self.order], sound[ends - 1][self.order]

        differs = np.ones(table.shape, bool)
        differs[1:] = np.logical_or.accumulate(self._table[1:] != self._table[:-1], axis=1)
        self._begins = differs & (self._table >= 0)
        # Branches are numbered depth first. One runs down to the next row that differs from it.
        self._rows, self._columns = np.nonzero(self._begins)
        following = np.where(differs, np.arange(len(table), dtype=np.int32)[:, None], len(table))
        following = np.minimum.accumulate(np.vstack([following[1:], np.full(table.shape[1], len(table))])[::-1])[::-1]
        self.branches = np.column_stack([self._rows, following[self._rows, self._columns]])
        self._branch_at = (
            np.maximum.accumulate(np.cumsum(self._begins, dtype=np.int32).reshape(table.shape) * self._begins) - 1
        )

    def add_words(self, log_probabilities: np.ndarray) -> None:
        """Everything between the start and the end. `log_probabilities` are the pronunciations'."""
        roots = {self._names[self._table[self._rows[b], 0]]: b for b in np.flatnonzero(self._columns == 0).tolist()}
        lefts = sorted({self._edge, *(self._left(sound, True) for sound in np.unique(self._last))})
        entry = {(left, name): self._add(kind=BRANCH, branch=b) for left in lefts for name, b in roots.items()}
        tail = self._add_tails(entry, list(roots))
        # Of words that sound alike, the first one listed wins.
        alike = ~self._begins.any(1) & (np.diff(self._last, prepend=-1) == 0)
        ties = -TIE_BREAK * (np.arange(len(alike)) - np.maximum.accumulate(np.arange(len(alike)) * ~alike))
        for row in np.flatnonzero(self._lengths == 1).tolist():
            name = self._names[self._last[row]]
            for left in lefts:
                leaf = self._add(kind=LEAF, branch=row)
                into = Arc(entry[left, name], leaf, fixed=ties[row], grammar=log_probabilities[row])
                self._arcs += [into, Arc(leaf, tail(left, name, ALONE))]

        use = np.zeros(len(self._rows), np.int64)
        for branch in np.flatnonzero(self._columns == 1).tolist():
            first, second = self._table[self._rows[branch], :2]
            name, use[branch] = self._names[first], self._add(kind=BRANCH, branch=branch)
            copies: dict[int, int] = {}
            for left in lefts:
                if (hmm := self._hmm(name, left, self._context(second), INITIAL)) != _NULL:
                    if hmm not in copies:
                        copies[hmm] = self._add(hmm, BRANCH, branch)
                        self._arcs.append(Arc(copies[hmm], use[branch]))
                    self._arcs.append(Arc(entry[left, name], copies[hmm]))
        rows = np.flatnonzero(self._lengths > 1)
        pairs, which = np.unique(self._before_last[rows] * len(self._names) + self._last[rows], return_inverse=True)
        ends = zip(*np.divmod(pairs, len(self._names)), strict=True)
        tails = np.array([tail(self._left(left), self._names[last], FINAL) for left, last in ends], np.int64)

        middles = np.flatnonzero(self._columns >= 2)
        places = self._rows[middles], self._columns[middles]
        use[middles] = len(self._uses) + np.arange(len(middles))
        leaves = len(self._uses) + len(middles) + np.arange(len(rows))
        for columns in (self._table[places], BRANCH, middles, -1), (_NULL, LEAF, rows, -1):
            self._bulk.append(np.column_stack(np.broadcast_arrays(*columns)))
        parents = use[self._branch_at[rows, self._lengths[rows] - 1]]
        self._bulk_arcs = [
            np.column_stack(np.broadcast_arrays(src, dst, NO_TRANSITION, fixed, grammar, 0))
            for src, dst, fixed, grammar in (
                (use[self._branch_at[places[0], places[1] - 1]], use[middles], 0.0, 0.0),
                (parents, leaves, ties[rows], log_probabilities[rows]),
                (leaves, tails[which], 0.0, 0.0),
            )
        ]

    def uses(self) -> np.ndarray:
        """(4, N): each use's HMM or -1, its kind, its branch and its mark."""
        return np.concatenate([np.array(self._uses), *self._bulk]).T

    def arcs(self) -> Arcs:
        return Arcs.from_table(np.concatenate([np.array(self._arcs, np.float64), *self._bulk_arcs]))

    def _add_tails(self, entry: dict[tuple[str, str], int], firsts: list[str]) -> Callable[[str, str, str], int]:
        """Add the pauses. Returns what adds a last unit, given the sound before it, and gives the node before that."""
        units, arcs = self._units, self._arcs
        resumed, closed = self._add(), self._add(kind=LEAF, branch=len(self._lengths))
        arcs += [Arc(resumed, entry[self._edge, name], words=1) for name in firsts] + [Arc(resumed, closed)]
        pauses = {name: self._add(self._hmm(name), mark=PAUSES.index(name)) for name in PAUSES if name in units.hmms}
        arcs += [Arc(pause, resumed) for pause in pauses.values()]
        half = edge_pause_log_weight(units)
        arcs += [Arc(0, resumed, fixed=half), Arc(closed, 1, fixed=half)]
        before_pause = self._add(kind=WORD_END)
        endings = [before_pause]
        if SILENCE in pauses:
            last, long = self._add(self._hmm(SILENCE), mark=_FINAL_PAUSE), self._add(kind=WORD_END_BEFORE_PAUSE)
            arcs += [Arc(0, pauses[SILENCE], fixed=half), Arc(closed, last, fixed=half), Arc(last, 1)]
            arcs.append(Arc(long, pauses[SILENCE]))
            endings.append(long)
        skip: int | None = NO_TRANSITION
        if SHORT_PAUSE in pauses:
            arcs.append(Arc(before_pause, pauses[SHORT_PAUSE]))
            skip = units.skips[units.hmms[SHORT_PAUSE].topology]
        if has_delimiter(units):
            arcs.append(Arc(resumed, pauses[SHORT_PAUSE], fixed=EXTRA_DELIMITER_LOG_WEIGHT))
        if skip is not None or has_delimiter(units):
            arcs.append(Arc(before_pause, closed, NO_TRANSITION if skip is None else skip))

        part_of = {name: number // _MOST_ENTRIES for number, name in enumerate(firsts)}

        @cache
        def before_words(left: str, names: tuple[str, ...], kind: int) -> int:
            node, parts = self._add(kind=kind), [tuple(part) for _, part in groupby(names, part_of.get)]
            transition = skip if kind == WORD_END else NO_TRANSITION
            if transition is not None and len(parts) > 1:
                arcs.extend(Arc(node, before_words(left, part, PLAIN), transition) for part in parts)
            elif transition is not None:
                arcs.extend(Arc(node, entry[left, name], transition, words=1) for name in names)
            return node

        @cache
        def last_unit(hmm: int, left: str, names: tuple[str | None, ...]) -> int:
            use, words = self._add(hmm), tuple(filter(None, names))
            if None in names:
                arcs.extend(Arc(use, end) for end in endings)
            if words:
                arcs.append(Arc(use, before_words(left, words, WORD_END)))
            return use

        rights: dict[str, list[str | None]] = defaultdict(list, {self._edge: [None]})
        for name in firsts:
            rights[self._context(self._names.index(name), True)].append(name)

        @cache
        def tail(left: str, name: str, position: str) -> int:
            groups, before = defaultdict[int, list[str | None]](list), self._add()
            for right, following in rights.items():
                groups[self._hmm(name, left, right, position)] += following
            as_left = self._left(self._names.index(name), True)
            arcs.extend(
                Arc(before, last_unit(hmm, as_left, tuple(names))) for hmm, names in groups.items() if hmm != _NULL
            )
            return before

        return tail

    def _add(self, hmm: int = _NULL, kind: int = PLAIN, branch: int = 0, mark: int = -1) -> int:
        self._uses.append((hmm, kind, branch, mark))
        return len(self._uses) - 1

    def _context(self, sound: int, across_words: bool = False) -> str:
        """What a sound is to its neighbour."""
        name = self._names[sound]
        return self._edge if name in PAUSES or (across_words and not self._crosses) else name

    def _left(self, sound: int, across_words: bool = False) -> str:
        return self._units.left_context(self._context(sound, across_words))

    def _hmm(self, name: str, left: str = NO_CONTEXT, right: str = NO_CONTEXT, position: str = MEDIAL) -> int:
        hmm = self._units.hmm(name, left, right, position)
        return _NULL if hmm is None else self.hmms.setdefault((name, hmm), len(self.hmms))
