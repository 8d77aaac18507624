"""Moving the boundaries of the best path closer to the true ones: to their means over all paths, or onto the sound."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.estimation.bands import Band
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.features.levels import DIGITAL_SILENCE, band_rms, noise_floor
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.inference import posteriors
from hmmtorch.results import Alignment, Word
from hmmtorch.text.lexicon import SHORT_PAUSE, SILENCE

_ROW_FRAMES = 512
# A word's edge is sought in steps of this length, with so many steps of the pause beside it and so many of the word.
_STEP_SECONDS, _BACKGROUND_STEPS, _REACH_STEPS = 0.005, 12, 10
_AUDIBLE_RATIO = 1.4


def mean_times(model: Scorer, observations: Tensor, found: Alignment, acoustic_scale: float) -> dict[float, float]:
    """Each time of the best path `found` through `observations` (T, D), and its mean over all paths in those units."""
    shift, frames, units = model.frame_shift, len(observations), model.units
    names = list(dict.fromkeys([SILENCE, SHORT_PAUSE, *(phone.text for phone in found.phones)]))
    places = np.searchsorted([word.end for word in found.words], [phone.end for phone in found.phones])
    rows, reached = [], 0

    def pause(count: int) -> list[tuple[int, int, int]]:
        name = SHORT_PAUSE if SHORT_PAUSE in units.hmms and count < 3 else SILENCE
        return [(names.index(name), count, -1)] if count > 0 else []

    for phone, word in zip(found.phones, places, strict=True):
        first, stop = round(phone.start / shift), round(phone.end / shift)
        rows += [*pause(first - reached), (names.index(phone.text), stop - first, word)]
        reached = stop
    table = np.array(rows + pause(frames - reached))
    band = Band(units, UnitSequences.of(names, [table]), observations.device, min(frames, _ROW_FRAMES), by_state=True)
    assert band.graphs.pdfs is not None
    states = band.graphs.pdfs.clamp(min=0).numpy()
    pdfs = torch.from_numpy(band.pdf[states]).to(observations.device)
    scores = model.score(band.rows(observations[None]), band.lengths, pdfs)
    occupancy = posteriors(acoustic_scale * scores, band.graphs(model.transitions()), band.lengths).sum(1)
    durations = np.bincount(band.unit[states].ravel(), occupancy.cpu().double().flatten().numpy(), len(table))
    old, new = (np.append(0, np.cumsum(counts)) for counts in (table[:, 1], durations))
    # The units of free speech need not have a path when they are put in context.
    new = new if abs(new[-1] - frames) < 0.5 else old
    times = {time for part in (*found.words, *found.phones) for time in (part.start, part.end)}
    return {time: round(float(np.interp(round(time / shift), old, new)) * shift, 5) for time in times}


def trim_word_edges(words: list[Word], phones: list[Word], wave: Tensor, sample_rate: int) -> None:
    """Give back to each pause the start or end of a word beside it that is as quiet as it. The phones follow.

    A frame's window and its deltas reach some 50 ms ahead and behind, so beside a pause an HMM hears a word too early
    and for too long.
    """
    samples, size = wave.detach().float().cpu(), round(_STEP_SECONDS * sample_rate)
    outside, inside, step = _BACKGROUND_STEPS * size, _REACH_STEPS * size, size / sample_rate
    starts, ends = {phone.start: phone for phone in phones}, {phone.end: phone for phone in phones}
    edges = [0, *(round(time * sample_rate) for w in words for time in (w.start, w.end)), len(samples)]
    for index, word in enumerate(words):
        before, first, last, after = edges[2 * index : 2 * index + 4]
        if last - first < inside or word.start not in starts or word.end not in ends:
            continue
        if first - before >= outside:
            phone = starts[word.start]
            quiet = step * _quiet_steps(samples[first - outside : first + inside], size)
            word.start = phone.start = round(phone.start + min(quiet, (phone.end - phone.start) * 2 / 3), 7)
        if after - last >= outside:
            phone = ends[word.end]
            quiet = step * _quiet_steps(samples[last - inside : last + outside].flip(0), size)
            word.end = phone.end = round(phone.end - min(quiet, (phone.end - phone.start) * 2 / 3), 7)


def _quiet_steps(samples: Tensor, size: int) -> int:
    """How many steps after the background are as quiet as it, at low and high frequencies. 0 if no sound follows."""
    levels = band_rms(samples, size).T
    background = noise_floor(levels[:, :_BACKGROUND_STEPS], share=1).clamp(min=DIGITAL_SILENCE)
    return int((levels[:, _BACKGROUND_STEPS:] > _AUDIBLE_RATIO * background).any(0).int().argmax())
