"""Free speech, which is any sequence of a model's units: the rival that a transcript is judged by."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from hmmtorch.features.levels import decibels, frame_rms, noise_floor
from hmmtorch.formats.grammars.word_network import FILLER
from hmmtorch.graphs.grammars import word_loop
from hmmtorch.graphs.units import PAUSES, UnitHmm, UnitSet, leaves
from hmmtorch.models.scorer import Scorer
from hmmtorch.results import Word
from hmmtorch.search.beam import BeamSearch
from hmmtorch.search.frame_scores import CHUNK_FRAMES, FrameScores
from hmmtorch.text.lexicon import Lexicon

# A frame of speech scores this much more than any pause, at the scale of the model's posteriors.
_SPEECH_MARGIN = 0.5
# Speech that a transcript lacks goes on across a pause of up to this many seconds.
_LONGEST_PAUSE = 1.5
# Sound within this many seconds of a word, with as long a pause on its other side, is the edge of that word.
_EDGE_SECONDS = 0.15
# Sound in fewer than this many steps of so many seconds is more likely a breath or a click.
_FEWEST_STEPS, _STEP_SECONDS = 4, 0.1
# Speech rises this many decibels above any level that holds for 0.6 s, which is 15 steps of 20 ms on each side.
_RISE_DECIBELS, _LEVEL_SECONDS, _STEADY_RADIUS = 6.0, 0.02, 15
# Compiling the loop takes half as long as aligning a sentence, so it is kept for as long as its units are.
_compiled_loops = WeakKeyDictionary[UnitSet, BeamSearch]()


class Rival(NamedTuple):
    """Free speech on one utterance.

    Attributes:
        table: (T, states), each state's best score in any context.
        peaks: (T + 1,), the running sum of each frame's best score.
        score: of the best path.
        is_speech: (T,), where that path is in a unit of speech, and no pause scores nearly as well.
    """

    table: Tensor
    peaks: np.ndarray
    score: float
    is_speech: np.ndarray


class FreeSpeech:
    """A loop over all the units of a model, each in whichever context suits it best.

    The *advantage* of an aligned word is its log-likelihood per frame, less that of free speech on the same frames.
    """

    def __init__(self, model: Scorer, posterior_scale: float) -> None:
        units, groups, hmms = model.units, list[list[int]](), {}
        for unit in [*units.speech_units, *(pause for pause in PAUSES if pause in units.hmms)]:
            topology, states = units.trees.get(unit) or units.hmms[unit]
            hmms[unit] = UnitHmm(topology, tuple(range(len(groups), len(groups) + len(states))))
            groups += map(leaves, states)
        self._model, self._column_count, self._margin = model, len(groups), _SPEECH_MARGIN / posterior_scale
        self._pause_columns = [column for unit in PAUSES if unit in hmms for column in hmms[unit].pdfs]
        self._columns, self._pdfs = torch.tensor([(n, pdf) for n, group in enumerate(groups) for pdf in group]).T
        if units not in _compiled_loops:
            merged = UnitSet(units.topologies, hmms, weighted=units.weighted)
            _compiled_loops[units] = BeamSearch(word_loop([FILLER]), Lexicon(), merged, model.transitions())
        self._search = _compiled_loops[units].weighted(model.transitions(), 1, 0)

    def __call__(self, observations: Tensor) -> Rival:
        """The best path through (T, D)."""
        table = torch.cat(list(map(self._table, observations.split(CHUNK_FRAMES))))
        [path], rows = self._search.best_paths([FrameScores.from_table(table)]), table.float().numpy()
        peaks, is_speech = rows.max(1), np.zeros(len(rows), bool)
        for stretch in path.stretches if path else ():
            is_speech[stretch.start : stretch.stop] = stretch.mark.kind == "word"
        is_speech &= peaks - self._margin > rows[:, self._pause_columns].max(1, initial=-math.inf)
        totals = np.append(0, peaks.cumsum(dtype=np.float64))
        return Rival(table, totals, path.score if path else float(totals[-1]), is_speech)

    def advantages(self, rival: Rival, word: Word, phones: Sequence[Word]) -> list[float]:
        """The advantage of an aligned word, and then that of each of its phones.

        A search on the few frames of one phone would have little choice. So each is measured from its frames' best
        scores, and then credited with as much per frame as the word's best free path loses against those.
        """
        shift = self._model.frame_shift
        firsts, stops = np.array([(round(each.start / shift), round(each.end / shift)) for each in (word, *phones)]).T
        best, counts = rival.peaks[stops] - rival.peaks[firsts], stops - firsts
        [path] = self._search.best_paths([FrameScores.from_table(rival.table[firsts[0] : stops[0]])])
        free = (path.score - best[0]) / counts[0] if path else 0.0
        return ((np.array([each.score for each in (word, *phones)]) - best) / counts - free).tolist()

    def _table(self, observations: Tensor) -> Tensor:
        scores = self._model.score(observations[None])[0].cpu()[:, self._pdfs]
        best = scores.new_full((len(scores), self._column_count), -math.inf)
        return best.scatter_reduce_(1, self._columns.expand_as(scores), scores, "amax")


def above_background(times: np.ndarray, wave: Tensor, sample_rate: int) -> np.ndarray:
    """Those of the `times` at which (N,) is louder than its steady background, which Gaussians may take for speech."""
    size = round(_LEVEL_SECONDS * sample_rate)
    level, width = decibels(frame_rms(wave.detach(), size)).cpu(), 2 * _STEADY_RADIUS + 1
    floors = noise_floor(pad(level, (_STEADY_RADIUS,) * 2, value=math.inf).unfold(0, width, 1))
    # A frame's background is the highest floor of any stretch that holds it.
    is_loud = (level - max_pool1d(floors.T, width, 1, _STEADY_RADIUS)[0] > _RISE_DECIBELS).numpy()
    return times[is_loud[(times * sample_rate / size).astype(int).clip(max=len(is_loud) - 1)]]


def unwritten_spans(speech: np.ndarray, words: Iterable[Word], shift: float) -> list[tuple[float, float]]:
    """The spans of speech that no word covers. `speech` (N,) has the start of each frame of speech, in order."""
    starts, ends = np.array([(-math.inf, -math.inf), *((w.start, w.end) for w in words if w.start < w.end)]).T
    before = np.searchsorted(starts, speech, "right") - 1
    is_outside = speech >= ends[before]
    times, before = speech[is_outside], before[is_outside]
    limits = np.append(starts, math.inf)
    is_clear = np.minimum(times - ends[before], limits[before + 1] - times) > _EDGE_SECONDS
    bursts = np.cumsum((np.diff(times, prepend=0) > _EDGE_SECONDS) | (np.diff(before, prepend=0) > 0))
    is_kept = np.isin(bursts, bursts[is_clear])
    times, before = times[is_kept], before[is_kept]
    cuts = 1 + np.flatnonzero((np.diff(times) > _LONGEST_PAUSE) | (np.diff(before) > 0))
    return [
        (round(float(run[0]), 3), round(float(min(run[-1] + shift, limits[word[0] + 1])), 3))
        for run, word in zip(np.split(times, cuts), np.split(before, cuts), strict=True)
        if len(np.unique(run // _STEP_SECONDS)) >= _FEWEST_STEPS
    ]
