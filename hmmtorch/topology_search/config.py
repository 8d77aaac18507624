"""The settings under `search.`, and the clock for a search that was given a time limit."""

import time

from hmmtorch.errors import InputError
from hmmtorch.settings import Settings, check_range, setting, when

MAX_CANDIDATE_STATES = 48


class SearchConfig(Settings, source=["topology:search"], place="search"):
    """conf/topology.yaml explains each setting."""

    minutes: float | None = setting(0, 1e6)
    generators: list[str] = setting()
    objectives: list[str] = setting()
    sizes: list[float] = setting()
    equal_size: bool = setting()
    gaussians: list[float] = setting(used=when("equal_size"))
    too_short: float = setting(0, 1)
    min_segments: int = setting(2, 1e9)
    max_segments: int = setting(2, 1e9)
    fitness: str = setting(choices=("auto", "phones", "words"))
    folds: int = setting(2, 20)
    fitness_frames: int = setting(1, 1e9)
    cache_megabytes: float = setting(0.01, 1e6)
    population: int = setting(2, 10_000)
    generations: int = setting(1, 1e6)
    caution: float = setting(0, 100)
    size_penalty: float = setting(0, 1e6)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("the number of search.sizes", len(self.sizes), 1, MAX_CANDIDATE_STATES)
        for size in self.sizes:
            check_range("search.sizes", size, 0.01, MAX_CANDIDATE_STATES)
        check_range("the number of search.gaussians", len(self.gaussians), 1, 10)
        for factor in self.gaussians:
            check_range("search.gaussians", factor, 0.01, 10)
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
