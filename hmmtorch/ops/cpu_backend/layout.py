"""Arranges one graph's arcs so that the CPU kernels need no gather over arcs.

States are cut into blocks of `LANES`. The arcs into a block that span the same distance form a *diagonal*: one
unaligned load fetches all their sources. A left-to-right graph has two or three diagonals per block; at worst each arc
has its own, which is no slower than scalar code.

States with very many arcs in, such as the word starts of a loop or all of a dense model, are *hubs*. Their arcs form
a compact matrix (hubs, feeders), and the result of that product reaches the block as one more diagonal.

A *row* holds one frame: `LANES` of margin, the states, and from `half` on the same again for the hubs' results.
Building a layout takes about as long as a few frames, so nothing is cached.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from hmmtorch.kernel_cache import cached_njit
from hmmtorch.ops.cpu_backend.simd import LANES

HUB_DEGREE = 24
MIN_HUB_DENSITY = 1 / 8
_DENSE_FILL = 3 / 4

# Without reference counting, passing a layout's arrays between functions costs nothing.
inner = njit(nogil=True, error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
inlined = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)
allocating = njit(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
kernel = cached_njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)


class Graphs(NamedTuple):
    """A batch of graphs, joined end to end."""

    src: np.ndarray
    dst: np.ndarray
    pdf: np.ndarray
    weights: np.ndarray  # float64: arcs, initial and final
    state_starts: np.ndarray  # (G + 1,)
    arc_starts: np.ndarray  # (G + 1,)


class Layout(NamedTuple):
    """One graph. A *cell* is a place for an arc: first the hub matrix by rows, then the lanes of each diagonal."""

    states: int
    width: int  # states, rounded up to whole blocks
    half: int
    is_valid: bool  # no weight is NaN or +inf
    reads_in_order: bool  # state s reads column s
    pdf: np.ndarray  # (width,)
    common_pdf: int  # the column that most states read, such as CTC's blank
    is_common: np.ndarray  # (width,) 1 for those states
    other_starts: np.ndarray  # (blocks + 1,) each block's part of `others`
    others: np.ndarray  # the rest of the states
    init: np.ndarray  # (width,)
    final: np.ndarray  # (width,)
    block_starts: np.ndarray  # (blocks + 1,) each block's diagonals
    origins: np.ndarray  # where in a row each diagonal's sources start
    cell_weights: np.ndarray
    arc_cells: np.ndarray  # (A,) -1 for a forbidden arc
    hub_cells: int
    is_dense: bool  # every state is both hub and feeder
    hub_count: int
    feeder_count: int
    hubs: np.ndarray  # places in a row, padded to whole blocks with 0, which is in the margin
    feeders: np.ndarray


@inner
def whole_blocks(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@allocating
def filled(count: int, value: float) -> np.ndarray:
    """Like `np.full`, which compiles slowly, and aligned to a cache line."""
    spare = np.empty(count + 8, np.float64)
    values = spare[-(spare.ctypes.data // 8) % 8 :][:count]
    for i in range(count):
        values[i] = value
    return values


@allocating
def scratch(count: int, like: np.ndarray, clear: bool) -> np.ndarray:
    """An array with the element type of `like`, aligned to a cache line."""
    spare = np.empty(count + LANES, like.dtype)
    values = spare[-(spare.ctypes.data // like.itemsize) % LANES :][:count]
    for i in range(count if clear else 0):
        values[i] = 0
    return values


@allocating
def _integers(count: int, value: int) -> np.ndarray:
    values = np.empty(count, np.int64)
    for i in range(count):
        values[i] = value
    return values


@allocating
def arcs_by_destination(graphs: Graphs, graph: int) -> tuple[np.ndarray, np.ndarray]:
    """`arcs[starts[s] : starts[s + 1]]` are the allowed arcs into state s, in order, as indices into the batch."""
    states = graphs.state_starts[graph + 1] - graphs.state_starts[graph]
    starts = _integers(states + 2, np.int64(0))
    for arc in range(graphs.arc_starts[graph], graphs.arc_starts[graph + 1]):
        starts[graphs.dst[arc] + 2] += graphs.weights[arc] != -np.inf
    for state in range(states):
        starts[state + 2] += starts[state + 1]
    arcs = np.empty(starts[states + 1], np.int64)
    for arc in range(graphs.arc_starts[graph], graphs.arc_starts[graph + 1]):
        if graphs.weights[arc] != -np.inf:
            arcs[starts[graphs.dst[arc] + 1]] = arc
            starts[graphs.dst[arc] + 1] += 1
    return starts, arcs


@allocating
def _number_members(evidence: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray, Any]:
    """The states with enough evidence: each one's number among them or -1, their places in a row, and how many."""
    numbers, places = np.empty(len(evidence), np.int64), _integers(len(evidence) + LANES, np.int64(0))
    count = np.int64(0)
    for state in range(len(evidence)):
        numbers[state] = -1
        if evidence[state] >= least:
            numbers[state], places[count] = count, LANES + state
            count += 1
    return numbers, places[: whole_blocks(count)], count


