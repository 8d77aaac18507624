"""Time-synchronous Viterbi over a network with null nodes, which touches only the states that are alive.

States are grouped in chains: runs that are entered at the first state, left from the last, and inside which a token
can only stay or step on. A chain advances in one loop without branches, and tokens are passed only between chains.
The kernel allocates nothing: it returns how many frames it managed, and is called again once there is room.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from hmmtorch.emissions.diagonal_cpu import BLOCK, score_block

kernel = numba.njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
inline = numba.njit(inline="always", error_model="numpy")
_HASH_FACTOR = 6364136223846793005
_ONE = np.uint64(1)


@intrinsic
def choose(typing_context: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes if condition else no`, marked as unpredictable so that LLVM does not turn it into a branch."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return yes(condition, yes, yes), generate


class Chains(NamedTuple):
    """Arrays by slot. A node is a null node's slot, or a chain's entry slot, which its `length` states follow.

    Node n's arcs are `first[n]` to `first[n + 1]`. Chains have level 0, and null nodes are passed level by level.
    `printed` numbers the word that ends at a node, or is 0.
    """

    first: np.ndarray
    target: np.ndarray
    length: np.ndarray
    pdf: np.ndarray
    level: np.ndarray
    level_start: np.ndarray
    mark: np.ndarray
    printed: np.ndarray
    start: int
    end: int


class Weights(NamedTuple):
    """Of each arc between nodes; and by slot, of staying in a state and of stepping into it."""

    arc: np.ndarray
    stay: np.ndarray
    step: np.ndarray


class Gaussians(NamedTuple):
    """A packed mixture, scored a block at a time into `cache`. With no `offsets`, blocks hold scores already."""

    table: np.ndarray
    offsets: np.ndarray
    cache: np.ndarray
    cached_block: np.ndarray


class Tokens(NamedTuple):
    """Per slot, `width` tokens with different words, best first; an unused one scores -inf.

    `reach` is how many of a chain's states can be alive at the next frame. It is 0 for a node that is in no queue.
    `scored` is how many of them are known to have their scores in the cache.
    """

    score: np.ndarray
    link: np.ndarray
    history: np.ndarray
    reach: np.ndarray
    scored: np.ndarray
    queue: np.ndarray
    queued: np.ndarray
    width: int


class Links(NamedTuple):
    """A record of each time that a token passed a marked node."""

    mark: np.ndarray
    frame: np.ndarray
    previous: np.ndarray
    score: np.ndarray


@kernel
def _rank(tokens: Tokens, slot: int, score: float, link: int, history: int) -> None:
    """Insert a token among a slot's others, unless one with the same words is better or all `width` of them are."""
    first = place = slot * tokens.width
    while place < first + tokens.width - 1 and tokens.score[place] > -math.inf and tokens.history[place] != history:
        place += 1
    if not score > tokens.score[place]:
        return
    while place > first and tokens.score[place - 1] < score:
        tokens.score[place], tokens.link[place] = tokens.score[place - 1], tokens.link[place - 1]
        tokens.history[place] = tokens.history[place - 1]
        place -= 1
    tokens.score[place], tokens.link[place], tokens.history[place] = score, link, history


@kernel
def _score_live_states(chains: Chains, gaussians: Gaussians, block: np.ndarray, tokens: Tokens, frame: int) -> None:
    """Fill the cache, for the block of frames that holds `frame`, with the pdfs that a token can be in."""
    number, fresh = frame // BLOCK, frame % BLOCK == 0
    for place in range(tokens.queued[0]):
        entry = tokens.queue[place]
        checked = np.uint32(0) if fresh or tokens.reach[entry] == 1 else tokens.scored[entry]
        tokens.scored[entry] = max(checked, tokens.reach[entry])
        for slot in range(entry + checked + _ONE, entry + tokens.reach[entry] + _ONE):
            pdf = chains.pdf[slot]
            if gaussians.cached_block[pdf] != number:
                gaussians.cached_block[pdf] = number
                score_block(gaussians.table, gaussians.offsets, pdf, block, gaussians.cache[pdf])


@inline
def _keep_if_alive(chains: Chains, tokens: Tokens, entry: np.uint64, alive: np.uint64, kept: np.uint64) -> np.uint64:
    """Leave a chain in the queue if `alive`, its last slot with a token, is past its entry."""
    tokens.reach[entry] = min(alive - entry + np.uint64(alive > entry), chains.length[entry])
    tokens.queue[kept] = entry
    return kept + np.uint64(alive > entry)


@kernel
def _advance_best(chains: Chains, weights: Weights, emitted: np.ndarray, tokens: Tokens, least: float) -> float:
    """Take every live chain into the next frame, dropping tokens below `least`. Returns the best score."""
    score, link, pdf, stay, step = tokens.score, tokens.link, chains.pdf, weights.stay, weights.step
    best, kept = -math.inf, np.uint64(0)
    for place in range(tokens.queued[0]):
        entry = slot = alive = np.uint64(tokens.queue[place])
        last, before, trace = entry + tokens.reach[entry], score[entry], link[entry]
        score[entry] = -math.inf
        while slot < last:
            slot += _ONE
            stayed, stepped = score[slot] + stay[slot], before + step[slot]
            before, own, here = score[slot], link[slot], stepped if stepped > stayed else stayed
            link[slot], trace = choose(stepped > stayed, trace, own), own
            alive = choose(here >= least, slot, alive)
            score[slot] = here = choose(here >= least, here, -math.inf) + emitted[pdf[slot]]
            best = here if here > best else best
        kept = _keep_if_alive(chains, tokens, entry, alive, kept)
    tokens.queued[0] = kept
    return best


