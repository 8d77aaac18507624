"""`AcousticModel`: the scorer that is a front-end and emissions, such as Gaussian mixtures."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Emissions
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.kinds import from_description
from hmmtorch.emissions.transforms import apply_transform, utterances_at_once
from hmmtorch.errors import InputError
from hmmtorch.features.config import FILTER_BANK_KINDS, FrontEndConfig
from hmmtorch.features.extraction import FeatureExtractor
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.features.postprocessing import splice
from hmmtorch.features.running import RunningFrontEnd, can_run
from hmmtorch.formats.model_folder import under_prefix
from hmmtorch.graphs.ctc import units_from_dict
from hmmtorch.graphs.units import UnitSet
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.checks import require_float64

# For each part that training can freeze, what the names of its parameters hold.
_PARTS = {
    "front_end": ("front_end.",),
    "transitions": ("transitions.",),
    "emissions": ("emissions.",),
    "means": ("mean_offsets",),
    "variances": ("log_variances", "precision_factors"),
    "weights": ("weight_logits", "emissions.logits"),
    "network": ("emissions.network.",),
}


class Projection(nn.Module):
    """Splices the first columns of `2 * radius + 1` frames, then applies `matrix` (D, columns * frames + 1)."""

    matrix: Tensor

    def __init__(self, matrix: Tensor, radius: int) -> None:
        super().__init__()
        if matrix.ndim != 2 or radius < 0 or (matrix.shape[1] - 1) % (2 * radius + 1):
            raise InputError(f"a projection of shape {tuple(matrix.shape)} cannot splice with radius {radius}.")
        self.radius = radius
        self.columns = (matrix.shape[1] - 1) // (2 * radius + 1)
        self.register_buffer("matrix", matrix.detach().float())

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """(B, T, F) -> (B, T, D)."""
        if (count := utterances_at_once(features)) < len(features):
            return torch.cat(list(map(self.forward, features.split(count), lengths.split(count))))
        spliced = splice(features[..., : self.columns], lengths, self.radius)
        return torch.cat([apply_transform(self.matrix, piece) for piece in spliced.split(1 << 14, 1)], 1)


class SpeakerAdaptation(nn.Module):
    """What finds a speaker's transform: `unadapted` Gaussians recognise first, and features are fitted to `target`."""

    def __init__(self, unadapted: Emissions, target: Emissions) -> None:
        super().__init__()
        self.unadapted = unadapted
        self.target = target


