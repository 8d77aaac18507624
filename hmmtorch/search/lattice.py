"""`Lattice`: the word sequences that a search found likely, with their times and scores."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.grammars.slf import write_lattice
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork
from hmmtorch.graphs.language_model import UNKNOWN_WORDS, LanguageModel
from hmmtorch.graphs.unit_graph import END, FINAL_PAUSE, Mark
from hmmtorch.graphs.vocabulary import Grammar, ngram_model
from hmmtorch.results import Recognition, Word, least_confidence
from hmmtorch.search import lattice_kernels as kernels

MAX_NBEST = 1000
# Scores that are added up in another order differ by this much.
_ROUNDING = 1e-6
# The bound on a lattice's density: so many links for each frame, and so many more for an utterance of any length.
_LINKS_PER_FRAME, _SPARE_LINKS = 200, 1 << 21
# Narrowing a beam that is wider than this, or infinite, starts from here.
_WIDEST_NARROWED = 1000.0


class Stretch(NamedTuple):
    """Frames `start` to `stop` of a path, which end at `mark`. `score` is their share of the path's."""

    mark: Mark
    start: int
    stop: int
    score: float

    def timed(self, frame_shift: float) -> Word:
        start, end = (round(frame * frame_shift, 7) for frame in (self.start, self.stop))
        return Word(self.mark.text, start, end, score=self.score)


class SearchPath(NamedTuple):
    """One path through a search: its words, pauses and any marked units in order, and its total score."""

    score: float
    stretches: list[Stretch]

    @classmethod
    def through(cls, marks: Iterable[Mark], frames: np.ndarray, totals: np.ndarray) -> "SearchPath":
        """The path that passes each of `marks` at its frame, having scored its total by then."""
        stops, scores = frames.tolist(), np.diff(totals, prepend=0).tolist()
        stretches = map(Stretch, marks, [0, *stops], stops, scores)
        return cls(
            float(totals[-1]) if stops else 0.0, [stretch for stretch in stretches if stretch.mark.kind != "end"]
        )

    def recognition(self, frame_shift: float, lattice: "Lattice | None" = None) -> Recognition:
        """Its printed words, with their confidences in any `lattice` of the same frames.

        A word's confidence is its highest posterior at any of its frames; an utterance's is its least sure word's.
        A lattice with no beam holds no rivals, and so judges nothing.
        """
        spoken = [stretch for stretch in self.stretches if stretch.mark.kind == "word" and stretch.mark.text]
        words = [stretch.timed(frame_shift) for stretch in spoken]
        if lattice is not None and lattice.beam > 0:
            for word, stretch in zip(words, spoken, strict=True):
                word.confidence = float(lattice.word_posteriors(word.text, stretch.start, stretch.stop).max(initial=0))
        return Recognition(words, least_confidence(words), self.score)