@kernel
def _advance_lists(chains: Chains, weights: Weights, emitted: np.ndarray, tokens: Tokens, least: float) -> float:
    """As `_advance_best`, where each slot holds an N-best list."""
    score, width = tokens.score, tokens.width
    best, kept = -math.inf, np.uint64(0)
    for place in range(tokens.queued[0]):
        entry = alive = np.int64(tokens.queue[place])
        for slot in range(entry + tokens.reach[entry], entry, -1):
            for token in range(slot * width, (slot + 1) * width):
                stayed = score[token] + weights.stay[slot]
                score[token] = stayed if stayed >= least else -math.inf
            for token in range((slot - 1) * width, slot * width):
                if not score[token] + weights.step[slot] >= least:
                    break
                _rank(tokens, slot, score[token] + weights.step[slot], tokens.link[token], tokens.history[token])
            if score[slot * width] >= least:
                for token in range(slot * width, (slot + 1) * width):
                    score[token] += emitted[chains.pdf[slot]]
                alive, best = max(alive, np.int64(slot)), max(best, score[slot * width])
        for token in range(entry * width, (entry + 1) * width):
            score[token] = -math.inf
        kept = _keep_if_alive(chains, tokens, np.uint64(entry), np.uint64(alive), kept)
    tokens.queued[0] = kept
    return best


@kernel
def search_frames(
    chains: Chains,
    weights: Weights,
    gaussians: Gaussians,
    blocks: np.ndarray,
    tokens: Tokens,
    links: Links,
    link_count: int,
    link_limit: int,
    frames_before: int,
    start: int,
    stop: int,
    finish: bool,
    beam: float,
    threshold: float,
) -> tuple[int, int, float]:
    """Frames `start` to `stop` of `blocks`; with `finish`, also the last step, into the end node.

    Returns the next step, the number of links and the pruning threshold.
    """
    score, link, reach, queue, queued = tokens.score, tokens.link, tokens.reach, tokens.queue, tokens.queued
    width = np.uint64(tokens.width)
    for frame in range(start, stop + finish):
        if link_count > link_limit:
            return frame, link_count, threshold
        # What arrives at the end node is kept, however far it lies below the paths that cannot end.
        least = threshold if frame < stop else -1e300
        for level in range(len(queued)):
            for place in range(chains.level_start[level], chains.level_start[level] + queued[level]):
                node = queue[place]
                if node == chains.end and frame == stop:
                    continue
                token = (np.uint64(node) + chains.length[node]) * width
                last = token + width
                while token < last and score[token] >= least:
                    here, trace, history = score[token], link[token], tokens.history[token] if width > 1 else 0
                    token += _ONE
                    if level and chains.mark[node] >= 0:
                        links.mark[link_count], links.frame[link_count] = chains.mark[node], frames_before + frame
                        links.previous[link_count], links.score[link_count] = trace, here
                        trace = link_count
                        link_count += 1
                        if chains.printed[node]:
                            history = (history ^ (history >> 29)) * _HASH_FACTOR + chains.printed[node]
                    for arc in range(chains.first[node], chains.first[node + _ONE]):
                        there, target = here + weights.arc[arc], chains.target[arc]
                        if there < least:
                            continue
                        if reach[target] == 0:
                            queue[chains.level_start[chains.level[target]] + queued[chains.level[target]]] = target
                            queued[chains.level[target]] += 1
                            reach[target] = 1
                        if width > 1:
                            _rank(tokens, np.int64(target), there, np.int64(trace), history)
                        elif there > score[target]:
                            score[target], link[target] = there, trace
                if level:
                    reach[node] = 0
                    for unused in range(last - width, last):
                        score[unused] = -math.inf
            if level:
                queued[level] = 0
        if frame < stop:
            table = blocks[frame // BLOCK]
            if len(gaussians.offsets):
                _score_live_states(chains, gaussians, table, tokens, frame)
                table = gaussians.cache
            if width > 1:
                best = _advance_lists(chains, weights, table[:, frame % BLOCK], tokens, threshold)
            else:
                best = _advance_best(chains, weights, table[:, frame % BLOCK], tokens, threshold)
            # The floor keeps impossible paths out even when there is no beam.
            threshold = max(best - beam, -1e300)
    return stop + finish, link_count, threshold


@kernel
def keep_ancestors(previous: np.ndarray, kept: np.ndarray) -> None:
    """Extend `kept` to every link that a kept one leads back to. A link always follows its predecessor."""
    for link in range(len(kept) - 2, -1, -1):
        if kept[link]:
            kept[previous[link]] = True
