"""What happens between two stages of training: tying, transforms, other emissions and pronunciation weights.

Each function changes the recogniser in place, on its device, by a pass over the `data` that is attached to it.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import groupby

import torch
from torch import Tensor

from hmmtorch.decoding.adaptation import speaker_transform
from hmmtorch.emissions import transforms
from hmmtorch.emissions.base import Statistics
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.kinds import flat_start, from_alignment
from hmmtorch.features.splice import splice
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.units import PAUSES
from hmmtorch.models import tying
from hmmtorch.models.acoustic import SpeakerAdaptation
from hmmtorch.models.extraction import padded
from hmmtorch.models.htk_import import tying_questions
from hmmtorch.models.inventory import ModelConfig
from hmmtorch.models.projection import Projection
from hmmtorch.models.reestimation import Expectation, expectation, summed
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.alignments import AlignedExample, aligned_frames, context_moments, summarize_alignments
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.data import SpeechDataModule, sum_over_processes


def start_emissions(recognizer: Recognizer, data: SpeechDataModule, config: EmissionsConfig) -> None:
    """Give the recogniser new emissions of any kind, fitted to its present alignment."""
    frames, pdfs = aligned_frames(recognizer, data)
    recognizer.reshape(emissions=from_alignment(config, frames, pdfs, recognizer.model.emissions.pdf_count))


def tie_states(recognizer: Recognizer, data: SpeechDataModule, config: ModelConfig, gaussians: EmissionsConfig) -> None:
    """Put the units in context, tie their states by decision trees, and start `gaussians` for the tied states."""
    model = recognizer.model
    moments = context_moments(recognizer, data, config.context)
    floor = model.get_buffer("emissions.variance_floor").cpu().double().numpy()
    if config.questions is None:
        questions = tying.clustered_questions(moments, floor)
    else:
        questions = tying_questions(config.questions, [*model.units.speech_units, *PAUSES])
    units = tying.tie_states(
        model.current_units(), moments, questions, floor, config.context, config.tied_states, config.min_tied_frames
    )
    frames, pdfs = aligned_frames(recognizer, data, units=units)
    recognizer.reshape(units=units, emissions=from_alignment(gaussians, frames, pdfs, units.pdf_count))


def add_lda(recognizer: Recognizer, data: SpeechDataModule, config: ModelConfig, gaussians: EmissionsConfig) -> None:
    """Project spliced features by LDA, and start `gaussians` on the result."""
    model, radius, pdf_count = recognizer.model, config.lda_radius, recognizer.model.units.pdf_count
    assert config.lda_dimension is not None
    # Splicing stands in for the deltas.
    columns = model.front_end.static_dimension if radius else model.front_end.dimension

    def gather(batch: SpeechBatch, observations: Tensor, step: Expectation) -> Statistics:
        features, lengths = batch.features_for(model)
        spliced = splice(features[..., :columns], lengths, radius)
        return transforms.lda_statistics(pdf_count, spliced, lengths, step.occupancy, step.pdfs)

    projection = Projection(transforms.estimate_lda(_gathered(recognizer, data, gather), config.lda_dimension), radius)
    blank = flat_start(gaussians, torch.zeros(1, config.lda_dimension), pdf_count)
    frames, pdfs = aligned_frames(recognizer, data, following=model.replaced(projection=projection, emissions=blank))
    recognizer.reshape(projection=projection, emissions=from_alignment(gaussians, frames, pdfs, pdf_count))


def update_mllt(recognizer: Recognizer, data: SpeechDataModule) -> float:
    """Rotate the projection so that diagonal covariances fit better. Returns the rotation's log determinant."""
    model = recognizer.model
    assert model.projection is not None

    def gather(batch: SpeechBatch, observations: Tensor, step: Expectation) -> Statistics:
        sums = transforms.mllt_statistics(model.emissions, observations, batch.lengths, step.occupancy, step.pdfs)
        # The occupancies add up to the same count, but only within rounding.
        return sums | {"frames": (batch.features_for(model)[1] * step.log_likelihood.isfinite() * batch.weights).sum()}

    rotation = transforms.estimate_mllt(_gathered(recognizer, data, gather))
    projection = Projection(transforms.compose(rotation, model.projection.matrix), model.projection.radius)
    recognizer.reshape(projection=projection, emissions=transforms.transform_means(model.emissions, rotation))
    return float(transforms.log_determinant(rotation))


