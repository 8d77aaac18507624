"""From the links that a search leaves to a lattice, and the passes over a lattice.

A lattice's nodes are in topological order, with the start first and the end last. Its arcs are sorted by destination.
"""

import heapq
import math
from typing import Any

import numpy as np

from hmmtorch.graphs.language_model import Automaton, follow
from hmmtorch.kernel_cache import cached_njit
from hmmtorch.search.beam_kernels import MERGE, kernel

allocating = cached_njit(nogil=True, error_model="numpy")
_HASH_FACTOR = 6364136223846793005


@kernel
def keep_links(links: np.ndarray, slack: np.ndarray, number: np.ndarray, beam: float) -> int:
    """Move to the front the links that lie on a path within `beam` of a root's best. Returns how many there are.

    `slack` is 0 for the roots and infinite elsewhere, and becomes what the best path through each kept link loses.
    `number` takes each link's new place. A link always follows those that it leads back to.
    """
    for index in range(len(links) - 1, 0, -1):
        if slack[index] < math.inf:
            link = links[index]
            slack[link.previous] = min(slack[link.previous], slack[index])
            if link.mark == MERGE and beam > 0 and slack[index] + link.score <= beam:
                slack[link.other] = min(slack[link.other], slack[index] + link.score)
    count, number[0] = 1, 0
    for index in range(1, len(links)):
        if slack[index] < math.inf:
            link = links[index]
            link.previous = number[link.previous]
            if link.mark == MERGE:
                if beam == 0 or slack[index] + link.score > beam or number[link.other] == link.previous:
                    number[index] = link.previous
                    continue
                link.other = number[link.other]
            links[count], slack[count], number[index] = link, slack[index], count
            count += 1
    return count


@allocating
def marked_arcs(links: np.ndarray, slack: np.ndarray, beam: float, room: int) -> Any:
    """An arc into each marked link from every marked one that it leads back to through merges: src, dst and score.

    There are none if that takes more than `room` arcs and entries.
    """
    # Each link's entries, sorted, are the marked links that it stands for, with what each loses to the best of them.
    first, marked, loss = np.zeros(len(links) + 1, np.int64), [0], [0.0]
    src, dst, score, first[1] = [0][:0], [0][:0], [0.0][:0], 1
    for index in range(1, len(links)):
        link = links[index]
        won, won_stop = first[link.previous], first[link.previous + 1]
        if link.mark != MERGE:
            for entry in range(won, won_stop):
                if slack[index] + loss[entry] <= beam:
                    src.append(marked[entry])
                    dst.append(index)
                    score.append(link.score - loss[entry] - links[marked[entry]].score)
            marked.append(index)
            loss.append(0.0)
        else:
            lost, lost_stop = first[link.other], first[link.other + 1]
            while won < won_stop or lost < lost_stop:
                earliest = min(marked[won] if won < won_stop else index, marked[lost] if lost < lost_stop else index)
                least = math.inf
                if won < won_stop and marked[won] == earliest:
                    least, won = loss[won], won + 1
                if lost < lost_stop and marked[lost] == earliest:
                    least, lost = min(least, loss[lost] + link.score), lost + 1
                if slack[index] + least <= beam:
                    marked.append(earliest)
                    loss.append(least)
        first[index + 1] = len(marked)
        if len(marked) + len(src) > room:
            return np.array(src[:0]), np.array(dst[:0]), np.array(score[:0])
    return np.array(src), np.array(dst), np.array(score)


@kernel
def sweep(src: np.ndarray, dst: np.ndarray, score: np.ndarray, totals: np.ndarray, summing: bool) -> None:
    """Extend `totals`, by node, over arcs in the order given: by the best path, or by the log sum over all."""
    for arc in range(len(src)):
        old, new = totals[dst[arc]], totals[src[arc]] + score[arc]
        totals[dst[arc]] = max(old, new)
        if summing and min(old, new) > -math.inf:
            totals[dst[arc]] += math.log1p(math.exp(-abs(old - new)))


@allocating
def best_sentences(
    first: np.ndarray,
    src: np.ndarray,
    score: np.ndarray,
    forward: np.ndarray,
    word: np.ndarray,
    count: int,
    beam: float,
) -> Any:
    """The arcs of the best path of each of the `count` best word sequences within `beam`; -1 ends each path.

    It is an A* search from the end, by the exact scores `forward`. Node n's arcs in are `first[n]` to `first[n + 1]`,
    and `word[n]` numbers the word that ends there, or is 0.
    """
    # A step is an arc, the step that follows it in time, and the hash of the words from there on.
    steps, heap, paths = [(-1, -1, 0)], [(0.0, 0)], [0][:0]
    seen = {(-1, 0)}
    while heap and count:
        loss, step = heapq.heappop(heap)
        while step >= 0:
            arc, _, words = steps[step]
            node = src[arc] if arc >= 0 else len(forward) - 1
            if (node, words) in seen:
                break
            seen.add((node, words))
            if node == 0:
                while step > 0:
                    paths.append(steps[step][0])
                    step = steps[step][1]
                paths.append(-1)
                count -= 1
            if word[node]:
                words = (words ^ (words >> 29)) * _HASH_FACTOR + word[node]
            # The best arc into the node loses nothing more, and so is taken at once.
            later, step = step, -1
            for arc in range(first[node], first[node + 1]):
                further = loss + (forward[node] - (forward[src[arc]] + score[arc]))
                if further <= beam and further < math.inf:
                    if step < 0 and further <= loss:
                        step = len(steps)
                    else:
                        heapq.heappush(heap, (further, len(steps)))
                    steps.append((arc, later, words))
    return np.array(paths)


@allocating
def with_histories(
    first: np.ndarray, src: np.ndarray, word: np.ndarray, model: Automaton, start: int, room: int
) -> Any:
    """Copy each node for every state that the language model can have there. `word[n]` is -1 where none ends.

    Returns the node that each copy is of, and per new arc its source, destination, old arc and log probability.
    It stops short once there are more than `room` arcs.
    """
    origin, state, copies = [0], [start], np.zeros(len(first), np.int64)
    sources, targets, arcs, log_probs, copies[1] = [0][:0], [0][:0], [0][:0], [0.0][:0], 1
    for node in range(1, len(word)):
        for arc in range(first[node], first[node + 1]):
            if len(arcs) > room:
                break
            for source in range(copies[src[arc]], copies[src[arc] + 1]):
                following, log_prob = (
                    (state[source], 0.0) if word[node] < 0 else follow(model, state[source], word[node])
                )
                if log_prob == -math.inf:
                    continue
                target = copies[node]
                while target < len(state) and state[target] != following and node + 1 < len(word):
                    target += 1
                if target == len(state):
                    origin.append(node)
                    state.append(following)
                sources.append(source)
                targets.append(target)
                arcs.append(arc)
                log_probs.append(log_prob)
        copies[node + 1] = len(state)
    return np.array(origin), np.array(sources), np.array(targets), np.array(arcs), np.array(log_probs)
