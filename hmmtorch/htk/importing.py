"""Turning an HTK model set, with its HMM list and trees, into units and emissions."""

import re
from collections.abc import Collection, Mapping
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import numpy as np
import torch

from hmmtorch.emissions.base import Emissions
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.full import FullMixture
from hmmtorch.emissions.tied import TiedMixture
from hmmtorch.errors import InputError
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import SILENCE, Split, UnitHmm, UnitSet, UnitTrees, name_in_context
from hmmtorch.htk.features import front_end_for
from hmmtorch.htk.formats.model_set import VARIANCE_FLOOR, Gaussian, HtkState, ModelSet
from hmmtorch.htk.formats.trees import Branch, Trees, read_questions
from hmmtorch.models.acoustic import AcousticModel

MAX_VALUES = 100_000_000


def from_htk(
    models: ModelSet,
    front_end: FrontEnd,
    physical: Mapping[str, str] | None = None,
    trees: Trees | None = None,
    context: str | None = None,
    renamed: Mapping[str, str] | None = None,
) -> AcousticModel:
    """`physical` is the HMM list, and `trees` serve the contexts that it lacks. Pdf `i` is `models.states[i]`.

    Without `context`, the names decide: `sil` as a neighbour means that contexts cross words.
    `renamed` gives units other names, as neighbours too.
    """
    if not models.hmms:
        raise InputError("The files define no HMM (~h). Give the file of HMM definitions too, after the macros.")
    front_end = front_end_for(models.kind, models.dimension, front_end)
    units = _units(models, physical or {}, trees, context, renamed or {})
    return AcousticModel(front_end, units, _emissions(models)).eval()


def tying_questions(path: str | Path, units: Collection[str]) -> list[tuple[str, frozenset[str]]]:
    """The QS commands of an HHEd script, each as a side and those of `units` for which the answer is yes."""
    return [_question(name, patterns, units) for name, patterns in read_questions(path).items()]


def _question(name: str, patterns: tuple[str, ...], units: Collection[str]) -> tuple[str, frozenset[str]]:
    if all(pattern.endswith("-*") for pattern in patterns):
        side, names = "left", [pattern[:-2] for pattern in patterns]
    elif all(pattern.startswith("*+") for pattern in patterns):
        side, names = "right", [pattern[2:] for pattern in patterns]
    else:
        raise InputError(
            f'The question "{name}" is not supported: it must ask about the left neighbour alone (a-*) or the right '
            "one alone (*+a). List every triphone with HHEd's AU, and leave out the trees."
        )
    wild = [name.replace("[", "[[]") for name in names if re.search(r"[*?]", name)]
    return side, frozenset(unit for unit in units if unit in names or any(fnmatchcase(unit, name) for name in wild))


def _units(
    models: ModelSet, physical: Mapping[str, str], trees: Trees | None, context: str | None, renamed: Mapping[str, str]
) -> UnitSet:
    pdfs = {state: pdf for pdf, state in enumerate(models.states)}
    topologies: list[Topology] = []
    topology_of: dict[int, int] = {}
    hmms = {}
    for name, hmm in models.hmms.items():
        if id(hmm.transitions) not in topology_of:
            topology_of[id(hmm.transitions)] = len(topologies)
            topologies.append(_topology(name, hmm.transitions))
        hmms[name] = UnitHmm(topology_of[id(hmm.transitions)], tuple(pdfs[state] for state in hmm.states))
    if missing := [name for name in physical.values() if name not in hmms]:
        raise InputError(f'The HMM list names "{missing[0]}", which no file defines. Give the list for these models.')
    hmms |= {logical: hmms[name] for logical, name in physical.items()}
    named_pdfs = {name: pdfs[part] for (_, name), part in models.macros.items() if isinstance(part, HtkState)}
    unit_trees = _unit_trees(trees, hmms, named_pdfs, renamed) if trees else {}
    if renamed:
        hmms = {name_in_context(*(renamed.get(p, p) for p in _parts(name))): hmm for name, hmm in hmms.items()}
    neighbours = {part for name in hmms for part in _parts(name)[1:] if part}
    context = context or ("cross_word" if SILENCE in neighbours else "word" if neighbours or trees else "none")
    if context == "cross_word":
        # Fillers and phone loops need each unit without neighbours, which such lists often lack.
        for name, listed in list(hmms.items()):
            if (unit := _parts(name)[0]) not in unit_trees:
                hmms.setdefault(unit, hmms.get(name_in_context(unit, SILENCE, SILENCE), listed))
    return UnitSet(topologies, hmms, unit_trees, context)


