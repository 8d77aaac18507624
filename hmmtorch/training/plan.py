"""The settings that decide what model a corpus gives."""

from dataclasses import dataclass, field

from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.inventory import ModelConfig
from hmmtorch.training.gradient import CriterionConfig


@dataclass(frozen=True)
class Schedule:
    """The settings under `schedule.`; conf/train.yaml explains them."""

    first_passes: int = 8
    passes_per_split: int = 3
    final_passes: int = 4
    growth: float = 2.0
    bootstrap_components: int = 4
    batch_frames: int = 20_000
    map_passes: int = 0
    map_prior_frames: float = 10.0

    def __post_init__(self) -> None:
        least = {"final_passes": 0, "map_passes": 0, "map_prior_frames": 1e-3}
        for name, value in vars(self).items():
            most = 1e9 if name.endswith("frames") else 1000
            if not least.get(name, 1) <= value <= most:
                raise InputError(f"schedule.{name}={value}: is out of range. Use {least.get(name, 1)} to {most:g}.")

    def sizes(self, components: int) -> list[int]:
        """The Gaussians per state at each pass of a stage that starts with one."""
        sizes = [1] * self.first_passes
        while sizes[-1] < components:
            sizes += [min(max(round(sizes[-1] * self.growth), sizes[-1] + 1), components)] * self.passes_per_split
        return sizes + [components] * self.final_passes


@dataclass(frozen=True)
class Plan:
    """`network` trains neural emissions from scratch; `criterion` then refines any kind."""

    model: ModelConfig = field(default_factory=ModelConfig)
    emissions: EmissionsConfig = field(default_factory=EmissionsConfig)
    schedule: Schedule = field(default_factory=Schedule)
    network: CriterionConfig = field(default_factory=CriterionConfig)
    criterion: CriterionConfig = field(default_factory=CriterionConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    seed: int = 0

    def changes_emissions_of(self, model: AcousticModel) -> bool:
        """Diagonal is the default kind, and so leaves a trained model's emissions as they are."""
        return self.emissions.kind not in ("diagonal", model.emissions.kind)
