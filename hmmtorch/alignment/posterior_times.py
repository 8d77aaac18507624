"""Moving each boundary of an alignment to its mean over all the paths through the same units."""

import numpy as np
import torch
from torch import Tensor

from hmmtorch.estimation.bands import Band
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.inference import posteriors
from hmmtorch.results import Alignment
from hmmtorch.text.lexicon import SHORT_PAUSE, SILENCE

_ROW_FRAMES = 512


def mean_times(model: Scorer, observations: Tensor, found: Alignment, acoustic_scale: float) -> dict[float, float]:
    """The new time for each old one of the best path `found` through `observations` (T, D)."""
    shift, frames, units = model.frame_shift, len(observations), model.units
    names = list(dict.fromkeys([SILENCE, SHORT_PAUSE, *(phone.text for phone in found.phones)]))
    places = np.searchsorted([word.end for word in found.words], [phone.end for phone in found.phones])
    rows, reached = [], 0

    def pause(count: int) -> list[tuple[int, int, int]]:
        return [(int(SHORT_PAUSE in units.hmms and count < 3), count, -1)] * (count > 0)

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
    old, new = (np.append(0, np.cumsum(own)) for own in (table[:, 1], durations))
    # The units of free speech need not have a path when they are put in context.
    new = new if abs(new[-1] - frames) < 0.5 else old
    times = {time for own in (*found.words, *found.phones) for time in (own.start, own.end)}
    return {time: round(float(np.interp(round(time / shift), old, new)) * shift, 5) for time in times}
