"""The settings under conf/emissions."""

from hmmtorch.settings import Settings, setting, unless, when

CODEBOOK_METHODS = ("kmeans", "lbg", "em", "dog_rabbit")
CODEBOOK_DISTANCES = ("euclidean", "mahalanobis")
MAX_COMPONENTS = 1024
MAX_CODEBOOK_SIZE = 65536
_PRESETS = [f"emissions/{kind}" for kind in ("diagonal", "full", "tied", "neural")]


class EmissionsConfig(Settings, source=_PRESETS, place="emissions"):
    """Which output distributions to build and how to re-estimate them. docs/emissions.md explains each setting."""

    kind: str = setting()
    # A recipe takes `components` and `variance_smoothing` from conf/. Outside one, mixtures are small and plain.
    components: int = setting(1, MAX_COMPONENTS, default=8)
    variance_floor: float = setting(0, 1)
    variance_smoothing: float = setting(default=0.0)
    covariance_smoothing: float = setting(used=when("kind", "full"))
    min_occupancy: float = setting()
    split_occupancy: float = setting()
    codebook_method: str = setting(choices=CODEBOOK_METHODS, used=when("kind", "tied", "discrete"))
    codebook_size: int = setting(1, MAX_CODEBOOK_SIZE, used=when("kind", "tied", "discrete"))
    codebook_distance: str = setting(choices=CODEBOOK_DISTANCES, used=when("kind", "tied", "discrete"))
    probability_floor: float = setting(1e-30, 1, used=when("kind", "tied", "discrete"))
    network: str = setting(used=when("kind", "neural"))
    hidden_size: int = setting(1, 8192, used=unless("network", "linear"))
    layers: int = setting(1, 64, used=unless("network", "linear"))
    dropout: float = setting(0, 0.99, used=when("kind", "neural"))
    time_masking: float = setting(0, 0.99, used=unless("network", "linear"))
    feature_masking: float = setting(0, 0.99, used=unless("network", "linear"))
    prior_scale: float = setting(used=when("kind", "neural"))
    seed: int = setting(0, 2**32 - 1, used=when("kind", "tied", "discrete", "neural"))
