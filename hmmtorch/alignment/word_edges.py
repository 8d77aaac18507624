"""Moving the edges of aligned words onto the sound itself.

A frame's window and its deltas reach some 50 ms ahead and behind, so beside a pause an HMM hears a word too early and
for too long.
"""

import numpy as np
from torch import Tensor

from hmmtorch.features.endpoints import DIGITAL_SILENCE
from hmmtorch.results import Alignment

_STEP_SECONDS = 0.005
_BACKGROUND_STEPS, _REACH_STEPS = 12, 10
_AUDIBLE_RATIO = 1.4


def trim_word_edges(alignment: Alignment, wave: Tensor, sample_rate: int) -> None:
    """Give back to each pause the start or end of a word beside it that is as quiet as it. The phones follow."""
    samples, size = wave.detach().float().cpu().numpy(), round(_STEP_SECONDS * sample_rate)
    outside, inside, step = _BACKGROUND_STEPS * size, _REACH_STEPS * size, size / sample_rate
    starts, ends = {phone.start: phone for phone in alignment.phones}, {phone.end: phone for phone in alignment.phones}
    edges = [0, *(round(time * sample_rate) for w in alignment.words for time in (w.start, w.end)), len(samples)]
    for index, word in enumerate(alignment.words):
        before, first, last, after = edges[2 * index : 2 * index + 4]
        if last - first < inside or word.start not in starts or word.end not in ends:
            continue
        if first - before >= outside:
            phone = starts[word.start]
            quiet = step * _quiet_steps(samples[first - outside : first + inside], size)
            word.start = phone.start = round(phone.start + min(quiet, (phone.end - phone.start) * 2 / 3), 7)
        if after - last >= outside:
            phone = ends[word.end]
            quiet = step * _quiet_steps(samples[last - inside : last + outside][::-1], size)
            word.end = phone.end = round(phone.end - min(quiet, (phone.end - phone.start) * 2 / 3), 7)


def _quiet_steps(samples: np.ndarray, size: int) -> int:
    """How many steps after the background are as quiet as it, at low and high frequencies. 0 if no sound follows."""
    steps = samples.reshape(-1, size)
    levels = np.stack([steps.std(1), np.diff(steps).std(1)])
    background = levels[:, :_BACKGROUND_STEPS].max(1, keepdims=True).clip(min=DIGITAL_SILENCE)
    return int((levels[:, _BACKGROUND_STEPS:] > _AUDIBLE_RATIO * background).any(0).argmax())
