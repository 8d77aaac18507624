"""Tying the states of units in context by decision trees that maximise the gain in likelihood."""

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, count
from typing import NamedTuple

import numpy as np

from hmmtorch.estimation.unit_sequences import UnitInContext
from hmmtorch.graphs.units import (
    ALONE,
    FINAL,
    INITIAL,
    MEDIAL,
    NO_CONTEXT,
    PAUSES,
    SILENCE,
    Split,
    UnitHmm,
    UnitSet,
    UnitTrees,
)

Question = tuple[str, frozenset[str]]
"""A side, "left" or "right", and the neighbours for which the answer is yes; or "position", and places in a word."""

POSITION_QUESTIONS: list[Question] = [
    ("position", frozenset(places))
    for places in ([INITIAL], [MEDIAL], [FINAL], [ALONE], [INITIAL, ALONE], [FINAL, ALONE])
]


class StateInContext(NamedTuple):
    unit: str
    number: int
    left: str
    right: str
    position: str = MEDIAL

    @classmethod
    def of(cls, unit: UnitInContext, number: int) -> "StateInContext":
        """Both pauses count as silence."""
        return cls(SILENCE if unit.unit in PAUSES else unit.unit, number, *unit[1:])


Moments = Mapping[StateInContext, np.ndarray]
"""Per state, (1 + 2D,): its frame count, and the sums of its frames and of their squares."""


def gaussian_log_likelihood(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Of frames under their own diagonal Gaussian, less a constant per frame. (..., 1 + 2D) -> (...)."""
    frames = np.maximum(moments[..., :1], 1e-30)
    first, second = np.split(moments[..., 1:] / frames, 2, axis=-1)
    variance = np.maximum(second - first**2, 0)
    floored = np.maximum(variance, floor)
    return -0.5 * moments[..., 0] * (np.log(floored) + variance / floored).sum(-1)


def clustered_questions(moments: Moments, floor: np.ndarray) -> list[Question]:
    """Every cluster met while merging the units' sounds bottom-up.

    A left neighbour is judged by how it ends and a right one by how it begins, and both by their middles too.
    """
    states: dict[str, dict[int, np.ndarray]] = defaultdict(dict)
    for state, sums in moments.items():
        states[state.unit][state.number] = states[state.unit].get(state.number, 0) + sums
    questions: dict[Question, None] = {}
    for side, share in ("left", 1.0), ("right", 0.0), ("left", 0.5), ("right", 0.5):
        clusters = {
            frozenset([unit]): by_number[sorted(by_number)[int(share * (len(by_number) - 1))]]
            for unit, by_number in sorted(states.items())
        }
        questions |= dict.fromkeys((side, members) for members in [frozenset([NO_CONTEXT]), *clusters])
        while len(clusters) > 2:
            names, table = list(clusters), np.array(list(clusters.values()))
            first, second = np.array(list(combinations(range(len(names)), 2))).T
            apart = gaussian_log_likelihood(table, floor)
            loss = apart[first] + apart[second] - gaussian_log_likelihood(table[first] + table[second], floor)
            a, b = names[first[loss.argmin()]], names[second[loss.argmin()]]
            clusters[a | b] = clusters.pop(a) + clusters.pop(b)
            questions[side, a | b] = None
    return list(questions)


@dataclass
class _Node:
    members: np.ndarray
    question: Question | None = None
    children: list["_Node"] = field(default_factory=list)


def tie_states(
    units: UnitSet,
    moments: Moments,
    questions: Sequence[Question],
    floor: np.ndarray,
    context: str,
    tied_states: int,
    min_frames: float,
) -> UnitSet:
    """Grow one tree per state of each unit, best split first, up to `tied_states` pdfs in all."""
    states = sorted(state for state in moments if state.unit not in PAUSES)
    table = np.array([moments[state] for state in states])
    answers = np.array([[getattr(state, side) in members for state in states] for side, members in questions])
    by_root = defaultdict(list)
    for index, state in enumerate(states):
        by_root[state.unit, state.number].append(index)
    queue: list[tuple[float, int, int, _Node]] = []
    serial = count()

    def consider(members: np.ndarray) -> _Node:
        node = _Node(members)
        if len(members) > 1 and len(questions):
            total = table[members].sum(0)
            yes = answers[:, members] @ table[members]
            gain = gaussian_log_likelihood(yes, floor) + gaussian_log_likelihood(total - yes, floor)
            gain -= gaussian_log_likelihood(total, floor)
            gain[np.minimum(yes[:, 0], total[0] - yes[:, 0]) < max(min_frames, 1)] = 0
            if gain.max() > 0:
                # Questions that part the contexts alike differ only by rounding, which must not choose among them.
                first_best = int((gain >= gain.max() * (1 - 1e-7)).argmax())
                heapq.heappush(queue, (-gain.max(), next(serial), first_best, node))
        return node

    speech = {unit: hmm for unit in units.speech_units if (hmm := units.hmm(unit))}
    roots = {
        unit: [consider(np.array(by_root[unit, position], int)) for position in range(len(hmm.pdfs))]
        for unit, hmm in speech.items()
    }
    pause_pdfs = units.pause_pdfs
    for _ in range(tied_states - len(pause_pdfs) - sum(map(len, roots.values()))):
        if not queue:
            break
        _, _, question, node = heapq.heappop(queue)
        yes = answers[question, node.members]
        node.question, node.children = questions[question], [consider(node.members[~yes]), consider(node.members[yes])]

    pdfs = count(len(pause_pdfs))

    def frozen(node: _Node) -> Split | int:
        return next(pdfs) if node.question is None else Split(*node.question, *map(frozen, node.children))

    trees = {u: UnitTrees(hmm.topology, tuple(map(frozen, roots[u]))) for u, hmm in speech.items()}
    pauses = {
        pause: UnitHmm(hmm.topology, tuple(map(pause_pdfs.index, hmm.pdfs)))
        for pause, hmm in units.hmms.items()
        if pause in PAUSES
    }
    return UnitSet(units.topologies, pauses, trees, context, units.weighted)
