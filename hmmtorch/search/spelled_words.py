"""Words that CTC's scores spell by themselves: all of them where there is no grammar, or those that a grammar lacks."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hmmtorch.graphs.ctc import CtcUnits, unit_name
from hmmtorch.graphs.token_spelling import Tokens, readable
from hmmtorch.graphs.unit_graph import Mark
from hmmtorch.graphs.units import UnitSet
from hmmtorch.results import Recognition, Word, least_confidence
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.search.lattice import MAX_NBEST, Lattice, SearchPath, is_unknown
from hmmtorch.search.traces import Traces
from hmmtorch.text.lexicon import Lexicon, fold_word

_TIE_BREAK = 1e-3


def greedy(scores: np.ndarray, tokens: Tokens, frame_shift: float) -> Recognition:
    """The best token of each frame (T, P), read as words. A word's confidence is that of its least sure token."""
    if not len(scores):
        return Recognition([], 0.0, -math.inf)
    best, peaks = scores.argmax(1), scores.max(1)
    shares = 1 / np.exp(scores - peaks[:, None]).sum(1)
    starts = np.flatnonzero(np.diff(best, prepend=-1))
    sure, totals = np.maximum.reduceat(shares, starts), np.append(0, peaks.cumsum(dtype=np.float64))
    stops, texts = np.append(starts[1:], len(best)), map(tokens.texts.__getitem__, best[starts])
    times = [(frames * frame_shift).round(7).tolist() for frames in (starts, stops)]
    words = words_of(map(Word, texts, *times, sure.tolist(), (totals[stops] - totals[starts]).tolist()))
    return Recognition(words, least_confidence(words), float(totals[-1]))


def words_of(tokens: Iterable[Word]) -> list[Word]:
    """Join tokens, whose texts are those of `Tokens`. A word's score includes that of any blanks inside it."""
    groups: list[list[Word]] = [[]]
    for token in tokens:
        first, *others = token.text.split(" ")
        groups[-1].append(replace(token, text=first) if others else token)
        groups += [[replace(token, text=part)] for part in others]
    words = []
    for group in groups:
        if places := [place for place, token in enumerate(group) if token.text]:
            written, score = [group[place] for place in places], sum(t.score for t in group[places[0] : places[-1] + 1])
            text = readable("".join(token.text for token in written))
            words.append(Word(text, written[0].start, written[-1].end, least_confidence(written), score))
    return words


class TokenWords:
    """For a language model of letters or word pieces: each token is searched as a word, and they are joined afterwards.

    Args:
        columns: of the tokens, by the language model's names for them.

    Attributes:
        units, lexicon: to search with. The delimiter is an ordinary token there.
    """

    def __init__(self, units: CtcUnits, tokens: Tokens, columns: Mapping[str, int]) -> None:
        self.units = CtcUnits.of(units.tokens, units.blank, None)
        self.lexicon = Lexicon({name: [(unit_name(units.tokens[column]),)] for name, column in columns.items()})
        self._texts = {name: tokens.texts[column] for name, column in columns.items()}

    def joined(self, result: Recognition) -> Recognition:
        words = words_of(replace(token, text=self._texts[token.text]) for token in result.words)
        return replace(result, words=words, confidence=least_confidence(words))


def ending_a_word(scores: Tensor, units: UnitSet) -> Tensor:
    """The scores (T, P) of a piece that was cut at a pause. A model need not end it with its delimiter; this does."""
    if not isinstance(units, CtcUnits) or not units.needs_delimiter or not len(scores):
        return scores
    best = scores.argmax(1)
    if best[best != units.blank][-1:].tolist() in ([], [units.delimiter]):
        return scores
    ended = scores.clone()
    ended[-1, units.delimiter] = scores[-1, [units.blank, units.delimiter]].max() + _TIE_BREAK
    return ended


class OpenVocabulary:
    """Lets CTC's letters spell out the words that a language model lacks. Its unknown word is any run of letters.

    Args:
        vocabulary: the language model's words, whose letter case the new ones follow.
        units: of the CTC model.
        tokens: the text of its columns.
    """

    def __init__(self, vocabulary: Iterable[str], units: CtcUnits, tokens: Tokens) -> None:
        self.units, self.tokens, self._known = units, tokens, {fold_word(word): word for word in vocabulary}
        text = "".join(self._known.values())
        self._cased = str.lower if text.islower() else str.upper if text.isupper() else str

    def written(self, columns: Iterable[int]) -> str:
        """The word that these tokens spell, as the language model writes it or else in its letter case."""
        word = readable("".join(map(self.tokens.texts.__getitem__, columns)))
        return self._known.get(fold_word(word)) or self._cased(word)


class UnknownWords:
    """Spells out the unknown words of one utterance, whose scores are (T, P).

    Attributes:
        scores: with one more column, for the unit `ANY_LETTERS`: the best letter's score, less `letter_cost`.
    """

    def __init__(self, vocabulary: OpenVocabulary, scores: np.ndarray, letter_cost: float) -> None:
        columns = np.array(vocabulary.tokens.letter_columns)
        letters = scores[:, columns]
        best = letters.max(1) - letter_cost
        self.scores = FrameScores.from_table(torch.from_numpy(np.column_stack([scores, best])))
        self._vocabulary, self._best = vocabulary, columns[letters.argmax(1)]
        self._is_heard = best > scores[:, vocabulary.units.blank]

    def best_paths(self, traces: Traces, count: int) -> list[SearchPath]:
        """The `count` best sentences. Nearly every word has a twin that is spelled out, which makes no new sentence."""
        if count == 1:
            return self._in_paths(traces.best_paths())
        lattice, asked = self.in_lattice(traces.lattice()), count
        while True:
            found = lattice.best_paths(asked)
            paths = self._in_paths(found)
            if len(paths) >= count or len(found) < asked or asked == MAX_NBEST:
                return paths[:count]
            asked = min(2 * asked, MAX_NBEST)

    def in_lattice(self, lattice: Lattice) -> Lattice:
        """A node stands for a word's end, whatever its start, so it takes the spelling of its best arc."""
        marks, mark = list(lattice.marks), lattice.mark.copy()
        nodes = np.flatnonzero(np.array(list(map(is_unknown, marks)))[mark])
        for node, source in zip(nodes, lattice.best_sources(nodes), strict=True):
            marks.append(self._spelled(marks[mark[node]], lattice.frame[source], lattice.frame[node]))
            mark[node] = len(marks) - 1
        return replace(lattice, marks=marks, mark=mark)

    def _in_paths(self, paths: list[SearchPath]) -> list[SearchPath]:
        """A path is left out if it spells the words of a better one."""
        spelled: dict[tuple[str, ...], SearchPath] = {}
        for path in paths:
            stretches = [part._replace(mark=self._spelled(part.mark, part.start, part.stop)) for part in path.stretches]
            words = tuple(part.mark.text for part in stretches if part.mark.kind == "word")
            spelled.setdefault(words, path._replace(stretches=stretches))
        return list(spelled.values())

    def _spelled(self, mark: Mark, start: int, stop: int) -> Mark:
        if not is_unknown(mark):
            return mark
        heard = self._is_heard[start:stop].copy()
        heard[[0, -1]] = True
        columns = np.where(heard, self._best[start:stop], -1)
        return mark._replace(text=self._vocabulary.written(columns[(np.diff(columns, prepend=-1) != 0) & heard]))
