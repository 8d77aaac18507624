"""The settings under conf/emissions."""

import math
from dataclasses import dataclass, fields

from hmmtorch.errors import InputError

CODEBOOK_METHODS = ("kmeans", "lbg", "em", "dog_rabbit")
CODEBOOK_DISTANCES = ("euclidean", "mahalanobis")
MAX_COMPONENTS = 1024
MAX_CODEBOOK_SIZE = 65536
_RANGES = {
    "components": (1, MAX_COMPONENTS),
    "variance_floor": (0, 1),
    "codebook_size": (1, MAX_CODEBOOK_SIZE),
    "probability_floor": (1e-30, 1),
    "hidden_size": (1, 8192),
    "layers": (1, 64),
    "dropout": (0, 0.99),
    "time_masking": (0, 0.99),
    "feature_masking": (0, 0.99),
    "seed": (0, 2**32 - 1),
}


@dataclass(frozen=True)
class EmissionsConfig:
    """Which output distributions to build and how to re-estimate them. docs/emissions.md explains each setting."""

    kind: str = "diagonal"
    components: int = 8
    variance_floor: float = 0.01
    variance_smoothing: float = 0.0
    covariance_smoothing: float = 100.0
    min_occupancy: float = 3.0
    split_occupancy: float = 20.0
    codebook_method: str = "lbg"
    codebook_size: int = 256
    codebook_distance: str = "mahalanobis"
    probability_floor: float = 1e-5
    network: str = "tdnn"
    hidden_size: int = 192
    layers: int = 5
    dropout: float = 0.15
    time_masking: float = 0.05
    feature_masking: float = 0.05
    prior_scale: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is str:
                if not isinstance(value, str):
                    raise InputError(f"emissions.{field.name} is {value!r}. Give a name.")
                continue
            least, most = _RANGES.get(field.name, (0, math.inf))
            whole = field.type is int
            is_number = isinstance(value, int if whole else int | float) and not isinstance(value, bool)
            if not (is_number and least <= value <= most and math.isfinite(value)):
                span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
                raise InputError(f"emissions.{field.name} is {value!r}. Give a {'whole ' * whole}number, {span}.")
        for name, choices in (("codebook_method", CODEBOOK_METHODS), ("codebook_distance", CODEBOOK_DISTANCES)):
            if getattr(self, name) not in choices:
                raise InputError(f"emissions.{name} is {getattr(self, name)!r}. Use one of: {', '.join(choices)}.")
