"""The shape of one unit's HMM, and the usual presets."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hmmtorch.errors import InputError

MAX_STATES = 4096


@dataclass(frozen=True, eq=False)
class Topology:
    """Transition probabilities (n + 2, n + 2) among a non-emitting entry (first), n states and an exit (last).

    Rows are normalised on the way in. An arc from entry to exit lets the unit be skipped.
    """

    matrix: np.ndarray

    def __post_init__(self) -> None:
        try:
            matrix = np.array(self.matrix, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("Topology: the matrix must be a square table of numbers.") from None
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 3:
            raise InputError(f"Topology: the matrix is {matrix.shape}. Give (n + 2, n + 2) for n >= 1 states.")
        if not np.isfinite(matrix).all() or (matrix < 0).any():
            raise InputError("Topology: the matrix holds negative or non-finite values. Give probabilities.")
        if matrix[:, 0].any() or matrix[-1].any():
            raise InputError("Topology: an arc enters the entry or leaves the exit. Zero those weights.")
        totals = matrix[:-1].sum(1, keepdims=True)
        if not totals.all():
            raise InputError(f"Topology: no arc leaves state {int(totals.argmin())}. Give every state a way on.")
        matrix[:-1] /= totals
        matrix.flags.writeable = False
        object.__setattr__(self, "matrix", matrix)
        if self.shortest_path < 0:
            raise InputError("Topology: no path leads from the entry to the exit. Add the missing arc.")

    @property
    def state_count(self) -> int:
        return len(self.matrix) - 2

    @property
    def shortest_path(self) -> int:
        """The fewest frames in which the unit can be crossed."""
        reached = self.matrix[0] > 0
        for frames in range(self.state_count + 1):
            if reached[-1]:
                return frames
            reached = reached | (self.matrix[reached] > 0).any(0)
        return -1

    def straightened(self) -> "Topology":
        """A plain chain through as many states as the average path, however long it stays in each."""
        moves = self.matrix * (1 - np.eye(len(self.matrix)))
        moves /= moves.sum(1, keepdims=True).clip(min=1e-300)
        place, visited = moves[0], 0.0
        for _ in range(self.state_count):
            place, visited = place @ moves, visited + place[:-1].sum()
        return left_to_right(max(round(visited), 1))


def left_to_right(states: int) -> Topology:
    """A chain in which each state stays or moves to the next."""
    return bakis(states, max_jump=1)


def bakis(states: int, max_jump: int = 2) -> Topology:
    """A chain in which a state may move up to `max_jump` states on. Only the last state exits."""
    matrix = _empty(states)
    if max_jump < 1:
        raise InputError(f"Topology: max_jump is {max_jump}. Use 1 or more.")
    matrix[0, 1] = 1
    for state in range(1, states + 1):
        last = max(state + 1, min(state + max_jump, states))
        matrix[state, state] = 0.6
        matrix[state, state + 1 : last + 1] = 0.4 / (last - state)
    return Topology(matrix)


def parallel_paths(states: int) -> Topology:
    """Two cross-linked chains: states come in pairs, and either of a pair leads to either of the next.

    With an odd count the first state stands alone.
    """
    matrix = _empty(states)
    alone = states % 2
    layers = [[0], *([[1]] if alone else []), *([s, s + 1] for s in range(1 + alone, states, 2)), [states + 1]]
    for layer, following in pairwise(layers):
        for position, state in enumerate(layer):
            matrix[state, state] = 0.6 if state else 0
            matrix[state, following] = 0.1
            # Unequal odds let the two chains part even when their states start alike.
            matrix[state, following[min(position, len(following) - 1)]] = 0.3
    return Topology(matrix)


def ergodic(states: int) -> Topology:
    """Every state may start, end, and follow every other."""
    matrix = _empty(states)
    matrix[0, 1:-1] = 1
    matrix[1:-1, 1:] = 0.4 / states
    np.fill_diagonal(matrix[1:-1, 1:-1], 0.6)
    return Topology(matrix)


def chain() -> Topology:
    """A state for the first frame, and one for any others, so that a unit can be crossed in one frame."""
    return Topology(np.array([[0, 1, 0, 0], [0, 0, 1, 1], [0, 0, 1, 1], [0, 0, 0, 0]]))


def silence() -> Topology:
    """Three states, with arcs both ways between the outer two."""
    matrix = left_to_right(3).matrix.copy()
    matrix[1, 1:4] = 0.6, 0.2, 0.2
    matrix[3, 1], matrix[3, 4] = 0.2, 0.2
    return Topology(matrix)


def short_pause() -> Topology:
    """One state that can be skipped outright."""
    return Topology(np.array([[0, 0.3, 0.7], [0, 0.6, 0.4], [0, 0, 0]]))


def _empty(states: int) -> np.ndarray:
    if not 1 <= states <= MAX_STATES:
        raise InputError(f"Topology: {states} states were asked for. Use 1 to {MAX_STATES}.")
    return np.zeros((states + 2, states + 2))


PRESETS: dict[str, Callable[[int], Topology]] = {
    make.__name__: make for make in (left_to_right, bakis, parallel_paths, ergodic)
}
