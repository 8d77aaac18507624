"""Step patterns for dynamic time warping: which moves a path may make, and what each cell on the way weighs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isfinite

from hmmtorch.errors import InputError

Step = tuple[int, int, float]
_Shape = tuple[tuple[int, int], ...]

MAX_MOVES = 64
MAX_REACH = 16
NORMALIZATIONS = ("N+M", "N", "M")


@dataclass(frozen=True)
class StepPattern:
    """Each move is a run of steps `(advance in x, advance in y, weight of the cell reached)`.

    A cost is divided by `normalization`, in which N is the length of x and M that of y. Of moves that cost the same,
    the one listed first is taken. Sakoe and Chiba's symmetric form with slope 1 is

        StepPattern([[(1, 1, 2), (0, 1, 1)], [(1, 1, 2)], [(1, 1, 2), (1, 0, 1)]], "N+M")
    """

    moves: Sequence[Sequence[Step]]
    normalization: str = "N+M"

    def __post_init__(self) -> None:
        try:
            moves = tuple(tuple((i, j, float(weight)) for i, j, weight in move) for move in self.moves)
        except (TypeError, ValueError):
            raise InputError("step pattern: give a list of moves, each a list of (di, dj, weight) steps.") from None
        if not 1 <= len(moves) <= MAX_MOVES or not all(moves):
            raise InputError(f"step pattern: give 1 to {MAX_MOVES} moves, each with at least one step.")
        for move in moves:
            for i, j, weight in move:
                if type(i) is not int or type(j) is not int or min(i, j) < 0 or i + j == 0:
                    raise InputError(f"step pattern: the step ({i}, {j}) must advance x, y or both by whole frames.")
                if not isfinite(weight) or weight < 0:
                    raise InputError(f"step pattern: the weight {weight} must be finite, and 0 or more.")
            if max(sum(step[0] for step in move), sum(step[1] for step in move)) > MAX_REACH:
                raise InputError(f"step pattern: the move {move} advances more than {MAX_REACH} frames. Shorten it.")
        if self.normalization not in NORMALIZATIONS:
            raise InputError(f"step pattern: normalization {self.normalization!r} is not one of {NORMALIZATIONS}.")
        object.__setattr__(self, "moves", moves)


_WEIGHTINGS: dict[str, Callable[[int, int], int]] = {"a": min, "b": max, "c": lambda i, j: i, "d": lambda i, j: i + j}


def _weighted(shapes: Sequence[_Shape], weighting: str, smoothed: bool = False) -> StepPattern:
    """Weigh each step by its advances. Smoothing shares a move's total weight evenly among its steps."""
    moves = []
    for shape in shapes:
        weights = [float(_WEIGHTINGS[weighting](i, j)) for i, j in shape]
        if smoothed:
            weights = [sum(weights) / len(weights)] * len(weights)
        moves.append([(i, j, weight) for (i, j), weight in zip(shape, weights, strict=True)])
    return StepPattern(moves, "N" if weighting == "c" else "N+M")


_BOTH, _X, _Y = (1, 1), (1, 0), (0, 1)
_SAKOE_CHIBA: dict[str, list[_Shape]] = {
    "P0": [(_BOTH,), (_Y,), (_X,)],
    "P05": [(_BOTH, _Y, _Y), (_BOTH, _Y), (_BOTH,), (_BOTH, _X), (_BOTH, _X, _X)],
    "P1": [(_BOTH, _Y), (_BOTH,), (_BOTH, _X)],
    "P2": [(_BOTH, _BOTH, _Y), (_BOTH,), (_BOTH, _BOTH, _X)],
}
_MYERS: dict[str, list[_Shape]] = {
    "I": [(_BOTH, _X), (_BOTH,), (_BOTH, _Y)],
    "II": [(_BOTH,), ((1, 2),), ((2, 1),)],
    "III": [((1, 2),), (_BOTH,), (_BOTH, _X), ((1, 2), _X)],
    "IV": [((1, jump), *[_X] * stays) for stays in range(3) for jump in (1, 2, 3)],
}

# The names are dtw-python's, so that a setting carries over.
STEP_PATTERNS: dict[str, StepPattern] = {
    "symmetric1": _weighted(_SAKOE_CHIBA["P0"], "b"),
    "symmetric2": _weighted(_SAKOE_CHIBA["P0"], "d"),
    "asymmetric": _weighted([(_X,), (_BOTH,), ((1, 2),)], "c"),
    **{f"symmetric{slope}": _weighted(shapes, "d") for slope, shapes in _SAKOE_CHIBA.items()},
    **{f"asymmetric{slope}": _weighted(shapes, "c", smoothed=True) for slope, shapes in _SAKOE_CHIBA.items()},
    "asymmetricP0": _weighted([(_Y,), (_BOTH,), (_X,)], "c"),
    **{
        f"type{number}{weighting}{suffix}": _weighted(shapes, weighting, smoothed=bool(suffix))
        for number, shapes in _MYERS.items()
        for weighting in _WEIGHTINGS
        for suffix in ("", "s")
    },
    "itakura": _weighted(_MYERS["III"], "c"),
    "mori2006": StepPattern([[(1, 1, 2), (1, 0, 1)], [(1, 1, 3)], [(1, 1, 3), (0, 1, 3)]], "M"),
    "rigid": _weighted([(_BOTH,)], "c"),
}


def step_pattern(step: str | StepPattern) -> StepPattern:
    """The pattern of that name, or the pattern itself."""
    if isinstance(step, StepPattern):
        return step
    if not isinstance(step, str) or step not in STEP_PATTERNS:
        raise InputError(
            f"step={step!r} is not a step pattern. Use symmetric1, symmetric2, asymmetric, symmetricP0 or asymmetricP0 "
            "(also P05, P1, P2), typeIa to typeIVd (with a final s for smoothing), itakura, mori2006, rigid, "
            "or a StepPattern."
        )
    return STEP_PATTERNS[step]
