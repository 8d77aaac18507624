"""Telling the user of each setting that has no effect on a run.

The settings record which keys are read. A recipe consults that record once it has loaded its corpus and rehearsed its
training, before any long work, and again at its end. Two things add what the record cannot tell by then: a field names
the method that it belongs to (`used` in `hmmtorch.settings.setting`), and a `Rule` a key that is read yet idle.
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


class Given(dict[str, bool]):
    """The keys that the user set. A key maps to False in a sweep, where it may be meant for other jobs than this one.

    Attributes:
        unread: while they are recorded, those that have not been read or reported so far, with their values.
        prints: whether this process is the one that reports.
    """

    def __init__(self, keys: Mapping[str, bool]) -> None:
        super().__init__(keys)
        self.unread: dict[str, Any] = {}
        self.prints = True

    @contextmanager
    def recording(self, recipe: Settings) -> Iterator[None]:
        """Any `Settings` object can read a key, since the pipeline works on altered copies, but only with its value."""
        unread = self.unread = _plain_values(recipe, self)

        def read(settings: Settings, name: str) -> Any:
            value, key = object.__getattribute__(settings, name), type(settings).place + name
            if key in unread and unread[key] == value and not _is_bookkeeping(sys._getframe(1)):
                del unread[key]
            return value

        # The hook is there only during a recipe's run, so that the library's own reads cost nothing.
        Settings.__getattribute__ = read  # type: ignore[method-assign, assignment]
        try:
            yield
        finally:
            del Settings.__getattribute__

    def check_read(self, keys: str, condition: str, occasion: bool = False) -> None:
        """Refuse or report those of the `keys` that nothing has read by now. The arguments are a `Rule`'s."""
        for key in [key for key in keys.split() if key in self.unread]:
            self._tell(key, condition, occasion)

    def check(self, recipe: Settings, rules: Iterable[Rule]) -> None:
        """Refuse or report each key that the `rules`, or the methods that the `recipe` chooses, leave idle."""
        broken = [rule for rule in rules if not rule.holds]
        for key in self:
            if rule := next((r for r in broken if any(f"{key}.".startswith(f"{k}.") for k in r.keys.split())), None):
                self._tell(key, rule.condition, rule.occasion)
            elif condition := _unchosen_method(recipe, key):
                self._tell(key, condition, occasion=False)

    def _tell(self, key: str, condition: str, occasion: bool) -> None:
        if self[key] and not occasion:
            raise InputError(f"{key}: has no effect here. It counts only {condition}; choose that, or leave it out.")
        if self.prints:
            print(f"{key}: has no effect in this run. It counts only {condition}.", file=sys.stderr)
        self.unread.pop(key, None)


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
