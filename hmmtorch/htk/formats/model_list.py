"""HTK's HMM lists: each line is a logical name, followed by the physical HMM's if that differs."""

from collections.abc import Mapping
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import numbered_lines
from hmmtorch.htk.formats.strings import quote, split_names, unquote


def read_model_list(path: str | Path, encoding: str | None = None) -> dict[str, str]:
    """The physical name for each logical one."""
    physical: dict[str, str] = {}
    for number, line in numbered_lines(path, encoding):
        place = f"{path}, line {number}"
        names = [unquote(name, place, encoding) for name in split_names(line)]
        if len(names) > 2:
            raise InputError(f"{place}: holds {len(names)} names. An HMM list has one or two on each line.")
        if physical.setdefault(names[0], names[-1]) != names[-1]:
            raise InputError(f'{place}: "{names[0]}" already stands for "{physical[names[0]]}". Keep one line.')
    if not physical:
        raise InputError(f"{path}: is empty. List the name of one HMM on each line.")
    return physical


def write_model_list(path: str | Path, physical: Mapping[str, str]) -> None:
    """The inverse of `read_model_list`."""
    write_text(path, "".join(" ".join(map(quote, dict.fromkeys(pair))) + "\n" for pair in physical.items()))