class AcousticModel(Scorer):
    """waves -> `front_end` -> features -> `projection` -> observations -> `emissions` -> scores.

    In a model with `adaptation`, the emissions expect observations that have gone through a speaker's transform.
    """

    is_end_to_end = False

    def __init__(
        self,
        front_end: FeatureExtractor,
        units: UnitSet,
        emissions: Emissions,
        projection: Projection | None = None,
        adaptation: SpeakerAdaptation | None = None,
    ) -> None:
        super().__init__(units, front_end.sample_rate, front_end.frame_shift, front_end.frame_length)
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

    @property
    def pdf_count(self) -> int:
        return self.emissions.pdf_count

    @property
    def dimension(self) -> int:
        return self.emissions.dimension

    @property
    def static_dimension(self) -> int | None:
        statics = self.front_end.static_dimension
        return statics if self.projection is None and self.dimension % statics == 0 else None

    @property
    def highest_frequency(self) -> float:
        limit = self.front_end.config.high_frequency if isinstance(self.front_end, FrontEnd) else None
        return limit or super().highest_frequency

    @property
    def kind(self) -> str:
        return self.emissions.kind

    def check_device(self, device: torch.device | str) -> None:
        if self.projection is not None or self.adaptation is not None:
            require_float64(device, "LDA or speaker adaptation")
        super().check_device(device)

    def features(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        return self.front_end(waves, sample_counts)

    def observations(self, features: Tensor, lengths: Tensor) -> Tensor:
        return features if self.projection is None else self.projection(features, lengths)

    def score(self, observations: Tensor, lengths: Tensor | None = None, pdfs: Tensor | None = None) -> Tensor:
        return self.emissions(observations, lengths, pdfs)

    @property
    def feature_source(self) -> FeatureExtractor:
        return self.front_end

    @property
    def normalizes_by_speaker(self) -> bool:
        return self.front_end.normalizes_by_speaker

    def extract(
        self,
        waves: Iterable[Tensor],
        speakers: Sequence[str] | None = None,
        device: torch.device | str = "cpu",
        gradients: bool = False,
    ) -> list[Tensor]:
        return self.front_end.extract(waves, speakers, device, gradients)

    @property
    def on_demand(self) -> DiagonalMixture | None:
        return self.emissions if type(self.emissions) is DiagonalMixture and self.device.type == "cpu" else None

    @property
    def adapts(self) -> bool:
        return self.adaptation is not None

    def unadapted(self) -> "AcousticModel":
        return self.replaced(emissions=self.first_emissions, adaptation=None) if self.adaptation else self

    def with_learnable_front_end(self) -> "AcousticModel":
        """A front-end without parameters gets its pre-emphasis, and any filter bank, as such."""
        if self.parts()["front_end"] or not isinstance(self.front_end, FrontEnd):
            return self
        config = self.front_end.config
        learnable = replace(config, learn_preemphasis=True, learn_filter_bank=config.kind in FILTER_BANK_KINDS)
        return self.replaced(front_end=FrontEnd(learnable).to(self.transitions.logits))

    def running(self, usual_seconds: float, prior: Mapping[str, Any] | None = None) -> RunningFrontEnd | None:
        if can_run(self.front_end) and self.first_emissions.radius is not None:
            return RunningFrontEnd(self.front_end, usual_seconds, prior)
        return None

    @property
    def context_frames(self) -> tuple[int, int]:
        return self.projection.radius if self.projection else 0, self.emissions.radius or 0

    def parts(self) -> dict[str, list[str]]:
        """Speaker adaptation's Gaussians are in none, since they are never trained by gradient."""
        names = [name for name, _ in self.named_parameters() if not name.startswith("adaptation.")]
        return {part: [name for name in names if any(mark in name for mark in marks)] for part, marks in _PARTS.items()}

    def parameter_count(self) -> int:
        """The free parameters of the emissions."""
        return self.emissions.parameter_count()

    def replaced(self, **parts: Any) -> "AcousticModel":
        """A model that shares every part that is not given. Given `units` bring their own transitions."""
        kept = {name: getattr(self, name) for name in ("front_end", "units", "emissions", "projection", "adaptation")}
        model = AcousticModel(**{**kept, **parts})
        if "units" not in parts:
            model.transitions = self.transitions
        return model.to(self.device).train(self.training)

    def describe(self) -> dict[str, Any]:
        return {
            "scorer": "emissions",
            "front_end": self.front_end.to_dict(),
            "units": self.units.to_dict(),
            "emissions": self.emissions.describe(),
            "adaptation": self.adaptation and [self.adaptation.unadapted.describe(), self.adaptation.target.describe()],
            "projection_radius": self.projection and self.projection.radius,
        }

    @classmethod
    def restore(cls, description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Self:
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
        return model


def acoustic_model(scorer: Scorer, wish: str) -> AcousticModel:
    """The scorer, for a job that needs a front-end and emissions. `wish` completes the error for any other."""
    if not isinstance(scorer, AcousticModel):
        raise InputError(f"A network has no front-end or emissions of its own, and so cannot {wish}. Use Gaussians.")
    return scorer


def build_front_end(settings: Mapping[str, Any], corpus_rate: int | None = None) -> FeatureExtractor:
    """The front-end that a config group or a model file describes. One that names no sample rate takes the corpus's."""
    if settings.get("kind") == "pretrained":
        from hmmtorch.features.pretrained import PretrainedEncoder

        return PretrainedEncoder.from_dict(settings)
    return FrontEnd(FrontEndConfig.from_dict({**settings, "sample_rate": settings.get("sample_rate") or corpus_rate}))
