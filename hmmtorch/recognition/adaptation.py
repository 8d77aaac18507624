"""Finding each speaker's fMLLR transform, from transcripts or from what was recognised."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from hmmtorch.emissions.adaptation import estimate_fmllr, fmllr_statistics
from hmmtorch.emissions.base import Emissions, Statistics
from hmmtorch.emissions.transforms import apply_transform, compose, identity_transform
from hmmtorch.estimation.reestimation import Expectation, expectation, summed
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import transcript_graphs
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.ops.padding import bounded_batches, padded
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.frame_scores import frame_scorer
from hmmtorch.text.lexicon import Lexicon

PAUSE_WEIGHT = 0.01
# A longer recording is not used to estimate a transform: its trellis would be too large.
MAX_FRAMES = 12_000


def transcript_steps(
    model: AcousticModel, lexicon: Lexicon, observations: Sequence[Tensor], transcripts: Sequence[Sequence[str]]
) -> Iterator[tuple[Tensor, Tensor, Expectation]]:
    """The usable utterances in batches: their observations, their lengths, and their E-step over all paths."""
    lengths = [len(rows) for rows in observations]
    usable = [
        i for i, words in enumerate(transcripts) if 0 < lengths[i] <= MAX_FRAMES and all(map(lexicon.find, words))
    ]
    for members in bounded_batches(sorted(usable, key=lengths.__getitem__), lengths, MAX_FRAMES):
        batch, counts = padded([observations[index] for index in members])
        graphs = transcript_graphs([transcripts[index] for index in members], lexicon, model.units)
        yield batch, counts, expectation(model, batch, counts, graphs)


@torch.no_grad()
def speaker_transform(
    units: UnitSet, steps: Iterable[tuple[Tensor, Tensor, Expectation]], target: Emissions, current: Tensor | None
) -> Tensor:
    """The transform (D, D + 1) that fits one speaker to `target`.

    `steps` are as `transcript_steps` gives them, for observations that have gone through any `current` transform.
    """

    def sums(observations: Tensor, lengths: Tensor, step: Expectation) -> Statistics:
        assert step.pdfs is not None
        is_pause = torch.isin(step.pdfs, step.pdfs.new_tensor(units.pause_pdfs))[:, None]
        occupancy = step.occupancy * torch.where(is_pause, PAUSE_WEIGHT, 1)
        return fmllr_statistics(target, observations, lengths, occupancy, step.pdfs)

    totals = summed(sums(*step) for step in steps)
    start = identity_transform(target.dimension) if current is None else current
    return compose(estimate_fmllr(target, totals), start) if totals else start


def adapt_to_speakers(
    adapting: AcousticModel,
    decoder: Decoder,
    settings: SearchSettings,
    lexicon: Lexicon,
    observations: Sequence[Tensor],
    speakers: Sequence[Hashable] | None,
    transcripts: Sequence[Sequence[str]] | None = None,
) -> list[Tensor]:
    """The observations, each through its speaker's transform. Without `speakers`, each recording is its own.

    A first round goes by the unadapted Gaussians and a second by the adapted ones; both search with `settings`. With a
    large vocabulary the second keeps the first one's words, since finding them again costs much and gains nothing.
    """
    adaptation = adapting.adaptation
    assert adaptation is not None
    groups = defaultdict(list)
    for index, speaker in enumerate(speakers or range(len(observations))):
        groups[speaker].append(index)
    adapted = list(observations)
    transforms: dict[Hashable, Tensor] = {}
    words = transcripts or []
    for emissions in adaptation.unadapted, adaptation.target:
        model = adapting.replaced(emissions=emissions, adaptation=None)
        if transcripts is None and not (words and decoder.language_model):
            results = decoder.decode(list(map(frame_scorer(model), adapted)), settings, confidences=False)
            words = [[word.text for word in result.words] for result in results]
        for speaker, members in groups.items():
            steps = transcript_steps(model, lexicon, [adapted[i] for i in members], [words[i] for i in members])
            transforms[speaker] = speaker_transform(model.units, steps, adaptation.target, transforms.get(speaker))
            for index in members:
                adapted[index] = apply_transform(transforms[speaker], observations[index])
    return adapted
