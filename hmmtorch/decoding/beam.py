"""Beam search on a network with null nodes: best paths, N-best lists and word posteriors."""

import math
from copy import copy
from functools import cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from hmmtorch.decoding import beam_kernels as kernels
from hmmtorch.decoding import posterior_kernels
from hmmtorch.decoding.frame_scores import CHUNK_FRAMES, FrameScores
from hmmtorch.decoding.search_layout import chained, levelled
from hmmtorch.errors import InputError
from hmmtorch.graphs.network import Network
from hmmtorch.graphs.unit_graph import Mark
from hmmtorch.graphs.weighted import ArcWeights

MAX_NBEST = 1000
MAX_TOKENS = 50_000_000
_TRELLIS_ENTRIES = 1 << 22
_SPARE_LINKS = 1 << 17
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
        self.marks = network.marks
        self.word_numbers = {word: index for index, word in enumerate(dict.fromkeys(network.words))}
        word_of_use = [-1 if use.word < 0 else self.word_numbers[network.words[use.word]] for use in network.uses]
        self._chained = chained(network)
        self._levelled = cache(lambda: levelled(network, np.array(word_of_use)[network.use]))
        self._arc_weights = ArcWeights(network.arcs)
        self._word_entries = network.arcs.terms[:, 2] > 0
        self._pdf_count = int(network.pdf.max(initial=-1)) + 1
        self._marked_nodes = int((self._chained.chains.mark >= 0).sum())
        self._weights: kernels.Weights | None = None
        self._probabilities = cache(lambda: np.empty(0))
        self._entry_cost, self._scale = 0.0, 1.0

    def weighted(
        self, log_transitions: Tensor, language_weight: float, word_penalty: float, posterior_scale: float = 1.0
    ) -> "BeamSearch":
        """`posterior_scale` flattens emission scores, grammar and penalty, in `word_posteriors` alone."""
        search, transitions = copy(self), log_transitions.detach().cpu().double()
        weights = self._arc_weights(transitions, language_weight, word_penalty).numpy()
        search._weights, search._scale = self._chained.weights(weights), posterior_scale

        @cache
        def probabilities() -> np.ndarray:
            flat = self._arc_weights(transitions, posterior_scale * language_weight, posterior_scale * word_penalty)
            return flat.clamp(max=100).exp().numpy()[self._levelled()[1]]

        search._probabilities = probabilities
        entries = np.sort(weights[self._word_entries])
        search._entry_cost = abs(float(entries[len(entries) // 2])) if len(entries) else 0.0
        return search

    def best_paths(self, scores: FrameScores, beam: float = math.inf, nbest: int = 1) -> list[Path]:
        """The best path of each of the `nbest` best word sequences; none if no path fits the frames.

        The beam is widened by the typical cost of entering a word, and again if too few paths within it reach the end.
        """
        slots = len(self._chained.chains.level)
        if not 1 <= nbest <= MAX_NBEST or nbest * slots > MAX_TOKENS:
            most = max(min(MAX_NBEST, MAX_TOKENS // slots), 1)
            raise InputError(f"An N-best list of {nbest} was asked for. With this grammar, use 1 to {most}.")
        beams = [beam, 3 * beam, 9 * beam]
        if slots * scores.frame_count <= _MAX_EXHAUSTIVE_WORK:
            beams[2] = math.inf
        for width in dict.fromkeys(beams):
            if len(paths := self._search(scores, width + self._entry_cost, nbest)) >= nbest:
                break
        return paths

    def word_posteriors(self, scores: FrameScores, words: np.ndarray) -> np.ndarray:
        """At each frame, the posterior of word number `words[t]` of `word_numbers`; -1 is a pause. (T,) -> (T,)."""
        self._check(scores)
        layout, probabilities = self._levelled()[0], self._probabilities()
        nodes = len(layout.level)
        room = min(_TRELLIS_ENTRIES, nodes * scores.frame_count) + 3 * nodes
        trellis = posterior_kernels.Trellis(
            node=np.empty(room, np.uint32),
            forward=np.empty(room),
            likelihood=np.empty(room),
            bounds=np.zeros(2 * CHUNK_FRAMES + 6, np.int64),
            value=np.zeros(nodes),
            backward=np.zeros(nodes),
            queue=np.empty(nodes, np.uint32),
            queued=np.zeros(len(layout.level_start), np.int64),
        )
        trellis.value[layout.start] = 1
        _queue_start(layout, trellis.queue, trellis.queued)
        expected, shares = np.append(words, -1).astype(np.int32), np.zeros(len(words) + 1)
        for before, count, blocks, gaussians in scores.chunks():
            finish, step = before + count == scores.frame_count, 0
            while step < count + finish:
                first = step
                step = posterior_kernels.forward_frames(
                    layout, probabilities, gaussians, blocks, trellis, self._scale, first, count, finish
                )
                rows, here = step - first, slice(before + first, None)
                posterior_kernels.backward_frames(
                    layout, probabilities, trellis, rows, step > count, expected[here], shares[here]
                )
                last = slice(*trellis.bounds[2 * rows + 1 : 2 * rows + 3])
                alive = trellis.bounds[2] = last.stop - last.start
                trellis.node[:alive], trellis.forward[:alive] = trellis.node[last], trellis.forward[last]
        return shares[:-1].clip(0, 1)

    def _search(self, scores: FrameScores, beam: float, width: int) -> list[Path]:
        self._check(scores)
        chains = self._chained.chains
        slots = len(chains.level)
        tokens = kernels.Tokens(
            score=np.full(slots * width, -math.inf),
            link=np.full(slots * width, -1, np.int32),
            history=np.zeros(slots * width, np.int64),
            reach=np.zeros(slots, np.uint32),
            scored=np.zeros(slots, np.uint32),
            queue=np.zeros(slots, np.uint32),
            queued=np.zeros(len(chains.level_start), np.int64),
            width=width,
        )
        tokens.score[chains.start * width] = 0
        _queue_start(chains, tokens.queue, tokens.queued)
        per_step = self._marked_nodes * width
        links, link_count, threshold = _empty_links(2 * per_step + _SPARE_LINKS), 0, -1e300
        for before, count, blocks, gaussians in scores.chunks():
            finish, step = before + count == scores.frame_count, 0
            while step < count + finish:
                if link_count > len(links.mark) - per_step:
                    links, link_count = _without_dead_links(links, link_count, tokens, per_step)
                place = link_count, len(links.mark) - per_step, before, step, count, finish
                step, link_count, threshold = kernels.search_frames(
                    chains, self._weights, gaussians, blocks, tokens, links, *place, float(beam), threshold
                )
        ended = [t for t in range(chains.end * width, (chains.end + 1) * width) if tokens.score[t] > -math.inf]
        return [Path(float(tokens.score[token]), self._trace(links, tokens.link[token])) for token in ended]

    def _check(self, scores: FrameScores) -> None:
        if scores.pdf_count < self._pdf_count or self._weights is None:
            raise InputError(f"The search needs weights, and scores for {self._pdf_count} pdfs. Call weighted() first.")

    def _trace(self, links: kernels.Links, link: int) -> list[Stretch]:
        stretches = []
        while link >= 0:
            previous = links.previous[link]
            start, before = (links.frame[previous], links.score[previous]) if previous >= 0 else (0, 0.0)
            mark = self.marks[links.mark[link]]
            stretches.append(Stretch(mark, int(start), int(links.frame[link]), float(links.score[link] - before)))
            link = previous
        return stretches[::-1]


def _queue_start(layout: kernels.Chains | posterior_kernels.Layout, queue: np.ndarray, queued: np.ndarray) -> None:
    level = layout.level[layout.start]
    queue[layout.level_start[level]], queued[level] = layout.start, 1


def _empty_links(room: int) -> kernels.Links:
    mark, frame, previous = np.empty((3, room), np.int32)
    return kernels.Links(mark, frame, previous, np.empty(room))


def _without_dead_links(
    links: kernels.Links, count: int, tokens: kernels.Tokens, per_step: int
) -> tuple[kernels.Links, int]:
    """Keep only the links that a live token can trace back to, so that memory does not grow with the frames."""
    live = np.flatnonzero(tokens.score > -math.inf)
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