@torch.no_grad()
def adapt_speakers(recognizer: Recognizer, data: SpeechDataModule) -> None:
    """Estimate, or refine, each training speaker's fMLLR transform, in `data.speaker_transforms`."""
    model, examples = recognizer.model, defaultdict(list)
    target = model.adaptation.target if model.adaptation else model.emissions
    for example in data.examples():
        examples[example.speaker].append(example)

    def estimate(speaker: str) -> Tensor:
        features = (example.features().to(model.transitions.logits) for example in examples[speaker])
        observations = [model.observations(*padded([rows]))[0] for rows in features]
        words, current = [e.utterance.words for e in examples[speaker]], data.speaker_transforms.get(speaker)
        aligner = model.replaced(emissions=target)
        return speaker_transform(aligner, recognizer.lang.lexicon, observations, words, target, current)

    data.speaker_transforms = dict(zip(examples, data.share_out(estimate, list(examples)), strict=True))


def add_speaker_adaptation(recognizer: Recognizer, data: SpeechDataModule, passes: int) -> None:
    """Fit the same states to features without the speakers' transforms, for the first recognition of a new speaker."""
    model = recognizer.model
    unadapted = deepcopy(model.emissions)

    def gather(batch: SpeechBatch, observations: Tensor, step: Expectation) -> Statistics:
        return unadapted.statistics(*replace(batch, transforms=None).observations(model), step.occupancy, step.pdfs)

    for _ in range(passes):
        unadapted.update(_gathered(recognizer, data, gather))
    recognizer.reshape(adaptation=SpeakerAdaptation(unadapted, deepcopy(model.emissions)))


def weigh_pronunciations(recognizer: Recognizer, data: SpeechDataModule) -> None:
    """Weigh each pronunciation by how often it is chosen, relative to the word's commonest."""
    lexicon = recognizer.lang.lexicon
    if all(len(lexicon[word]) == 1 for example in data.examples() for word in example.utterance.words):
        return

    def summarize(examples: Iterator[AlignedExample]) -> Counter[tuple[str, tuple[str, ...]]]:
        return Counter(
            (example.words[word], tuple(node.unit for node in nodes))
            for example in examples
            for word, nodes in groupby(example.units, key=lambda node: node.word)
            if word >= 0
        )

    counts = sum(summarize_alignments(recognizer, data, summarize), Counter[tuple[str, tuple[str, ...]]]())
    entries = dict(lexicon)
    for word in {word for word, _ in counts}:
        chosen = [counts[word, variant.units] + 1 for variant in entries[word]]
        entries[word] = tuple(
            replace(v, probability=n / max(chosen)) for v, n in zip(entries[word], chosen, strict=True)
        )
    recognizer.engine = replace(recognizer.hmm_engine(), lexicon=Lexicon(entries))


@torch.no_grad()
def _gathered(
    recognizer: Recognizer, data: SpeechDataModule, gather: Callable[[SpeechBatch, Tensor, Expectation], Statistics]
) -> Statistics:
    """The sum over all batches of what `gather` makes of a batch, its observations and its E-step."""
    model = recognizer.model.eval()

    def sums(batch: SpeechBatch) -> Statistics:
        (observations, lengths), graphs = batch.observations(model), recognizer.lang.training_graphs(batch.words)
        return gather(batch, observations, expectation(model, observations, lengths, graphs, batch.weights))

    return sum_over_processes(summed(map(sums, data.own_batches())), data.processes)
