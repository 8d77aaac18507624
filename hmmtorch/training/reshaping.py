"""What happens between two stages of training: tying, transforms and other emissions.

Each function changes the recogniser in place, on its device, by a pass over the training set of `data`. It uses any
alignments and speakers' transforms that the recogniser has for that data. Make a new task afterwards.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from hmmtorch.emissions import transforms
from hmmtorch.emissions.base import Statistics
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.kinds import flat_start, from_alignment
from hmmtorch.estimation import tying
from hmmtorch.estimation.reestimation import Expectation, summed
from hmmtorch.features.postprocessing import splice
from hmmtorch.graphs.units import PAUSES
from hmmtorch.htk.importing import tying_questions
from hmmtorch.models.acoustic import Projection, SpeakerAdaptation, acoustic_model
from hmmtorch.models.inventory import ModelConfig
from hmmtorch.ops.padding import unpadded
from hmmtorch.ops.processes import share_out, sum_over_processes
from hmmtorch.recognition.adaptation import speaker_transform, transcript_steps
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.alignments import BatchExpectation, aligned_frames, context_moments
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.training_set import TrainingSet

# A transform has under 2,000 values, so this many frames are enough. Each costs more than it does in a pass of EM.
_MLLT_FRAMES, _FMLLR_FRAMES = 300_000, 30_000


def start_emissions(recognizer: Recognizer, data: SpeechDataModule, config: EmissionsConfig) -> None:
    """Give the recogniser new emissions of any kind, fitted to its present alignment.

    Args:
        recognizer: is changed in place.
        data: its training set is read.
        config: the kind of the emissions, and their settings.
    """
    frames, pdfs = aligned_frames(TrainingSet(recognizer, data))
    recognizer.reshape(emissions=from_alignment(config, frames, pdfs, recognizer.model.pdf_count))


def tie_states(recognizer: Recognizer, data: SpeechDataModule, config: ModelConfig, gaussians: EmissionsConfig) -> None:
    """Put the units in context, tie their states by decision trees, and start `gaussians` for the tied states.

    Args:
        recognizer: is changed in place.
        data: its training set is read.
        config: gives the context, the questions and the number of tied states.
        gaussians: the settings of the new Gaussians.
    """
    speech, model = TrainingSet(recognizer, data), recognizer.model
    moments = context_moments(speech, config.context, config.word_position)
    floor = model.get_buffer("emissions.variance_floor").cpu().double().numpy()
    if config.questions is None:
        questions = tying.clustered_questions(moments, floor)
    else:
        questions = tying_questions(config.questions, [*model.units.speech_units, *PAUSES])
    if config.word_position:
        questions = [*questions, *tying.POSITION_QUESTIONS]
    hours = sum(example.frames for example in data.examples_in_use()) * model.frame_shift / 3600
    limits = config.tied_states_for(hours), config.min_tied_frames
    units = tying.tie_states(model.current_units(), moments, questions, floor, config.context, *limits)
    frames, pdfs = aligned_frames(speech, units=units)
    recognizer.reshape(units=units, emissions=from_alignment(gaussians, frames, pdfs, units.pdf_count))


def add_lda(recognizer: Recognizer, data: SpeechDataModule, config: ModelConfig, gaussians: EmissionsConfig) -> None:
    """Project spliced features by LDA, and start `gaussians` on the result.

    Args:
        recognizer: is changed in place.
        data: its training set is read.
        config: gives `lda_dimension` and `lda_radius`.
        gaussians: the settings of the new Gaussians.
    """
    speech, model = TrainingSet(recognizer, data), acoustic_model(recognizer.model, "take LDA")
    radius, pdf_count = config.lda_radius, model.units.pdf_count
    assert config.lda_dimension is not None
    # Splicing stands in for the deltas.
    columns = model.front_end.static_dimension if radius else model.front_end.dimension

    def gather(batch: SpeechBatch, found: BatchExpectation) -> Statistics:
        features, lengths = batch.features_for(model)
        spliced = splice(features[..., :columns], lengths, radius)
        return transforms.lda_statistics(pdf_count, found.rows(spliced), found.lengths, *found.step[:2])

    projection = Projection(transforms.estimate_lda(_gathered(speech, gather), config.lda_dimension), radius)
    blank = flat_start(gaussians, torch.zeros(1, config.lda_dimension), pdf_count)
    frames, pdfs = aligned_frames(speech, following=model.replaced(projection=projection, emissions=blank))
    recognizer.reshape(projection=projection, emissions=from_alignment(gaussians, frames, pdfs, pdf_count))


def update_mllt(recognizer: Recognizer, data: SpeechDataModule) -> float:
    """Rotate the projection so that diagonal covariances fit better. Returns the rotation's log determinant.

    Args:
        recognizer: is changed in place.
        data: its training set is read.
    """
    speech, model = TrainingSet(recognizer, data), acoustic_model(recognizer.model, "take MLLT")
    assert model.projection is not None

    def gather(batch: SpeechBatch, found: BatchExpectation) -> Statistics:
        sums = transforms.mllt_statistics(model.emissions, found.observations, found.lengths, *found.step[:2])
        # The occupancies add up to the same count, but only within rounding.
        return sums | {"frames": (batch.features_for(model)[1] * found.log_likelihood.isfinite() * batch.weights).sum()}

    rotation = transforms.estimate_mllt(_gathered(speech, gather, _frames_for(speech, _MLLT_FRAMES)))
    projection = Projection(transforms.compose(rotation, model.projection.matrix), model.projection.radius)
    recognizer.reshape(projection=projection, emissions=transforms.transform_means(model.emissions, rotation))
    return float(transforms.log_determinant(rotation))


@torch.no_grad()
def adapt_speakers(recognizer: Recognizer, data: SpeechDataModule) -> None:
    """Estimate, or refine, each training speaker's fMLLR transform. Training on `data` then goes through those.

    Args:
        recognizer: keeps the transforms.
        data: its training set is read.
    """
    speech = TrainingSet(recognizer, data)
    model, examples = acoustic_model(recognizer.model, "adapt to speakers"), defaultdict(list)
    target = model.adaptation.target if model.adaptation else model.emissions
    aligner, lang = model.replaced(emissions=target), recognizer.lang
    for index, example in enumerate(data.examples()):
        examples[example.speaker].append(index)

    def steps(indices: list[int]) -> Iterator[tuple[Tensor, Tensor, Expectation]]:
        frames = sum(data.examples()[index].frames for index in indices)
        for batch in speech.batches_of(indices[:: math.ceil(frames / _frames_for(speech, _FMLLR_FRAMES)) or 1]):
            if batch.alignments is None:
                yield from transcript_steps(aligner, lang.lexicon, unpadded(*batch.observations(model)), batch.words)
            else:
                yield BatchExpectation.of(aligner, lang, batch)[:3]

    def estimate(speaker: str) -> Tensor:
        before = speech.state.speaker_transforms.get(speaker)
        return speaker_transform(model.units, steps(examples[speaker]), target, before)

    estimates = share_out(estimate, list(examples), speech.processes, "Adapting to the speakers")
    speech.state.speaker_transforms = dict(zip(examples, estimates, strict=True))


def add_speaker_adaptation(recognizer: Recognizer, data: SpeechDataModule, passes: int) -> None:
    """Fit the same states to features without the speakers' transforms, for the first recognition of a new speaker.

    Args:
        recognizer: is changed in place.
        data: its training set is read.
        passes: of EM, for those Gaussians.
    """
    speech, model = TrainingSet(recognizer, data), acoustic_model(recognizer.model, "adapt to speakers")
    unadapted = deepcopy(model.emissions)

    def gather(batch: SpeechBatch, found: BatchExpectation) -> Statistics:
        observations = found.rows(replace(batch, transforms=None).observations(model)[0])
        return unadapted.statistics(observations, found.lengths, *found.step[:2])

    for _ in range(passes):
        unadapted.update(_gathered(speech, gather))
    recognizer.reshape(adaptation=SpeakerAdaptation(unadapted, deepcopy(model.emissions)))


def _frames_for(speech: TrainingSet, enough: int) -> float:
    """Exact training takes all frames. Training in a band is meant to be quick, and takes only `enough`."""
    return math.inf if speech.state.alignments is None else enough


@torch.no_grad()
def _gathered(
    speech: TrainingSet, gather: Callable[[SpeechBatch, BatchExpectation], Statistics], most_frames: float = math.inf
) -> Statistics:
    """The sum of what `gather` makes of a batch and its E-step, over all batches or a sample of `most_frames`."""
    model, lang = speech.recognizer.model.eval(), speech.recognizer.lang
    batches = speech.batches("Gathering statistics", most_frames)
    totals = summed(gather(batch, BatchExpectation.of(model, lang, batch)) for batch in batches)
    return sum_over_processes(totals, speech.processes)
