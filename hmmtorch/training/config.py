"""The settings that decide what model a corpus gives. The files in conf/ explain each one."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.graphs.lang import TOPOLOGIES
from hmmtorch.models.inventory import ModelConfig
from hmmtorch.models.scorer import Scorer
from hmmtorch.settings import Settings, setting, when


class Schedule(Settings, source=["train:schedule"], place="schedule"):
    """How many passes of Baum-Welch each stage takes, and how its mixtures grow."""

    first_passes: int = setting(1, 1000)
    passes_per_split: int = setting(1, 1000)
    final_passes: int = setting(0, 1000)
    growth: float = setting(1, 1000)
    bootstrap_components: int = setting(1, 1000)
    start_hours: float | None = setting(1e-6)
    bootstrap_hours: float | None = setting(1e-6)
    realignments: int = setting(0, 1000)
    batch_frames: int = setting(1, 1e9)
    map_passes: int = setting(0, 1000)
    map_prior_frames: float = setting(1e-3, 1e9, used=when("map_passes"))
    acoustic_scale: float = setting(1e-6, 1)
    keep_boundaries: bool = setting()

    def sizes(self, components: int) -> list[int]:
        """The Gaussians per state at each pass of a stage that starts with one."""
        sizes = [1] * self.first_passes
        while sizes[-1] < components:
            sizes += [min(max(round(sizes[-1] * self.growth), sizes[-1] + 1), components)] * self.passes_per_split
        return sizes + [components] * self.final_passes


class CriterionConfig(Settings, source=["criterion/none"], place="criterion"):
    """Gradient training of a model that is already trained."""

    name: str = setting(choices=("none", "ml", "mmi", "mce"))
    epochs: int = setting()
    batch_frames: int = setting(1)
    learning_rate: float = setting()
    network_learning_rate: float | None = setting()
    front_end_learning_rate: float = setting()
    weight_decay: float = setting()
    optimizer: str = setting(choices=("adamw", "muon"))
    frozen: list[str] = setting()
    acoustic_scale: float = setting(1e-9, used=when("name", "mmi", "mce"))
    word_penalty: float = setting(-1e6, 1e6, used=when("name", "mmi", "mce"))
    boost: float = setting(used=when("name", "mmi"))
    ml_weight: float = setting(used=when("name", "mmi", "mce"))
    frame_weight: float = setting()
    frame_epochs: int = setting(used=when("frame_weight"))
    rivals: int = setting(1, 1000, used=when("name", "mce"))
    slope: float = setting(1e-9, used=when("name", "mce"))
    eta: float = setting(1e-9, used=when("name", "mce"))
    margin: float = setting(used=when("name", "mce"))

    @property
    def is_on(self) -> bool:
        return self.name != "none" and self.epochs > 0


class NetworkConfig(CriterionConfig, source=["criterion/network"], place="network"):
    """Gradient training of neural emissions from scratch."""


class LangConfig(Settings, source=["train:lang"], place="lang"):
    """The units of a network from waves to scores."""

    topology: str = setting(choices=TOPOLOGIES)
    start: str = setting(choices=("gaussians", "flat"))
    tied_states: int | None = setting(1, used=when("start", "gaussians"))
    min_tied_frames: float = setting(used=when("start", "gaussians"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start == "gaussians" and self.topology != "chain":
            raise InputError(f"lang.topology={self.topology}: has no trees from Gaussians. Add lang.start=flat.")

    def tied_states_for(self, hours: float) -> int:
        """`tied_states`, or if that is None as many as suit so much speech: 400 for 4 hours, and 2,000 for 100."""
        return self.tied_states or round(400 * (hours / 4) ** 0.5)


class TrainingConfig(Settings):
    """All the groups that `train_model` reads."""

    model: ModelConfig = setting()
    emissions: EmissionsConfig = setting()
    schedule: Schedule = setting()
    network: NetworkConfig = setting()
    criterion: CriterionConfig = setting()
    augment: AugmentConfig = setting()
    module: dict[str, Any] = setting(default=None)
    lang: LangConfig = setting(used=when("module"))
    seed: int = setting(0, 2**31 - 1, default=0)

    @property
    def trains_gaussians(self) -> bool:
        return not self.module or self.lang.start == "gaussians"

    def recorded(self, first: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What a model keeps as its `training_config`. One that was trained further keeps the units of the `first`."""
        values = self.to_dict()
        recorded = {field.name: values[field.name] for field in fields(TrainingConfig)}
        return recorded if first is None else recorded | {"model": first.get("model", {})}

    def changes_emissions_of(self, model: Scorer) -> bool:
        """Diagonal is the default kind, and so leaves a trained model's emissions as they are."""
        return bool(self.module) or self.emissions.kind not in ("diagonal", model.kind)
