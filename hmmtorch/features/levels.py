"""How loud each frame of a recording is, and how loud its noise is. All that tells sound from silence starts here."""

import torch
from torch import Tensor

from hmmtorch.features.batches import at_least_float32

# An RMS below this, a third of a 16-bit step, is no sound and no noise: it is the zeros that editors and gates leave.
DIGITAL_SILENCE = 1e-5
_FRAMES_AT_ONCE = 1 << 14


def frame_rms(waves: Tensor, length: int, shift: int | None = None) -> Tensor:
    """The RMS of each whole frame about its own mean. (..., N) -> (..., T).

    Args:
        waves: samples in [-1, 1].
        length: the samples in a frame.
        shift: the samples between frames. By default they do not overlap.
    """
    if waves.shape[-1] < length:
        return at_least_float32(waves[..., :0])
    blocks = map(at_least_float32, waves.unfold(-1, length, shift or length).split(_FRAMES_AT_ONCE, -2))
    # This is `std`, which on a CPU takes over twenty times as long.
    norms = [torch.linalg.vector_norm(block - block.mean(-1, keepdim=True), dim=-1) for block in blocks]
    return torch.cat(norms, -1) / (length - 1) ** 0.5


def band_rms(wave: Tensor, length: int) -> Tensor:
    """`frame_rms` of a wave, and of its differences, in which alone a fricative stands out. (N,) -> (T, 2)."""
    return torch.stack([frame_rms(wave, length), frame_rms(wave.diff(), length - 1, length)], -1)


def decibels(rms: Tensor) -> Tensor:
    """Levels relative to full scale. Digital silence has the lowest, -100 dB."""
    return 20 * rms.clamp(min=DIGITAL_SILENCE).log10()


def noise_floor(levels: Tensor, share: float = 0.0, counted: Tensor | None = None) -> Tensor:
    """The level of the noise in a stretch of frames, as RMS or in decibels like the `levels`. (..., T) -> (..., 1).

    Args:
        levels: of at least one frame.
        share: of the frames, which lie below the floor. 0 takes the quietest frame, and 1 the loudest.
        counted: (..., T), the frames to go by. By default all are.
    """
    counted = torch.ones_like(levels, dtype=torch.bool) if counted is None else counted
    count = counted.sum(-1, keepdim=True)
    rank = (share * count).long().minimum(count - 1).clamp(min=0)
    return levels.where(counted, torch.inf).sort(-1).values.gather(-1, rank)
