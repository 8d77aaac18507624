"""The settings under `templates.`."""

from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.ops.warping.rules import METRICS, make_rules
from hmmtorch.settings import Settings, setting, unless


class TemplateConfig(Settings, source=["templates/default"], place="templates"):
    """How a template recogniser compares and decides. conf/templates/default.yaml explains each field."""

    units: str = setting(choices=("examples", "words", "phones"))
    endpoints: bool = setting()
    mean_share: float = setting(0, 1)
    delta_weight: float | None = setting(0, 100)
    length: int | None = setting(2, 1000, used=unless("alignment", "shift"))
    alignment: str = setting(choices=("dtw", "linear", "events", "shift"))
    step: str = setting()
    window: int | None = setting()
    window_type: str = setting()
    metric: str = setting(choices=("chord", *METRICS), used=unless("alignment", "shift"))
    first_weight: float = setting()
    neighbours: int = setting(1, 1000, used=unless("units", "words"))
    rejection_distance: float | None = setting(0, 1e30)

    def __post_init__(self) -> None:
        super().__post_init__()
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
        rules = {name: getattr(self, name) for name in ("step", "window", "window_type", "first_weight")}
        return rules | {"metric": metric}
