"""The first step of compiling: words become their pronunciations, with pauses between them."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER, SENTENCE_ENDS, WordNetwork, is_sentence_mark
from hmmtorch.graphs.ctc import CtcUnits
from hmmtorch.graphs.units import (
    MEDIAL,
    NO_CONTEXT,
    PAUSES,
    SHORT_PAUSE,
    SILENCE,
    UnitHmm,
    UnitSet,
    name_in_context,
    placed,
)
from hmmtorch.text.lexicon import Lexicon, Pronunciation

MAX_NODES = 2_000_000
NO_TRANSITION = -1
# Each unit of a filler costs this much, or a free loop of units would outscore every real word.
FILLER_UNIT_LOG_WEIGHT = -10.0
# The scores of a network that was trained on whole sequences span less than Gaussians' do.
_UNWEIGHTED_FILLER_UNIT_LOG_WEIGHT = -2.0
LONG_PAUSE_PROBABILITY = 0.1
# Two of CTC's delimiters in a row mostly stand around a word that was hardly heard, and only seldom around nothing.
EXTRA_DELIMITER_LOG_WEIGHT = -6.0
TIE_BREAK = 1e-5
# A word for all that a transcript leaves out, whose filler holds silence too. No word of a transcript has a space.
OTHER_SOUND = "other sound"


class Mark(NamedTuple):
    """What has just ended when a path passes a marked node: a "word", a "unit", a "pause", or at the "end" all.

    A word whose `text` is "" is not printed. A word has the grammar's spelling in `word`, and in `place` the number of
    its node there, or of its pronunciation in a prefix tree.
    """

    kind: str
    text: str
    word: str = ""
    place: int = -1


PAUSE, END = Mark("pause", SILENCE), Mark("end", "")
# The silence that follows the end of the sentence.
FINAL_PAUSE = Mark("pause", SILENCE, SENTENCE_ENDS[0])


class Node(NamedTuple):
    """One use of a unit, or a null node where `hmm` is None. `word` indexes `UnitGraph.words`; -1 outside words."""

    hmm: UnitHmm | None = None
    unit: str = ""
    word: int = -1
    mark: Mark | None = None
    context_free: bool = False
    position: str = MEDIAL


class Arc(NamedTuple):
    """Its log weight is a transition's, plus `fixed`, `grammar` times the language weight, and `words` penalties."""

    src: int
    dst: int
    transition: int = NO_TRANSITION
    fixed: float = 0.0
    grammar: float = 0.0
    words: int = 0


@dataclass
class UnitGraph:
    """Every unit takes at least a frame here: one that can be skipped has an arc around it. Node 0 starts, 1 ends."""

    nodes: list[Node] = field(default_factory=lambda: [Node(), Node()])
    arcs: list[Arc] = field(default_factory=list)
    words: list[str] = field(default_factory=list)

    def add(self, node: Node) -> int:
        _check_size(len(self.nodes) + 1)
        self.nodes.append(node)
        return len(self.nodes) - 1

    def table(self) -> np.ndarray:
        """The arcs as rows (A, 6)."""
        return np.array(self.arcs, np.float64).reshape(-1, 6)


def _check_size(nodes: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"The grammar expands to more than {MAX_NODES:,} nodes. Prune it or use fewer words.")


