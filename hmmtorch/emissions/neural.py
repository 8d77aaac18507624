"""Hybrid emissions: a network's state posteriors, divided by the states' priors.

A network's `radius` is how many frames on each side it looks at. One that has it can follow live audio.
"""

import inspect
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import (
    Emissions,
    Statistics,
    checked_selection,
    precise,
    reestimated_logits,
    sum_by_pdf,
    valid_frames,
    without_padding,
)
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.mixture import global_moments
from hmmtorch.errors import InputError
from hmmtorch.evaluation_mode import evaluating

NetworkBuilder = Callable[[EmissionsConfig, int, int], nn.Module]
Builder = TypeVar("Builder", bound=NetworkBuilder)

_FIRST_RADIUS = 2
_MAX_DILATION = 3
_MASK_FRAMES = 5
_PRIOR_FLOOR = 0.01
"""No prior falls under this share of a uniform one: dividing by a tiny prior would favour a pdf that was never seen."""


class FrameClassifier(nn.Module):
    """One linear layer, for features that already carry their context."""

    radius = 0

    def __init__(self, config: EmissionsConfig, dimension: int, pdf_count: int) -> None:
        super().__init__()
        self.config = config
        self.output = nn.Linear(dimension, pdf_count)

    def forward(self, features: Tensor) -> Tensor:
        return self.output(_drop_channels(features, self.config.dropout) if self.training else features)


