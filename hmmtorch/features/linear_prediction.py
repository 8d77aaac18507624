"""All-pole models of frames. Signs are HTK's: the filter is 1 / (1 + sum a_i z^-i)."""

from typing import NamedTuple

import torch
from torch import Tensor

# In squared 16-bit steps: far below any recorded sound, yet safe to divide by.
SMALLEST_ERROR = 1e-9


class AllPole(NamedTuple):
    coefficients: Tensor
    """(..., order): a_1 to a_p."""
    reflections: Tensor
    """(..., order)."""
    error: Tensor
    """(...): the energy of the prediction error."""


def autocorrelation(frames: Tensor, order: int) -> Tensor:
    """Lags 0 to `order`. (..., length) -> (..., order + 1)."""
    length = frames.shape[-1]
    lags = [(frames[..., lag:] * frames[..., : length - lag]).sum(-1) for lag in range(order + 1)]
    return torch.stack(lags, -1)


def levinson_durbin(lags: Tensor) -> AllPole:
    """The all-pole model with this (..., order + 1) autocorrelation. Silence gives zeros."""
    error = lags[..., :1].clamp(min=SMALLEST_ERROR)
    coefficients = lags[..., :0]
    reflections = []
    for order in range(1, lags.shape[-1]):
        predicted = (coefficients * lags[..., 1:order].flip(-1)).sum(-1, keepdim=True)
        # Rounding can carry a perfectly predictable frame past the stable range.
        k = ((lags[..., order : order + 1] + predicted) / error).clamp(-1, 1)
        coefficients = torch.cat([coefficients - k * coefficients.flip(-1), -k], -1)
        error = (error * (1 - k * k)).clamp(min=SMALLEST_ERROR)
        reflections.append(k)
    return AllPole(coefficients, torch.cat(reflections, -1), error[..., 0])


def all_pole_cepstrum(coefficients: Tensor, count: int) -> Tensor:
    """Cepstra 1 to `count` of the filter. (..., order) -> (..., count)."""
    a = torch.nn.functional.pad(coefficients, (0, max(count - coefficients.shape[-1], 0)))
    ramped = a[..., :0]  # n c_n, in which the recursion is a plain convolution
    for n in range(1, count + 1):
        earlier = (ramped * a[..., : n - 1].flip(-1)).sum(-1, keepdim=True)
        ramped = torch.cat([ramped, -n * a[..., n - 1 : n] - earlier], -1)
    return ramped / torch.arange(1, count + 1, device=a.device)
