"""A first model: flat, or from labelled boundaries."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.data.corpus import Corpus, Segment, Utterance
from hmmtorch.emissions.base import Emissions
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.kinds import flat_start, from_alignment
from hmmtorch.errors import InputError
from hmmtorch.features.cache import Example
from hmmtorch.features.extraction import FeatureExtractor
from hmmtorch.graphs.units import PAUSES, SILENCE, UnitSet
from hmmtorch.models.acoustic import AcousticModel, build_front_end
from hmmtorch.models.inventory import ModelConfig, model_lexicon, model_units
from hmmtorch.text.lexicon import UNKNOWN_WORD, Lexicon

# Frames that are held in memory at once, to start emissions from, are thinned to this many values.
MAX_SAMPLE_VALUES = 30_000_000


class ModelSpec(NamedTuple):
    """What a model is before training. Full-grown `emissions` take the place of the passes that would grow them."""

    front_end: FeatureExtractor
    units: UnitSet
    emissions: Emissions | None = None

    @classmethod
    def for_corpus(cls, corpus: Corpus, features: Mapping[str, Any], model: ModelConfig) -> tuple["ModelSpec", Lexicon]:
        """The spec that these settings give, and the corpus's words in its units."""
        lexicon = model_lexicon(model, corpus)
        return cls(build_front_end(features, corpus.sample_rate), model_units(model, corpus, lexicon)), lexicon

    def blank_model(self) -> AcousticModel:
        """A model of this shape. Without emissions, it has standard Gaussians until `first_emissions` are known."""
        standard = flat_start(EmissionsConfig(), torch.zeros(1, self.front_end.dimension), self.units.pdf_count)
        return AcousticModel(self.front_end, self.units, self.emissions or standard)

    def first_emissions(
        self,
        model: ModelConfig,
        emissions: EmissionsConfig,
        lexicon: Lexicon,
        examples: Sequence[Example],
        device: torch.device | str,
    ) -> Emissions:
        """One diagonal Gaussian a state: that of all the speech, or with `model.start=boundaries` of its own frames."""
        config = replace(emissions, kind="diagonal", components=1)
        if model.start == "boundaries":
            frames, pdfs = self._labelled_frames(lexicon, examples)
            return from_alignment(config, frames.to(device), pdfs, self.units.pdf_count)
        step = sample_step(examples, MAX_SAMPLE_VALUES // 8)
        frames = torch.cat([example.features()[::step].clone() for example in examples])
        if not len(frames):
            raise InputError("data: every training recording is shorter than one frame. Check the recordings' lengths.")
        return flat_start(config, frames.to(device), self.units.pdf_count)

    def _labelled_frames(self, lexicon: Lexicon, examples: Sequence[Example]) -> tuple[Tensor, Tensor]:
        """Each labelled phone or word is cut evenly among its states, and the gaps between them among silence's."""
        step, shift, frames, pdfs = sample_step(examples), self.front_end.frame_shift, [], []
        for example in examples:
            labels = None if example.augmentation else _even_labels(example, self.units, lexicon, shift)
            if labels is not None:
                known = torch.from_numpy(np.flatnonzero(labels >= 0)[::step])
                frames.append(example.features()[known])
                pdfs.append(torch.from_numpy(labels)[known])
        if not sum(map(len, frames)):
            raise InputError(
                "model.start=boundaries: no training transcript has times for its words or phones. "
                "Give TextGrids or timed .lab files, or use model.start=flat."
            )
        return torch.cat(frames), torch.cat(pdfs)


def sample_step(examples: Sequence[Example], most_values: int = MAX_SAMPLE_VALUES) -> int:
    """Taking one frame in this many keeps a sample of the examples within `most_values`."""
    return 1 + sum(example.frames * example.dimension for example in examples) // most_values


def spelled_utterances(utterances: Sequence[Utterance], lexicon: Lexicon) -> tuple[list[Utterance], list[str]]:
    """The utterances in the lexicon's spelling and without pauses, and the faults of those that it cannot spell.

    A word that the lexicon lacks becomes its `<unk>`, if it has one.
    """
    usable, problems, noise = [], [], lexicon.find(UNKNOWN_WORD)
    for utterance in utterances:
        found = [(word, lexicon.find(word)) for word in utterance.words]
        words = [(word, entry or noise) for word, entry in found if entry or word.strip("<>!").lower() not in PAUSES]
        if unknown := [word for word, entry in words if entry is None]:
            problems.append(
                f'{utterance.place}: "{unknown[0]}" is not in the lexicon. Add it; the utterance was left out.'
            )
        else:
            usable.append(replace(utterance, words=tuple(entry for _, entry in words if entry is not None)))
    if not usable:
        raise InputError("\n".join(["No training utterance can be used.", *problems[:20]]))
    return usable, problems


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
        _, start, stop = segment.in_frames(frame_shift)
        spread((SILENCE,), reached, start)
        spread(names, start, stop)
        reached = stop
    spread((SILENCE,), reached, example.frames)
    return labels
