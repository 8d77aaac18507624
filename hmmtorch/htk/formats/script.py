"""HTK script files: names of files, separated by white space, each perhaps `logical=physical[first,last]`."""

import os
import re
from dataclasses import dataclass

from hmmtorch.errors import InputError
from hmmtorch.formats.text import numbered_lines

# Unlike HTK's other files, scripts know quotes but no backslash escapes.
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
_SEGMENT = re.compile(r"\[(\d{1,15}),(\d{1,15})\]$", re.ASCII)


@dataclass(frozen=True)
class ScriptEntry:
    """One name in a script. HTK takes a relative `path` from the current folder."""

    path: str
    alias: str | None = None
    segment: tuple[int, int] | None = None
    """The first and the last frame that are meant, or of a waveform the first and the last sample."""
    line: int = 0

    def __str__(self) -> str:
        alias = "" if self.alias is None else f"{self.alias}="
        return alias + self.path + ("" if self.segment is None else "[{},{}]".format(*self.segment))


def read_htk_script(path: str | os.PathLike[str], encoding: str | None = None) -> list[ScriptEntry]:
    """Every name in order. HCopy's scripts hold sources and targets in turn."""
    entries = []
    for number, line in numbered_lines(path, encoding):
        for double, single, bare in _WORD.findall(line):
            if bare.startswith(("'", '"')):
                raise InputError(f"{path}, line {number}: the quote before {bare[1:60]} is never closed. Close it.")
            entries.append(_entry(double or single or bare, number, path))
    return entries


def _entry(word: str, line: int, script: object) -> ScriptEntry:
    match = _SEGMENT.search(word)
    segment = (int(match[1]), int(match[2])) if match else None
    if segment and segment[0] > segment[1]:
        raise InputError(f"{script}, line {line}: the segment of {word[-60:]} ends before it starts. Correct it.")
    name = word[: match.start()] if match else word
    alias, equals, physical = name.partition("=")
    # A folder such as runs/features=plp is not an alias.
    if not equals or os.path.isdir(name[: name.find("/", len(alias)) + 1]):
        physical, equals = name, ""
    if not physical:
        raise InputError(f'{script}, line {line}: "{word[:60]}" names no file. Write a path, or logical=path.')
    return ScriptEntry(physical, alias if equals else None, segment, line)
