"""The settings under `templates.`."""

from dataclasses import dataclass
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.ops.dtw_rules import METRICS, make_rules

_CHOICES = {
    "units": ("examples", "words", "phones"),
    "alignment": ("dtw", "linear", "events", "shift"),
    "metric": ("chord", *METRICS),
}
_RANGES = {
    "mean_share": (0, 1),
    "delta_weight": (0, 100),
    "length": (2, 1000),
    "neighbours": (1, 1000),
    "rejection_distance": (0, 1e30),
}


@dataclass(frozen=True)
class TemplateConfig:
    """How a template recogniser compares and decides. conf/templates/default.yaml explains each field."""

    units: str = "examples"
    endpoints: bool = True
    mean_share: float = 0.25
    delta_weight: float | None = 1.0
    length: int | None = 40
    alignment: str = "dtw"
    step: str = "symmetric2"
    window: int | None = None
    window_type: str = "sakoechiba"
    metric: str = "chord"
    first_weight: float = 1.0
    neighbours: int = 3
    rejection_distance: float | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise InputError(
                    f"templates.{name}={getattr(self, name)}: is unknown. Use one of {', '.join(choices)}."
                )
        for name, (low, high) in _RANGES.items():
            value, whole = getattr(self, name), name in ("length", "neighbours")
            if value is None and name not in ("mean_share", "neighbours"):
                continue
            if not isinstance(value, int if whole else int | float) or not low <= value <= high:
                raise InputError(f"templates.{name}={value}: use a {'whole ' * whole}number from {low} to {high:g}.")
        if self.length is None and self.alignment in ("linear", "events"):
            raise InputError(f"templates.alignment={self.alignment} stretches to a fixed length. Set templates.length.")
        try:
            make_rules(**self.warping)
        except InputError as error:
            raise InputError(f"templates.{error}") from None

    @property
    def warping(self) -> dict[str, Any]:
        """Keyword arguments for `dtw`. For the metric "chord", frames must be scaled to length 1 first."""
        metric = "euclidean" if self.metric == "chord" else self.metric
        if self.alignment != "dtw":
            # Once a baseline has done its stretching, it pairs frame with frame.
            return {"step": "rigid", "metric": metric}
        return {name: getattr(self, name) for name in ("step", "window", "window_type", "first_weight")} | {
            "metric": metric
        }
