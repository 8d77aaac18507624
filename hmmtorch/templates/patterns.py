"""From recordings to the feature sequences that are stored and compared."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.emissions.base import without_padding
from hmmtorch.errors import InputError
from hmmtorch.features.endpoints import find_endpoints
from hmmtorch.features.extraction import BATCH_SAMPLES
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.features.levels import DIGITAL_SILENCE, frame_rms
from hmmtorch.ops.padding import bounded_batches, padded, unpadded
from hmmtorch.templates.config import TemplateConfig

# A recording with less quiet than this was cut to its word already. What passes for its noise floor is weak speech.
LEAST_QUIET_SECONDS = 0.25
# The ends of a word that lie further below its peak are heard in one room and lost in the next.
RANGE_DECIBELS = 32
PEAK_LEVEL = 0.1


class Pattern(NamedTuple):
    """`frames` (T, D + 1) are the front-end's features and then log level. Times are seconds into the recording.

    `digest` tells the recording from others.
    """

    frames: Tensor
    start: float
    end: float
    digest: str


@torch.no_grad()
def extract_patterns(
    waves: Sequence[Tensor], front_end: FrontEnd, config: TemplateConfig, device: torch.device | str
) -> list[Pattern | None]:
    """The word in each mono recording (N,), or None where there is no sound."""
    waves = [_checked(wave).to(device, torch.float32) for wave in waves]
    sizes, rate = [len(wave) for wave in waves], front_end.sample_rate
    framed = [index for index, size in enumerate(sizes) if size >= front_end.framer.length]
    patterns: list[Pattern | None] = [None] * len(waves)
    for batch in bounded_batches(sorted(framed, key=sizes.__getitem__), sizes, BATCH_SAMPLES):
        spans = _spans([waves[index] for index in batch], front_end, config.endpoints)
        heard = {index: span for index, span in zip(batch, spans, strict=True) if span}
        words = [waves[index][start:end] for index, (start, end) in heard.items()]
        features = _features(words, front_end, config.mean_share) if words else []
        for (index, (start, end)), frames in zip(heard.items(), features, strict=True):
            digest = hashlib.sha256(waves[index].cpu().numpy().tobytes()).hexdigest()[:16]
            patterns[index] = Pattern(frames, start / rate, end / rate, digest)
    return patterns


def feature_scales(frames: Tensor, front_end: FrontEnd, delta_weight: float | None) -> Tensor:
    """Factors (D,) that give deltas of order k `delta_weight / k` times the spread of the statics in frames (N, D)."""
    if delta_weight is None:
        return torch.ones_like(frames[0])
    config = front_end.config
    columns = torch.arange(front_end.dimension, device=frames.device) % (front_end.dimension // (2 * config.splice + 1))
    orders = (columns + config.drop_static_energy) // front_end.static_dimension
    same_order = orders[:, None] == orders
    spread = (frames.var(dim=0, correction=0) * same_order).sum(dim=1).sqrt().clamp(min=1e-6)
    return torch.where(orders == 0, 1, delta_weight / orders.clamp(min=1) * spread[0] / spread)


def _checked(wave: Tensor) -> Tensor:
    if not isinstance(wave, Tensor) or wave.dim() != 1 or not wave.is_floating_point():
        raise InputError("A recording must be a tensor of shape (samples,) with floats in [-1, 1].")
    if not wave.isfinite().all():
        raise InputError("The recording holds NaN or infinite samples. Record or convert it again.")
    return wave.detach()


def _levels(waves: Tensor, counts: Tensor, front_end: FrontEnd) -> Tensor:
    """The RMS of each of the front-end's frames, and 0 for padding. (B, N) -> (B, T)."""
    framer = front_end.framer
    levels = frame_rms(waves, framer.length, framer.shift)[..., None]
    return without_padding(levels, framer.frame_counts(counts))[..., 0]


def _spans(recordings: list[Tensor], front_end: FrontEnd, endpoints: bool) -> list[tuple[int, int] | None]:
    """Each word's first sample and the one after its last."""
    (waves, counts), framer, rate = padded(recordings), front_end.framer, front_end.sample_rate
    levels = _levels(waves, counts, front_end)
    start, end = torch.zeros_like(counts), counts
    if endpoints:
        found = find_endpoints(waves, counts, rate)
        cut = counts - (found.end - found.start) > LEAST_QUIET_SECONDS * rate
        firsts = torch.arange(levels.shape[1], device=waves.device) * framer.shift
        middles = firsts + framer.length // 2
        levels = levels * (~cut[:, None] | ((middles >= found.start[:, None]) & (middles < found.end[:, None])))
        loud = levels > levels.amax(dim=1, keepdim=True) * 10 ** (-RANGE_DECIBELS / 20)
        start, end = torch.where(loud, firsts, counts[:, None]).amin(dim=1), (loud * firsts).amax(dim=1) + framer.length
    sounds = (levels.amax(dim=1) > DIGITAL_SILENCE).tolist()
    return [(a, b) if sound else None for a, b, sound in zip(start.tolist(), end.tolist(), sounds, strict=True)]


def _features(words: list[Tensor], front_end: FrontEnd, mean_share: float) -> list[Tensor]:
    """(N,) each -> (T, D + 1) each, the same however loud the word was recorded."""
    waves, counts = padded(words)
    levels = _levels(waves, counts, front_end)
    peaks = levels.amax(dim=1, keepdim=True)
    statics, lengths = front_end.statics(waves * (PEAK_LEVEL / peaks), counts)
    # A short word's mean is partly the microphone and partly the word, so only a share of it is taken out.
    spectrum = statics[..., : front_end.analysis.dimension]
    spectrum -= mean_share * spectrum.sum(dim=1, keepdim=True) / lengths[:, None, None]
    frames = torch.cat([front_end.finish(statics, lengths), (levels / peaks).clamp(min=1e-4).log()[..., None]], dim=2)
    return [rows.clone() for rows in unpadded(frames, lengths)]
