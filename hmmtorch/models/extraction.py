"""Running a front-end over recordings of any lengths, in batches of bounded size."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hmmtorch.features.front_end import FrontEnd

BATCH_SAMPLES = 1 << 20


def bounded_batches(order: Iterable[int], sizes: Sequence[int], limit: int) -> Iterator[list[int]]:
    """Runs of `order` whose padded size stays within `limit`. An item larger than that stands alone."""
    batch: list[int] = []
    longest = 0
    for index in order:
        if batch and (len(batch) + 1) * max(longest, sizes[index]) > limit:
            yield batch
            batch, longest = [], 0
        batch.append(index)
        longest = max(longest, sizes[index])
    if batch:
        yield batch


def padded(rows: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Rows of any lengths as a zero-padded batch, and their lengths."""
    batch = rows[0][None] if len(rows) == 1 else pad_sequence(list(rows), batch_first=True)
    return batch, torch.tensor([len(row) for row in rows], device=batch.device)


def extract_features(
    front_end: FrontEnd,
    waves: Iterable[Tensor],
    speakers: Sequence[Hashable] | None = None,
    device: torch.device | str = "cpu",
    gradients: bool = False,
) -> list[Tensor]:
    """(N,) each -> (T, D) each. Without `speakers`, each recording is its own. Waves are taken a batch at a time."""
    if torch.is_grad_enabled() and not gradients:
        return torch.no_grad()(extract_features)(front_end, waves, speakers, device)
    statics: list[Tensor] = []
    waiting: list[Tensor] = []

    def analyse() -> None:
        values, counts = front_end.statics(*padded(waiting))
        statics.extend(row[:count] for row, count in zip(values, counts.tolist(), strict=True))
        waiting.clear()

    for wave in waves:
        if waiting and (len(waiting) + 1) * max(len(wave), *map(len, waiting)) > BATCH_SAMPLES:
            analyse()
        waiting.append(wave.to(device))
    if waiting:
        analyse()

    totals: dict[Hashable, Tensor | int] = defaultdict(int)
    pooled = speakers if front_end.normalizes_by_speaker else None
    for speaker, row in zip(pooled or (), statics, strict=False):
        totals[speaker] = totals[speaker] + front_end.moments(*padded([row]))
    features: list[Tensor] = []
    for batch in bounded_batches(range(len(statics)), [len(row) for row in statics], BATCH_SAMPLES // 128):
        values, counts = padded([statics[index] for index in batch])
        moments = torch.cat([torch.as_tensor(totals[pooled[index]]) for index in batch]) if pooled else None
        rows = front_end.finish(values, counts, moments)
        features += [row[:count] for row, count in zip(rows, counts.tolist(), strict=True)]
    return features
