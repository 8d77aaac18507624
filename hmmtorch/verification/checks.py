"""Refusing a setting by name."""

from collections.abc import Collection
from typing import Any

from hmmtorch.errors import InputError

LEVELS = ("auto", "word", "unit")


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if value not in choices:
        raise InputError(f"{name}={value}: is not known. Use one of {', '.join(map(str, choices))}.")
    return value


def within(name: str, value: Any, least: float, most: float) -> Any:
    """Where both bounds are ints, so must the value be."""
    whole = isinstance(least, int) and isinstance(most, int)
    if isinstance(value, bool) or not isinstance(value, int if whole else int | float) or not least <= value <= most:
        raise InputError(f"{name}={value}: is out of range. Use a {'whole ' * whole}number from {least:g} to {most:g}.")
    return value
