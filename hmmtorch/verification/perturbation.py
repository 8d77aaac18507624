"""Random changes to features, which stand for other voices and microphones in a verifier's training."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hmmtorch.emissions.base import valid_frames
from hmmtorch.emissions.mixture import global_moments
from hmmtorch.ops.padding import padded
from hmmtorch.verification.trials import Trial
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Scope

_WARP_KNOTS = 6
# At a strength of 1: the deviation of the log rate of speech, and of each kind of change to standardised features.
_WARP, _OFFSET, _GAIN, _MIXING = 0.25, 0.3, 0.12, 0.06
_MASKED_SECONDS = 0.08
_SAMPLED_TRIALS = 300


@dataclass(frozen=True)
class Perturbation:
    """Warps time, shifts and mixes the coefficients, and blanks a few frames. `centre` and `scale` are (D,)."""

    scope: Scope
    centre: Tensor
    scale: Tensor
    strength: float

    @classmethod
    @torch.no_grad()
    def of(cls, verifier: Verifier, trials: Sequence[Trial], strength: float) -> "Perturbation":
        """For the observations that the verifier's recogniser makes of such `trials`, before any adaptation."""
        model, sample = verifier.model, trials[:: 1 + len(trials) // _SAMPLED_TRIALS]
        features = (trial.example.features().to(model.transitions.logits) for trial in sample)
        mean, variance = global_moments(torch.cat([model.observations(*padded([rows]))[0] for rows in features]))
        return cls(verifier.scope, mean, variance.sqrt(), strength)

    def __call__(self, features: Tensor, lengths: Tensor, seeds: Sequence[object]) -> Tensor:
        """(N, T, D) -> (N, T, D), of the same lengths. A row's change depends on its own seed alone."""
        count, frames, dimension = features.shape
        if not self.strength or not frames:
            return features
        block = self.scope.static_dimension if self.scope.has_blocks else dimension
        sizes = [_WARP_KNOTS, block, block, block * block, 2]
        generators = (torch.Generator().manual_seed(zlib.crc32(repr(seed).encode())) for seed in seeds)
        draws = torch.stack([torch.randn(sum(sizes), generator=each) for each in generators]).to(features)
        knots, offsets, gains, mixing, mask = draws.split(sizes, 1)
        valid, lengths = valid_frames(lengths, frames)[..., 0], lengths.clamp(min=1)[:, None]
        times = torch.arange(frames, device=features.device)

        between = (times / lengths).clamp(max=0.999).to(features) * (_WARP_KNOTS - 1)
        log_rates = knots.gather(1, between.long()).lerp(knots.gather(1, between.long() + 1), between.frac())
        rates = (self.strength * _WARP * log_rates).exp() * valid
        places = (rates.cumsum(1) - rates / 2) / rates.sum(1, keepdim=True).clamp(min=1e-9) * lengths
        places = places.long().minimum(lengths - 1) + frames * torch.arange(count, device=features.device)[:, None]
        centre, scale = self.centre.to(features), self.scale.to(features)
        x = (features.flatten(0, 1).index_select(0, places.flatten()).view_as(features) - centre) / scale

        x = x + torch.nn.functional.pad(self.strength * _OFFSET * offsets[:, None], (0, dimension - block))
        mixing = self.strength * _MIXING * (13 / block) ** 0.5 * mixing.view(count, block, block)
        x = (x.view(count, -1, block) @ (mixing + torch.diag_embed(1 + self.strength * _GAIN * gains))).view_as(x)

        middle, width = torch.special.ndtr(mask).T[..., None]
        reach = width * (lengths / 16).clamp(max=self.strength * _MASKED_SECONDS / 2 / self.scope.frame_shift)
        kept = (times - middle * lengths).abs() >= reach
        return torch.addcmul(centre, x * kept[..., None], scale) * valid[..., None]