def pronounce_network(grammar: WordNetwork, lexicon: Lexicon, units: UnitSet, aligning: bool = False) -> UnitGraph:
    """Replace each word by its pronunciations.

    Optional silence is added at both ends and after each word, unless the grammar `places_silence` itself. No second
    pause is added beside a word that is pronounced `sil`, or after a pronunciation that ends in a pause.

    Where CTC's tokens have a delimiter, it stands between any two words. It may follow the last. It may also
    come before the first word or twice in a pause, which has a cost unless `aligning`.
    """
    spoken = {word: _pronunciations(word, lexicon) for word in dict.fromkeys(grammar.words) if word is not None}
    # A lower bound, which refuses most of what is too large before it is built.
    least = {word: 1 + sum(2 + 2 * len(p.units) for p in choices) for word, choices in spoken.items()}
    _check_size(sum(1 if word is None else least[word] for word in grammar.words))
    silent, automatic = _silent_words(spoken), not places_silence(grammar, spoken)
    sounds_like, extra_delimiter = _homophones(spoken), 0.0 if aligning else EXTRA_DELIMITER_LOG_WEIGHT
    builder = _GraphBuilder(units)
    graph = builder.graph
    onward = grammar.neighbours()
    entries = [graph.add(Node()) for _ in grammar.words]
    endings = sentence_endings(grammar) if has_delimiter(units) else {}
    # Words with the same continuations share one exit and one pause, which keeps a word loop small.
    exits: dict[tuple[tuple[int, float], ...], int] = {}
    pauses: dict[int, list[int]] = {}
    for index, word in enumerate(grammar.words):
        continuations = tuple(onward[index])
        leave = entries[index] if word is None else exits.get(continuations, -1)
        if word is None or leave < 0:
            if word is not None:
                leave = exits[continuations] = graph.add(Node())
            ties = _tie_breaks([grammar.words[dst] for dst, _ in continuations], sounds_like)
            graph.arcs += [
                Arc(leave, entries[dst], fixed=tie, grammar=weight, words=grammar.words[dst] not in (None, FILLER))
                for (dst, weight), tie in zip(continuations, ties, strict=True)
            ]
        if word is None:
            continue
        graph.words.append(word)
        may_pause = automatic and not (silent and all(grammar.words[dst] in silent for dst, _ in continuations))
        for pronunciation in spoken[word]:
            end = builder.word(entries[index], word, index, pronunciation)
            if index in endings:
                graph.arcs.append(Arc(end, entries[grammar.end], grammar=endings[index]))
            if may_pause and not set(pronunciation.units[-1:]) & set(PAUSES) and (pronunciation.units or not endings):
                if leave not in pauses:
                    pauses[leave] = builder.pause(leave)
                    if has_delimiter(units):
                        graph.arcs.append(Arc(leave, pauses[leave][0], fixed=extra_delimiter))
                terms = zip(pauses[leave], pause_terms(units, pronunciation.pause), strict=False)
                graph.arcs += [Arc(end, node, NO_TRANSITION, *term) for node, term in terms if term[0] > -math.inf]
            else:
                graph.arcs.append(Arc(end, leave))
    for src, dst, mark, side in (0, entries[grammar.start], PAUSE, 0), (entries[grammar.end], 1, FINAL_PAUSE, -1):
        outermost = [way.units for word in _edge_words(grammar, side) for way in spoken[word]] if silent else []
        has_silence = bool(outermost) and all(way and way[side] == SILENCE for way in outermost)
        is_optional = automatic and SILENCE in units.hmms and not has_silence
        for node in [builder.marked_pause(dst, mark), dst] if is_optional else [dst]:
            graph.arcs.append(Arc(src, node, fixed=edge_pause_log_weight(units) if is_optional else 0.0))
    if has_delimiter(units):
        before_words = builder.marked_pause(entries[grammar.start], Mark("pause", SHORT_PAUSE))
        graph.arcs.append(Arc(0, before_words, fixed=extra_delimiter))
    return graph


def places_silence(grammar: WordNetwork, spoken: Mapping[str, tuple[Pronunciation, ...]]) -> bool:
    """Whether every sentence stands between silent words that are sentence marks or are not printed, as in HTK."""
    silent = _silent_words(spoken)
    marks = {word for word in silent if is_sentence_mark(word) or all(way.output == "" for way in spoken[word])}
    return bool(marks) and marks >= _edge_words(grammar, 0) | _edge_words(grammar, -1)


def _silent_words(spoken: Mapping[str, tuple[Pronunciation, ...]]) -> set[str]:
    may_be_silent = (word for word, ways in spoken.items() if any(way.units[:1] == (SILENCE,) for way in ways))
    return {word for word in may_be_silent if not any(way.sounds for way in spoken[word])}


def _edge_words(grammar: WordNetwork, side: int) -> set[str]:
    """The words that can be a sentence's first (`side` 0), or its last (-1)."""
    inward = grammar.neighbours(backward=bool(side))
    pending = [grammar.end if side else grammar.start]
    seen = set(pending)
    for node in pending:
        if grammar.words[node] is None:
            further = {neighbour for neighbour, _ in inward[node]} - seen
            pending += further
            seen |= further
    return {word for node in seen if (word := grammar.words[node]) is not None}


def has_delimiter(units: UnitSet) -> bool:
    return isinstance(units, CtcUnits) and units.needs_delimiter


def edge_pause_log_weight(units: UnitSet) -> float:
    """Of silence at an end of the sentence, and equally of none."""
    return 0.0 if isinstance(units, CtcUnits) or SILENCE not in units.hmms else math.log(0.5)


def pause_terms(units: UnitSet, probability: float | None) -> list[tuple[float, float]]:
    """The weights after a word of no long pause, and of one: each as a fixed part, and a part in language weights.

    A learned `probability` is weighted as the word's own is.
    """
    if SILENCE not in units.hmms or has_delimiter(units):
        return [(0.0, 0.0), (-math.inf, 0.0)]
    if isinstance(units, CtcUnits):
        return [(0.0, 0.0), (0.0, 0.0)]
    if probability is None:
        return [(math.log1p(-LONG_PAUSE_PROBABILITY), 0.0), (math.log(LONG_PAUSE_PROBABILITY), 0.0)]
    return [(0.0, math.log1p(-probability)), (0.0, math.log(probability))]


def not_a_unit(word: str, name: str, units: UnitSet) -> InputError:
    return InputError(
        f'"{word}" is pronounced with "{name}", which is not a unit of the model. '
        f"Spell it with the model's units: {' '.join(units.speech_units[:80])}."
    )


