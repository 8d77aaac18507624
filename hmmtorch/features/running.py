"""A front-end that takes an utterance in pieces, and normalises it by what has been heard so far."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, TypeGuard

import torch
from torch import Tensor

from hmmtorch.features.front_end import FrontEnd
from hmmtorch.features.postprocessing import relative_to_peak

# A model that normalises by speaker takes this much of a stream's speech for one speaker's.
_SPEAKER_SECONDS = 30.0


def can_run(front_end: object) -> TypeGuard[FrontEnd]:
    """Pitch is tracked over a whole utterance, and a network or a class of the user's own may look anywhere."""
    return type(front_end) is FrontEnd and not front_end.config.pitch


@torch.no_grad()
def normalization_prior(front_end: FrontEnd, waves: Iterable[Tensor]) -> dict[str, Any]:
    """The mean and variance of the statics within an utterance, and its greatest log energy, each averaged, as JSON."""
    plain, like = _without_peak(front_end), front_end.framer.window
    statics = [rows for wave in waves if len(rows := plain.statics(wave.to(like)[None])[0][0])]
    if not statics:
        return {}
    figures = torch.stack([torch.stack([rows.mean(0), rows.var(0, correction=0), rows.amax(0)]) for rows in statics])
    mean, variance, peak = ([float(f"{value:.5g}") for value in row] for row in figures.mean(0).tolist())
    return {"mean": mean, "variance": variance, "peak": peak[-1]}


class RunningFrontEnd:
    """Computes an utterance's features while it is being said.

    A short utterance is normalised together with the end of the ones before it.

    Args:
        front_end: the model's.
        usual_seconds: the length of the utterances that features were normalised over in training.
        prior: stands for the earlier speech at a stream's start, as `normalization_prior` gives it.
    """

    def __init__(self, front_end: FrontEnd, usual_seconds: float, prior: Mapping[str, Any] | None = None) -> None:
        self._front_end, self._plain, like = front_end, _without_peak(front_end), front_end.framer.window
        self.radius = front_end.radius
        self._usual = usual_seconds / front_end.frame_shift
        self._span = _SPEAKER_SECONDS / front_end.frame_shift if front_end.normalizes_by_speaker else self._usual
        self._samples, self._statics = like.new_zeros(0), like.new_zeros(1, 0, front_end.static_dimension)
        self._present = self._earlier = front_end.moments(self._statics, torch.tensor([0]))
        self._present_peak = self._earlier_peak = -torch.inf
        if prior:
            mean, variance = (self._present.new_tensor(prior[name]) for name in ("mean", "variance"))
            self._earlier = self._usual * torch.stack([torch.ones_like(mean), mean, variance + mean**2])[None]
            self._earlier_peak = float(prior["peak"])

    @property
    def frame_count(self) -> int:
        return self._statics.shape[1]

    def add(self, samples: Tensor) -> None:
        """The utterance's next samples (N,). Each frame is analysed once."""
        self._samples = torch.cat([self._samples, samples.to(self._samples)])
        statics, counts = self._plain.statics(self._samples[None])
        if statics.shape[1]:
            self._samples = self._samples[statics.shape[1] * self._plain.framer.shift :]
            self._statics = torch.cat([self._statics, statics], 1)
            self._present = self._present + self._plain.moments(statics, counts)
            self._present_peak = max(self._present_peak, float(statics[..., -1].max()))

    def features(self, first: int = 0) -> Tensor:
        """(T, D), from frame `first` on, as if the utterance were no more than that but normalised as it stands."""
        statics, config = self._statics[:, first:], self._front_end.config
        counts = torch.tensor([statics.shape[1]], device=statics.device)
        if config.energy and config.energy_normalization == "peak":
            energy = relative_to_peak(statics[..., -1:], self._peak(), config.energy_range, config.energy_scale)
            statics = torch.cat([statics[..., :-1], energy], -1)
        return self._front_end.finish(statics, counts, self._moments())[0]

    def keep(self, frames: slice) -> None:
        """The other frames have turned out to be no part of the utterance."""
        self._statics = self._statics[:, frames]
        self._present = self._plain.moments(self._statics, torch.tensor([self.frame_count]))

    def next_utterance(self, remember: bool) -> None:
        """Forget the samples. Only speech is worth remembering for the normalisation."""
        if remember and self.frame_count:
            self._earlier, self._earlier_peak = self._moments(), self._peak()
        self._samples, self._statics = self._samples[:0], self._statics[:, :0]
        self._present, self._present_peak = torch.zeros_like(self._present), -torch.inf

    def _moments(self) -> Tensor:
        share = (max(self._span - self.frame_count, 0) / self._earlier[:, :1].clamp(min=1)).clamp(max=1)
        return self._present + share * self._earlier

    def _peak(self) -> float:
        lacking = max(1 - self.frame_count / self._usual, 0)
        return self._present_peak + lacking * max(self._earlier_peak - self._present_peak, 0)


def _without_peak(front_end: FrontEnd) -> FrontEnd:
    """With the same weights. The last of its statics is any log energy as it is, and not relative to a peak."""
    plain = copy(front_end)
    if plain.config.energy_normalization == "peak":
        plain.config = replace(plain.config, energy_normalization="none")
    return plain
