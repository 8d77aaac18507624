"""Word networks and lattices in HTK's Standard Lattice Format (text)."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.grammars.rules import MAX_NESTING
from hmmtorch.formats.grammars.word_network import MAX_ARCS, MAX_NODES, NetworkBuilder, WordNetwork, too_large
from hmmtorch.htk.formats.strings import NAME, quote, unquote

MAX_LINE_CHARACTERS = 10_000
# HTK writes -1e10 for log zero.
_LARGEST_LOG = 1e9
_FIELD = re.compile(rf"(?<!\S)(\w+)=[ \t]*({NAME})")
_SHORT_NAMES = {"NODES": "N", "LINKS": "L", "SUBLAT": "S", "WORD": "W", "START": "S", "END": "E", "language": "l"}


@dataclass
class _SlfSection:
    """One lattice as the file has it. `arcs` holds (start, end, word, log weight) by the link's number."""

    header: dict[str, str] = field(default_factory=dict)
    node_count: int = -1
    arc_count: int = -1
    words: dict[int, "str | _SlfSection | None"] = field(default_factory=dict)
    arcs: dict[int, tuple[int, int, str | None, float]] = field(default_factory=dict)
    ends: tuple[int, int] = (0, 0)
    size: int = 0
    depth: int = 0


def parse_slf(text: str, place: str) -> WordNetwork:
    """Words may sit on nodes or on arcs. Only `l=` becomes a weight; sub-lattices are expanded."""
    sublattices: dict[str, _SlfSection] = {}
    lattice, declared_nodes = _SlfSection(), 0
    for number, line in enumerate(text.split("\n"), start=1):
        line, here = line.strip(), f"{place}, line {number}"
        if not line or line.startswith("#") or (line == "." and "S" not in lattice.header):
            continue
        if line == ".":
            sublattices[lattice.header["S"]] = _completed(lattice, here)
            lattice = _SlfSection()
            continue
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(f"{here}: is longer than the limit of {MAX_LINE_CHARACTERS:,} characters. Is this SLF?")
        fields = {_SHORT_NAMES.get(name, name): unquote(value, here) for name, value in _FIELD.findall(line)}
        if not fields:
            raise InputError(f'{here}: expected NAME=VALUE fields, but found "{line[:40]}". Correct the line.')
        if "I" in fields or "J" in fields:
            if min(lattice.node_count, lattice.arc_count) < 0:
                raise InputError(f'{here}: nodes and links come before their counts. Add a line "N=... L=..." first.')
            if "J" in fields:
                _add_arc(lattice, fields, here)
            else:
                _add_node(lattice, fields, sublattices, here)
            continue
        if lattice.words or lattice.arcs:
            raise InputError(f"{here}: a second lattice begins here. Keep one lattice in a file.")
        lattice.header.update(fields)
        if "N" in fields:
            lattice.node_count = _index(fields, "N", MAX_NODES + 1, here)
            declared_nodes += lattice.node_count
            if declared_nodes > MAX_NODES:
                raise too_large(here)
        if "L" in fields:
            lattice.arc_count = _index(fields, "L", MAX_ARCS + 1, here)
    builder = NetworkBuilder(place)
    return builder.finish(*_copy(_completed(lattice, place), builder))


def _index(fields: dict[str, str], name: str, limit: int, place: str) -> int:
    value = fields.get(name, "")
    if not re.fullmatch(r"[0-9]{1,9}", value) or int(value) >= limit:
        raise InputError(
            f'{place}: {name}= must be a whole number up to the limit of {limit - 1:,}, not "{value[:20]}".'
        )
    return int(value)


def _word(fields: dict[str, str]) -> str | None:
    return None if fields.get("W", "").upper() in ("", "!NULL") else fields["W"]


def _add_node(lattice: _SlfSection, fields: dict[str, str], sublattices: dict[str, _SlfSection], place: str) -> None:
    node = _index(fields, "I", lattice.node_count, place)
    if node in lattice.words:
        raise InputError(f"{place}: node {node} is defined twice. Number each node once.")
    if "L" in fields and fields["L"] not in sublattices:
        raise InputError(f'{place}: the sub-lattice "{fields["L"]}" is not defined. Define it earlier in the file.')
    lattice.words[node] = sublattices[fields["L"]] if "L" in fields else _word(fields)