@allocating
def _by_common_column(pdf: np.ndarray, states: int) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """Those fields of a layout. Boyer and Moore's vote finds the column of most states, if there is one."""
    common, lead = pdf[0], 0
    for state in range(states):
        common = common if lead else pdf[state]
        lead += 1 if pdf[state] == common else -1
    is_common, starts = filled(len(pdf), 0.0), _integers(len(pdf) // LANES + 1, np.int64(0))
    others, count = np.empty(states, np.int64), 0
    for state in range(states):
        is_common[state], others[count] = pdf[state] == common, state
        count += pdf[state] != common
        starts[state // LANES + 1] = count
    return common, is_common, starts, others


@allocating
def lay_out(graphs: Graphs, graph: int, starts: np.ndarray, arcs: np.ndarray, use_hubs: bool) -> Layout:
    """The layout of one graph, given its `arcs_by_destination`."""
    first_state, first_arc = graphs.state_starts[graph], graphs.arc_starts[graph]
    states = graphs.state_starts[graph + 1] - first_state
    width, zero, none = whole_blocks(states), np.int64(0), np.int64(-1)
    half = LANES + width

    is_dense = use_hubs and states > 3 and len(arcs) >= _DENSE_FILL * states * states
    degrees, fed = _integers(states, zero), _integers(states, zero)
    for state in range(states):
        degrees[state] = starts[state + 1] - starts[state]
        if use_hubs and degrees[state] >= HUB_DEGREE:
            for i in range(starts[state], starts[state + 1]):
                fed[graphs.src[arcs[i]]] += 1
    hub_numbers, hubs, hub_count = _number_members(degrees, 0.0 if is_dense else HUB_DEGREE if use_hubs else np.inf)
    feeder_numbers, feeders, feeder_count = _number_members(fed, 0.0 if is_dense else 0.5 + MIN_HUB_DENSITY * hub_count)
    if feeder_count == 0:
        hubs, hub_count = hubs[:0], zero
    hub_cells = len(hubs) * len(feeders)

    arc_cells = _integers(graphs.arc_starts[graph + 1] - first_arc, none)
    block_starts, origins = _integers(width // LANES + 1, zero), np.empty(len(arcs) + width // LANES, np.int64)
    # Parallel arcs need a diagonal each, so the diagonals of one origin are chained.
    heads, chain, latest = _integers(half, none), np.empty(len(origins), np.int64), np.empty(states, np.int64)
    last_target = _integers(states, none)
    count = 0
    for state in range(states):
        block, lane = state // LANES, state % LANES
        hub = hub_numbers[state] if hub_count else -1
        if (hub >= 0 and hubs[hub - 1 if hub else 0] // LANES != block + 1) or hub == 0:
            origins[count] = half + LANES + block * LANES
            count += 1
        for i in range(starts[state], starts[state + 1]):
            source = graphs.src[arcs[i]]
            is_parallel = last_target[source] == state
            last_target[source] = state
            origin = LANES + source - lane
            if hub >= 0 and feeder_numbers[source] >= 0 and not is_parallel:
                arc_cells[arcs[i] - first_arc], latest[source] = hub * len(feeders) + feeder_numbers[source], -1
                continue
            previous = latest[source] if is_parallel else -1
            diagonal = chain[previous] if previous >= 0 else heads[origin]
            if diagonal < block_starts[block]:
                diagonal, origins[count], chain[count] = count, origin, -1
                count += 1
                if previous >= 0:
                    chain[previous] = diagonal
                else:
                    heads[origin] = diagonal
            arc_cells[arcs[i] - first_arc], latest[source] = hub_cells + diagonal * LANES + lane, diagonal
        block_starts[block + 1] = count

    cell_weights, is_valid = filled(hub_cells + count * LANES, -np.inf), True
    for i in range(len(arc_cells)):
        is_valid &= graphs.weights[first_arc + i] < np.inf
        if arc_cells[i] >= 0:
            cell_weights[arc_cells[i]] = graphs.weights[first_arc + i]
    for hub in range(hub_count):
        diagonal = block_starts[hubs[hub] // LANES - 1]
        while origins[diagonal] < half:
            diagonal += 1
        cell_weights[hub_cells + diagonal * LANES + hubs[hub] % LANES] = 0.0

    pdf, init, final = _integers(width, graphs.pdf[first_state]), filled(width, -np.inf), filled(width, -np.inf)
    reads_in_order = True
    for state in range(states):
        pdf[state] = graphs.pdf[first_state + state]
        init[state] = graphs.weights[len(graphs.src) + first_state + state]
        final[state] = graphs.weights[len(graphs.src) + len(graphs.pdf) + first_state + state]
        reads_in_order &= pdf[state] == state
        is_valid &= init[state] < np.inf and final[state] < np.inf
    common_pdf, is_common, other_starts, others = _by_common_column(pdf, states)
    return Layout(
        states,
        width,
        half,
        is_valid,
        reads_in_order,
        pdf,
        common_pdf,
        is_common,
        other_starts,
        others,
        init,
        final,
        block_starts,
        origins[:count],
        cell_weights,
        arc_cells,
        hub_cells,
        is_dense,
        hub_count,
        feeder_count,
        hubs,
        feeders,
    )


@kernel
def is_in_bounds(graphs: Graphs, lengths: np.ndarray, frames: int, columns: int) -> bool:
    """Whether every index and length is safe to use. `Trellis.check_values` says what is wrong if not."""
    safe = graphs.state_starts[-1] == len(graphs.pdf) and graphs.arc_starts[-1] == len(graphs.src)
    for length in lengths:
        safe &= (length >= 0) & (length <= frames)
    for column in graphs.pdf:
        safe &= (column >= 0) & (column < columns)
    for graph in range(len(graphs.state_starts) - 1):
        first, last = graphs.arc_starts[graph], graphs.arc_starts[graph + 1]
        states = graphs.state_starts[graph + 1] - graphs.state_starts[graph]
        if not (0 <= first <= last <= len(graphs.src) and 0 < states <= len(graphs.pdf)):
            return False
        for arc in range(first, last):
            src, dst = graphs.src[arc], graphs.dst[arc]
            safe &= (src >= 0) & (src < states) & (dst >= 0) & (dst < states)
    return safe