def sentence_endings(grammar: WordNetwork) -> dict[int, float]:
    """For each node after which the sentence can end with no further word, the best log weight of that."""
    before = grammar.neighbours(backward=True)
    best, pending = {grammar.end: 0.0}, [grammar.end]
    for node in islice(pending, MAX_NODES):
        for src, weight in before[node]:
            if best[node] + weight > best.get(src, -math.inf):
                best[src] = best[node] + weight
                if grammar.words[src] is None:
                    pending.append(src)
    return best


def _homophones(spoken: dict[str, tuple[Pronunciation, ...]]) -> dict[str | None, tuple[str, ...]]:
    """For each word that shares a pronunciation with another, the shared units."""
    users = Counter(units for choices in spoken.values() for units in {p.units for p in choices})
    return {word: p.units for word, choices in spoken.items() for p in choices if users[p.units] > 1}


def _tie_breaks(words: list[str | None], sounds_like: dict[str | None, tuple[str, ...]]) -> Iterator[float]:
    """Homophones score exactly alike. A trace of weight lets the first one listed win, as it does in HVite."""
    earlier: dict[tuple[str, ...], Iterator[int]] = defaultdict(count)
    return (-TIE_BREAK * next(earlier[sounds_like[word]]) if word in sounds_like else 0.0 for word in words)


def _pronunciations(word: str, lexicon: Lexicon) -> tuple[Pronunciation, ...]:
    if word == FILLER:
        return (Pronunciation((FILLER,), output=""),)
    entry = lexicon.find(word)
    if entry is None:
        raise InputError(f"{lexicon.lacks([word])} Add its pronunciation (--lexicon FILE), or leave it out.")
    return lexicon[entry]


class _GraphBuilder:
    def __init__(self, units: UnitSet) -> None:
        self.units = units
        self.graph = UnitGraph()

    def word(self, entry: int, word: str, place: int, pronunciation: Pronunciation) -> int:
        """Add one pronunciation after `entry`, and return the marked node at its end."""
        graph, serial = self.graph, len(self.graph.words) - 1
        here = graph.add(Node())
        graph.arcs.append(Arc(entry, here, grammar=math.log(max(pronunciation.probability, 1e-30))))
        spoken = [NO_CONTEXT, *(NO_CONTEXT if unit in PAUSES else unit for unit in pronunciation.units), NO_CONTEXT]
        for index, (unit, position) in enumerate(placed(pronunciation)):
            if unit == FILLER:
                here = self._filler(here, serial, word == OTHER_SOUND)
                continue
            hmm = self.units.hmm(unit, spoken[index], spoken[index + 2], position)
            if hmm is None:
                name = unit if self.units.context == "none" else name_in_context(unit, *spoken[index : index + 3 : 2])
                raise not_a_unit(word, name, self.units)
            here = self._unit(here, Node(hmm, unit, serial, context_free=unit in PAUSES, position=position))
        text = word if pronunciation.output is None else pronunciation.output
        end = graph.add(Node(mark=Mark("word", text, word, place)))
        graph.arcs.append(Arc(here, end))
        return end

    def pause(self, leave: int) -> list[int]:
        """Add the ways from a word's end to `leave`. Returns where they begin: a short pause or none, and silence."""
        short = self.marked_pause(leave, Mark("pause", SHORT_PAUSE)) if SHORT_PAUSE in self.units.hmms else leave
        return [short, self.marked_pause(leave, PAUSE)] if SILENCE in self.units.hmms else [short]

    def marked_pause(self, after: int, mark: Mark) -> int:
        """Add the pause that `mark` names before the node `after`, and return the node before it."""
        before = self.graph.add(Node())
        self._unit(before, Node(self.units.hmms[mark.text], mark.text, mark=mark, context_free=True), after)
        return before

    def _unit(self, before: int, node: Node, after: int | None = None, skippable: bool = True) -> int:
        graph = self.graph
        here = graph.add(node)
        after = graph.add(Node()) if after is None else after
        graph.arcs += [Arc(before, here), Arc(here, after)]
        if skippable and node.hmm is not None and (skip := self.units.skips[node.hmm.topology]) is not None:
            graph.arcs.append(Arc(before, after, skip))
        return after

    def _filler(self, before: int, serial: int, with_silence: bool) -> int:
        graph = self.graph
        top, bottom = graph.add(Node()), graph.add(Node())
        cost = FILLER_UNIT_LOG_WEIGHT if self.units.weighted else _UNWEIGHTED_FILLER_UNIT_LOG_WEIGHT
        graph.arcs += [Arc(before, top, fixed=cost), Arc(bottom, top, fixed=cost)]
        pauses = PAUSES if isinstance(self.units, CtcUnits) else [SILENCE]
        for unit in [*self.units.speech_units, *(name for name in pauses if with_silence and name in self.units.hmms)]:
            self._unit(top, Node(self.units.hmm(unit), unit, serial, context_free=True), bottom, skippable=False)
        return bottom
