"""The units of a model: which topology and which output distributions each has, in each context."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.graphs.ragged import Ragged
from hmmtorch.graphs.topology import Topology
from hmmtorch.text.lexicon import PAUSES, SHORT_PAUSE, SILENCE, Pronunciation

NO_CONTEXT = ""
CONTEXTS = ("none", "word", "cross_word")
# Where in its word a unit stands.
POSITIONS = INITIAL, MEDIAL, FINAL, ALONE = "initial", "medial", "final", "alone"
_NAME_IN_CONTEXT = re.compile(r"(?:([^-+]+)-)?([^-+]+)(?:\+([^-+]+))?")


class UnitHmm(NamedTuple):
    """An index into `UnitSet.topologies`, and the output distribution of each state."""

    topology: int
    pdfs: tuple[int, ...]


class Split(NamedTuple):
    """A node of a decision tree: is the neighbour on `side` ("left" or "right") one of `units`? Leaves are pdfs.

    Where `side` is "position", it asks whether the unit's place in its word is one of `units`.
    """

    side: str
    units: frozenset[str]
    no: "Split | int"
    yes: "Split | int"


class UnitTrees(NamedTuple):
    """A topology, and for each of its states a tree that picks the pdf."""

    topology: int
    states: tuple[Split | int, ...]


def placed(pronunciation: Pronunciation) -> Iterator[tuple[str, str]]:
    """Each unit with its position in the word. A name such as "ah final" states its own, as a loop of phones must."""
    last = len(pronunciation.sounds) - 1
    for index, name in enumerate(pronunciation.units):
        unit, _, stated = name.rpartition(" ")
        position = ALONE if last == 0 else INITIAL if index == 0 else FINAL if index == last else MEDIAL
        yield (unit, stated) if unit and stated in POSITIONS else (name, position)


def name_in_context(unit: str, left: str, right: str) -> str:
    """HTK's spelling, `l-u+r`."""
    return f"{left}{'-' if left else ''}{unit}{'+' if right else ''}{right}"


