"""Finding each speaker's fMLLR transform, from transcripts or from what was recognised."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from hmmtorch.decoding.decoder import Decoder, SearchSettings
from hmmtorch.decoding.frame_scores import frame_scorer
from hmmtorch.emissions.adaptation import estimate_fmllr, fmllr_statistics
from hmmtorch.emissions.base import Emissions, Statistics
from hmmtorch.emissions.transforms import apply_transform, compose, identity_transform
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.units import PAUSES
from hmmtorch.graphs.weighted import transcript_graphs
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.extraction import bounded_batches, padded
from hmmtorch.models.reestimation import expectation

PAUSE_WEIGHT = 0.01
# A longer recording is not used to estimate a transform: its trellis would be too large.
MAX_FRAMES = 12_000


@torch.no_grad()
def speaker_transform(
    model: AcousticModel,
    lexicon: Lexicon,
    observations: Sequence[Tensor],
    transcripts: Sequence[Sequence[str]],
    target: Emissions,
    current: Tensor | None = None,
) -> Tensor:
    """The transform (D, D + 1) that fits one speaker's `observations` to `target`.

    States are aligned by the model's own emissions, under the `current` transform if there is one.
    """
    lengths = [len(rows) for rows in observations]
    usable = [
        i for i, words in enumerate(transcripts) if 0 < lengths[i] <= MAX_FRAMES and all(map(lexicon.find, words))
    ]
    pauses = [pdf for pause in PAUSES if pause in model.units.hmms for pdf in model.units.hmms[pause].pdfs]
    totals: Statistics = {}
    for members in bounded_batches(sorted(usable, key=lengths.__getitem__), lengths, MAX_FRAMES):
        batch, counts = padded([observations[index] for index in members])
        adapted = batch if current is None else apply_transform(current, batch)
        step = expectation(
            model, adapted, counts, transcript_graphs([transcripts[i] for i in members], lexicon, model.units)
        )
        assert step.pdfs is not None
        is_pause = torch.isin(step.pdfs, step.pdfs.new_tensor(pauses))[:, None]
        occupancy = step.occupancy * torch.where(is_pause, PAUSE_WEIGHT, 1)
        for name, value in fmllr_statistics(target, adapted, counts, occupancy, step.pdfs).items():
            totals[name] = totals.get(name, 0) + value
    start = identity_transform(target.dimension) if current is None else current
    return compose(estimate_fmllr(target, totals), start) if totals else start


def adapt_to_speakers(
    decoder: Decoder,
    settings: SearchSettings,
    lexicon: Lexicon,
    observations: Sequence[Tensor],
    speakers: Sequence[Hashable] | None,
    transcripts: Sequence[Sequence[str]] | None = None,
) -> list[Tensor]:
    """The observations, each through its speaker's transform. Without `speakers`, each recording is its own.

    A first round goes by the unadapted Gaussians and a second by the adapted ones; both search with `settings`.
    """
    adaptation = decoder.model.adaptation
    assert adaptation is not None
    groups = defaultdict(list)
    for index, speaker in enumerate(speakers or range(len(observations))):
        groups[speaker].append(index)
    adapted = list(observations)
    transforms: dict[Hashable, Tensor] = {}
    for emissions in adaptation.unadapted, adaptation.target:
        model = decoder.model.replaced(emissions=emissions)
        words = transcripts
        if words is None:
            results = decoder.decode(list(map(frame_scorer(emissions), adapted)), settings, confidences=False)
            words = [[word.text for word in result.words] for result in results]
        for speaker, members in groups.items():
            own, said = [observations[index] for index in members], [words[index] for index in members]
            transforms[speaker] = speaker_transform(
                model, lexicon, own, said, adaptation.target, transforms.get(speaker)
            )
            for index in members:
                adapted[index] = apply_transform(transforms[speaker], observations[index])
    return adapted
