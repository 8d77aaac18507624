"""What every front-end offers, and running one over recordings of any lengths."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import without_padding
from hmmtorch.errors import InputError
from hmmtorch.features.batches import Counts
from hmmtorch.ops.padding import bounded_batches, padded, unpadded
from hmmtorch.settings import Settings

BATCH_SAMPLES = 1 << 20


class FeatureExtractor(nn.Module):
    """From waves to features in two steps: `statics` analyses each frame, and `finish` normalises and adds deltas.

    Attributes:
        frame_shift, frame_length: in seconds.
        static_dimension, dimension: the values in a frame, before `finish` and after it.
    """

    config: Settings
    sample_rate: int
    frame_shift: float
    frame_length: float
    static_dimension: int
    dimension: int
    normalizes_by_speaker = False

    def forward(self, waves: Tensor, sample_counts: Counts = None) -> tuple[Tensor, Tensor]:
        """(B, N) samples in [-1, 1] -> (B, T, dimension) features and (B,) frame counts.

        An utterance shorter than one frame has no frames. Half precision gives float32.
        """
        x, frame_counts = self.statics(waves, sample_counts)
        return self.finish(x, frame_counts), frame_counts

    def statics(self, waves: Tensor, sample_counts: Counts = None) -> tuple[Tensor, Tensor]:
        """(B, N) -> (B, T, static_dimension) values before normalisation, and frame counts."""
        raise NotImplementedError

    def moments(self, x: Tensor, frame_counts: Tensor) -> Tensor:
        """Sums that add up over a speaker's utterances, for a front-end that `normalizes_by_speaker`."""
        raise NotImplementedError

    def finish(self, x: Tensor, frame_counts: Tensor, moments: Tensor | None = None) -> Tensor:
        """The features of statics `x`, with zeros on their padding."""
        return without_padding(x, frame_counts.to(x.device))

    def to_dict(self) -> dict[str, Any]:
        """What a model folder stores of it, besides any weights."""
        return self.config.to_dict()

    @property
    def htk_kind(self) -> str:
        """HTK's name for these features, such as MFCC_0_D_A_Z; USER where it has none."""
        return "USER"

    def to_htk_config(self) -> dict[str, Any]:
        """HCopy's settings for these same features. Raises InputError for what HTK lacks."""
        raise InputError("HCopy cannot compute these features. Write them yourself, as files of the kind USER.")

    def fingerprint(self) -> str:
        """Tells this front-end from any that gives other features."""
        return fingerprint(self, self.config)

    def extract(
        self,
        waves: Iterable[Tensor],
        speakers: Sequence[Hashable] | None = None,
        device: torch.device | str = "cpu",
        gradients: bool = False,
    ) -> list[Tensor]:
        """(N,) each -> (T, D) each. Without `speakers`, each recording is its own."""
        if torch.is_grad_enabled() and not gradients:
            return torch.no_grad()(self.extract)(waves, speakers, device)
        batches = _batches(wave.to(device) for wave in waves)
        statics = [row for batch in batches for row in unpadded(*self.statics(*padded(batch)))]
        totals: dict[Hashable, Tensor | int] = defaultdict(int)
        pooled = speakers if self.normalizes_by_speaker else None
        for speaker, row in zip(pooled or (), statics, strict=False):
            totals[speaker] = totals[speaker] + self.moments(*padded([row]))
        features: list[Tensor] = []
        for batch in bounded_batches(range(len(statics)), [len(row) for row in statics], BATCH_SAMPLES // 128):
            values, counts = padded([statics[index] for index in batch])
            moments = torch.cat([torch.as_tensor(totals[pooled[index]]) for index in batch]) if pooled else None
            features += unpadded(self.finish(values, counts, moments), counts)
        return features


def _batches(waves: Iterable[Tensor]) -> Iterator[list[Tensor]]:
    """Like `bounded_batches`, for waves that are read only as they are needed."""
    batch: list[Tensor] = []
    for wave in waves:
        if batch and (len(batch) + 1) * max(len(wave), *map(len, batch)) > BATCH_SAMPLES:
            yield batch
            batch = []
        batch.append(wave)
    if batch:
        yield batch


def fingerprint(module: nn.Module, settings: object) -> str:
    """A digest of some settings, and of a module's parts and weights."""
    digest = hashlib.sha256(repr([settings, [type(part).__qualname__ for part in module.modules()]]).encode())
    for weights in *module.parameters(), *module.buffers():
        digest.update(weights.detach().cpu().float().contiguous().numpy().data)
    return digest.hexdigest()
