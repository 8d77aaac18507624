"""The recursions as Triton kernels: one program per utterance, with the loop over frames inside.

A frame's values live in a row of global memory, so a graph may have any size. A program goes over the states of
its own graph in tiles of `STATES`, and over each tile's arcs `ARCS` at a time. Log weights are float64; exp and log
run on their differences, in float32 unless `DOUBLE`.

Races: programs share only what is never written. Within a program, each state is in one tile and each arc leaves one
state, so an address belongs to one element of one tile. Triton may give an element to several threads, of which one
stores it; so wherever an address is read and then written, a barrier stands between the two.
"""

# Triton reads annotations as its own types, so pointers and sizes have none.
# mypy: allow-untyped-defs

import triton
import triton.language as tl

# These change with every batch, and must not cause a new compilation.
_sized = triton.jit(do_not_specialize=["frames", "batch", "state_count", "arc_count", "graph_step"])


@triton.jit
def _tile(order, starts, first, state_count, STATES: tl.constexpr):
    """A tile's states, which of them are real, and where their arcs start and how many they are."""
    place = first + tl.arange(0, STATES)
    is_state = place < state_count
    state = tl.load(order + place, mask=is_state, other=0)
    start = tl.load(starts + state, mask=is_state, other=0)
    return state, is_state, start, tl.load(starts + state + 1, mask=is_state, other=0) - start


@triton.jit
def _share(log_part, log_whole, DOUBLE: tl.constexpr):
    difference = log_part - tl.where(log_whole > float("-inf"), log_whole, 0.0)
    if DOUBLE:
        return tl.exp(difference)
    else:  # noqa: RET505 (Triton compiles whatever follows a return)
        return tl.exp(difference.to(tl.float32)).to(tl.float64)