def _parts(name: str) -> tuple[str, str, str]:
    """`l-u+r` -> (u, l, r)."""
    left, _, rest = name.rpartition("-")
    unit, _, right = rest.partition("+")
    return (unit, left, right) if name == name_in_context(unit, left, right) and unit else (name, "", "")


def _topology(name: str, matrix: np.ndarray) -> Topology:
    # HTK never uses the last row, and some tools leave a 1 in it.
    try:
        return Topology(np.vstack([matrix[:-1], np.zeros(len(matrix))]))
    except InputError as error:
        raise InputError(f'The HMM "{name}" cannot be used. {error}') from None


def _unit_trees(
    trees: Trees, hmms: Mapping[str, UnitHmm], named_pdfs: Mapping[str, int], renamed: Mapping[str, str]
) -> dict[str, UnitTrees]:
    """As in HHEd, an unseen context takes its transitions from a listed HMM of the same unit."""
    example = {_parts(name)[0]: hmm for name, hmm in reversed(list(hmms.items()))}
    neighbours = {part for name in hmms for part in _parts(name) if part}

    @cache
    def question(name: str) -> tuple[str, frozenset[str]]:
        side, units = _question(name, trees.questions[name], neighbours)
        return side, frozenset(renamed.get(unit, unit) for unit in units)

    def converted(tree: Branch | str) -> Split | int:
        if isinstance(tree, Branch):
            return Split(*question(tree.question), converted(tree.no), converted(tree.yes))
        if tree not in named_pdfs:
            raise InputError(f'The trees lead to the state "{tree}", which the models lack. Give the matching trees.')
        return named_pdfs[tree]

    result = {}
    for unit in dict.fromkeys(unit for unit, _ in trees.trees):
        keys = [(unit, state + 2) for state in range(len(example[unit].pdfs) if unit in example else 0)]
        if not keys or not all(key in trees.trees for key in keys):
            raise InputError(f'The trees of "{unit}" do not fit its states in the models. Give the matching trees.')
        result[renamed.get(unit, unit)] = UnitTrees(
            example[unit].topology, tuple(converted(trees.trees[key]) for key in keys)
        )
    return result


def _emissions(models: ModelSet) -> Emissions:
    states = models.states
    floor = models.macros.get(VARIANCE_FLOOR)
    pool = states[0].gaussians
    if len(states) > 1 and len(pool) > 1 and all(state.gaussians == pool for state in states):
        single = _mixture([HtkState(np.ones(1), (gaussian,)) for gaussian in pool], floor)
        if isinstance(single, DiagonalMixture):
            return TiedMixture(torch.from_numpy(np.stack([state.weights for state in states])).float(), single)
    return _mixture(states, floor)


def _mixture(states: list[HtkState], floor: object) -> DiagonalMixture | FullMixture:
    """A Gaussian that several states share becomes a copy in each."""
    gaussians = [gaussian for state in states for gaussian in state.gaussians]
    full, size = any(gaussian.spread.ndim == 2 for gaussian in gaussians), len(gaussians[0].mean)
    counts = np.array([len(state.gaussians) for state in states])
    if len(states) * int(counts.max()) * size ** (1 + full) > MAX_VALUES:
        raise InputError(f"The mixtures hold more than the limit of {MAX_VALUES:,} values. Use a smaller model.")
    used = np.arange(counts.max()) < counts[:, None]

    def padded(rows: list[np.ndarray]) -> torch.Tensor:
        table = np.zeros((*used.shape, *np.shape(rows[0])), np.float32)
        table[used] = rows
        return torch.from_numpy(table)

    spreads = [_covariance(gaussian) if full else gaussian.spread for gaussian in gaussians]
    # HTK applies its floor only when it trains, so the floor must not lift a variance that the file holds.
    least = np.min([np.linalg.eigvalsh(s)[:1].repeat(size) / 2 for s in spreads] if full else spreads, axis=0)
    least = np.minimum(least, floor) if isinstance(floor, np.ndarray) else least / 100
    weights = padded([weight for state in states for weight in state.weights])
    means = padded([gaussian.mean for gaussian in gaussians])
    return (FullMixture if full else DiagonalMixture)(weights, means, padded(spreads), torch.from_numpy(least).float())


def _covariance(gaussian: Gaussian) -> np.ndarray:
    return np.linalg.inv(gaussian.spread) if gaussian.spread.ndim == 2 else np.diag(gaussian.spread)
