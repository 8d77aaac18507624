"""Beam search on a network with null nodes: best paths, N-best lists and word posteriors."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hmmtorch.decoding import beam_kernels as kernels
from hmmtorch.decoding.frame_scores import CHUNK_FRAMES, FrameScores
from hmmtorch.errors import InputError
from hmmtorch.graphs.network import Network
from hmmtorch.graphs.unit_graph import Mark
from hmmtorch.graphs.weighted import ArcWeights

MAX_NBEST = 1000
MAX_TOKENS = 50_000_000
_TRELLIS_ENTRIES = 1 << 22
# With no beam at all, a search is tried only up to this many states times frames.
_MAX_EXHAUSTIVE_WORK = 1_000_000_000


class Stretch(NamedTuple):
    """Frames `start` to `stop` of a path, which end at `mark`. `score` is their share of the path's."""

    mark: Mark
    start: int
    stop: int
    score: float


class Path(NamedTuple):
    score: float
    stretches: list[Stretch]


class BeamSearch:
    """A single grammar's network, laid out for the kernels. `weighted` gives the copy that can search."""

    def __init__(self, network: Network) -> None:
        network = network.without_nulls(only_where_smaller=True)
        arcs, states = network.arcs, network.state_count
        level = network.null_levels() + (np.arange(len(network.owner)) >= states)
        used = level == 0
        used[np.concatenate([arcs.src, arcs.dst, network.starts, network.ends])] = True
        order = np.flatnonzero(used)[np.argsort(level[used], kind="stable")]
        number = np.zeros(len(used), np.int64)
        number[order] = np.arange(len(order))
        arcs = arcs.take(np.argsort(number[arcs.src], kind="stable"))

        self.marks = network.marks
        self.word_numbers = {word: index for index, word in enumerate(dict.fromkeys(network.words))}
        word_of_use = [-1 if use.word < 0 else self.word_numbers[network.words[use.word]] for use in network.uses]
        printed = [index + 1 if mark.kind == "word" and mark.text else 0 for index, mark in enumerate(self.marks)]
        self._layout = kernels.Layout(
            first=np.searchsorted(number[arcs.src], np.arange(len(order) + 1)).astype(np.uint32),
            target=number[arcs.dst].astype(np.uint32),
            pdf=network.pdf.astype(np.uint32),
            word=np.array(word_of_use, np.int32)[network.use],
            level=level[order].astype(np.uint32),
            level_start=np.searchsorted(level[order], np.arange(level.max() + 1)).astype(np.uint32),
            mark=network.mark[order].astype(np.int32),
            printed=np.array([*printed, 0], np.int32)[network.mark[order]],
            start=int(number[network.starts[0]]),
            end=int(number[network.ends[0]]),
        )
        self._arc_weights = ArcWeights(arcs)
        self._word_entries = arcs.terms[:, 2] > 0
        self._pdf_count = int(network.pdf.max(initial=-1)) + 1
        self._marked_nodes = int((self._layout.mark >= 0).sum())
        self._weights = self._probabilities = np.empty(0)
        self._entry_cost, self._scale = 0.0, 1.0

    def weighted(
        self, log_transitions: Tensor, language_weight: float, word_penalty: float, posterior_scale: float = 1.0
    ) -> "BeamSearch":
        """`posterior_scale` flattens emission scores, grammar and penalty, in `word_posteriors` alone."""
        search, transitions = copy(self), log_transitions.detach().cpu().double()
        search._weights = self._arc_weights(transitions, language_weight, word_penalty).numpy()
        flattened = self._arc_weights(transitions, posterior_scale * language_weight, posterior_scale * word_penalty)
        search._probabilities, search._scale = flattened.clamp(max=100).exp().numpy(), posterior_scale
        entries = np.sort(search._weights[self._word_entries])
        search._entry_cost = abs(float(entries[len(entries) // 2])) if len(entries) else 0.0
        return search

    def best_paths(self, scores: FrameScores, beam: float = math.inf, nbest: int = 1) -> list[Path]:
        """The best path of each of the `nbest` best word sequences; none if no path fits the frames.

        The beam is widened by the typical cost of entering a word, and again if no path within it reaches the end.
        """
        if not 1 <= nbest <= MAX_NBEST or nbest * len(self._layout.level) > MAX_TOKENS:
            most = max(min(MAX_NBEST, MAX_TOKENS // len(self._layout.level)), 1)
            raise InputError(f"An N-best list of {nbest} was asked for. With this grammar, use 1 to {most}.")
        beams = [beam, 3 * beam, 9 * beam]
        if len(self._layout.pdf) * scores.frame_count <= _MAX_EXHAUSTIVE_WORK:
            beams[2] = math.inf
        for width in dict.fromkeys(beams):
            if paths := self._search(scores, width + self._entry_cost, nbest):
                return paths
        return []

    def word_posteriors(self, scores: FrameScores, words: np.ndarray) -> np.ndarray:
        """At each frame, the posterior of the word `words[t]`, as `word_numbers` has it; -1 is a pause. (T,) -> (T,)."""
        self._check(scores)
        layout, nodes = self._layout, len(self._layout.level)
        room = min(_TRELLIS_ENTRIES, nodes * scores.frame_count) + 3 * nodes
        trellis = kernels.Trellis(
            np.empty(room, np.uint32),
            *np.empty((2, room)),
            np.zeros(2 * CHUNK_FRAMES + 6, np.int64),
            *np.zeros((2, nodes)),
            np.empty(nodes, np.uint32),
            np.zeros(len(layout.level_start), np.int64),
        )
        trellis.value[layout.start] = 1
        self._queue_start(trellis.queue, trellis.queued)
        expected, shares = np.append(words, -1).astype(np.int32), np.zeros(len(words) + 1)
        for before, count, blocks, gaussians in scores.chunks():
            finish, step = before + count == scores.frame_count, 0
            while step < count + finish:
                first = step
                step = kernels.forward_frames(
                    layout, self._probabilities, gaussians, blocks, trellis, self._scale, first, count, finish
                )
                rows, here = step - first, slice(before + first, None)
                kernels.backward_frames(
                    layout, self._probabilities, trellis, rows, step > count, expected[here], shares[here]
                )
                last = slice(*trellis.bounds[2 * rows + 1 : 2 * rows + 3])
                alive = trellis.bounds[2] = last.stop - last.start
                trellis.node[:alive], trellis.forward[:alive] = trellis.node[last], trellis.forward[last]
        return shares[:-1].clip(0, 1)

    def _search(self, scores: FrameScores, beam: float, width: int) -> list[Path]:
        self._check(scores)
        layout, nodes = self._layout, len(self._layout.level)
        tokens = kernels.Tokens(
            np.empty(2 * nodes * width),
            np.empty(2 * nodes * width, np.int32),
            np.empty(2 * nodes * width, np.int64),
            np.zeros(2 * nodes, np.int32),
            np.empty(2 * nodes, np.uint32),
            np.zeros(len(layout.level_start), np.int64),
            width,
        )
        first = layout.start * width
        tokens.score[first], tokens.link[first], tokens.history[first], tokens.held[layout.start] = 0, -1, 0, 1
        self._queue_start(tokens.queue, tokens.queued)
        per_step = self._marked_nodes * width
        links, link_count, threshold = _empty_links(2 * per_step + (1 << 17)), 0, -1e300
        for before, count, blocks, gaussians in scores.chunks():
            finish, step = before + count == scores.frame_count, 0
            while step < count + finish:
                if link_count > len(links.mark) - per_step:
                    links, link_count = _without_dead_links(links, link_count, tokens, per_step)
                place = link_count, len(links.mark) - per_step, before, step, count, finish
                step, link_count, threshold = kernels.search_frames(
                    layout, self._weights, gaussians, blocks, tokens, links, *place, float(beam), threshold
                )
        slot = scores.frame_count % 2 * nodes + layout.end
        ended = range(slot * width, slot * width + tokens.held[slot])
        return [Path(float(tokens.score[token]), self._trace(links, tokens.link[token])) for token in ended]

    def _check(self, scores: FrameScores) -> None:
        if scores.pdf_count < self._pdf_count or len(self._weights) != len(self._layout.target):
            raise InputError(f"The search needs weights, and scores for {self._pdf_count} pdfs. Call weighted() first.")

    def _queue_start(self, queue: np.ndarray, queued: np.ndarray) -> None:
        level = self._layout.level[self._layout.start]
        queue[self._layout.level_start[level]], queued[level] = self._layout.start, 1

    def _trace(self, links: kernels.Links, link: int) -> list[Stretch]:
        stretches = []
        while link >= 0:
            previous = links.previous[link]
            start, before = (links.frame[previous], links.score[previous]) if previous >= 0 else (0, 0.0)
            mark = self.marks[links.mark[link]]
            stretches.append(Stretch(mark, int(start), int(links.frame[link]), float(links.score[link] - before)))
            link = previous
        return stretches[::-1]


def _empty_links(room: int) -> kernels.Links:
    return kernels.Links(*np.empty((3, room), np.int32), np.empty(room))


def _without_dead_links(
    links: kernels.Links, count: int, tokens: kernels.Tokens, per_step: int
) -> tuple[kernels.Links, int]:
    """Keep only the links that a live token can trace back to, so that memory does not grow with the frames."""
    live = np.flatnonzero(np.arange(tokens.width) < tokens.held[:, None])
    # Links with no predecessor point at -1, the spare last place.
    kept = np.zeros(count + 1, bool)
    kept[tokens.link[live]] = True
    kernels.keep_ancestors(links.previous, kept)
    number = np.cumsum(kept) - 1
    number[-1] = -1
    survivors = np.flatnonzero(kept[:-1])
    packed = _empty_links(max(len(links.mark), 2 * (len(survivors) + per_step)))
    for new, old in zip(packed, links, strict=True):
        new[: len(survivors)] = old[survivors]
    packed.previous[: len(survivors)] = number[links.previous[survivors]]
    tokens.link[live] = number[tokens.link[live]]
    return packed, len(survivors)