class TimeDelayNetwork(nn.Module):
    """A layer over 5 frames, then residual dilated layers at half the frame rate, which halves their cost.

    Normalisation is per frame and every layer sees zeros past the end, so batching changes nothing.
    """

    def __init__(self, config: EmissionsConfig, dimension: int, pdf_count: int) -> None:
        super().__init__()
        self.config = config
        width = config.hidden_size
        self.first = nn.Linear((2 * _FIRST_RADIUS + 1) * dimension, width)
        self.norms = nn.ModuleList(nn.LayerNorm(width) for _ in range(config.layers))
        self.hidden = nn.ModuleList(nn.Linear(3 * width, width) for _ in range(config.layers - 1))
        self.output = nn.Linear(width, pdf_count)
        self.radius = _FIRST_RADIUS + 1 + 2 * sum(min(depth, _MAX_DILATION) for depth in range(1, config.layers))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        frames = features.shape[1]
        dropout = self.config.dropout if self.training else 0
        if self.training:
            features = self._masked(features)
        features = nn.functional.pad(features, (0, 0, 0, frames % 2))
        fine = self.first(_in_context(features, _FIRST_RADIUS, 1)).relu().unflatten(1, (features.shape[1] // 2, 2))
        coarse = fine.mean(2)
        valid = valid_frames((lengths + 1) // 2, coarse.shape[1])
        for depth, (norm, layer) in enumerate(zip(self.norms, self.hidden, strict=False), 1):
            context = _in_context(norm(coarse) * valid, 1, min(depth, _MAX_DILATION))
            coarse = coarse + _drop_channels(layer(context).relu(), dropout)
        joined = self.norms[-1]((fine + coarse[:, :, None]).flatten(1, 2))
        return self.output(_drop_channels(joined, dropout))[:, :frames]

    def _masked(self, features: Tensor) -> Tensor:
        batch, frames, dimension = features.shape
        spans = torch.rand(batch, frames // _MASK_FRAMES + 1, 1, device=features.device) >= self.config.time_masking
        channels = torch.rand(batch, 1, dimension, device=features.device) >= self.config.feature_masking
        return features * (spans.repeat_interleave(_MASK_FRAMES, 1)[:, :frames] & channels)


def _in_context(values: Tensor, radius: int, dilation: int) -> Tensor:
    """Each frame joined with its neighbours. (B, T, H) -> (B, T, (2 radius + 1) H)."""
    padded = nn.functional.pad(values, (0, 0, radius * dilation, radius * dilation))
    return torch.cat([padded.narrow(1, step * dilation, values.shape[1]) for step in range(2 * radius + 1)], 2)


def _drop_channels(values: Tensor, share: float) -> Tensor:
    """Dropout with one mask for a whole utterance: neighbouring frames would give away what a frame's own mask hid."""
    if not share:
        return values
    kept = torch.rand(len(values), 1, values.shape[2], device=values.device) >= share
    return values * (kept.to(values.dtype) / (1 - share))


_BUILT_IN: dict[str, NetworkBuilder] = {"tdnn": TimeDelayNetwork, "linear": FrameClassifier}
_REGISTERED: dict[str, NetworkBuilder] = {}


def register_network(name: str) -> Callable[[Builder], Builder]:
    """A decorator that makes `builder(config, dimension, pdf_count) -> nn.Module` known to configs and model files."""
    if name in _BUILT_IN:
        raise InputError(f"Emissions: {name!r} is a built-in network. Register yours under another name.")

    def decorate(builder: Builder) -> Builder:
        _REGISTERED[name] = builder
        return builder

    return decorate


class NeuralEmissions(Emissions):
    """Any `network` from frames (B, T, D) to logits (B, T, P). It also gets `lengths` if its `forward` names them.

    A score is the log posterior less `prior_scale` times the log prior. `update` re-estimates only the priors.
    Where no gradient is taken, as in recognition and alignment, the network runs in evaluation mode.
    """

    kind = "neural"
    pdf_tensors = ("outputs",)
    mean: Tensor
    deviation: Tensor
    log_priors: Tensor
    outputs: Tensor

    def __init__(self, network: nn.Module, pdf_count: int, dimension: int, prior_scale: float = 1.0) -> None:
        super().__init__(pdf_count, dimension)
        self.network = network
        self.prior_scale = float(prior_scale)
        self.config: EmissionsConfig | None = None
        self._takes_lengths = "lengths" in inspect.signature(network.forward).parameters
        like = next(network.parameters(), torch.empty(0))
        self.register_buffer("mean", like.new_zeros(dimension))
        self.register_buffer("deviation", like.new_ones(dimension))
        self.register_buffer("log_priors", like.new_zeros(pdf_count).log_softmax(0))
        # The output of the network that each pdf reads. Copies of a pdf that `select` makes go on sharing one.
        self.register_buffer("outputs", torch.arange(pdf_count, device=like.device))
        self._output_count = pdf_count

    def _log_posteriors(self, features: Tensor, lengths: Tensor) -> Tensor:
        inputs = (without_padding(features - self.mean, lengths) / self.deviation).to(self.mean.dtype)
        with nullcontext() if torch.is_grad_enabled() else evaluating(self.network):
            logits = self.network(inputs, lengths=lengths) if self._takes_lengths else self.network(inputs)
        expected = (*features.shape[:2], self._output_count)
        if not isinstance(logits, Tensor) or logits.shape != expected:
            given = tuple(logits.shape) if isinstance(logits, Tensor) else f"a {type(logits).__name__}"
            raise InputError(f"Emissions: the network returned {given}. Make it return logits, {expected}.")
        return logits.to(features.dtype).log_softmax(2)

    @property
    def radius(self) -> int | None:
        return getattr(self.network, "radius", None)

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        columns = self.outputs if pdfs is None else self.outputs[pdfs.clamp(min=0)][:, None]
        scores = self._log_posteriors(features, lengths) - self.prior_scale * self.log_priors.to(features.dtype)
        return without_padding(scores.gather(2, columns.expand(*features.shape[:2], -1)), lengths, pdfs)

    def accumulate(self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None) -> Statistics:
        """`occupancy` (P,)."""
        sums = precise(without_padding(occupancy, lengths, pdfs)).sum(1)
        return {"occupancy": sum_by_pdf(sums, pdfs, self.pdf_count)}

    @torch.no_grad()
    def update(self, statistics: Statistics) -> None:
        occupancy = statistics["occupancy"]
        counts = occupancy.new_zeros(self._output_count).index_add_(0, self.outputs, occupancy)
        self.log_priors.copy_(reestimated_logits(self.log_priors, counts, 0, _PRIOR_FLOOR / self._output_count))

    def describe(self) -> dict[str, Any]:
        config = None if self.config is None else asdict(self.config)
        return {**super().describe(), "prior_scale": self.prior_scale, "config": config}

    @classmethod
    def restore(cls, description: dict[str, Any], state: dict[str, Tensor], network: nn.Module | None = None) -> Self:
        """The saved weights go into `network`, or else into the one that is registered under the saved name."""
        dimension, output_count = len(state["mean"]), len(state["log_priors"])
        config = None if description["config"] is None else EmissionsConfig(**description["config"])
        if network is None:
            if config is None:
                raise InputError("Emissions: this model was saved with a network of your own. Pass one as `network`.")
            least = {
                "linear": dimension * output_count,
                "tdnn": config.hidden_size * (dimension + output_count + config.hidden_size * (config.layers - 1)),
            }.get(config.network, 0)
            if least > sum(tensor.numel() for tensor in state.values()):
                raise ValueError("the network's description is larger than its weights")
            network = _build(config, dimension, output_count).to(state["mean"])
        emissions = cls(network, output_count, dimension, description["prior_scale"])
        emissions.config = config
        emissions.outputs = checked_selection(state["outputs"], output_count).to(emissions.outputs.device).clone()
        emissions.pdf_count = len(emissions.outputs)
        emissions.load_state_dict(state)
        return emissions

    @classmethod
    def flat_start(cls, config: EmissionsConfig, frames: Tensor, pdf_count: int) -> Self:
        """A seeded, untrained network, in evaluation mode, whose input is normalised by the moments of `frames`."""
        network = _build(config, frames.shape[1], pdf_count)
        emissions = cls(network, pdf_count, frames.shape[1], config.prior_scale).to(frames)
        emissions.config = config
        mean, variance = global_moments(frames)
        emissions.mean.copy_(mean)
        emissions.deviation.copy_(variance.sqrt())
        return emissions.eval()


def _build(config: EmissionsConfig, dimension: int, pdf_count: int) -> nn.Module:
    builders = _BUILT_IN | _REGISTERED
    if config.network not in builders:
        raise InputError(
            f"emissions.network is {config.network!r}. Use one of: {', '.join(builders)}; "
            "or make your own known first, with hmmtorch.emissions.neural.register_network."
        )
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        return builders[config.network](config, dimension, pdf_count)
