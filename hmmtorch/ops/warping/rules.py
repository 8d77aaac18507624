"""What every DTW back end is told: the moves as tables, the window as column bounds, and where a path may end."""

from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.step_patterns import StepPattern, step_pattern

METRICS = ("euclidean", "sqeuclidean", "cityblock", "cosine")
EUCLIDEAN, SQUARED, CITY_BLOCK, COSINE = range(4)
WINDOW_TYPES = ("sakoechiba", "slantedband", "itakura")
BAND, SLANTED_BAND, PARALLELOGRAM, NO_WINDOW = range(4)


class Rules(NamedTuple):
    """Flat enough to be an op's arguments. `steps` holds (move, di, dj) for each of `weights`.

    A cost is divided by `x_share * N + y_share * M`.
    """

    steps: Sequence[int]
    weights: Sequence[float]
    first_weight: float
    x_share: int
    y_share: int
    metric: int
    window: int
    radius: int
    open_begin: bool
    open_end: bool


RULES_SCHEMA = (
    "int[] steps, float[] weights, float first_weight, int x_share, int y_share, int metric, int window, int radius, "
    "bool open_begin, bool open_end"
)


def make_rules(
    step: str | StepPattern = "symmetric2",
    window: int | None = None,
    window_type: str = "sakoechiba",
    metric: str = "euclidean",
    open_begin: bool = False,
    open_end: bool = False,
    first_weight: float = 1.0,
) -> Rules:
    """Check the settings of `dtw`, and flatten them."""
    pattern = step_pattern(step)
    if metric not in METRICS:
        raise InputError(f"metric={metric!r} is not a frame distance. Use one of {', '.join(METRICS)}.")
    if window_type not in WINDOW_TYPES:
        raise InputError(f"window_type={window_type!r} is not a window. Use one of {', '.join(WINDOW_TYPES)}.")
    if window is not None and (isinstance(window, bool) or not isinstance(window, Integral) or window < 0):
        raise InputError(f"window={window!r} is not a radius. Give a whole number of frames, 0 or more, or None.")
    if window_type == "itakura" and window is not None:
        raise InputError(f"window={window}: Itakura's parallelogram has no radius. Leave `window` out.")
    if window_type == "slantedband" and window is None:
        raise InputError("window_type='slantedband' needs a radius. Give `window`, in frames.")
    if not isinstance(first_weight, Real) or not 0 <= first_weight < float("inf"):
        raise InputError(f"first_weight={first_weight!r} must be a finite number, 0 or more.")
    kind = NO_WINDOW if window is None and window_type != "itakura" else WINDOW_TYPES.index(window_type)
    if open_begin and pattern.normalization != "N":
        raise InputError("open_begin needs a step pattern that weighs x's frames alone. Use step='asymmetric'.")
    if open_begin and kind != NO_WINDOW:
        raise InputError("open_begin frees the path from the diagonal, and a window ties it there. Drop one of them.")
    return Rules(
        steps=[value for index, move in enumerate(pattern.moves) for i, j, _ in move for value in (index, i, j)],
        weights=[weight for move in pattern.moves for _, _, weight in move],
        first_weight=float(first_weight),
        x_share=int("N" in pattern.normalization),
        y_share=int("M" in pattern.normalization),
        metric=METRICS.index(metric),
        window=kind,
        radius=min(int(window or 0), 2**30),
        open_begin=bool(open_begin),
        open_end=bool(open_end),
    )


class Moves(NamedTuple):
    """K moves of up to S steps, as offsets back from the cell where the move ends.

    `origins` (K, 2) is where a move sets out. `cells` (K, S, 2) and `weights` (K, S) are the cells that it passes, in
    order, of which `counts` (K,) are real; the rest weigh 0.
    """

    origins: Any
    cells: Any
    weights: Any
    counts: Any


def move_tables(rules: Rules) -> Moves:
    """As NumPy arrays."""
    return _move_tables(tuple(rules.steps), tuple(rules.weights))


@lru_cache(maxsize=128)
def _move_tables(steps: tuple[int, ...], step_weights: tuple[float, ...]) -> Moves:
    table = np.array(steps, dtype=np.int64).reshape(-1, 3)
    counts = np.bincount(table[:, 0])
    origins = np.zeros((len(counts), 2), dtype=np.int64)
    cells = np.zeros((len(counts), counts.max(), 2), dtype=np.int64)
    weights = np.zeros((len(counts), counts.max()))
    for move, count in enumerate(counts):
        in_move = table[:, 0] == move
        reached = table[in_move, 1:].cumsum(axis=0)
        origins[move] = reached[-1]
        cells[move, :count] = reached[-1] - reached
        weights[move, :count] = np.array(step_weights)[in_move]
    return Moves(origins, cells, weights, counts)


def window_edges(window: int, radius: int, i: Any, n: Any, m: Any) -> tuple[Any, Any, Any, Any]:
    """Two lower and two upper bounds on the columns of row `i` of an n by m grid, all inclusive.

    Bare arithmetic, so that one definition serves tensors and, compiled, integers. The edges are dtw-python's.
    """
    if window == BAND:
        return i - radius, i - radius, i + radius, i + radius
    if window == SLANTED_BAND:
        rise, run = i * (m - 1), n - 1 + (n == 1)
        low, high = -(-rise // run) - radius, rise // run + radius
        return low, low, high, high
    if window == PARALLELOGRAM:
        return i // 2, m - 2 * (n - i) + 1, 2 * i, m + (i - n) // 2
    return 0 * i, 0 * i, m, m


def column_bounds(rules: Rules, rows: int, x_lengths: Tensor, y_lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The first and last column at which a move may end in each row, (B, rows) each. Padding rows have none."""
    i = torch.arange(rows, device=x_lengths.device).expand(len(x_lengths), rows)
    n, m = x_lengths[:, None], y_lengths[:, None]
    low, other_low, high, other_high = window_edges(rules.window, rules.radius, i, n.clamp(min=1), m)
    high = high.minimum(other_high).minimum(m - 1)
    return low.maximum(other_low).clamp(min=0), torch.where(i < n, high, -1)


def normalizer(rules: Rules, x_lengths: Tensor, y_lengths: Tensor) -> Tensor:
    return (rules.x_share * x_lengths + rules.y_share * y_lengths).clamp(min=1)


def best_end(rules: Rules, last_row: Tensor, x_lengths: Tensor, y_lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The cost and column, (B,) each, at which the best path leaves x's last frame, from the (B, M) costs there."""
    if rules.open_end:
        used = torch.arange(1, last_row.shape[1] + 1, device=last_row.device)
        end = (last_row / normalizer(rules, x_lengths[:, None], used)).argmin(dim=1)
    else:
        end = (y_lengths - 1).clamp(min=0)
    return last_row.gather(1, end[:, None])[:, 0], end
