"""The settings under `search.`, and the clock that keeps a search to its budget."""

import time
from dataclasses import dataclass, field

from hmmtorch.errors import InputError

MAX_CANDIDATE_STATES = 48
FITNESSES = ("auto", "phones", "words")
_RANGES = {
    "minutes": (0, 1e6),
    "min_segments": (2, 1e9),
    "max_segments": (2, 1e9),
    "folds": (2, 20),
    "fitness_frames": (1, 1e9),
    "cache_megabytes": (1, 1e6),
    "population": (2, 10_000),
    "generations": (1, 1e6),
    "caution": (0, 100),
    "size_penalty": (0, 1e6),
}


@dataclass(frozen=True)
class SearchConfig:
    """conf/topology.yaml explains each setting."""

    minutes: float = 12.0
    generators: list[str] = field(default_factory=lambda: ["presets", "grow", "shrink", "paths"])
    objectives: list[str] = field(default_factory=lambda: ["likelihood", "bic", "posterior"])
    sizes: list[float] = field(default_factory=lambda: [0.67, 1.0, 1.33, 1.67, 2.0, 2.67, 3.33])
    min_segments: int = 12
    max_segments: int = 1000
    fitness: str = "auto"
    folds: int = 4
    fitness_frames: int = 200_000
    cache_megabytes: int = 1500
    population: int = 16
    generations: int = 10
    caution: float = 0.5
    size_penalty: float = 0.0

    def __post_init__(self) -> None:
        for name, (least, most) in _RANGES.items():
            if not least <= getattr(self, name) <= most:
                raise InputError(f"search.{name}={getattr(self, name)}: is out of range. Use {least} to {most:g}.")
        if self.fitness not in FITNESSES:
            raise InputError(f"search.fitness={self.fitness}: is not known. Use one of {', '.join(FITNESSES)}.")
        if not 1 <= len(self.sizes) <= MAX_CANDIDATE_STATES or not all(
            0 < size <= MAX_CANDIDATE_STATES for size in self.sizes
        ):
            raise InputError(f"search.sizes={self.sizes}: is not a list of multiples. Use one such as [1,1.5,2].")
        if not self.generators or not self.objectives:
            raise InputError("search.generators or search.objectives is empty. Name at least one of each.")


class Budget:
    """Seconds of wall time, from now."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._began = time.monotonic()

    def resume(self, spent: float) -> None:
        """Count at least what an earlier attempt at the same search had `spent`."""
        self._began = min(self._began, time.monotonic() - spent)

    @property
    def spent(self) -> float:
        return time.monotonic() - self._began

    def is_past(self, share: float = 1.0) -> bool:
        return self.spent >= share * self.seconds
