"""The DTW kernels in plain torch: the definition that the other back ends must match, and the one for any device.

Every back end has these four functions. The cells of an anti-diagonal do not depend on each other, so each is one step.
"""

from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from hmmtorch.ops.checks import widest_float
from hmmtorch.ops.warping.rules import CITY_BLOCK, EUCLIDEAN, SQUARED, Moves, Rules, move_tables

INF = float("inf")


def distances(x: Tensor, y: Tensor, metric: int) -> Tensor:
    """(B, N, D), (B, M, D) -> (B, N, M)."""
    # Expanding the square into a matrix product would lose every digit between nearly equal frames.
    norm = torch.cdist(x, y, p=1.0 if metric == CITY_BLOCK else 2.0, compute_mode="donot_use_mm_for_euclid_dist")
    return from_norm(norm, metric)


def from_norm(norm: Tensor, metric: int) -> Tensor:
    """The distance between frames whose difference has this norm. The cosine distance's frames have unit length."""
    if metric in (EUCLIDEAN, CITY_BLOCK):
        return norm
    return norm.square() if metric == SQUARED else norm.square() / 2


def accumulate(
    local: Tensor, low: Tensor, high: Tensor, x_lengths: Tensor, rules: Rules, gamma: float
) -> tuple[Tensor, Tensor]:
    """Run the recursion over frame distances (B, N, M), with moves ending in columns `low` to `high` (B, N).

    Returns the costs in each pair's last row (B, M), and how each cell was reached: the best move (B, N, M) at gamma 0,
    and above it every move's share (B, N, M, K).
    """
    batch, rows, columns = local.shape
    exact = widest_float(local.device)
    origins, cells, weights, _ = moves = tables_on(rules, local.device, exact)
    margin = int(move_tables(rules).origins.max())
    padded = pad(local.to(exact), (margin, 0, margin, 0))
    total = torch.full_like(padded, INF)
    if rules.open_begin:
        total[:, margin - 1, margin:] = 0
    choices = local.new_zeros(local.shape, dtype=torch.int8) if gamma == 0 else None
    shares = local.new_zeros((batch, rows, columns, len(moves.counts) if gamma else 0))
    for index, (i, j) in enumerate(_diagonals(rows, columns, local.device)):
        row, column = i[:, None] + margin, j[:, None] + margin
        options = total[:, row - origins[:, 0], column - origins[:, 1]]
        for step in range(cells.shape[1]):
            options = options + weights[:, step] * padded[:, row - cells[:, step, 0], column - cells[:, step, 1]]
        options = torch.where(((j >= low[:, i]) & (j <= high[:, i]))[..., None], options, INF)
        if choices is not None:
            best, move = options.min(dim=2)
            choices[:, i, j] = move.to(torch.int8)
        else:
            best = -gamma * torch.logsumexp(-options / gamma, dim=2)
            shares[:, i, j] = torch.softmax(-options / gamma, dim=2).nan_to_num().to(shares.dtype)
        if index == 0 and not rules.open_begin:
            best = torch.where(high[:, :1] >= 0, rules.first_weight * padded[:, margin, margin, None], INF)
        total[:, i + margin, j + margin] = best
    last_row = total[torch.arange(batch, device=local.device), x_lengths.clamp(min=1) - 1 + margin, margin:]
    return last_row.to(local.dtype), shares if choices is None else choices


def trace(choices: Tensor, ends: Tensor, rules: Rules, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Follow the best moves back from the cells `ends` (B, 2), where -1 stands for no path.

    Returns the cells passed (B, N + M, 2), last first and then -1, and their weights (B, N + M).
    """
    batch, rows, columns = choices.shape
    origins, cells, weights, counts = tables_on(rules, choices.device, dtype)
    pairs = torch.arange(batch, device=choices.device)
    path, path_weights = [], []
    move_end, steps_taken = ends, torch.zeros_like(pairs)
    for _ in range(rows + columns):
        move = choices[pairs, move_end[:, 0].clamp(min=0), move_end[:, 1].clamp(min=0)].long()
        step = counts[move] - 1 - steps_taken
        first = (move_end == 0).all(dim=1) & (not rules.open_begin)
        cell = torch.where(first[:, None], 0, move_end - cells[move, step])
        path.append(torch.where(cell[:, :1] >= 0, cell, -1))
        path_weights.append(torch.where(first, rules.first_weight, weights[move, step]) * (cell[:, 0] >= 0))
        move_end = torch.where((step == 0)[:, None], move_end - origins[move], move_end)
        move_end = torch.where(first[:, None], -1, move_end)
        steps_taken = torch.where((step == 0) | (move_end[:, 0] < 0), 0, steps_taken + 1)
    return torch.stack(path, dim=1), torch.stack(path_weights, dim=1)


def spread(shares: Tensor, row_gradient: Tensor, x_lengths: Tensor, rules: Rules) -> Tensor:
    """The gradient in the frame distances (B, N, M), from that in the last row (B, M) and `accumulate`'s shares."""
    batch, rows, columns, _ = shares.shape
    origins, cells, weights, counts = tables_on(rules, shares.device, shares.dtype)
    margin = int(move_tables(rules).origins.max())
    moves = torch.arange(len(counts), device=shares.device)
    shares = pad(shares, (0, 0, 0, margin, 0, margin))
    flow = shares.new_zeros(shares.shape[:3])
    flow[torch.arange(batch, device=shares.device), x_lengths.clamp(min=1) - 1, :columns] = row_gradient
    gradient = shares.new_zeros((batch, rows, columns))

    def through(row: Tensor, column: Tensor) -> Tensor:
        return flow[:, row, column] * shares[:, row, column, moves]

    for i, j in reversed(list(_diagonals(rows, columns, shares.device))):
        flow[:, i, j] += through(i[:, None] + origins[:, 0], j[:, None] + origins[:, 1]).sum(dim=2)
        for step in range(cells.shape[1]):
            passing = through(i[:, None] + cells[:, step, 0], j[:, None] + cells[:, step, 1])
            gradient[:, i, j] += (weights[:, step] * passing).sum(dim=2)
    if not rules.open_begin:
        gradient[:, 0, 0] += rules.first_weight * flow[:, 0, 0]
    return gradient


def tables_on(rules: Rules, device: torch.device, dtype: torch.dtype) -> Moves:
    """The move tables as tensors, the weights in `dtype`. They are uploaded once."""
    return _tables(Rules(*(tuple(rule) if isinstance(rule, list) else rule for rule in rules)), device, dtype)  # type: ignore[arg-type]


@lru_cache(maxsize=64)
@torch.inference_mode(False)
def _tables(rules: Rules, device: torch.device, dtype: torch.dtype) -> Moves:
    origins, cells, weights, counts = (torch.from_numpy(table) for table in move_tables(rules))
    return Moves(origins.to(device), cells.to(device), weights.to(dtype).to(device), counts.to(device))


def _diagonals(rows: int, columns: int, device: torch.device) -> Iterator[tuple[Tensor, Tensor]]:
    for diagonal in range(rows + columns - 1):
        i = torch.arange(max(0, diagonal - columns + 1), min(rows, diagonal + 1), device=device)
        yield i, diagonal - i