def _add_arc(lattice: _SlfSection, fields: dict[str, str], place: str) -> None:
    arc = _index(fields, "J", lattice.arc_count, place)
    if arc in lattice.arcs:
        raise InputError(f"{place}: link {arc} is defined twice. Number each link once.")
    src, dst = (_index(fields, name, lattice.node_count, place) for name in "SE")
    try:
        base = float(lattice.header.get("base", math.e))
        value = float(fields.get("l", base == 0))
        log_weight = value * math.log(base) if base != 0 else math.log(value) if value else -math.inf
    except ValueError:
        log_weight = math.nan
    if not log_weight < _LARGEST_LOG:
        raise InputError(f"{place}: l={fields.get('l', '')[:20]} is not a weight in the header's base. Correct it.")
    lattice.arcs[arc] = (src, dst, _word(fields), log_weight if log_weight > -_LARGEST_LOG else -math.inf)


def _completed(lattice: _SlfSection, place: str) -> _SlfSection:
    """Check a lattice that has been read, and find its ends and its size once expanded."""
    if lattice.node_count <= 0 or len(lattice.arcs) != lattice.arc_count:
        raise InputError(
            f"{place}: the header declares {max(lattice.node_count, 0)} nodes and {max(lattice.arc_count, 0)} links, "
            f"and {len(lattice.arcs)} links follow. Correct the N= L= line, or copy the file again if it is cut short."
        )
    ends = []
    for name, column in (("start", 1), ("end", 0)):
        free = sorted(set(range(lattice.node_count)) - {arc[column] for arc in lattice.arcs.values()})
        if name in lattice.header:
            free = [_index(lattice.header, name, lattice.node_count, place)]
        if len(free) != 1:
            raise InputError(
                f"{place}: {len(free)} nodes have no link {'into' if column else 'out of'} them {free[:5] or ''}, so "
                f"the {name} is unclear. Give the network one {name} node, with W=!NULL if need be."
            )
        ends.append(free[0])
    lattice.ends = (ends[0], ends[1])
    inner = [word for word in lattice.words.values() if isinstance(word, _SlfSection)]
    lattice.size = lattice.node_count + sum(each.size for each in inner)
    lattice.depth = 1 + max((each.depth for each in inner), default=0)
    if lattice.size > MAX_NODES:
        raise too_large(place)
    if lattice.depth > MAX_NESTING:
        raise InputError(f"{place}: sub-lattices nest deeper than the limit of {MAX_NESTING}. Flatten them.")
    return lattice


def _copy(lattice: _SlfSection, builder: NetworkBuilder) -> tuple[int, int]:
    """Add the lattice to `builder`, and return its first and last nodes."""
    spans = []
    for node in range(lattice.node_count):
        word = lattice.words.get(node)
        spans.append(_copy(word, builder) if isinstance(word, _SlfSection) else (builder.node(word),) * 2)
    for src, dst, word, log_weight in lattice.arcs.values():
        if word is None or word == lattice.words.get(dst):
            builder.arc(spans[src][1], spans[dst][0], log_weight)
        else:
            builder.arc(builder.after(spans[src][1], word, log_weight), spans[dst][0])
    return spans[lattice.ends[0]][0], spans[lattice.ends[1]][1]


def write_slf(path: str | Path, network: WordNetwork) -> None:
    """Write `network` as HVite reads it: words on nodes, natural logs, one start and one end."""
    network = network.trimmed()
    arcs = [f"l={log_weight:.6f}" for log_weight in network.log_weight.tolist()]
    _write(path, [], list(map(_word_field, network.words)), network.src, network.dst, arcs)


def write_lattice(
    path: str | os.PathLike[str],
    header: Mapping[str, str | float],
    nodes: Sequence[tuple[str, float]],
    src: np.ndarray,
    dst: np.ndarray,
    acoustic: np.ndarray,
    language: np.ndarray,
) -> None:
    """Write a lattice as HVite does. A node is the word that ends there, or "", and its time in seconds."""
    fields = [f"{name}={quote(str(value))}" for name, value in header.items() if value != ""]
    arcs = [f"a={a:.3f} l={lm:.4f}" for a, lm in zip(acoustic.tolist(), language.tolist(), strict=True)]
    _write(path, fields, [f"t={time:.3f} {_word_field(word)}" for word, time in nodes], src, dst, arcs)


def _word_field(word: str | None) -> str:
    return f"W={quote(word) if word else '!NULL'}"


def _write(
    path: str | os.PathLike[str], header: list[str], nodes: list[str], src: np.ndarray, dst: np.ndarray, arcs: list[str]
) -> None:
    lines = ["VERSION=1.0", *header, f"N={len(nodes)} L={len(arcs)}"]
    lines += [f"I={n} {fields}" for n, fields in enumerate(nodes)]
    lines += [f"J={n} S={s} E={e} {fields}" for n, (s, e, fields) in enumerate(zip(src, dst, arcs, strict=True))]
    write_text(path, "\n".join([*lines, ""]))
