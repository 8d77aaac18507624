"""The settings of `hmmtorch verifier`; conf/verifier.yaml explains them."""

import re
from dataclasses import dataclass, field
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.verification.checks import one_of, within
from hmmtorch.verification.criterion import CRITERIA
from hmmtorch.verification.evidence import DEFAULT_SOURCES
from hmmtorch.verification.fusion import FUSIONS

PARTS = ("front_end", "transitions", "emissions", "means", "variances", "weights")


@dataclass(frozen=True)
class FineTuning:
    criterion: str = "cross_entropy"
    frozen: list[str] | None = None
    steps: int = 1400
    max_epochs: int = 100
    batch_words: int = 48
    align_every: int = 4
    learning_rate: float = 0.008
    weight_decay: float = 0.1
    recognizer_learning_rate: float = 0.006
    front_end_learning_rate: float = 0.002
    perturbation: float = 1.0

    def __post_init__(self) -> None:
        one_of("fine_tuning.criterion", self.criterion, CRITERIA)
        for part in self.frozen or ():
            one_of("fine_tuning.frozen", part, ("all", *PARTS))
        counts = {"steps": (1, 10**7), "max_epochs": (1, 10**6), "batch_words": (2, 10**4), "align_every": (1, 1000)}
        for name, value in vars(self).items():
            if name not in ("criterion", "frozen"):
                within(f"fine_tuning.{name}", value, *counts.get(name, (0.0, 10.0)))


@dataclass(frozen=True)
class FusionConfig:
    kind: str = "linear"
    hidden: int = 3
    greedy: bool = True
    max_sources: int = 6
    oov_share: float = 0.15

    def __post_init__(self) -> None:
        one_of("fusion.kind", self.kind, FUSIONS)
        within("fusion.hidden", self.hidden, 1, 256)
        within("fusion.max_sources", self.max_sources, 1, 1000)
        within("fusion.oov_share", self.oov_share, 0.001, 0.99)


@dataclass(frozen=True)
class ThresholdConfig:
    rejection_rate: float = 0.05
    false_rejection_cost: float | None = None
    false_acceptance_cost: float | None = None

    def __post_init__(self) -> None:
        within("threshold.rejection_rate", self.rejection_rate, 0.0, 0.99)
        if (self.false_rejection_cost is None) != (self.false_acceptance_cost is None):
            raise InputError("threshold.false_rejection_cost and false_acceptance_cost go together. Give both.")
        for name, cost in zip(("rejection", "acceptance"), self.costs or (), strict=False):
            within(f"threshold.false_{name}_cost", cost, 1e-9, 1e9)

    @property
    def costs(self) -> tuple[float, float] | None:
        if self.false_rejection_cost is None or self.false_acceptance_cost is None:
            return None
        return self.false_rejection_cost, self.false_acceptance_cost


@dataclass(frozen=True)
class VerifierConfig:
    sources: list[str] | None = None
    evidence: dict[str, Any] = field(default_factory=dict)
    keywords: list[str] = field(default_factory=list)
    folds: int = 2
    retrain: bool = True
    max_hours: float = 2.0
    seed: int = 0
    augment: AugmentConfig = field(default_factory=lambda: AugmentConfig((0.9, 1.1), 1, (5.0, 25.0)))
    fine_tuning: FineTuning = field(default_factory=FineTuning)
    fusion: FusionConfig = field(default_factory=FusionConfig)
    threshold: ThresholdConfig = field(default_factory=ThresholdConfig)

    def __post_init__(self) -> None:
        within("folds", self.folds, 2, 100)
        within("max_hours", self.max_hours, 0.001, 1e4)
        within("seed", self.seed, 0, 2**31 - 1)
        for name, settings in self.evidence.items():
            if not re.fullmatch(r"\w+", str(name)) or not isinstance(settings, dict):
                raise InputError(f"evidence.{name}: is not a source. Write +evidence.NAME.SETTING=VALUE.")
        if self.sources is not None and not self.sources:
            raise InputError("sources is empty. Name one or more, or leave it out to use them all.")
        for name in self.sources or ():
            one_of("sources", name, [*DEFAULT_SOURCES, *self.evidence])

    def source_settings(self) -> dict[str, dict[str, Any]]:
        """Each source's kind and settings, by name."""
        names = dict.fromkeys(self.sources or [*DEFAULT_SOURCES, *self.evidence])
        return {name: DEFAULT_SOURCES.get(name, {}) | self.evidence.get(name, {}) for name in names}
