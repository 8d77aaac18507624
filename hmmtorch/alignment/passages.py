"""Dividing a long recording and its transcript into passages, at the words that recognition confirms.

A single forced path through an hour is led astray by music, or by a sentence that the transcript adds or lacks.
Anchoring on recognised words keeps such damage where it is (after Moreno and others, 1998).
"""

from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from hmmtorch.metrics.scoring import align_words
from hmmtorch.results import Word

_SHORTEST_RUN = 3
_SHORTEST_PAUSE, _MARGIN = 0.3, 0.3
_LEAST_SHARE = 0.3
# Between two anchors, this many more words on one side than twice those on the other are not recognition errors.
_DISCREPANCY = 3
# A transcript may be partial if this many times its words are heard. Any stretch that it skips costs so many errors.
_SURPLUS, _SKIP_ERRORS = 1.2, 3
_FEWEST_ANCHORS, _LARGEST_TABLE = 8, 1 << 27

# Places in the transcript, each with that of the same word in the recognition.
_Pairs = list[tuple[int, int]]


class Passage(NamedTuple):
    """Words `first` up to `last` of a transcript, said from `start` to `end` seconds.

    They may lie `among_other_sound`, or in one run with other speech `before` or `after` it.
    """

    first: int
    last: int
    start: float
    end: float
    among_other_sound: bool = False
    before: bool = False
    after: bool = False


class _Cut(NamedTuple):
    """It comes before these words of the transcript and of the recognition."""

    word: int
    heard: int


def find_passages(
    words: Sequence[str | None], heard: Sequence[Word], duration: float, usual_seconds: float
) -> list[Passage]:
    """Passages that hold every word once. None stands for a word that could not have been recognised."""
    texts = [word.text for word in heard]
    if len(heard) < _SURPLUS * len(words) + _DISCREPANCY or len(words) * len(heard) > _LARGEST_TABLE:
        return _between_anchors(words, heard, _anchors(words, texts, _matches(words, texts)), duration, usual_seconds)
    anchors = _anchors(words, texts, _matches_in_part(words, texts))
    if len(anchors) < _FEWEST_ANCHORS:
        return [Passage(0, len(words), 0.0, duration, before=True, after=True)]
    # The words outside the anchors need some room, and what is heard beyond that is other speech.
    first = max(anchors[0][1] - 2 * anchors[0][0] - _DISCREPANCY, 0)
    stop = min(anchors[-1][1] + 2 * (len(words) - anchors[-1][0]) + _DISCREPANCY, len(heard))
    inner = [(word - anchors[0][0], place - anchors[0][1]) for word, place in anchors]
    part = slice(anchors[0][0], anchors[-1][0] + 1), slice(anchors[0][1], anchors[-1][1] + 1)
    passages = [
        passage._replace(first=passage.first + anchors[0][0], last=passage.last + anchors[0][0])
        for passage in _between_anchors(words[part[0]], heard[part[1]], inner, duration, usual_seconds)
    ]
    passages[0] = passages[0]._replace(first=0, start=heard[first - 1].end if first else 0.0, before=True)
    end = heard[stop].start if stop < len(heard) else duration
    return [*passages[:-1], passages[-1]._replace(last=len(words), end=end, after=True)]


def _between_anchors(
    words: Sequence[str | None], heard: Sequence[Word], anchors: _Pairs, duration: float, usual_seconds: float
) -> list[Passage]:
    # The pause before `heard[j]` runs from `ends[j]` to `starts[j]`.
    ends, starts = [0.0, *(word.end for word in heard)], [*(word.start for word in heard), duration]
    edges = [_Cut(0, 0), _Cut(len(words), len(heard))]
    needed, optional = set(edges), set()
    befores = [_Cut(*anchor) for anchor in anchors]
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


def _anchors(words: Sequence[str | None], heard: Sequence[str], matches: Iterable[tuple[int, int]]) -> _Pairs:
    """Those of the `matches` that lie in runs."""
    anchors = []
    for _, group in groupby(enumerate(matches), lambda each: tuple(n - each[0] for n in each[1])):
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


def _matches_in_part(words: Sequence[str | None], heard: Sequence[str]) -> _Pairs:
    """By an edit distance in which what is heard before and after the transcript is free, and any gap in it cheap."""
    numbers = {text: number for number, text in enumerate(heard)}
    columns, places = np.array([-2, *map(numbers.get, heard)]), np.arange(len(heard) + 1)
    costs = np.zeros((len(words) + 1, len(places)), np.int16)
    for row, word in enumerate(words):
        above = costs[row].astype(int)
        reached = np.minimum(above + 1, np.append(above[0] + 1, above[:-1]) + (columns != numbers.get(word or "", -1)))
        inserted = np.minimum.accumulate(reached - places) + places
        costs[row + 1] = np.minimum(inserted, np.minimum.accumulate(reached) + _SKIP_ERRORS)
    matches, row, place = [], len(words), int(costs[-1].argmin())
    while row and place:
        is_same = words[row - 1] == heard[place - 1]
        if costs[row, place] == costs[row - 1, place - 1] + (not is_same):
            row, place = row - 1, place - 1
            if is_same:
                matches.append((row, place))
        elif costs[row, place] == costs[row - 1, place] + 1:
            row -= 1
        elif costs[row, place] == costs[row, place - 1] + 1:
            place -= 1
        else:
            place = int(np.flatnonzero(costs[row, :place] == costs[row, place] - _SKIP_ERRORS)[-1])
    return matches[::-1]
