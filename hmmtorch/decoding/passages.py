"""Dividing a long recording and its transcript into passages, at the words that recognition confirms.

A single forced path through an hour is led astray by music, or by a sentence that the transcript adds or lacks.
Anchoring on recognised words keeps such damage where it is (after Moreno and others, 1998).
"""

from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from hmmtorch.decoding.results import Word
from hmmtorch.decoding.scoring import align_words

_SHORTEST_RUN = 3
_SHORTEST_PAUSE, _MARGIN = 0.3, 0.3
_LEAST_SHARE = 0.3
# Between two anchors, this many more words on one side than twice those on the other are not recognition errors.
_DISCREPANCY = 3


class Passage(NamedTuple):
    """Words `first` up to `last` of a transcript, said from `start` to `end` seconds, perhaps `among_other_sound`."""

    first: int
    last: int
    start: float
    end: float
    among_other_sound: bool = False


class _Cut(NamedTuple):
    """It comes before these words of the transcript and of the recognition."""

    word: int
    heard: int


def find_passages(
    words: Sequence[str | None], heard: Sequence[Word], duration: float, usual_seconds: float
) -> list[Passage]:
    """Passages that hold every word once. None stands for a word that could not have been recognised."""
    # The pause before `heard[j]` runs from `ends[j]` to `starts[j]`.
    ends, starts = [0.0, *(word.end for word in heard)], [*(word.start for word in heard), duration]
    edges = [_Cut(0, 0), _Cut(len(words), len(heard))]
    needed, optional = set(edges), set()
    befores = [_Cut(*anchor) for anchor in _anchors(words, [word.text for word in heard])]
    afters = [_Cut(word + 1, place + 1) for word, place in befores]
    for left, right in zip([edges[0], *afters], [*befores, edges[1]], strict=True):
        fewer, more = sorted([right.word - left.word, right.heard - left.heard])
        if more >= 2 * fewer + _DISCREPANCY:
            needed |= {left, right}
        elif left.heard < right.heard or left == right:
            optional |= {left, right}

    cuts = sorted(needed)
    for cut in sorted(optional - needed, key=lambda cut: (ends[cut.heard] - starts[cut.heard], cut)):
        pause, place = starts[cut.heard] - ends[cut.heard], bisect(cuts, cut)
        shortest = min(ends[cut.heard] - ends[cuts[place - 1].heard], starts[cuts[place].heard] - starts[cut.heard])
        crowded = ends[cuts[place].heard] - starts[cuts[place - 1].heard] > 10 * usual_seconds
        if pause > 4 * _MARGIN or (shortest >= _LEAST_SHARE * usual_seconds and (pause >= _SHORTEST_PAUSE or crowded)):
            cuts.insert(place, cut)

    def margin(cut: _Cut) -> float:
        return min((starts[cut.heard] - ends[cut.heard]) / (1 if cut in edges else 2), _MARGIN)

    passages: list[Passage] = []
    for left, right in pairwise(cuts):
        count = right.word - left.word
        start, end = starts[left.heard] - margin(left), ends[right.heard] + margin(right)
        if right.heard - left.heard < count / 2:
            # Most of these words were missed, so they may lie anywhere in the pauses.
            start = 0.0 if left.heard == left.word == 0 else ends[left.heard] + margin(left)
            end = duration if right == edges[1] else starts[right.heard] - margin(right)
        if count:
            start = max(start, passages[-1].end if passages else 0.0)
            surplus = right.heard - left.heard >= 2 * count + _DISCREPANCY
            passages.append(Passage(left.word, right.word, start, max(start, end), surplus))
    return passages


def _anchors(words: Sequence[str | None], heard: Sequence[str]) -> list[tuple[int, int]]:
    """(place in `words`, place in `heard`) of the words in runs that agree."""
    anchors = []
    for _, group in groupby(enumerate(_matches(words, heard)), lambda each: tuple(n - each[0] for n in each[1])):
        run = [match for _, match in group]
        anchors += run if len(run) >= _SHORTEST_RUN else []
    # Where the recognition has words to spare, the edit distance may pair a run's outer words with those instead.
    grown = []
    for (word, place), (next_word, next_place) in pairwise([(-1, -1), *anchors, (len(words), len(heard))]):
        gap = min(next_word - word, next_place - place) - 1
        ahead = behind = 0
        while word >= 0 and ahead < gap and words[word + ahead + 1] == heard[place + ahead + 1]:
            ahead += 1
        while (
            next_word < len(words)
            and ahead + behind < gap
            and words[next_word - behind - 1] == heard[next_place - behind - 1]
        ):
            behind += 1
        grown += [(word + step, place + step) for step in range(1, ahead + 1)]
        grown += [(next_word - step, next_place - step) for step in range(behind, -1, -1)]
    return grown[:-1]


def _matches(words: Sequence[str | None], heard: Sequence[str]) -> Iterator[tuple[int, int]]:
    word = place = 0
    for written, recognized in align_words([text or "" for text in words], heard):
        if written == recognized:
            yield word, place
        word, place = word + (written is not None), place + (recognized is not None)
