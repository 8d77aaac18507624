"""HTK configuration files: lines of `[MODULE:] NAME = VALUE`."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import numbered_lines

MAX_INCLUDES = 15
BOOLEANS = {"T": True, "TRUE": True, "F": False, "FALSE": False}
DEFINITION = re.compile(
    r"""(?:(?P<module>\w+)\s*:\s*)?(?P<name>\w+)\s*=\s*
    (?:"(?P<double>[^"]*)"|'(?P<single>[^']*)'|(?P<bare>[^\s\#"'][^\s\#]*))\s*(?:\#.*)?""",
    re.VERBOSE,
)
INCLUDE = re.compile(r'#include\s+"([^"]+)".*')
NUMBER = re.compile(r"[-+]?(\d{1,30}(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)


@dataclass(frozen=True)
class Setting:
    """One definition. `module` is None where it applies to every module."""

    module: str | None
    name: str
    text: str
    place: str

    def read_as(self, kind: type) -> Any:
        """The value as a bool, int, float or str. Integers may be octal or hex, as in C."""
        if kind is str:
            return self.text
        if kind is bool and self.text.upper() in BOOLEANS:
            return BOOLEANS[self.text.upper()]
        number = _number(self.text)
        if kind is not bool and math.isfinite(number) and (kind is float or number.is_integer()):
            return kind(number)
        wanted = {bool: "T or F", int: "a whole number", float: "a number such as 0.97"}[kind]
        raise InputError(f'{self.place}: {self.name} must be {wanted}, not "{self.text}".')


def _number(text: str) -> float:
    if re.fullmatch(r"[-+]?0[0-7]{1,20}", text):
        return float(int(text, 8))
    if re.fullmatch(r"[-+]?0[xX][0-9a-fA-F]{1,16}", text):
        return float(int(text, 16))
    return float(text) if NUMBER.fullmatch(text) else math.nan


def read_htk_config(path: str | os.PathLike[str], modules: Sequence[str] | None = None) -> dict[str, Setting]:
    """The settings that these modules see (by default any module), by upper-case name.

    As in HTK, a later line replaces an earlier one, and a line with a module beats one without.
    """
    settings: dict[str, Setting] = {}
    for setting in _definitions(Path(path), []):
        if modules is not None and setting.module not in (None, *modules):
            continue
        if setting.module or setting.name not in settings or not settings[setting.name].module:
            settings[setting.name] = setting
    return settings


def _definitions(path: Path, included: list[Path]) -> Iterator[Setting]:
    # Settings are ASCII, so a comment's legacy encoding need not be known.
    for number, line in numbered_lines(path, "latin-1"):
        place = f"{path}, line {number}"
        if include := INCLUDE.fullmatch(line):
            included.append(path.parent / include[1])
            if len(included) > MAX_INCLUDES:
                raise InputError(f"{place}: over {MAX_INCLUDES} #include lines. Is there a cycle?")
            yield from _definitions(included[-1], included)
        elif match := DEFINITION.fullmatch(line):
            module = match["module"] and match["module"].upper()
            text = match["double"] or match["single"] or match["bare"] or ""
            yield Setting(module, match["name"].upper(), text, place)
        elif not line.startswith("#"):
            raise InputError(
                f'{place}: "{line[:60]}" is not an HTK setting. Write NAME = VALUE, one to a '
                "line, and start a comment with #."
            )


def write_htk_config(path: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
    """Writes strings, numbers and Booleans, such as those of `FrontEnd.to_htk_config`."""
    write_text(path, "".join(f"{name} = {_spelled(value)}\n" for name, value in settings.items()))


def _spelled(value: Any) -> str:
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, str) and not re.fullmatch(r"[A-Za-z]\w*", value):
        return f'"{value}"'
    return str(value)
