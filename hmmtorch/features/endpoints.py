"""Where the speech in a recording starts and ends, by energy and zero crossings (after Rabiner and Sambur, 1975)."""

from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.features.batches import Counts, at_least_float32, checked_counts
from hmmtorch.features.levels import DIGITAL_SILENCE, frame_rms, noise_floor

FRAMES_PER_SECOND = 100
BLOCK_FRAMES = 2000
# So many of a recording's frames are taken to be quieter than its noise floor.
NOISE_SHARE = 0.15
# Anything briefer than this many frames is a click.
SHORTEST_SOUND = 3
LONGEST_FRICATIVE = 25
# With fewer quiet frames than this, a recording is already trimmed, and its quietest sounds may be fricatives.
SHORTEST_PAUSE = 35
LEAST_FRICATIVE_CROSSINGS_PER_SECOND = 2000


class Endpoints(NamedTuple):
    start: Tensor  # (B,) the first sample of speech
    end: Tensor  # (B,) the sample after its last


@torch.no_grad()
def find_endpoints(waves: Tensor, sample_counts: Counts, sample_rate: int, margin: float = 0.02) -> Endpoints:
    """The stretch of each recording from its first sound to its last.

    Thresholds come from each recording's own noise floor and peak. Where nothing stands out, all of it is kept.

    Args:
        waves: (B, N) samples in [-1, 1].
        sample_counts: (B,), the length of each recording. None takes all N samples.
        sample_rate: in Hz.
        margin: the seconds to keep on either side.
    """
    counts = checked_counts(waves, sample_counts)
    if not (sample_rate >= 1000 and 0 <= margin < 1e6):
        raise InputError(f"Endpointing needs a sample_rate in Hz and a margin in seconds, not {sample_rate}, {margin}.")
    size = int(sample_rate) // FRAMES_PER_SECOND
    frames = waves.shape[1] // size
    if frames < SHORTEST_SOUND or len(waves) == 0:
        return Endpoints(torch.zeros_like(counts), counts)
    time = torch.arange(frames, device=waves.device)
    valid = time < (counts // size)[:, None]
    blocks = waves[:, : frames * size].unflatten(1, (frames, size)).split(BLOCK_FRAMES, 1)
    crossings = torch.cat([_crossings(at_least_float32(block)) for block in blocks], 1).where(valid, 0)
    level = frame_rms(waves, size).where(valid, 0)
    # Zeros that pad a file say nothing about its noise.
    heard = level > DIGITAL_SILENCE

    floor = noise_floor(level, NOISE_SHARE, heard)
    peak = level.unfold(1, SHORTEST_SOUND, 1).amin(2).amax(1, keepdim=True)
    # 3 to 12 dB over the noise, but 8 to 45 dB under the peak: below that, a very clean recording holds breath.
    lower = (floor + 0.03 * peak).clamp(1.4 * floor, 4 * floor).clamp(0.0056 * peak, 0.4 * peak)
    lower = lower.clamp(min=DIGITAL_SILENCE)
    upper = (5 * lower).minimum((lower + peak) / 2).maximum(lower)

    loud, faint = _sustained(level > upper), level <= lower
    first = _earliest(loud, time, frames)
    last = _latest(loud, time, -1)
    first = _latest(faint & (time < first), time, -1) + 1
    last = _earliest(faint & (time > last), time, frames) - 1

    least = LEAST_FRICATIVE_CROSSINGS_PER_SECOND / FRAMES_PER_SECOND
    has_pause = heard.sum(1, keepdim=True) - (last + 1 - first) >= SHORTEST_PAUSE
    noise = heard & (level <= floor) & has_pause
    hiss = _sustained(heard & (crossings > _beyond_noise(crossings, noise).clamp(min=least)))
    first = first.minimum(_earliest(hiss & (time >= first - LONGEST_FRICATIVE), time, frames))
    last = last.maximum(_latest(hiss & (time <= last + LONGEST_FRICATIVE), time, -1))

    found, extra = loud.any(1), round(margin * sample_rate)
    start, end = (first[:, 0] * size - extra).clamp(min=0), ((last[:, 0] + 1) * size + extra).minimum(counts)
    return Endpoints(torch.where(found, start, 0), torch.where(found, end, counts))


def _crossings(frames: Tensor) -> Tensor:
    """How often each frame crosses its own mean. (B, T, samples) -> (B, T)."""
    positive = frames > frames.mean(2, keepdim=True)
    return (positive[..., 1:] != positive[..., :-1]).sum(2).to(frames)


def _beyond_noise(values: Tensor, noise: Tensor) -> Tensor:
    """Three standard deviations over the mean of the frames marked as noise. (B, T) -> (B, 1)."""
    count = noise.sum(1, keepdim=True).clamp(min=1)
    mean = (values * noise).sum(1, keepdim=True) / count
    variance = ((values - mean).square() * noise).sum(1, keepdim=True) / count
    # A few frames can understate the spread, which for a count of chance events is about half its root.
    return mean + 3 * variance.maximum(mean / 4).sqrt()


def _sustained(marked: Tensor) -> Tensor:
    """The marks that lie in a run of at least `SHORTEST_SOUND`. (B, T) -> (B, T)."""
    starts = marked.unfold(1, SHORTEST_SOUND, 1).all(2)
    return torch.nn.functional.pad(starts, (SHORTEST_SOUND - 1,) * 2).unfold(1, SHORTEST_SOUND, 1).any(2)


def _earliest(marked: Tensor, time: Tensor, otherwise: int) -> Tensor:
    return torch.where(marked, time, otherwise).amin(1, keepdim=True)


def _latest(marked: Tensor, time: Tensor, otherwise: int) -> Tensor:
    return torch.where(marked, time, otherwise).amax(1, keepdim=True)
