"""All that the recipes use of Hydra beyond its public interface, which has no way to do these things."""

from collections.abc import Callable
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString


def is_sweep(override: str) -> bool:
    """Whether an override gives several values. One that Hydra cannot parse raises a `HydraException`."""
    return OverridesParser.create().parse_overrides([override])[0].is_sweep_override()


def in_quotes(text: str) -> str:
    """`text` as an override's value, safe from Hydra's grammar."""
    return QuotedString(text, Quote.double).with_quotes()


def multirun(config_name: str, job: Callable[[Any], float], overrides: list[str]) -> None:
    """Call `job` with the config of each job of a sweep, without `hydra.main`. Hydra must be initialised."""
    hydra: Any = GlobalHydra.instance().hydra
    hydra.multirun(config_name, job, overrides)
