"""The acoustic model: a front-end, units with their transitions, and emissions."""

from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Emissions
from hmmtorch.emissions.kinds import from_description
from hmmtorch.errors import InputError
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.features.network import KIND, NetworkFrontEnd
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.formats.model_folder import under_prefix
from hmmtorch.graphs.ctc import units_from_dict
from hmmtorch.graphs.units import UnitSet
from hmmtorch.models.lang import Lang
from hmmtorch.models.projection import Projection
from hmmtorch.models.transitions import Transitions
from hmmtorch.ops.checks import require_float64


class SpeakerAdaptation(nn.Module):
    """What finds a speaker's transform: `unadapted` Gaussians recognise first, and features are fitted to `target`."""

    def __init__(self, unadapted: Emissions, target: Emissions) -> None:
        super().__init__()
        self.unadapted = unadapted
        self.target = target


class AcousticModel(nn.Module):
    """waves -> `front_end` -> features -> `projection` -> observations -> `emissions` -> scores.

    In a model with `adaptation`, the emissions expect observations that have gone through a speaker's transform.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        units: UnitSet,
        emissions: Emissions,
        projection: Projection | None = None,
        adaptation: SpeakerAdaptation | None = None,
    ) -> None:
        super().__init__()
        given = front_end.dimension if projection is None else len(projection.matrix)
        for part in [emissions, *([adaptation.unadapted, adaptation.target] if adaptation else [])]:
            if part.dimension != given or (projection is not None and projection.columns > front_end.dimension):
                raise InputError(
                    f"the emissions take {part.dimension} values a frame and the front-end gives {given}. "
                    "Use the front-end that they were trained with."
                )
            if part.pdf_count < units.pdf_count:
                raise InputError(f"the units need {units.pdf_count} pdfs and the emissions have {part.pdf_count}.")
        self.front_end = front_end
        self.units = units
        self.transitions = Transitions(units)
        self.emissions = emissions
        self.projection = projection
        self.adaptation = adaptation

    def forward(self, waves: Tensor, sample_counts: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """(B, N) -> scores (B, T, P) and frame counts (B,), differentiable down to the waveform."""
        features, lengths = self.front_end(waves, sample_counts)
        return self.first_emissions(self.observations(features, lengths), lengths), lengths

    @property
    def first_emissions(self) -> Emissions:
        """Those for a speaker of whom nothing is known yet."""
        return self.adaptation.unadapted if self.adaptation else self.emissions

    def check_device(self, device: torch.device | str) -> None:
        if self.projection is not None or self.adaptation is not None:
            require_float64(device, "LDA or speaker adaptation")
        if self.transitions.logits.dtype == torch.float64:
            require_float64(device, "a model in double precision")

    @property
    def device(self) -> torch.device:
        return self.transitions.logits.device

    @property
    def network(self) -> nn.Module | None:
        """The network from waves to scores, in a model that is one."""
        front_end: nn.Module = self.front_end
        return front_end.network if isinstance(front_end, NetworkFrontEnd) else None

    def parameter_count(self) -> int:
        """Of the emissions, or of the network that stands in their place."""
        own = () if self.network is None else self.network.parameters()
        return self.emissions.parameter_count() + sum(parameter.numel() for parameter in own)

    def lang(self, lexicon: Lexicon) -> Lang:
        """The lexicon in this model's units, with its transitions."""
        return Lang.from_units(lexicon, self.units, self.transitions)

    def observations(self, features: Tensor, lengths: Tensor) -> Tensor:
        """What the emissions model. (B, T, F) -> (B, T, D)."""
        return features if self.projection is None else self.projection(features, lengths)

    def current_units(self) -> UnitSet:
        """The units, with the transition probabilities as they now stand."""
        if not self.units.weighted:
            return self.units
        return UnitSet(self.transitions.topologies(), self.units.hmms, self.units.trees, self.units.context)

    def replaced(self, **parts: Any) -> "AcousticModel":
        """A model that shares every part that is not given. Given `units` bring their own transitions."""
        own = {name: getattr(self, name) for name in ("front_end", "units", "emissions", "projection", "adaptation")}
        model = AcousticModel(**{**own, **parts})
        if "units" not in parts:
            model.transitions = self.transitions
        return model.to(self.device).train(self.training)

    def describe(self) -> dict[str, Any]:
        """The JSON from which, with `state_dict()`, `restore` rebuilds the model."""
        return {
            "front_end": self.front_end.to_dict(),
            "units": self.units.to_dict(),
            "emissions": self.emissions.describe(),
            "adaptation": self.adaptation and [self.adaptation.unadapted.describe(), self.adaptation.target.describe()],
            "projection_radius": self.projection and self.projection.radius,
        }

    @classmethod
    def restore(cls, description: Mapping[str, Any], state: Mapping[str, Tensor]) -> "AcousticModel":
        front_end = build_front_end(description["front_end"])
        front_end.load_state_dict(under_prefix("front_end", state))
        radius = description["projection_radius"]
        adaptation = [
            from_description(part, under_prefix(f"adaptation.{name}", state))
            for name, part in zip(("unadapted", "target"), description["adaptation"] or (), strict=False)
        ]
        model = cls(
            front_end,
            units_from_dict(description["units"]),
            from_description(description["emissions"], under_prefix("emissions", state)),
            None if radius is None else Projection(state["projection.matrix"], radius),
            SpeakerAdaptation(*adaptation) if adaptation else None,
        )
        model.transitions.load_state_dict(under_prefix("transitions", state))
        if not model.transitions().isfinite().all():
            raise ValueError("a transition is not finite")
        return model.eval()


def build_front_end(settings: Mapping[str, Any], corpus_rate: int | None = None) -> FrontEnd:
    """The front-end that a config group or a model file describes. One that names no sample rate takes the corpus's."""
    if settings.get("kind") == KIND:
        return cast(FrontEnd, NetworkFrontEnd.from_dict(settings))
    if settings.get("kind") == "pretrained":
        from hmmtorch.features.pretrained import PretrainedEncoder

        return cast(FrontEnd, PretrainedEncoder.from_dict(settings))
    return FrontEnd(FrontEndConfig.from_dict({**settings, "sample_rate": settings.get("sample_rate") or corpus_rate}))