@dataclass(frozen=True, eq=False)
class UnitSet:
    """Units by name. A unit in context is looked up as `l-u+r` in `hmms`, then in its `trees`, then as plain `u`.

    `context` says which neighbours count: "none", those inside the "word", or those of a "cross_word" too.
    The topologies give the arcs; a model's `Transitions` hold their current probabilities. In units that are not
    `weighted`, as for CTC and lattice-free MMI, every arc weighs 1 and the scores alone decide.
    """

    topologies: Sequence[Topology]
    hmms: Mapping[str, UnitHmm]
    trees: Mapping[str, UnitTrees] = field(default_factory=dict)
    context: str = "none"
    weighted: bool = True

    def __post_init__(self) -> None:
        if self.context not in CONTEXTS:
            raise InputError(f'context is "{self.context}". Use one of {", ".join(CONTEXTS)}.')
        for name, (topology, states) in [*self.hmms.items(), *self.trees.items()]:
            if not 0 <= topology < len(self.topologies) or self.topologies[topology].state_count != len(states):
                raise InputError(f'unit "{name}" does not have as many states as its topology. Build the model again.')

    @classmethod
    def untied(cls, topologies: Mapping[str, Topology], weighted: bool = True) -> "UnitSet":
        """One pdf per state, except that a one-state `sp` shares the middle of `sil`."""
        hmms: dict[str, UnitHmm] = {}
        count = 0
        for index, (name, topology) in enumerate(topologies.items()):
            hmms[name] = UnitHmm(index, ())
            if not (name == SHORT_PAUSE and SILENCE in topologies and topology.state_count == 1):
                hmms[name] = UnitHmm(index, tuple(range(count, count + topology.state_count)))
                count += topology.state_count
        if SHORT_PAUSE in hmms and not hmms[SHORT_PAUSE].pdfs:
            silence = hmms[SILENCE].pdfs
            hmms[SHORT_PAUSE] = hmms[SHORT_PAUSE]._replace(pdfs=(silence[len(silence) // 2],))
        return cls(list(topologies.values()), hmms, weighted=weighted)

    def hmm(self, unit: str, left: str = NO_CONTEXT, right: str = NO_CONTEXT, position: str = MEDIAL) -> UnitHmm | None:
        """The HMM that stands for a unit between two neighbours, or None if the model has none."""
        key = unit, left, right, position
        if key not in self._found:
            self._found[key] = self._look_up(*key)
        return self._found[key]

    def hmm_between(self, unit: str, left: str, right: str, position: str) -> UnitHmm | None:
        """As `hmm`, for the sounds that are really there, of which the model's `context` may not count all."""
        if self.context == "word":
            left = NO_CONTEXT if position in (INITIAL, ALONE) or left in PAUSES else left
            right = NO_CONTEXT if position in (FINAL, ALONE) or right in PAUSES else right
        return self.hmm(unit, left, right, position)

    def left_context(self, sound: str) -> str:
        """A sound that stands for this one as a left neighbour. Fewer of those make smaller graphs."""
        return sound

    def knows(self, unit: str) -> bool:
        """Whether the unit has an HMM in any context."""
        return self.hmm(unit) is not None or unit in self._centres

    @cached_property
    def _centres(self) -> set[str]:
        return {
            parts[2] for name in self.hmms if self.context != "none" and (parts := _NAME_IN_CONTEXT.fullmatch(name))
        }

    @cached_property
    def _has_logical(self) -> bool:
        return self.context != "none" and bool(self.hmms.keys() - PAUSES)

    @cached_property
    def _found(self) -> dict[tuple[str, str, str, str], UnitHmm | None]:
        return {}

    def _look_up(self, unit: str, left: str, right: str, position: str) -> UnitHmm | None:
        if self._has_logical and unit not in PAUSES and (name := name_in_context(unit, left, right)) in self.hmms:
            return self.hmms[name]
        if unit in self.trees:
            (topology, states), context = self.trees[unit], {"left": left, "right": right, "position": position}
            pdfs = []
            for tree in states:
                while isinstance(tree, Split):
                    side, members, no, yes = tree
                    tree = yes if context[side] in members else no
                pdfs.append(tree)
            return UnitHmm(topology, tuple(pdfs))
        if unit in self.hmms:
            return self.hmms[unit]
        parts = _NAME_IN_CONTEXT.fullmatch(unit)
        return self.hmm(parts[2], parts[1] or "", parts[3] or "") if parts and parts[2] in self.trees else None

    @property
    def pause_pdfs(self) -> list[int]:
        """The pdfs of silence and of the short pause."""
        return sorted({pdf for pause in PAUSES if pause in self.hmms for pdf in self.hmms[pause].pdfs})

    @cached_property
    def speech_units(self) -> list[str]:
        """The units other than pauses, without their variants in context where there is a plain one."""
        plain = [*self.trees, *(name for name in self.hmms if name not in self.trees)]
        if self.trees or self.context != "none":
            plain = [name for name in plain if name in self.trees or not {"-", "+"} & set(name)] or plain
        return [name for name in plain if name not in PAUSES]

    @cached_property
    def pdf_count(self) -> int:
        pdfs = [pdf for hmm in self.hmms.values() for pdf in hmm.pdfs]
        pdfs += [pdf for trees in self.trees.values() for tree in trees.states for pdf in leaves(tree)]
        if min(pdfs) < 0:
            raise InputError("a state has a negative pdf. Build the model again.")
        return max(pdfs) + 1

    @cached_property
    def arcs(self) -> list[np.ndarray]:
        """Per topology, (arcs, 3): source, destination, and the arc's place in the model's vector of transitions."""
        tables, count = [], 0
        for topology in self.topologies:
            ends = np.argwhere(topology.matrix > 0)
            tables.append(np.column_stack([ends, count + np.arange(len(ends))]))
            count += len(ends)
        return tables

    @cached_property
    def arc_tables(self) -> tuple[Ragged, Ragged, Ragged]:
        """`arcs` with states numbered from 0: those among states, those from the entry, and those to the exit.

        A last group stands for a null node, which is entered and left at its one node, with no transition.
        """
        tables: tuple[list[np.ndarray], ...] = [], [], []
        for arcs, topology in zip(self.arcs, self.topologies, strict=True):
            enters, leaves = arcs[:, 0] == 0, arcs[:, 1] > topology.state_count
            for table, rows in zip(tables, (~enters & ~leaves, enters & ~leaves, leaves & ~enters), strict=True):
                table.append(arcs[rows] - [1, 1, 0])
        null = np.array([[0, 0, -1]])
        return Ragged.of([*tables[0], null[:0]]), Ragged.of([*tables[1], null]), Ragged.of([*tables[2], null])

    @cached_property
    def skips(self) -> list[int | None]:
        """Per topology, the place of the transition that passes the unit by, if it has one."""
        return [
            next((int(place) for src, dst, place in arcs if src == 0 and dst == topology.state_count + 1), None)
            for arcs, topology in zip(self.arcs, self.topologies, strict=True)
        ]

    @cached_property
    def asks_position(self) -> bool:
        """Whether any unit's HMM depends on its place in the word."""
        return any(_asks_position(tree) for trees in self.trees.values() for tree in trees.states)

    def to_dict(self) -> dict[str, Any]:
        return {
            "context": self.context,
            "weighted": self.weighted,
            "topologies": [topology.matrix.tolist() for topology in self.topologies],
            "hmms": {name: [hmm.topology, list(hmm.pdfs)] for name, hmm in self.hmms.items()},
            "trees": {name: [t.topology, list(map(_tree_to_list, t.states))] for name, t in self.trees.items()},
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "UnitSet":
        return cls(
            [Topology(matrix) for matrix in stored["topologies"]],
            {name: UnitHmm(int(index), tuple(map(int, pdfs))) for name, (index, pdfs) in stored["hmms"].items()},
            {
                name: UnitTrees(int(index), tuple(map(_tree_from_list, states)))
                for name, (index, states) in stored["trees"].items()
            },
            stored["context"],
            bool(stored["weighted"]),
        )


def leaves(tree: Split | int) -> list[int]:
    return [*leaves(tree.no), *leaves(tree.yes)] if isinstance(tree, Split) else [tree]


def _asks_position(tree: Split | int) -> bool:
    return isinstance(tree, Split) and (tree.side == "position" or _asks_position(tree.no) or _asks_position(tree.yes))


def _tree_to_list(tree: Split | int) -> Any:
    if isinstance(tree, Split):
        return [tree.side, sorted(tree.units), _tree_to_list(tree.no), _tree_to_list(tree.yes)]
    return tree


def _tree_from_list(stored: Any) -> Split | int:
    if isinstance(stored, list):
        side, units, no, yes = stored
        return Split(side, frozenset(units), _tree_from_list(no), _tree_from_list(yes))
    return int(stored)
