"""The beam search, for every grammar: on a compiled network, or on a prefix tree with a language model."""

import math
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.graphs.language_model import Automaton
from hmmtorch.graphs.network import Network
from hmmtorch.graphs.prefix_tree import PrefixTree
from hmmtorch.graphs.ragged import ranges
from hmmtorch.graphs.unit_graph import END, FINAL_PAUSE, Mark
from hmmtorch.graphs.weighted import ArcWeights
from hmmtorch.graphs.word_automata import transcript_automaton
from hmmtorch.search import beam_kernels as kernels
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.search.lattice import Path, check_nbest, most_links, narrowing
from hmmtorch.search.lattice_kernels import keep_links
from hmmtorch.search.layout import chained
from hmmtorch.search.look_ahead import REMEMBERED, LookAhead
from hmmtorch.search.traces import Traces

NO_LIMIT = 2**62
MAX_INSTANCES = 1 << 25
MAX_LINKS = 1 << 28
# With no beam at all, a compiled network is searched only up to this many states times frames.
_MAX_EXHAUSTIVE_WORK = 1_000_000_000
# An N-best list first looks no further than this below the best path, even with no beam.
_FIRST_NBEST_BEAM = 1000.0
_FIRST_INSTANCES, _FIRST_LINKS = 1 << 10, 1 << 16
# From a word's last unit until the next word begins, a token is charged this in advance. Without it, such tokens would
# be ahead of all that have begun a word, and their copies for each right context would fill the beam.
NEXT_WORD_LOG_PROB = -5.0
# The silence that ends a sentence leads to no word. If it fitted some noise best, and the beam then dropped the other
# paths, nothing more would be heard. So in a long recording it can begin only in the last frames.
_LONG_FRAMES, _CLOSING_FRAMES = 3000, 300
_HISTOGRAM_BINS = 256
_REMEMBERED_LOOK_AHEADS = 1 << 16


