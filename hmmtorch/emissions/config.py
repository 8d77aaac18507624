"""The settings under conf/emissions."""

from hmmtorch.settings import Settings, setting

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
    covariance_smoothing: float = setting()
    min_occupancy: float = setting()
    split_occupancy: float = setting()
    codebook_method: str = setting(choices=CODEBOOK_METHODS)
    codebook_size: int = setting(1, MAX_CODEBOOK_SIZE)
    codebook_distance: str = setting(choices=CODEBOOK_DISTANCES)
    probability_floor: float = setting(1e-30, 1)
    network: str = setting()
    hidden_size: int = setting(1, 8192)
    layers: int = setting(1, 64)
    dropout: float = setting(0, 0.99)
    time_masking: float = setting(0, 0.99)
    feature_masking: float = setting(0, 0.99)
    prior_scale: float = setting()
    seed: int = setting(0, 2**32 - 1)
