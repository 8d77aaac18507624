"""The settings of `hmmtorch verifier`; conf/verifier.yaml explains them."""

import re
from collections.abc import Collection
from importlib import import_module
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.settings import Settings, check_choice, setting, when
from hmmtorch.verification.evidence import CRITERIA, DICTATION_SOURCES, WORD_SOURCES
from hmmtorch.verification.fusion import FUSIONS


class FineTuning(Settings, source=["verifier:fine_tuning"], place="fine_tuning"):
    criterion: str = setting(choices=CRITERIA)
    frozen: list[str] | None = setting()
    steps: int = setting(1, 10**7)
    max_epochs: int = setting(1, 10**6)
    batch_words: int = setting(2, 10**4)
    align_every: int = setting(1, 1000)
    learning_rate: float = setting(0, 10)
    verdict_share: float = setting(0, 1000)
    verdict_learning_rate: float = setting(0, 10)
    source_weight: float = setting(0, 1000)
    mmi_weight: float = setting(0, 1000)
    weight_decay: float = setting(0, 10)
    recognizer_learning_rate: float = setting(0, 10)
    front_end_learning_rate: float = setting(0, 10)
    perturbation: float = setting(0, 10)

    @property
    def frozen_parts(self) -> list[str]:
        """The whole recogniser, unless `frozen` says otherwise."""
        return ["all"] if self.frozen is None else self.frozen


class FusionConfig(Settings, source=["verifier:fusion"], place="fusion"):
    kind: str = setting(choices=FUSIONS)
    hidden: int = setting(1, 256)
    greedy: bool = setting()
    max_sources: int = setting(1, 1000, used=when("greedy"))
    oov_share: float = setting(0.001, 0.99)


class ThresholdConfig(Settings, source=["verifier:threshold"], place="threshold"):
    rejection_rate: float = setting(0, 0.99)
    false_rejection_cost: float | None = setting(1e-9, 1e9)
    false_acceptance_cost: float | None = setting(1e-9, 1e9)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.false_rejection_cost is None) != (self.false_acceptance_cost is None):
            raise InputError("threshold.false_rejection_cost and false_acceptance_cost go together. Give both.")

    @property
    def costs(self) -> tuple[float, float] | None:
        if self.false_rejection_cost is None or self.false_acceptance_cost is None:
            return None
        return self.false_rejection_cost, self.false_acceptance_cost


class VerifierConfig(Settings, source=["verifier"]):
    sources: list[str] | None = setting()
    evidence: dict[str, Any] = setting()
    keywords: list[str] = setting()
    folds: int = setting(2, 100)
    retrain: bool = setting()
    max_hours: float = setting(0.001, 1e4)
    seed: int = setting(0, 2**31 - 1)
    augment: AugmentConfig = setting()
    fine_tuning: FineTuning = setting()
    fusion: FusionConfig = setting()
    threshold: ThresholdConfig = setting()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, settings in self.evidence.items():
            if not re.fullmatch(r"\w+", str(name)) or not isinstance(settings, dict):
                raise InputError(f"evidence.{name}: is not a source. Write +evidence.NAME.SETTING=VALUE.")
        if self.sources is not None and not self.sources:
            raise InputError("sources is empty. Name one or more, or leave it out for the default ones.")
        for name in self.sources or ():
            check_choice("sources", name, ["all", *WORD_SOURCES, *DICTATION_SOURCES, *self.evidence])

    def source_settings(self, usual: Collection[str], suitable: Collection[str]) -> dict[str, dict[str, Any]]:
        """The kind and settings of each source to train. Any module that a `_target_` names is imported.

        Args:
            usual: the sources to take if `sources` names none.
            suitable: the sources that "all" stands for.
        """
        names = self.sources or [*usual, *self.evidence]
        if "all" in names:
            names = [*suitable, *self.evidence, *(name for name in names if name != "all")]
        return {name: _source_settings(name, dict(self.evidence.get(name, {}))) for name in dict.fromkeys(names)}


def _source_settings(name: str, given: dict[str, Any]) -> dict[str, Any]:
    for settings in given, given.get("network"):
        if isinstance(settings, dict) and "_target_" in settings:
            target = str(settings["_target_"])
            try:
                import_module(target.rpartition(".")[0])
            except (ImportError, ValueError) as error:
                raise InputError(
                    f"evidence.{name}: {target} cannot be imported ({error}). Put its folder on PYTHONPATH."
                ) from None
    if "_target_" in given:
        given["kind"] = given.pop("_target_")
    usual = (WORD_SOURCES | DICTATION_SOURCES).get(name, {})
    return usual | given if given.get("kind", usual.get("kind")) == usual.get("kind") else given
