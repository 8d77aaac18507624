"""Time-synchronous Viterbi over a network with null nodes, with a language model applied on the way.

States are grouped in chains: runs that are entered at the first state, left from the last, and inside which a token
can only stay or step on. A *node* is a chain or a null node. An *instance* is a node that is alive with one history of
the language model, so a compiled grammar has at most one for each node.

The kernel allocates nothing. Where it runs out of room it returns, and is called again for the same frame.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from hmmtorch.emissions.diagonal_cpu import BLOCK, score_block
from hmmtorch.graphs.language_model import Automaton, follow
from hmmtorch.graphs.prefix_tree import BRANCH, LEAF, WORD_END
from hmmtorch.kernel_cache import cached_njit
from hmmtorch.search.look_ahead import MIXER, LookAhead, look_ahead

kernel = cached_njit(nogil=True, error_model="numpy", _nrt=False)
inline = numba.njit(inline="always", error_model="numpy")


def _record(**fields: str) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


# Its arcs are `first` to `last`, and its states `length` from `state` on. Null nodes are passed level by level.
# `kind` and `branch` are those of a `PrefixTree`. Every path from it emits `pdf` first, unless that is -1.
NODE = _record(first="u4", last="u4", state="u4", length="u4", level="u4", mark="i4", kind="i4", branch="i4", pdf="i4")
STATE = _record(pdf="u4", stay="f4", step="f4")
# `history` is a state of the language model, and from a word's leaf to its end the pronunciation too, in the high
# half. `entry` and `link` are what has arrived at this frame. Of its `length` states the first `held` have tokens.
# These lie from `token` on, and their scores include the look-ahead `ahead`. `later` is the next null instance of its
# level.
INSTANCE = _record(
    history="i8", entry="f8", link="i4", node="u4", token="u4", held="u2", length="u2", ahead="f4", later="i4"
)
TOKEN = _record(score="f8", link="i4")
# A token passed a marked node at `frame` with `score`, after the link `previous`; `other` is its history there.
# Or, where `mark` is MERGE, a token with the link `other` lost by `score` to one with the link `previous`.
LINK = _record(score="f8", previous="i4", other="i4", mark="i4", frame="i4")
MERGE = -1
# Tokens below `threshold` are dropped, and those below `recorded` leave no merge. `end` is the link of the path that
# has reached the end node, or -1.
PROGRESS = _record(
    threshold="f8", recorded="f8", frame="i8", instances="i8", tokens="i8", links="i8", stamp="i8", end="i8"
)
DONE, NEEDS_INSTANCES, NEEDS_TOKENS, NEEDS_LINKS = range(4)

# This floor keeps impossible paths out even when there is no beam.
LOWEST = -1e300
_STRIDE = np.uint64(40503)
# A path that is ever this many lattice beams behind the best hardly ever ends within one.
_RECORDED_DEPTHS = 2.0
_ONE = np.uint64(1)
_LOW_HALF = 0xFFFFFFFF


@intrinsic
def choose(typing_context: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, marked as unpredictable so that LLVM does not turn it into a branch."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return yes(condition, yes, yes), generate


class SearchLayout(NamedTuple):
    """A network with its weights. `target` and `weight` are per arc, and each node has its best arcs first.

    `word` is each pronunciation's number in the language model, and `ending` (N, 2) the weight of no pause after it,
    and of one. The last of them is the end of the sentence. `next_word` is the look-ahead between two words.
    """

    nodes: np.ndarray
    states: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    word: np.ndarray
    ending: np.ndarray
    end: int
    language_weight: float
    next_word: float


class Gaussians(NamedTuple):
    """A packed mixture, scored a block at a time into `cache`. With no `offsets`, blocks hold scores already."""

    table: np.ndarray
    offsets: np.ndarray
    cache: np.ndarray
    cached_block: np.ndarray


class Beams(NamedTuple):
    """Tokens lie within `beam` of the best, in at most `most_active` chains. Losers within `lattice` are recorded."""

    beam: float
    most_active: int
    lattice: float


class Workspace(NamedTuple):
    """All that a search carries from frame to frame.

    `tokens` (2, N) has a row for even frames and one for odd. `table` finds instances by hashing, and holds an index
    under the stamp of the frame that wrote it. `levels` has the first null instance of each level, and `peaks`
    the best score in each instance.
    """

    progress: np.ndarray
    instances: np.ndarray
    tokens: np.ndarray
    links: np.ndarray
    table: np.ndarray
    levels: np.ndarray
    peaks: np.ndarray
    exits: np.ndarray
    histogram: np.ndarray
    remembered: np.ndarray


@inline
def _place(table: np.ndarray, node: Any, history: int) -> Any:
    """The nodes of a compiled grammar, whose history is 0, never collide in a table that is large enough."""
    return ((np.uint64(history) * MIXER >> np.uint64(32)) + np.uint64(node) * _STRIDE) & np.uint64(len(table) - 1)


@inline
def _merged(links: np.ndarray, count: int, winner: Any, loser: Any, margin: float) -> Any:
    link = links[np.uint64(count)]
    link.score, link.previous, link.other, link.mark = margin, winner, loser, MERGE
    return np.int32(count)


@kernel
def _enter_survivors(work: Workspace) -> Any:
    """Drop the instances that lie wholly below the threshold, and put the others in the table.

    Returns how many have a token in their last state, which are listed in `exits`.
    """
    instances, table, peaks, progress = work.instances, work.table, work.peaks, work.progress[0]
    progress.stamp += 1 << 32
    stamp, least, kept, exits = progress.stamp, progress.threshold, np.uint64(0), np.uint64(0)
    for index in range(np.uint64(progress.instances)):
        instance, survivor, peak = instances[index], instances[kept], peaks[index]
        survivor.history, survivor.entry, survivor.node = instance.history, -math.inf, instance.node
        survivor.token, survivor.held, survivor.ahead, peaks[kept] = instance.token, instance.held, instance.ahead, peak
        work.exits[exits], survivor.length = kept, instance.length
        exits += np.uint64((peak >= least) & (instance.held == instance.length))
        kept += np.uint64(peak >= least)
    for index in range(kept):
        place = _place(table, instances[index].node, instances[index].history)
        while table[place] >= stamp:
            place = (place + np.uint64(1)) & np.uint64(len(table) - 1)
        table[place] = stamp + np.int64(index)
    progress.instances = kept
    return np.int64(exits)


@kernel
def _best_by_staying(layout: SearchLayout, work: Workspace, coming: np.ndarray) -> float:
    """What the best token will score at least, after a frame at which each pdf scores `coming`."""
    tokens, best = work.tokens[work.progress[0].frame & 1], -math.inf
    for instance in work.instances[: work.progress[0].instances]:
        first = np.uint64(layout.nodes[instance.node].state)
        for offset in range(np.uint64(instance.held)):
            state = layout.states[first + offset]
            best = max(best, tokens[np.uint64(instance.token) + offset].score + state.stay + coming[state.pdf])
    return best


@kernel
def _leave_nodes(
    layout: SearchLayout,
    model: Automaton,
    ahead: LookAhead,
    work: Workspace,
    beams: Beams,
    coming: np.ndarray,
    ends: bool,
) -> Any:
    """Pass tokens from the chains' ends, through null nodes, to the entries of chains; or with `ends` to the end node.

    Where the next frame's scores are `coming`, no token goes where those would put it outside the beam. With sharp
    scores, such as CTC's, that is nearly everywhere.

    Returns what there was no room for, if anything, and the numbers of chains' instances and of links.
    """
    nodes, instances, links, table, levels = layout.nodes, work.instances, work.links, work.table, work.levels
    progress, weight, is_tree = work.progress[0], layout.language_weight, len(layout.word) > 1
    weights, targets, recorded = layout.weight, layout.target, LOWEST if ends else progress.recorded
    # What arrives at the end node is kept, however far it lies below the paths that cannot end.
    progress.threshold = least = LOWEST if ends else progress.threshold
    exits, tokens, mask = _enter_survivors(work), work.tokens[progress.frame & 1], np.uint64(len(table) - 1)
    for level in range(len(levels)):
        levels[level] = -1
    stamp, count, link_count, level, index = progress.stamp, progress.instances, progress.links, 1, 0
    first_null, lattice = len(instances), beams.lattice
    next_least = _best_by_staying(layout, work, coming) - beams.beam if len(coming) else LOWEST
    while level < len(levels):
        if index < exits:
            source = instances[work.exits[np.uint64(index)]]
            last = tokens[np.uint64(source.token + source.held - 1)]
            score, link, index = last.score, last.link, index + 1
        elif levels[level] >= 0:
            source = instances[np.uint64(levels[level])]
            score, link, levels[level] = source.entry, source.link, source.later
        else:
            level += 1
            continue
        node, history = nodes[source.node], source.history
        if score < least:
            continue
        if link_count + 1 + node.last - node.first > len(links):
            return NEEDS_LINKS, count, link_count
        if node.mark >= 0:
            mark = node.mark
            if node.kind >= WORD_END:
                mark, history = mark + np.int32(history >> 32), history & _LOW_HALF
            passed = links[np.uint64(link_count)]
            passed.score, passed.previous, passed.other = score - weight * source.ahead, link, history & _LOW_HALF
            passed.mark, passed.frame, link = mark, progress.frame, np.int32(link_count)
            link_count += 1
            if source.node == layout.end:
                progress.end = link
        for arc in range(node.first, node.last):
            there, target, following, expected = score + weights[arc], targets[arc], history, source.ahead
            if there < least:
                break
            if nodes[target].length > 0 if ends else target == layout.end:
                continue
            if is_tree:
                onward = nodes[target]
                # Between two words, a token may get back what it was charged in advance.
                most = there if node.kind == BRANCH else there - weight * expected
                if len(coming) and onward.pdf >= 0 and most + coming[np.uint64(onward.pdf)] < next_least:
                    continue
                if onward.kind >= WORD_END:
                    there += layout.ending[np.uint64(history >> 32), np.uint64(onward.kind - WORD_END)]
                elif onward.kind == LEAF:
                    following, log_prob = follow(model, history, layout.word[onward.branch])
                    is_word = onward.branch + 1 < len(layout.word)
                    following = following + (np.int64(onward.branch) << 32) if is_word else 0
                    next_word = np.float32(layout.next_word if is_word else 0)
                    there, expected = there + weight * (log_prob + next_word - expected), next_word
                elif onward.kind == BRANCH and (node.kind != BRANCH or onward.branch != node.branch):
                    following, paid, best = look_ahead(model, ahead, work.remembered, history, onward.branch)
                    there, expected = there + weight * (paid + best - expected), best
                # An impossible word gives NaN under a weight of zero, and infinity under a negative one.
                if not least <= there < math.inf:
                    continue
                if len(coming) and onward.length:
                    next_least = max(next_least, there + coming[np.uint64(onward.pdf)] - beams.beam)
            place = _place(table, target, following)
            while table[place] >= stamp:
                found = instances[np.uint64(table[place] - stamp)]
                if found.node == target and found.history == following:
                    rival, rival_link = found.entry, found.link
                    winner = choose(there > rival, link, rival_link)
                    if lattice > 0 and min(there, rival) >= recorded:
                        margin, loser = abs(there - rival), choose(there > rival, rival_link, link)
                        if margin < lattice and winner != loser:
                            winner = _merged(links, link_count, winner, loser, margin)
                            link_count += 1
                    found.entry, found.link = choose(there > rival, there, rival), winner
                    break
                place = (place + np.uint64(1)) & mask
            else:
                if count == first_null:
                    return NEEDS_INSTANCES, count, link_count
                onward = nodes[target]
                # Null instances last for this step alone, and so are kept apart, at the far end.
                slot = first_null - 1 if onward.level else count
                first_null, count = first_null - (onward.level > 0), count + (onward.level == 0)
                new, table[place] = instances[np.uint64(slot)], stamp + slot
                new.history, new.entry, new.link, new.node, new.ahead = following, there, link, target, expected
                new.token, new.held, new.length = 0, 0, onward.length
                new.later, levels[onward.level] = levels[onward.level], slot
    return DONE, count, link_count


@kernel
def _score_live_states(
    layout: SearchLayout, gaussians: Gaussians, block: np.ndarray, frame: int, instances: np.ndarray
) -> None:
    """Fill the cache, for the block that holds `frame` of the chunk, with the pdfs that a token can be in there."""
    number, is_fresh = frame // BLOCK, frame % BLOCK == 0
    for instance in instances:
        first, held = np.uint64(layout.nodes[instance.node].state), np.uint64(instance.held)
        # The states that hold a token were scored at the frame before.
        for offset in range(np.uint64(0) if is_fresh else held, min(held + _ONE, np.uint64(instance.length))):
            pdf = layout.states[first + offset].pdf
            if gaussians.cached_block[pdf] != number:
                gaussians.cached_block[pdf] = number
                score_block(gaussians.table, gaussians.offsets, pdf, block, gaussians.cache[pdf])


@inline
def _emit(layout: SearchLayout, emitted: np.ndarray, work: Workspace, count: int, lattice: float) -> float:
    """Take the first `count` instances into a frame at which each pdf scores `emitted`. Returns the best score.

    An instance's tokens are followed by an impossible one. A new instance reads the one that begins each row.
    """
    instances, links, states, progress = work.instances, work.links, layout.states, work.progress[0]
    old, new = work.tokens[progress.frame & 1], work.tokens[~progress.frame & 1]
    least, recorded, link_count, best, written = progress.threshold, progress.recorded, progress.links, -math.inf, _ONE
    for index in range(np.uint64(count)):
        instance = instances[index]
        first, at = np.uint64(layout.nodes[instance.node].state), np.uint64(instance.token)
        before, trace, alive, peak = instance.entry, instance.link, np.uint64(0), -math.inf
        for offset in range(min(np.uint64(instance.held) + _ONE, np.uint64(instance.length))):
            state, held, held_link = states[first + offset], old[at + offset].score, old[at + offset].link
            stayed, stepped = held + state.stay, before + state.step
            here, link = stepped if stepped > stayed else stayed, choose(stepped > stayed, trace, held_link)
            if (
                lattice > 0
                and min(stepped, stayed) >= recorded
                and abs(stepped - stayed) < lattice
                and trace != held_link
            ):
                loser = choose(stepped > stayed, held_link, trace)
                link = _merged(links, link_count, link, loser, abs(stepped - stayed))
                link_count += 1
            alive = choose(here >= least, offset + _ONE, alive)
            here, out = choose(here >= least, here, -math.inf) + emitted[state.pdf], new[written + offset]
            out.score, out.link, peak, before, trace = here, link, here if here > peak else peak, held, held_link
        instance.token, instance.held, work.peaks[index], new[written + alive].score = written, alive, peak, -math.inf
        written, best = written + alive + np.uint64(alive > 0), peak if peak > best else best
    progress.instances, progress.tokens, progress.links = count, written, link_count
    return best


@kernel
def _emit_best(layout: SearchLayout, emitted: np.ndarray, work: Workspace, count: int) -> float:
    """`_emit`, compiled without the part for lattices."""
    return _emit(layout, emitted, work, count, 0.0)


@kernel
def _threshold(work: Workspace, best: float, beams: Beams) -> float:
    """The least score that goes on to the next frame."""
    count, histogram, beam, bins = work.progress[0].instances, work.histogram, beams.beam, len(work.histogram) - 1
    if count > beams.most_active and best - beam > LOWEST:
        for depth in range(bins):
            histogram[depth] = 0
        for index in range(count):
            depth = (best - work.peaks[index]) * (bins / beam)
            histogram[np.uint64(depth if depth < bins else bins)] += 1
        depth, total = 1, histogram[0]
        while depth < bins and total + histogram[depth] <= beams.most_active:
            depth, total = depth + 1, total + histogram[depth]
        beam *= depth / bins
    return max(best - beam, LOWEST)


@kernel
def search_frames(
    layout: SearchLayout,
    model: Automaton,
    ahead: LookAhead,
    gaussians: Gaussians,
    blocks: np.ndarray,
    work: Workspace,
    beams: Beams,
    first: int,
    stop: int,
    finish: bool,
) -> int:
    """Search up to frame `stop`, in a chunk of `blocks` that begins at frame `first`; with `finish`, then end.

    Returns `DONE`, or what there was no room for.
    """
    progress = work.progress[0]
    while progress.frame < stop + finish:
        frame, ends = progress.frame - first, progress.frame == stop
        is_known = not ends and len(gaussians.offsets) == 0 and len(layout.word) > 1
        coming = blocks[frame // BLOCK][:, frame % BLOCK] if is_known else gaussians.cache[:0, 0]
        need, count, link_count = _leave_nodes(layout, model, ahead, work, beams, coming, ends)
        if need != DONE or ends:
            progress.links = link_count if need == DONE else progress.links
            return need
        if progress.tokens + 2 * count + 1 > work.tokens.shape[1]:
            return NEEDS_TOKENS
        if beams.lattice > 0 and link_count + progress.tokens > len(work.links):
            return NEEDS_LINKS
        progress.links = link_count
        table = blocks[frame // BLOCK]
        if len(gaussians.offsets):
            _score_live_states(layout, gaussians, table, frame, work.instances[:count])
            table = gaussians.cache
        emitted = table[:, frame % BLOCK]
        best = (
            _emit(layout, emitted, work, count, beams.lattice)
            if beams.lattice
            else _emit_best(layout, emitted, work, count)
        )
        progress.threshold, progress.frame = _threshold(work, best, beams), progress.frame + 1
        progress.recorded = max(best - _RECORDED_DEPTHS * beams.lattice, progress.threshold)
    return DONE
