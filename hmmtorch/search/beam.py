"""The beam search, for every grammar: on a compiled network, or on a prefix tree with a language model."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.backoff import transcript_automaton
from hmmtorch.graphs.language_model import Automaton
from hmmtorch.graphs.network import compile_network
from hmmtorch.graphs.prefix_tree import prefix_tree
from hmmtorch.graphs.ragged import ranges
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.vocabulary import Grammar
from hmmtorch.ops.threads import run_over_batch
from hmmtorch.search import beam_kernels as kernels
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.search.lattice import SearchPath, check_nbest, most_links, narrowing
from hmmtorch.search.lattice_kernels import keep_links
from hmmtorch.search.layout import ChainedNetwork, WeightedNetwork
from hmmtorch.search.look_ahead import REMEMBERED, LookAhead
from hmmtorch.search.traces import Traces
from hmmtorch.text.lexicon import Lexicon, Pronunciation

NO_LIMIT = 2**62
MAX_INSTANCES = 1 << 25
MAX_LINKS = 1 << 28
# With no beam at all, a compiled network is searched only up to this many states times frames.
_MAX_EXHAUSTIVE_WORK = 1_000_000_000
# An N-best list first looks no further than this below the best path, even with no beam.
_FIRST_NBEST_BEAM = 1000.0
_FIRST_INSTANCES, _FIRST_LINKS = 1 << 10, 1 << 16
# The silence that ends a sentence leads to no word. If it fitted some noise best, and the beam then dropped the other
# paths, nothing more would be heard. So in a long recording it can begin only in the last frames.
_LONG_FRAMES, _CLOSING_FRAMES = 3000, 300
_HISTOGRAM_BINS = 256
_REMEMBERED_LOOK_AHEADS = 1 << 16


class BeamSearch:
    """The search of one grammar. Recognition and every aligner make theirs here, and `best_paths` takes a batch.

    Args:
        grammar: a `WordNetwork` is compiled whole. A `LanguageModel` is applied to a prefix tree as the search goes.
        lexicon: pronounces the grammar's words.
        units: the HMMs of the lexicon's units.
        log_transitions: the weights of their transitions. The language weight starts at 1, and the word penalty at 0.
        mark_units: give paths a stretch for each unit too, and not only for words and pauses.
        other_words: pronunciations for words outside a language model's `vocabulary`, such as its unknown word.
    """

    def __init__(
        self,
        grammar: Grammar,
        lexicon: Lexicon,
        units: UnitSet,
        log_transitions: Tensor,
        mark_units: bool = False,
        other_words: Mapping[str, Sequence[Pronunciation]] | None = None,
    ) -> None:
        if isinstance(grammar, WordNetwork):
            self.network = ChainedNetwork(compile_network([grammar], lexicon, units, mark_units))
            # The kernel always takes a language model, and does not read this one.
            self._model, self._first_state = transcript_automaton([[]], 0)[0], 0
            self._ahead = LookAhead.of(self._model, self.network.words, np.array([[0, 1]]))
        else:
            ways = {word: lexicon.get(lexicon.find(word) or "", ()) for word in grammar.vocabulary}
            others = {} if other_words is None else other_words
            spoken = [ways[word] if word in ways else others.get(word, ()) for word in grammar.words]
            spoken[grammar.end] = ()
            tree = prefix_tree(grammar.words, spoken, grammar.end, units, mark_units)
            self.network, self._model, self._first_state = ChainedNetwork(tree), grammar.automaton, grammar.start
            self._ahead = LookAhead.of(self._model, tree.word, tree.branches, grammar.digest)
        self._weighted = WeightedNetwork(self.network, log_transitions, 1, 0)

    def weighted(self, log_transitions: Tensor, language_weight: float, word_penalty: float) -> Self:
        """A copy with other weights, which shares the compiled network."""
        search = copy(self)
        search._weighted = WeightedNetwork(self.network, log_transitions, language_weight, word_penalty)
        return search

    def with_language(self, model: Automaton, start: int) -> Self:
        """A copy that weighs the words of the same prefix tree by `model`, from its state `start`."""
        assert self.network.tree is not None
        search = copy(self)
        if model is not self._model:
            search._model, search._ahead = model, LookAhead.of(model, self.network.words, self.network.tree.branches)
        search._first_state = start
        return search

    def best_paths(
        self, scores: Sequence[FrameScores], beam: float = math.inf, starts: Sequence[int] | None = None
    ) -> list[SearchPath | None]:
        """The best path of each utterance, or None where no path fits its frames.

        Args:
            scores: those of each utterance.
            beam: how far below a frame's best a path may lie.
            starts: for each utterance its first state in the language model, if they do not all begin alike.
        """

        def best_path(utterance: FrameScores, search: BeamSearch) -> SearchPath | None:
            traces = search.search(utterance, beam)
            return traces.best_paths()[0] if traces else None

        if starts is None:
            return map_utterances(best_path, scores, [self] * len(scores))
        return map_utterances(best_path, scores, [self.with_language(self._model, start) for start in starts])

    def started(
        self, beam: float = math.inf, lattice_beam: float = 0.0, most_active: int = NO_LIMIT
    ) -> "RunningSearch":
        """A search that has yet to be given its frames.

        Args:
            beam: how far below a frame's best a path may lie. It is widened by the typical cost of entering a word.
            lattice_beam: how far below the best a whole path may lie, and still be in the lattice.
            most_active: the beam is narrowed wherever more chains of states than this are alive.
        """
        return RunningSearch(
            self, kernels.Beams(float(beam + self._weighted.entry_cost), most_active, float(lattice_beam))
        )

    def search(
        self,
        scores: FrameScores,
        beam: float = math.inf,
        lattice_beam: float = 0.0,
        most_active: int = NO_LIMIT,
        nbest: int = 1,
        sentences: Callable[[Traces, int], list[SearchPath]] = Traces.best_paths,
    ) -> Traces | None:
        """A whole utterance; None if no path fits its frames.

        The search is repeated with wider beams while no path survives, or fewer than `nbest` `sentences` do.
        """
        check_nbest(nbest)
        is_small = not self.network.tree and len(self.network.pdf) * scores.frame_count <= _MAX_EXHAUSTIVE_WORK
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


class RunningSearch:
    """One utterance's search, between two chunks of frames. How the frames are cut into chunks changes nothing."""

    def __init__(self, search: BeamSearch, beams: kernels.Beams) -> None:
        self._search, self._network, self._weighted, self._beams = search, search.network, search._weighted, beams
        work = kernels.Workspace(
            progress=np.array([(kernels.LOWEST, kernels.LOWEST, 0, 1, 2, 1, 0, -1)], kernels.PROGRESS),
            instances=np.empty(_FIRST_INSTANCES, kernels.INSTANCE),
            tokens=np.empty((2, 4 * _FIRST_INSTANCES), kernels.TOKEN),
            links=np.empty(_FIRST_LINKS, kernels.LINK),
            table=np.zeros(2 * _FIRST_INSTANCES, np.int64),
            levels=np.empty(self._network.level_count, np.int32),
            peaks=np.zeros(_FIRST_INSTANCES),
            exits=np.empty(_FIRST_INSTANCES, np.uint32),
            histogram=np.zeros(_HISTOGRAM_BINS + 1, np.int64),
            remembered=np.empty(_REMEMBERED_LOOK_AHEADS if self._network.tree else 1, REMEMBERED),
        )
        work.remembered["key"], work.tokens["score"][:, 0] = -1, -math.inf
        # The start node is left as if it were a chain whose last token has the first link.
        work.instances[0], work.tokens[0, 1] = (search._first_state, 0, 0, self._network.start, 2, 0, 0, 0, 0), (0, 0)
        work.links[0] = 0, 0, search._first_state, len(self._network.marks) - 1, 0
        self._work, self._progress = work, work.progress[0]

    @property
    def frame_count(self) -> int:
        return int(self._progress["frame"])

    def advance(self, scores: FrameScores) -> None:
        """Search the next frames."""
        if scores.pdf_count < self._network.pdf_count:
            raise InputError(f"The scores have {scores.pdf_count} columns. Give {self._network.pdf_count}, one a pdf.")
        closing = self.frame_count
        if scores.frame_count > _LONG_FRAMES:
            closing += scores.frame_count - _CLOSING_FRAMES
        for count, blocks, gaussians in scores.chunks():
            first = self.frame_count
            if first < closing:
                self._run(self._weighted.layout_without_end, gaussians, blocks, first, min(first + count, closing))
            self._run(self._weighted.layout, gaussians, blocks, first, first + count)

    def partial(self) -> SearchPath:
        """The words and pauses that have ended on the best path so far."""
        best = 0 if (place := self._best_token()) is None else int(self._tokens["link"][place])
        return Traces(self._work.links[: best + 1].copy(), 0.0, self._network.mark).best_paths()[0]

    def best_pdf(self) -> int | None:
        """The pdf of the best path's present state, if it has one."""
        if (place := self._best_token()) is None or not self.frame_count:
            return None
        live, layout = self._work.instances[: self._progress["instances"]], self._weighted.layout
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
        self._run(self._weighted.layout, *FrameScores.nothing(), self.frame_count, self.frame_count, finish=True)
        end = int(self._progress["end"])
        return Traces(self._work.links[: end + 1], self._beams.lattice, self._network.mark) if end > 0 else None

    def _run(
        self, layout: Any, gaussians: kernels.Gaussians, blocks: np.ndarray, first: int, stop: int, finish: bool = False
    ) -> None:
        """Search up to the frame `stop`, in a chunk that begins at `first`. The workspace grows as it must."""
        fixed = layout, self._search._model, self._search._ahead, gaussians, blocks
        while need := kernels.search_frames(*fixed, self._work, self._beams, first, stop, finish):
            work = self._work
            if need == kernels.NEEDS_LINKS:
                self._work = work._replace(links=self._without_dead_links())
            elif need == kernels.NEEDS_TOKENS:
                self._work = work._replace(tokens=_doubled(work.tokens, 16 * MAX_INSTANCES))
            else:
                instances = _doubled(work.instances, MAX_INSTANCES)
                peaks, exits = (_doubled(array, MAX_INSTANCES) for array in (work.peaks, work.exits))
                table = np.zeros(2 * len(instances), np.int64)
                self._work = work._replace(instances=instances, table=table, peaks=peaks, exits=exits)

    @property
    def _tokens(self) -> np.ndarray:
        """The tokens of the present frame."""
        return self._work.tokens[self.frame_count & 1]

    def _best_token(self) -> int | None:
        live = self._live_tokens()
        return int(live[self._tokens["score"][live].argmax()]) if len(live) else None

    def _live_tokens(self) -> np.ndarray:
        """The places in `_tokens` of the tokens that are alive."""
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


def map_utterances(work: Callable[..., Any], scores: Sequence[FrameScores], *others: Sequence[Any]) -> list[Any]:
    """`work` on each utterance and its item of any `others`, in threads: the search kernels release the GIL."""
    results: list[Any] = [None] * len(scores)

    def run(first: int, last: int) -> None:
        results[first:last] = map(work, *(each[first:last] for each in (scores, *others)))

    run_over_batch(run, np.array([1000.0 * utterance.frame_count + 1 for utterance in scores]))
    return results


def _doubled(array: np.ndarray, limit: int) -> np.ndarray:
    size = array.shape[-1]
    if 2 * size > limit:
        raise InputError("The search has outgrown its limit on memory. Use a narrower beam, or a shorter N-best list.")
    larger = np.empty((*array.shape[:-1], 2 * size), array.dtype)
    larger[..., :size] = array
    return larger