@dataclass(frozen=True, eq=False, repr=False)
class Lattice:
    """Every path within `beam` of the best. A node is the end of a word or a pause; the first starts, the last ends.

    Attributes:
        marks: what can end at a node.
        mark, frame: (N,), for each node its index in `marks`, and how many frames lie before it.
        src, dst: (A,), the nodes of each arc, sorted by `dst`. An arc is the word or pause that ends at `dst`.
        score: (A,), all that an arc adds to a path, with the language weight and the word penalty.
        history: (N,), the state that the search's language model had at each node.
        language: (A,), the natural log of its probability in the grammar. None in a lattice that no user asked for.
    """

    marks: Sequence[Mark]
    mark: np.ndarray
    frame: np.ndarray
    src: np.ndarray
    dst: np.ndarray
    score: np.ndarray
    beam: float
    history: np.ndarray
    language: np.ndarray | None = None
    language_weight: float = 1.0
    word_penalty: float = 0.0
    posterior_scale: float = 1.0
    frame_shift: float = 0.01

    def __repr__(self) -> str:
        return f"Lattice(nodes={len(self.mark)}, arcs={len(self.src)})"

    def nbest(self, count: int = 1, confidences: bool = True) -> list[Recognition]:
        """The best word sequences, best first.

        Args:
            count: how many are wanted. Fewer come if no more lie within the beam.
            confidences: whether each word gets its posterior in this lattice.
        """
        return [path.recognition(self.frame_shift, self if confidences else None) for path in self.best_paths(count)]

    def best_paths(self, count: int = 1) -> list[SearchPath]:
        """The best path of each of the `count` best word sequences, with its pauses."""
        check_nbest(count)
        forward, printed = self._totals(self.score, summing=False), self._printed[1][self.mark]
        paths = []
        for arcs in best_arcs(self._first_arcs, self.src, self.score, forward, printed, count, self.beam):
            marks = map(self.marks.__getitem__, self.mark[self.dst[arcs]].tolist())
            paths.append(SearchPath.through(marks, self.frame[self.dst[arcs]], self.score[arcs].cumsum()))
        return paths

    def best_sources(self, nodes: np.ndarray) -> list[int]:
        """For each of `nodes`, the one before it on the best path there."""
        through, first = self._totals(self.score, summing=False)[self.src] + self.score, self._first_arcs
        return [int(self.src[first[node] + through[first[node] : first[node + 1]].argmax()]) for node in nodes]

    def word_posteriors(self, text: str, start: int, stop: int) -> np.ndarray:
        """At each of the frames `start` to `stop`, the probability that this word is being said."""
        bounds, begins, ends, posteriors, longest = self._posteriors_by_word
        if (number := self._printed[0].get(text)) is None:
            return np.zeros(stop - start)
        low, high = bounds[number] + np.searchsorted(ends[slice(*bounds[number : number + 2])], [start, stop + longest])
        begun, ended = (
            np.bincount(frames[low:high].clip(start, stop) - start, posteriors[low:high], stop - start + 1)
            for frames in (begins, ends)
        )
        return (begun - ended).cumsum()[:-1].clip(0, 1)

    def reweighted(self, language_weight: float | None = None, word_penalty: float | None = None) -> "Lattice":
        """The same paths, scored with other search settings.

        Args:
            language_weight: multiplies the grammar's log probabilities. None keeps the present one.
            word_penalty: is added for each word. None keeps the present one.
        """
        weight = self.language_weight if language_weight is None else language_weight
        penalty = self.word_penalty if word_penalty is None else word_penalty
        score = self.acoustic + weight * self._language + penalty * self._is_word
        return replace(self, score=score, language_weight=weight, word_penalty=penalty)

    def rescored(self, language_model: LanguageModel | str | os.PathLike[str]) -> "Lattice":
        """The same word sequences, with the probabilities of an ARPA file in place of the grammar's.

        Paths through a word that the model lacks are dropped. If that leaves none, the lattice stays as it is.
        """
        model = language_model if isinstance(language_model, LanguageModel) else ngram_model(language_model)
        model = model.with_unknown() if any(map(is_unknown, self.marks)) else model
        words = [model.number(mark.word) if mark.kind == "word" else -1 for mark in self.marks]
        word = np.array(words)[self.mark]
        word[-1] = model.end
        room = most_links(int(self.frame[-1]))
        origin, *arcs = kernels.with_histories(self._first_arcs, self.src, word, model.automaton, model.start, room)
        if len(arcs[0]) > room and self.beam > _ROUNDING:
            return self.pruned(self.beam / 2).rescored(model)
        if len(arcs[0]) > room or origin[-1] != len(self.mark) - 1:
            cause = "has too many paths that tie" if len(arcs[0]) > room else "has no sentence that the model allows"
            warnings.warn(f"A lattice {cause}, and was not rescored.", InputWarning, stacklevel=2)
            return self
        src, dst, old, language = (column[np.argsort(arcs[1], kind="stable")] for column in arcs)
        score = self.score[old] + self.language_weight * (language - self._language[old])
        return replace(self._with_nodes(origin), src=src, dst=dst, score=score, language=language).pruned(self.beam)

    def pruned(self, beam: float) -> "Lattice":
        """Without the arcs whose best path lies more than `beam` below the best of all."""
        forward, backward = (self._totals(self.score, False, backward) for backward in (False, True))
        through = forward[self.src] + self.score + backward[self.dst]
        kept = (through >= forward[-1] - beam - _ROUNDING) & (through > -math.inf)
        nodes, ends = np.unique(np.stack([self.src[kept], self.dst[kept]]), return_inverse=True)
        language = None if self.language is None else self.language[kept]
        smaller = replace(self._with_nodes(nodes), src=ends[0], dst=ends[1], score=self.score[kept], language=language)
        return replace(smaller, beam=min(beam, self.beam))

    def save(self, path: str | os.PathLike[str], utterance: str = "") -> None:
        """Write it as HTK's SLF, with words and times on the nodes.

        Args:
            path: the file to write.
            utterance: the name that its header gives the recording.
        """
        texts = [mark.text if mark.kind == "word" else "" for mark in self.marks]
        header: dict[str, str | float] = {
            "UTTERANCE": utterance,
            "lmscale": self.language_weight,
            "wdpenalty": self.word_penalty,
        }
        nodes = [(texts[mark], frame * self.frame_shift) for mark, frame in zip(self.mark, self.frame, strict=True)]
        # SLF charges the penalty only for the words that it shows.
        hidden = self._is_word & (self._printed[1][self.mark[self.dst]] == 0)
        acoustic = np.where(hidden, self.acoustic + self.word_penalty, self.acoustic)
        write_lattice(path, header, nodes, self.src, self.dst, acoustic, self._language)

    @property
    def acoustic(self) -> np.ndarray:
        """(A,): each arc's log-likelihood, with the weights of its pronunciation and of any pause after it."""
        return self.score - self.language_weight * self._language - self.word_penalty * self._is_word

    @property
    def _language(self) -> np.ndarray:
        assert self.language is not None, "ask the decoder for lattices"
        return self.language

    @cached_property
    def _is_word(self) -> np.ndarray:
        """Which arcs are charged the word penalty."""
        return np.array([mark.kind == "word" and mark.word != FILLER for mark in self.marks])[self.mark[self.dst]]

    @cached_property
    def _first_arcs(self) -> np.ndarray:
        return np.searchsorted(self.dst, np.arange(len(self.mark) + 1))

    @cached_property
    def _printed(self) -> tuple[dict[str, int], np.ndarray]:
        return printed_numbers(self.marks)

    def _with_nodes(self, nodes: np.ndarray) -> "Lattice":
        return replace(self, mark=self.mark[nodes], frame=self.frame[nodes], history=self.history[nodes])

    def _totals(self, score: np.ndarray, summing: bool, backward: bool = False) -> np.ndarray:
        totals = np.full(len(self.mark), -math.inf)
        totals[-1 if backward else 0] = 0
        arcs = (self.dst[::-1], self.src[::-1], score[::-1]) if backward else (self.src, self.dst, score)
        kernels.sweep(*map(np.ascontiguousarray, arcs), totals, summing)
        return totals

    @cached_property
    def _posteriors_by_word(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
        """Where each word's arcs lie; the first frame, end and posterior of all, by word and end; the longest word."""
        score = self.posterior_scale * self.score
        forward, backward = self._totals(score, summing=True), self._totals(score, summing=True, backward=True)
        posteriors = np.exp(forward[self.src] + score + backward[self.dst] - forward[-1])
        word = self._printed[1][self.mark[self.dst]]
        order = np.argsort(word, kind="stable")
        begins, ends = self.frame[self.src[order]], self.frame[self.dst[order]]
        bounds = np.searchsorted(word[order], np.arange(len(self._printed[0]) + 2))
        return bounds, begins, ends, posteriors[order], int((ends - begins)[bounds[1] :].max(initial=0))


def grammar_scores(lattice: Lattice, grammar: Grammar) -> np.ndarray:
    """(A,), the log probability of each arc's word, or of the end of the sentence, under the grammar searched.

    The search itself adds up the grammar's and the acoustic scores, and does not keep them apart.
    """
    closes = np.array([mark in (END, FINAL_PAUSE) for mark in lattice.marks])[lattice.mark]
    is_word = np.array([mark.kind == "word" for mark in lattice.marks])[lattice.mark]
    # The start has the end's mark.
    closes[0] = False
    arcs = np.flatnonzero((is_word | closes)[lattice.dst] & ~closes[lattice.src])
    src, dst, scores = lattice.src[arcs], lattice.dst[arcs], np.zeros(len(lattice.src))
    if isinstance(grammar, LanguageModel):
        words = np.array([grammar.number(mark.word) for mark in lattice.marks])[lattice.mark]
        scores[arcs] = grammar.automaton.steps(lattice.history[src], np.where(closes, grammar.end, words)[dst])[1]
    else:
        places = np.where(closes, grammar.end, np.array([mark.place for mark in lattice.marks])[lattice.mark])
        places[0] = grammar.start
        # All words that share a pause have the same continuations, so any of them will do.
        for node in np.flatnonzero(places < 0):
            places[node] = places[lattice.src[np.searchsorted(lattice.dst, node)]]
        scores[arcs] = _best_weights(grammar, places[src], places[dst])
    return scores


def _best_weights(network: WordNetwork, src: np.ndarray, dst: np.ndarray) -> list[float]:
    """For each pair of nodes, the weight of the best way between them that passes only null nodes."""
    order = np.argsort(network.src, kind="stable")
    first = np.searchsorted(network.src[order], np.arange(len(network.words) + 1))

    @cache
    def reached(start: int) -> dict[int, float]:
        best, frontier = dict[int, float](), [(start, 0.0)]
        while frontier:
            node, total = frontier.pop()
            arcs = order[first[node] : first[node + 1]]
            weights = network.log_weight[arcs] + total
            for onward, weight in zip(network.dst[arcs].tolist(), weights.tolist(), strict=True):
                if weight > best.get(onward, -math.inf):
                    best[onward] = weight
                    if network.words[onward] is None:
                        frontier.append((onward, weight))
        return best

    return [reached(start)[stop] for start, stop in zip(src.tolist(), dst.tolist(), strict=True)]


def most_links(frames: int) -> int:
    """How much a search may record of this many frames, and how many arcs their lattice may have."""
    return _SPARE_LINKS + _LINKS_PER_FRAME * frames


def narrowing(beam: float) -> Iterator[float]:
    """The beams to try in turn until a lattice fits in `most_links`. The last is 0, which leaves the best path."""
    return iter([beam, *(min(beam, _WIDEST_NARROWED) * 2 ** (-step / 2) for step in range(1, 25)), 0.0])


def is_unknown(mark: Mark) -> bool:
    """Whether it ends a word that the language model lacks, and that was spelled out."""
    return mark.kind == "word" and mark.word.lower() in UNKNOWN_WORDS


def printed_numbers(marks: Iterable[Mark]) -> tuple[dict[str, int], np.ndarray]:
    """A number from 1 for each word that is printed, and each mark's number or 0."""
    numbers: dict[str, int] = {}
    texts = (mark.text if mark.kind == "word" else "" for mark in marks)
    return numbers, np.array([numbers.setdefault(text, len(numbers) + 1) if text else 0 for text in texts])


def best_arcs(
    first: np.ndarray,
    src: np.ndarray,
    score: np.ndarray,
    forward: np.ndarray,
    word: np.ndarray,
    count: int,
    beam: float,
) -> list[np.ndarray]:
    """The arcs of each of the paths that `best_sentences` finds."""
    found = kernels.best_sentences(first, src, score, forward, word, count, beam + _ROUNDING)
    return [part[:-1] for part in np.split(found, np.flatnonzero(found < 0) + 1)[:-1]]


def check_nbest(count: int) -> None:
    if not 1 <= count <= MAX_NBEST:
        raise InputError(f"An N-best list of {count} was asked for. Use 1 to {MAX_NBEST}.")
