"""A first model: flat, or from labelled boundaries."""

from dataclasses import replace

import numpy as np
import torch

from hmmtorch.data.corpus import Segment
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.kinds import flat_start, from_alignment
from hmmtorch.errors import InputError
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.units import SILENCE, UnitSet
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.training.alignments import MAX_SAMPLE_VALUES, sample_step
from hmmtorch.training.data import SpeechData
from hmmtorch.training.feature_cache import Example


def flat_model(front_end: FrontEnd, units: UnitSet, config: EmissionsConfig, data: SpeechData) -> AcousticModel:
    """Every state has the mean and variance of all the data."""
    step = sample_step(data, MAX_SAMPLE_VALUES // 8)
    frames = torch.cat([example.features()[::step].clone() for example in data.examples])
    if not len(frames):
        raise InputError("data: every training recording is shorter than one frame. Check the recordings' lengths.")
    return AcousticModel(front_end, units, flat_start(config, frames, units.pdf_count))


def model_from_boundaries(
    front_end: FrontEnd, units: UnitSet, lexicon: Lexicon, config: EmissionsConfig, data: SpeechData
) -> AcousticModel:
    """Each labelled phone or word is cut evenly among its states, and the gaps between them among silence's."""
    step = sample_step(data)
    frames, pdfs = [], []
    for example in data.examples:
        labels = None if example.augmentation else _even_labels(example, units, lexicon, front_end.frame_shift)
        if labels is not None:
            known = torch.from_numpy(np.flatnonzero(labels >= 0)[::step])
            frames.append(example.features()[known])
            pdfs.append(torch.from_numpy(labels)[known])
    if not sum(map(len, frames)):
        raise InputError(
            "model.start=boundaries: no training transcript has times for its words or phones. "
            "Give TextGrids or timed .lab files, or use model.start=flat."
        )
    emissions = from_alignment(replace(config, components=1), torch.cat(frames), torch.cat(pdfs), units.pdf_count)
    return AcousticModel(front_end, units, emissions)


def _even_labels(example: Example, units: UnitSet, lexicon: Lexicon, frame_shift: float) -> np.ndarray | None:
    """(T,) pdfs, -1 under a label that the model does not know. None if there are no times."""
    utterance = example.utterance
    spans: list[tuple[tuple[str, ...], Segment]] = [((each.label,), each) for each in utterance.phone_segments]
    if not spans or not all(units.hmm(names[0]) for names, _ in spans):
        words = [(lexicon.find(segment.label), segment) for segment in utterance.word_segments]
        spans = [(lexicon[word][0].units if word else (), segment) for word, segment in words] or spans
    if not spans:
        return None
    labels = np.full(example.frames, -1)

    def spread(names: tuple[str, ...], start: int, stop: int) -> None:
        states = np.array([pdf for name in names if (hmm := units.hmm(name)) for pdf in hmm.pdfs] or [-1])
        count = len(labels[start:stop])
        labels[start:stop] = states[np.arange(count) * len(states) // max(count, 1)]

    reached = 0
    for names, segment in spans:
        start, stop = (max(round(time / frame_shift), 0) for time in (segment.start, segment.end))
        spread((SILENCE,), reached, start)
        spread(names, start, stop)
        reached = stop
    spread((SILENCE,), reached, example.frames)
    return labels
