"""Units for placing boundaries, and the sharing among similar phones that lets minutes of speech train them.

A phone's first and last frames have states of their own, which cannot repeat and which depend on the kind of sound next
to them. All its other frames have one distribution. So the change from one sound to the next can be modelled only at
the boundary. In an ordinary HMM, a state of either phone may take the whole change, and the boundary goes with it.
"""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import torch

from hmmtorch.emissions.base import Emissions, Statistics
from hmmtorch.emissions.transforms import checked_diagonal
from hmmtorch.errors import InputError
from hmmtorch.graphs.topology import Topology, left_to_right
from hmmtorch.graphs.units import Split, UnitHmm, UnitSet, UnitTrees
from hmmtorch.text.lexicon import PAUSES, SILENCE
from hmmtorch.text.phone_classes import PhoneKind, phone_kinds

LEVELS = len(PhoneKind._fields)
_SILENCE = PhoneKind(*[SILENCE] * LEVELS)
_SILENCE_STATES = 3
# Each effect on a mean is drawn towards 0, and each class's variance towards that of all, by so many frames.
_EFFECT_FRAMES, _VARIANCE_FRAMES = 10.0, 50.0
_SURE_FRAMES = 1e6


class _State(NamedTuple):
    """The body of a phone, or its edge on one `side`, beside a `neighbour` of some kind or of any."""

    phone: tuple[str, ...]
    side: str = ""
    neighbour: tuple[str, ...] = ()

    def effects(self, levels: int) -> list[Hashable]:
        phone, other = [*enumerate(self.phone[:levels])], [*enumerate(self.neighbour[:levels])]
        if not self.side:
            return [("body", level) for level in phone]
        # The two frames that meet at a boundary are alike.
        before, after = (other, phone) if self.side == "left" else (phone, other)
        alone = [("before", level) for level in before] + [("after", level) for level in after]
        by_side = [(self.side, name, level) for name, level in alone if level[0] == 0]
        return ["edge", *alone, *zip(before, after, strict=False), *by_side]


def edge_units(names: Collection[str], states: int) -> UnitSet:
    """Each phone has this many `states`, edges included, and takes at least three frames."""
    return _units_and_states(names, states)[0]


def _units_and_states(names: Collection[str], state_count: int) -> tuple[UnitSet, list[_State]]:
    kinds = phone_kinds(sorted(set(names).difference(PAUSES)))
    groups: dict[tuple[str, ...], list[str]] = {}
    for name, kind in {SILENCE: _SILENCE, **kinds}.items():
        groups.setdefault(kind[:2], []).append(name)
    pdfs = {_State(_SILENCE): 0}

    def pdf(state: _State) -> int:
        return pdfs.setdefault(state, len(pdfs))

    def edge(kind: PhoneKind, side: str) -> Split | int:
        tree: Split | int = pdf(_State(kind[:3], side))
        for neighbour, members in groups.items():
            tree = Split(side, frozenset(members), tree, pdf(_State(kind[:3], side, neighbour)))
        return tree

    # Phones of one manner share their transitions, and so their durations.
    manners = list(dict.fromkeys(kind.manner for kind in kinds.values()))
    trees = {
        name: UnitTrees(
            manners.index(kind.manner),
            (edge(kind, "left"), *[pdf(_State(kind))] * (state_count - 2), edge(kind, "right")),
        )
        for name, kind in kinds.items()
    }
    topologies = [*[_topology(state_count)] * len(manners), left_to_right(_SILENCE_STATES)]
    silence = {SILENCE: UnitHmm(len(manners), (0,) * _SILENCE_STATES)}
    return UnitSet(topologies, silence, trees, "cross_word"), list(pdfs)


def _topology(states: int) -> Topology:
    """A chain whose ends do not repeat. Any state of the body may be its last."""
    matrix = left_to_right(states).matrix.copy()
    matrix[1, 1] = matrix[states, states] = 0
    matrix[2 : states - 1, states] = 0.02
    return Topology(matrix)


class PhoneSharing:
    """Makes each mean a sum of effects that similar phones have in common, and gives each manner one variance.

    Args:
        units: from `edge_units`.
        levels: how many of a `PhoneKind`'s fields tell phones apart.
    """

    def __init__(self, units: UnitSet, levels: int) -> None:
        from scipy import sparse

        expected, states = _units_and_states(units.speech_units, units.topologies[0].state_count)
        if expected.trees != units.trees:
            raise InputError("Only the units of model=edges share among phones. Leave out shared_levels.")
        numbers: dict[Hashable, int] = {}
        pairs = [
            (n, numbers.setdefault(e, len(numbers))) for n, state in enumerate(states) for e in state.effects(levels)
        ]
        self._design = sparse.csr_array((np.ones(len(pairs)), tuple(np.array(pairs).T)))
        classes = ["edge" if state.side else state.phone[min(levels, 2) - 1] for state in states]
        self._classes = np.unique(classes, return_inverse=True)[1]

    def __call__(self, statistics: Statistics, emissions: Emissions) -> Statistics:
        """Statistics from which an update gives that. A pdf that has been split has frames enough of its own."""
        is_single = checked_diagonal("Sharing among phones", emissions).component_counts == 1
        names, design = ("occupancy", "first", "second"), self._design
        frames, first, second = (statistics[name].sum(1).cpu().double().numpy() for name in names)
        gram = (design.T @ design.multiply(frames[:, None])).toarray() + _EFFECT_FRAMES * np.eye(design.shape[1])
        means = design @ np.linalg.solve(gram, design.T @ first)
        scatter = second - 2 * means * first + frames[:, None] * means**2
        members = self._classes == np.arange(self._classes.max() + 1)[:, None]
        pooled = _VARIANCE_FRAMES * scatter.sum(0) / frames.sum()
        variances = ((members @ scatter + pooled) / (members @ frames + _VARIANCE_FRAMES)[:, None])[self._classes]
        shared = {name: sums.clone() for name, sums in statistics.items()}
        for name, moment in zip(names, (np.ones(len(means)), means, variances + means**2), strict=True):
            shared[name][is_single, 0] = _SURE_FRAMES * torch.from_numpy(moment).to(shared[name])[is_single]
        return shared