class BeamSearch:
    """A network laid out for the kernel. `weighted` gives a copy that can search; a tree needs `with_language` too."""

    def __init__(self, network: Network | PrefixTree) -> None:
        self._tree = network if isinstance(network, PrefixTree) else None
        network = network.network if isinstance(network, PrefixTree) else network.without_nulls(only_where_smaller=True)
        self._chained, self._marks = chained(network), [*network.marks, END]
        nodes, node = self._chained.nodes, self._chained.node
        self._start, self._end = int(node[network.starts[0]]), int(node[network.ends[0]])
        nodes["mark"][self._end] = len(network.marks)
        self._words, self._pause_terms = np.zeros(1, np.int32), np.zeros((1, 2, 2))
        if self._tree:
            nodes["kind"][node], nodes["branch"][node] = self._tree.kind, self._tree.branch
            # The kernel adds the pronunciation's number to the mark of a word's end.
            nodes["mark"][nodes["kind"] >= kernels.WORD_END] = len(self._marks)
            self._words, self._pause_terms = self._tree.word, self._tree.pause_terms
        self._arc_weights = ArcWeights(network.arcs)
        self._closing_arcs = _into_final_pause(network)
        self._word_entries = network.arcs.terms[:, 2] > 0
        self._pdf_count, self._level_count = int(network.pdf.max(initial=-1)) + 1, int(nodes["level"].max()) + 1
        self._layout: kernels.Layout | None = None
        self._weights = np.zeros(0)
        self._entry_cost, self._first_state = 0.0, 0
        self._model = transcript_automaton([[]], 0)[0]
        self._ahead = LookAhead.of(self._model, np.zeros(1, np.int32), np.array([[0, 1]]))

    def with_language(self, model: Automaton, start: int, digest: str = "") -> "BeamSearch":
        """A copy that weighs the tree's words by `model`, from its state `start`. `digest` names a cached model."""
        assert self._tree is not None
        search = copy(self)
        if model is not self._model:
            search._model, search._ahead = model, LookAhead.of(model, self._words, self._tree.branches, digest)
        search._first_state = start
        return search

    def weighted(self, log_transitions: Tensor, language_weight: float, word_penalty: float) -> "BeamSearch":
        search, weight = copy(self), float(language_weight)
        weights = self._arc_weights(log_transitions.detach().cpu().double(), weight, word_penalty).numpy()
        nodes, (states, target, arcs) = self._chained.nodes, self._chained.weights(weights)
        endings = self._pause_terms[..., 0] + weight * self._pause_terms[..., 1]
        search._layout = kernels.Layout(
            nodes, states, target, arcs, self._words, endings, self._end, weight, NEXT_WORD_LOG_PROB
        )
        search._weights = weights
        vars(search).pop("_layout_without_end", None)
        entries = np.sort(weights[self._word_entries])
        search._entry_cost = abs(float(entries[len(entries) // 2])) if len(entries) else 0.0
        return search

    def started(
        self, beam: float = math.inf, lattice_beam: float = 0.0, most_active: int = NO_LIMIT
    ) -> "RunningSearch":
        """A search that has yet to be given its frames.

        Args:
            beam: how far below a frame's best a path may lie. It is widened by the typical cost of entering a word.
            lattice_beam: how far below the best a whole path may lie, and still be in the lattice.
            most_active: the beam is narrowed wherever more chains of states than this are alive.
        """
        if self._layout is None:
            raise InputError("The search needs weights. Call weighted() first.")
        return RunningSearch(self, kernels.Beams(float(beam + self._entry_cost), most_active, float(lattice_beam)))

    def search(
        self,
        scores: FrameScores,
        beam: float = math.inf,
        lattice_beam: float = 0.0,
        most_active: int = NO_LIMIT,
        nbest: int = 1,
        sentences: Callable[[Traces, int], list[Path]] = Traces.best_paths,
    ) -> Traces | None:
        """A whole utterance; None if no path fits its frames.

        The search is repeated with wider beams while no path survives, or fewer than `nbest` `sentences` do.
        """
        check_nbest(nbest)
        is_small = not self._tree and len(self._chained.pdf) * scores.frame_count <= _MAX_EXHAUSTIVE_WORK
        beams = [beam, 3 * beam, math.inf if is_small else 9 * beam]
        depths = [min(beam, _FIRST_NBEST_BEAM), *beams[1:]] if nbest > 1 else [0.0] * 3
        found = None
        for width, depth in dict.fromkeys(zip(beams, depths, strict=True)):
            limit = most_active if width == beam else min(3 * most_active, NO_LIMIT)
            running = self.started(width, max(depth, lattice_beam), limit)
            running.advance(scores)
            found = running.finish() or found
            if found and len(sentences(found, nbest)) == nbest:
                break
        return found

    def best_paths(self, scores: FrameScores, beam: float = math.inf, nbest: int = 1) -> list[Path]:
        """The best path of each of the `nbest` best word sequences; none if no path fits the frames."""
        found = self.search(scores, beam, nbest=nbest)
        return found.best_paths(nbest) if found else []

    @cached_property
    def _layout_without_end(self) -> kernels.Layout:
        assert self._layout is not None
        _, target, arcs = self._chained.weights(np.where(self._closing_arcs, -np.inf, self._weights))
        return self._layout._replace(target=target, weight=arcs)

    def mark(self, number: int) -> Mark:
        if self._tree and number >= len(self._marks):
            return self._tree.word_mark(number - len(self._marks))
        return self._marks[number]


class RunningSearch:
    """One utterance's search, between two chunks of frames. How the frames are cut into chunks changes nothing."""

    def __init__(self, search: BeamSearch, beams: kernels.Beams) -> None:
        self._search, self._beams = search, beams
        work = kernels.Workspace(
            progress=np.array([(kernels.LOWEST, kernels.LOWEST, 0, 1, 2, 1, 0, -1)], kernels.PROGRESS),
            instances=np.empty(_FIRST_INSTANCES, kernels.INSTANCE),
            tokens=np.empty((2, 4 * _FIRST_INSTANCES), kernels.TOKEN),
            links=np.empty(_FIRST_LINKS, kernels.LINK),
            table=np.zeros(2 * _FIRST_INSTANCES, np.int64),
            levels=np.empty(search._level_count, np.int32),
            peaks=np.zeros(_FIRST_INSTANCES),
            exits=np.empty(_FIRST_INSTANCES, np.uint32),
            histogram=np.zeros(_HISTOGRAM_BINS + 1, np.int64),
            remembered=np.empty(_REMEMBERED_LOOK_AHEADS if search._tree else 1, REMEMBERED),
        )
        work.remembered["key"], work.tokens["score"][:, 0] = -1, -math.inf
        # The start node is left as if it were a chain whose last token has the first link.
        work.instances[0], work.tokens[0, 1] = (search._first_state, 0, 0, search._start, 2, 0, 0, 0, 0), (0, 0)
        work.links[0] = 0, 0, search._first_state, len(search._marks) - 1, 0
        self._work, self._progress = work, work.progress[0]

    @property
    def frame_count(self) -> int:
        return int(self._progress["frame"])

    def advance(self, scores: FrameScores) -> None:
        """Search the next frames."""
        if scores.pdf_count < self._search._pdf_count:
            raise InputError(f"The scores have {scores.pdf_count} columns. Give {self._search._pdf_count}, one a pdf.")
        closing = self.frame_count + (scores.frame_count - _CLOSING_FRAMES) * (scores.frame_count > _LONG_FRAMES)
        for count, blocks, gaussians in scores.chunks():
            first = self.frame_count
            if first < closing:
                self._run(self._search._layout_without_end, gaussians, blocks, first, min(first + count, closing))
            self._run(self._search._layout, gaussians, blocks, first, first + count)

    def partial(self) -> Path:
        """The words and pauses that have ended on the best path so far."""
        best = 0 if (place := self._best_token()) is None else int(self._tokens["link"][place])
        return Traces(self._work.links[: best + 1].copy(), 0.0, self._search.mark).best_paths()[0]

    def best_pdf(self) -> int | None:
        """That of the best path's present state, if it has one."""
        if (place := self._best_token()) is None or not self.frame_count:
            return None
        live, layout = self._work.instances[: self._progress["instances"]], self._search._layout
        assert layout is not None
        [holder] = live[(live["token"] <= place) & (place < live["token"] + live["held"])]
        return int(layout.states["pdf"][layout.nodes["state"][holder["node"]] + place - holder["token"]])

    def ending_cost(self) -> float:
        """How far the best path that could end here lies below the best of all. The search is left as it is."""
        ending = copy(self)
        ending._work = kernels.Workspace(*map(np.copy, self._work))
        ending._progress = ending._work.progress[0]
        if (place := self._best_token()) is None or not (traces := ending.finish()):
            return math.inf
        return float(self._tokens["score"][place]) - traces.best_paths()[0].score

    def finish(self) -> Traces | None:
        """End the utterance here, after which the search is of no more use. None if no surviving path can end."""
        if not self.frame_count:
            return None
        self._run(self._search._layout, *FrameScores.nothing(), self.frame_count, self.frame_count, finish=True)
        end = int(self._progress["end"])
        return Traces(self._work.links[: end + 1], self._beams.lattice, self._search.mark) if end > 0 else None

    def _run(
        self, layout: Any, gaussians: kernels.Gaussians, blocks: np.ndarray, first: int, stop: int, finish: bool = False
    ) -> None:
        """Up to the frame `stop`, in a chunk that begins at `first`."""
        fixed = layout, self._search._model, self._search._ahead, gaussians, blocks
        while need := kernels.search_frames(*fixed, self._work, self._beams, first, stop, finish):
            work = self._work
            if need == kernels.NEEDS_LINKS:
                self._work = work._replace(links=self._without_dead_links())
            elif need == kernels.NEEDS_TOKENS:
                self._work = work._replace(tokens=_doubled(work.tokens, 16 * MAX_INSTANCES))
            else:
                instances = _doubled(work.instances, MAX_INSTANCES)
                peaks, exits = (_doubled(own, MAX_INSTANCES) for own in (work.peaks, work.exits))
                table = np.zeros(2 * len(instances), np.int64)
                self._work = work._replace(instances=instances, table=table, peaks=peaks, exits=exits)

    @property
    def _tokens(self) -> np.ndarray:
        """The present frame's row."""
        return self._work.tokens[self.frame_count & 1]

    def _best_token(self) -> int | None:
        live = self._live_tokens()
        return int(live[self._tokens["score"][live].argmax()]) if len(live) else None

    def _live_tokens(self) -> np.ndarray:
        """Their places in the present frame's row."""
        live = self._work.instances[: self._progress["instances"]]
        places = ranges(live["token"].astype(np.int64), live["held"].astype(np.int64))
        return places[self._tokens["score"][places] > -math.inf]

    def _without_dead_links(self) -> np.ndarray:
        """Keep only the links that a live token can trace back to, so that memory does not grow with the frames.

        Where too many paths score alike, the lattice's beam is narrowed for the rest of the utterance.
        """
        links, count, live = self._work.links, int(self._progress["links"]), self._live_tokens()
        roots, kept = self._tokens["link"], count
        for depth in narrowing(self._beams.lattice):
            slack, number = np.full(kept, math.inf), np.empty(kept, np.int32)
            slack[roots[live]] = 0
            kept = keep_links(links[:kept], slack, number, depth)
            roots[live] = number[roots[live]]
            if not depth or kept <= most_links(self.frame_count):
                break
        self._progress["links"], self._beams = kept, self._beams._replace(lattice=depth)
        return _doubled(links, MAX_LINKS) if kept == count or 4 * kept > len(links) else links


def _into_final_pause(network: Network) -> np.ndarray:
    """Which arcs lead to its states. One state alone fits nothing better than the pause after a word does."""
    marked = np.array([*(mark == FINAL_PAUSE for mark in network.marks), False])[network.mark]
    is_closing = np.isin(network.use, network.use[marked]) & (np.arange(len(marked)) < network.state_count)
    return is_closing[network.arcs.dst] & (is_closing.sum() > 1)


def _doubled(array: np.ndarray, limit: int) -> np.ndarray:
    size = array.shape[-1]
    if 2 * size > limit:
        raise InputError("The search has outgrown its limit on memory. Use a narrower beam, or a shorter N-best list.")
    larger = np.empty((*array.shape[:-1], 2 * size), array.dtype)
    larger[..., :size] = array
    return larger
