"""Telling the user of each setting that has no effect on a run.

A key of a method that was not chosen is refused before any work is done; see `used` in `hmmtorch.settings.setting`.
The settings then record which keys the run reads, and a key that the user set and nothing read is reported at its end.
A recipe's `Rule`s add what neither can tell, such as a key that is read but means nothing for this corpus.
"""

import dataclasses
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any, NamedTuple

from hmmtorch.errors import InputError
from hmmtorch.features.config import KINDS, FrontEndConfig
from hmmtorch.settings import Settings

Given = Mapping[str, bool]
"""The keys that the user set. A key maps to False in a sweep, where it may be meant for other jobs than this one."""
_BOOKKEEPING = ("rules", "unchosen_method", "__post_init__", "__eq__", "__hash__", "__repr__")


class Rule(NamedTuple):
    """The `keys`, which spaces part, and all keys under them, count only if `holds`, which `condition` puts in words.

    Otherwise they are refused, or just reported if this run merely has no `occasion` to use them.
    """

    keys: str
    holds: Any
    condition: str
    occasion: bool = False


def keys_of(settings: Settings, *besides: str) -> str:
    """All the keys of a group but the fields `besides`, for a `Rule`."""
    return " ".join(settings.place + name for name in vars(settings) if name not in besides)


def check_given(recipe: Settings, rules: Iterable[Rule], given: Given, prints: bool = True) -> None:
    """Refuse or report each `given` key that the `rules`, or the methods that the `recipe` chooses, leave idle."""
    broken = [rule for rule in rules if not rule.holds]
    for key, is_strict in given.items():
        rule = next((rule for rule in broken if any(f"{key}.".startswith(f"{k}.") for k in rule.keys.split())), None)
        if condition := rule.condition if rule else _unchosen_method(recipe, key):
            if is_strict and not (rule and rule.occasion):
                raise InputError(
                    f"{key}: has no effect here. It counts only {condition}; choose that, or leave it out."
                )
            if prints:
                print(f"{key}: has no effect in this run. It counts only {condition}.", file=sys.stderr)
            # Reading its value keeps the key from being reported again at the end of the run.
            _plain_values(recipe, [key])


@contextmanager
def recording_reads(recipe: Settings, keys: Iterable[str]) -> Iterator[dict[str, Any]]:
    """Gives those of the `keys` that have not been read so far, with their values in the `recipe`.

    Any `Settings` object can read a key, since the pipeline works on altered copies too, but only with that value.
    """
    unread = _plain_values(recipe, keys)

    def read(settings: Settings, name: str) -> Any:
        value, key = object.__getattribute__(settings, name), type(settings).place + name
        if key in unread and unread[key] == value and not _is_bookkeeping(sys._getframe(1)):
            del unread[key]
        return value

    # The hook is there only during a recipe's run, so that the library's own reads cost nothing.
    Settings.__getattribute__ = read  # type: ignore[method-assign, assignment]
    try:
        yield unread
    finally:
        del Settings.__getattribute__


def _is_bookkeeping(reader: FrameType) -> bool:
    """Whether the code in the frame `reader` only checks, copies, compares or prints the settings."""
    if reader.f_globals["__name__"] == dataclasses.__name__:
        return True
    return any(
        frame.f_code.co_name in _BOOKKEEPING and isinstance(frame.f_locals.get("self"), Settings)
        for frame, _ in traceback.walk_stack(reader)
    )


def _plain_values(recipe: Settings, keys: Iterable[str]) -> dict[str, Any]:
    """The values of those `keys` that name a field, and not a group or something inside a mapping."""
    values = {}
    for key in keys:
        value: Any = recipe
        for name in key.split("."):
            value = getattr(value, name) if isinstance(value, Settings) and name in vars(value) else {}
        if not isinstance(value, Settings | dict):
            values[key] = value
    return values


def _unchosen_method(recipe: Settings, key: str) -> str | None:
    """Words for the method that `key`, or a group that holds it, belongs to, if that method was not chosen."""
    group: Any = recipe
    for name in key.split("."):
        if not isinstance(group, Settings) or name not in vars(group):
            break
        if condition := group.unchosen_method(name):
            return condition
        group = vars(group)[name]
        if name == "features" and group["kind"] in KINDS:
            group = FrontEndConfig.from_dict(group)
    return None
