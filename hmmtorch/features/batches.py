"""Padded batches of waveforms: checks, ranges of samples and working precision."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import is_readable

Counts = Tensor | Sequence[int] | None

# Floors and energies follow HTK, whose samples are 16-bit integers.
FULL_SCALE = 32768.0


def checked_counts(waves: Tensor, sample_counts: Counts) -> Tensor:
    """Checks a (B, N) batch of waveforms, and returns its (B,) lengths on the same device."""
    if not isinstance(waves, Tensor):
        raise InputError(f"waves must be a tensor, not {type(waves).__name__}. Use torch.tensor.")
    if waves.dim() != 2:
        raise InputError(
            f"waves must have shape (batch, samples), not {tuple(waves.shape)}. For one mono recording pass wave[None]."
        )
    if not waves.is_floating_point():
        raise InputError(f"waves must hold floats in [-1, 1], not {waves.dtype}. Divide 16-bit samples by 32768.")
    batch, width = waves.shape
    if sample_counts is None:
        return torch.full((batch,), width, dtype=torch.long, device=waves.device)
    counts = torch.as_tensor(sample_counts)
    if counts.shape != (batch,) or (batch and counts.is_floating_point()):
        raise InputError(
            f"sample_counts must hold one whole number of samples for each of the {batch} "
            f"waveforms, not {counts.dtype} of shape {tuple(counts.shape)}."
        )
    if is_plain_cpu(counts) and bool(((counts < 0) | (counts > width)).any()):
        raise InputError(f"sample_counts must lie between 0 and the width of waves, {width}.")
    return counts.to(waves.device, torch.long).clamp(0, width)


def is_plain_cpu(x: Tensor) -> bool:
    """Whether the values can be read at no cost: not on a GPU, fake, traced or under vmap."""
    return is_readable(x) and not torch.jit.is_tracing()


def sample_range(waves: Tensor, counts: Tensor, start: int, stop: int) -> Tensor:
    """Samples `start` to `stop`, zero outside each utterance. (B, N) -> (B, stop - start)."""
    inside = waves[:, max(start, 0) : max(stop, 0)]
    before = min(max(-start, 0), stop - start)
    padded = torch.nn.functional.pad(inside, (before, stop - start - before - inside.shape[1]))
    positions = torch.arange(start, stop, device=waves.device)
    return torch.where(positions < counts[:, None], padded, 0)


def at_least_float32(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))
