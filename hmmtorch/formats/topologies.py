"""Units' topologies as text. States count from 1, and each line gives the arcs that leave one.

unit AA
in: 1=0.7 2=0.3
1: 1=0.6 2=0.4
2: 2=0.8 out=0.2
gaussians: 0.5 1.25

The last line is optional. It gives each state's Gaussians as a multiple of the usual number.
"""

import os
import re
from collections.abc import Mapping

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import numbered_lines

MAX_UNIT_STATES = 512
MAX_FILE_STATES = 100_000
_HEADING = "# hmmtorch topologies. Each line is a state, with the probability of each arc that leaves it."
_UNIT = re.compile(r"unit\s+(\S+)(?:\s+#.*)?", re.IGNORECASE)
_STATE = re.compile(r"(in|[0-9]{1,6}|gaussians)\s*:([^#]*)(?:#.*)?")
_NUMBER = r"((?:[0-9]{1,20}(?:[.,][0-9]{0,30})?|\.[0-9]{1,30})(?:e[-+]?[0-9]{1,2})?),?"
_ARC = re.compile(r"(out|[0-9]{1,6})=" + _NUMBER)
_MOST_SHARE = 100
_ByUnit = dict[str, np.ndarray]
# A unit's lines by what precedes the colon, each as its place in the file and what follows.
_Lines = dict[str, tuple[str, str]]


def read_topologies(path: str | os.PathLike[str], encoding: str | None = None) -> dict[str, np.ndarray]:
    """Each unit's transitions (n + 2, n + 2), with the entry first and the exit last. Rows are not normalised.

    Args:
        path: a file such as the topologies.txt of a run of `hmmtorch topology`.
        encoding: of a file that is not Unicode.
    """
    return read_topology_file(path, encoding)[0]


def read_topology_file(path: str | os.PathLike[str], encoding: str | None = None) -> tuple[_ByUnit, _ByUnit]:
    """What `read_topologies` gives, and the Gaussians (n,) of the units that have such a line."""
    units: dict[str, _Lines] = {}
    lines, count = None, 0
    for number, line in numbered_lines(path, encoding):
        place = f"{path}, line {number}"
        if unit := _UNIT.fullmatch(line):
            if unit[1] in units:
                raise InputError(f'{place}: unit "{unit[1]}" is given twice. Remove one.')
            lines = units[unit[1]] = {}
        elif lines is not None and (state := _STATE.fullmatch(line.lower())):
            if state[1] in lines:
                raise InputError(f'{place}: "{state[1]}:" is given twice for the unit. Put it all on one line.')
            lines[state[1]] = place, state[2]
            count += state[1] != "gaussians"
            if len(lines) - ("gaussians" in lines) > MAX_UNIT_STATES + 1 or count > MAX_FILE_STATES:
                raise InputError(
                    f"{place}: passes the limit of {MAX_UNIT_STATES} states a unit or {MAX_FILE_STATES:,} a file."
                )
        elif not line.startswith("#"):
            raise InputError(f'{place}: is neither "unit NAME" nor, after one, a state such as "1: 1=0.6 out=0.4".')
    if not units:
        raise InputError(f"{path}: holds no unit. Give the topologies.txt of a run of hmmtorch topology.")
    sizes = {name: lines.pop("gaussians") for name, lines in units.items() if "gaussians" in lines}
    matrices = {name: _matrix(lines, f'{path}, unit "{name}"') for name, lines in units.items()}
    return matrices, {name: _shares(*given, len(matrices[name]) - 2) for name, given in sizes.items()}


def write_topologies(
    path: str | os.PathLike[str], matrices: Mapping[str, np.ndarray], shares: Mapping[str, np.ndarray] | None = None
) -> None:
    """Write what `read_topology_file` reads."""
    lines = [_HEADING]
    for unit, matrix in matrices.items():
        names = _state_names(len(matrix) - 2)
        lines += ["", f"unit {unit}"]
        for name, row in zip(names[:-1], matrix, strict=False):
            lines.append(f"{name}: " + " ".join(f"{names[to]}={row[to]:.4g}" for to in np.flatnonzero(row)))
        if shares and unit in shares:
            lines.append("gaussians: " + " ".join(f"{share:.4g}" for share in shares[unit]))
    write_text(path, "\n".join(lines) + "\n")


def _state_names(count: int) -> list[str]:
    return ["in", *map(str, range(1, count + 1)), "out"]


def _shares(place: str, text: str, states: int) -> np.ndarray:
    fields = text.split()
    numbers = [float(match[1].replace(",", ".")) for field in fields if (match := re.fullmatch(_NUMBER, field))]
    if not len(fields) == len(numbers) == states or not all(0 < number <= _MOST_SHARE for number in numbers):
        raise InputError(f"{place}: needs {states} numbers above 0, up to {_MOST_SHARE}. Give one for each state.")
    return np.array(numbers)


def _arcs(text: str, place: str) -> dict[str, float]:
    arcs = {}
    for field in "=".join(part.strip() for part in text.split("=")).split():
        if not (arc := _ARC.fullmatch(field)) or arc[1] in arcs:
            raise InputError(f'{place}: "{field[:40]}" is not a new arc. Write STATE=PROBABILITY, once for each state.')
        arcs[arc[1]] = float(arc[2].replace(",", "."))
    return arcs


def _matrix(states: _Lines, place: str) -> np.ndarray:
    names = _state_names(max(len(states.keys() - {"in"}), 1))
    if missing := [name for name in names[:-1] if name not in states]:
        raise InputError(f'{place}: has no line "{missing[0]}:". Give "in" and the states from 1 up, with no gap.')
    index, matrix = {name: row for row, name in enumerate(names)}, np.zeros((len(names), len(names)))
    for name, (line, text) in states.items():
        for target, probability in _arcs(text, line).items():
            if target not in index:
                raise InputError(f"{line}: an arc leads to state {target}, which the unit lacks. Add a line for it.")
            matrix[index[name], index[target]] = probability
    return matrix