@_sized
def advance(
    sizes, order, starts, arcs, sources, weights, remaining, scores, entry, arc_costs, frame_costs, prefix,
    frames, batch, state_count, arc_count, graph_step,
    MAXIMIZE: tl.constexpr, COSTS: tl.constexpr, DOUBLE: tl.constexpr, STATES: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """See `segmented.Steps.advance`. Arcs are sorted by destination."""
    b = tl.program_id(0).to(tl.int64)
    graph, stride = b * graph_step, batch.to(tl.int64) * state_count
    size = tl.load(sizes + graph).to(tl.int32)
    row = b * state_count
    last_row = row + tl.minimum(tl.load(remaining + b) - 1, frames) * stride
    while row < last_row:
        first = 0
        while first < size:
            state, is_state, start, degree = _tile(
                order + graph * state_count, starts + graph * (state_count + 1), first, size, STATES
            )
            peak = tl.full((STATES,), float("-inf"), tl.float64)
            total, cost = tl.zeros((STATES,), tl.float64), tl.zeros((STATES,), tl.float64)
            done, most = 0, tl.max(degree, 0)
            while done < most:
                rank = done + tl.arange(0, ARCS)[None, :]
                is_arc, place = rank < degree[:, None], graph * arc_count + start[:, None] + rank
                source = row + tl.load(sources + place, mask=is_arc, other=0)
                arriving = tl.load(entry + source) + tl.load(scores + source)
                arriving += tl.load(weights + place, mask=is_arc, other=float("-inf"))
                higher = tl.maximum(peak, tl.max(arriving, 1))
                if not MAXIMIZE:
                    shares, kept = _share(arriving, higher[:, None], DOUBLE), _share(peak, higher, DOUBLE)
                    total = total * kept + tl.sum(shares, 1)
                    if COSTS:
                        costs = tl.load(prefix + source) + tl.load(frame_costs + source)
                        costs += tl.load(arc_costs + b * arc_count + tl.load(arcs + place, mask=is_arc, other=0))
                        cost = cost * kept + tl.sum(shares * costs, 1)
                peak = higher
                done += ARCS
            if not MAXIMIZE:
                total = tl.maximum(total, 1.0)
                if DOUBLE:
                    peak += tl.log(total)
                else:
                    peak += tl.log(total.to(tl.float32)).to(tl.float64)
                if COSTS:
                    tl.store(prefix + row + stride + state, cost / total, mask=is_state)
            tl.store(entry + row + stride + state, peak, mask=is_state)
            first += STATES
        # The next frame reads states that other warps have just stored. This frame read only the row before, which
        # nothing writes again, so one barrier a frame is enough. Loop bounds are the same for all of a program's
        # threads, so all of them get here.
        tl.debug_barrier()
        row += stride


@_sized
def retreat(
    sizes, order, starts, arcs, targets, weights, remaining, scores, entry, arc_costs, frame_costs, prefix,
    occupancy, excess, counts, frames, batch, state_count, arc_count, graph_step,
    COUNTS: tl.constexpr, COSTS: tl.constexpr, DOUBLE: tl.constexpr, STATES: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """See `segmented.Steps.retreat`. Arcs are sorted by source.

    It starts below the last frame of the utterance or segment, so the rows that it stores were zero.
    """
    b = tl.program_id(0).to(tl.int64)
    graph, stride = b * graph_step, batch.to(tl.int64) * state_count
    size = tl.load(sizes + graph).to(tl.int32)
    row = b * state_count + (tl.minimum(tl.load(remaining + b) - 1, frames) - 1) * stride
    mass = tl.full((), 1.0, tl.float64)
    while row >= 0:
        first, masses, scale = 0, tl.zeros((STATES,), tl.float64), 1.0 / tl.maximum(mass, 0.5)
        while first < size:
            state, is_state, start, degree = _tile(
                order + graph * state_count, starts + graph * (state_count + 1), first, size, STATES
            )
            leaving = tl.load(entry + row + state) + tl.load(scores + row + state)
            total, surplus = tl.zeros((STATES,), tl.float64), tl.zeros((STATES,), tl.float64)
            done, most = 0, tl.max(degree, 0)
            while done < most:
                rank = done + tl.arange(0, ARCS)[None, :]
                is_arc, place = rank < degree[:, None], graph * arc_count + start[:, None] + rank
                target = row + stride + tl.load(targets + place, mask=is_arc, other=0)
                arc = b * arc_count + tl.load(arcs + place, mask=is_arc, other=0)
                arriving = leaving[:, None] + tl.load(weights + place, mask=is_arc, other=float("-inf"))
                shares = _share(arriving, tl.load(entry + target), DOUBLE) * scale
                flow = shares * tl.load(occupancy + target)
                total += tl.sum(flow, 1)
                if COSTS:
                    cost = tl.load(prefix + row + state) + tl.load(frame_costs + row + state)
                    above_mean = cost[:, None] + tl.load(arc_costs + arc) - tl.load(prefix + target)
                    flow = shares * tl.load(excess + target) + flow * above_mean
                    surplus += tl.sum(flow, 1)
                if COUNTS:
                    count = tl.load(counts + arc, mask=is_arc, other=0.0) + flow
                    # Every copy of a count must be read before one thread overwrites it.
                    tl.debug_barrier()
                    tl.store(counts + arc, count, mask=is_arc)
                done += ARCS
            tl.store(occupancy + row + state, total, mask=is_state)
            if COSTS:
                tl.store(excess + row + state, surplus, mask=is_state)
            masses += total
            first += STATES
        mass = tl.sum(masses, 0)
        # The frame before reads this row, and adds to the counts, from other warps than stored them.
        tl.debug_barrier()
        row -= stride


@_sized
def trace(
    starts, arcs, sources, weights, remaining, scores, entry, states, taken,
    frames, batch, state_count, arc_count, graph_step, ARCS: tl.constexpr,
):  # fmt: skip
    """See `segmented.Steps.trace`. No barrier: the state stays in a register, and nothing stored is read again."""
    b = tl.program_id(0).to(tl.int64)
    graph = b * graph_step
    t = tl.maximum(tl.minimum(tl.load(remaining + b) - 1, frames), 0)
    state = tl.load(states + t * batch + b)
    while (t > 0) & (state >= 0):
        t -= 1
        start = tl.load(starts + graph * (state_count + 1) + state)
        stop = tl.load(starts + graph * (state_count + 1) + state + 1)
        best, choice = tl.full((), float("-inf"), tl.float64), start
        while start < stop:
            rank = start + tl.arange(0, ARCS)
            place = graph * arc_count + rank
            source = (t * batch + b) * state_count + tl.load(sources + place, mask=rank < stop, other=0)
            arriving = tl.load(entry + source) + tl.load(scores + source)
            arriving += tl.load(weights + place, mask=rank < stop, other=float("-inf"))
            peak = tl.max(arriving, 0)
            choice = tl.where(peak > best, tl.min(tl.where(arriving == peak, rank, stop), 0), choice)
            best = tl.maximum(best, peak)
            start += ARCS
        state = tl.load(sources + graph * arc_count + choice).to(tl.int64)
        tl.store(states + t * batch + b, state)
        tl.store(taken + t * batch + b, tl.load(arcs + graph * arc_count + choice))
