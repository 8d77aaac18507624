"""A set of HMMs as HTK stores it, its text form, and its HMM list. Parts that are tied are the same object."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import numbered_lines
from hmmtorch.htk.formats.strings import quote, split_names, unquote

VARIANCE_FLOOR = ("~v", "varFloor1")


@dataclass(frozen=True, eq=False)
class Gaussian:
    """`mean` (D,). `spread` is the variances (D,), or the inverse of a full covariance (D, D)."""

    mean: np.ndarray
    spread: np.ndarray


@dataclass(frozen=True, eq=False)
class HtkState:
    """A mixture. In a tied-mixture system its Gaussians are the macros `pool` + "1", `pool` + "2" and so on."""

    weights: np.ndarray
    gaussians: tuple[Gaussian, ...]
    pool: str | None = None


@dataclass(frozen=True, eq=False)
class Hmm:
    """n emitting states, and transition probabilities (n + 2, n + 2) with the entry first and the exit last."""

    states: tuple[HtkState, ...]
    transitions: np.ndarray


Part = Hmm | HtkState | Gaussian | np.ndarray


@dataclass
class ModelSet:
    """`kind` is the parameter kind. `macros` names shared parts by (mark, name), each after the parts that it uses."""

    kind: str = ""
    dimension: int = 0
    macros: dict[tuple[str, str], Part] = field(default_factory=dict)

    @property
    def hmms(self) -> dict[str, Hmm]:
        """The physical HMMs by name."""
        return {name: part for (_, name), part in self.macros.items() if isinstance(part, Hmm)}

    @property
    def states(self) -> list[HtkState]:
        """Each distinct state that has a name or that an HMM uses."""
        named = [part for part in self.macros.values() if isinstance(part, HtkState)]
        return list(dict.fromkeys([*named, *(state for hmm in self.hmms.values() for state in hmm.states)]))

    @property
    def gaussians(self) -> list[Gaussian]:
        """Each distinct Gaussian."""
        mixtures = {id(state.gaussians): state.gaussians for state in self.states}
        return list(dict.fromkeys(gaussian for mixture in mixtures.values() for gaussian in mixture))


def write_htk_models(path: str | Path, models: ModelSet) -> None:
    """Write a master macro file as text, with the precision that HTK writes."""
    names = {id(part): f"{mark} {quote(name, always=True)}" for (mark, name), part in models.macros.items()}

    def use(mark: str, part: Part) -> Iterator[str]:
        yield from [names[id(part)]] if id(part) in names else define(mark, part)

    def define(mark: str, part: Part) -> Iterator[str]:
        if isinstance(part, Hmm):
            yield f"<BEGINHMM>\n<NUMSTATES> {len(part.transitions)}"
            for number, state in enumerate(part.states, start=2):
                yield f"<STATE> {number}"
                yield from use("~s", state)
            yield from use("~t", part.transitions)
            yield "<ENDHMM>"
        elif isinstance(part, HtkState):
            yield from mixture(part)
        elif isinstance(part, Gaussian):
            yield from use("~u", part.mean)
            yield from use("~v" if part.spread.ndim == 1 else "~i", part.spread)
            yield f"<GCONST> {_gconst(part):e}"
        else:
            yield f"{_ARRAY_KEYWORDS[mark]} {len(part)}"
            rows = [row[start:] for start, row in enumerate(part)] if mark == "~i" else np.atleast_2d(part)
            yield from map(_numbers, rows)

    def mixture(state: HtkState) -> Iterator[str]:
        if len(state.weights) > 1:
            yield f"<NUMMIXES> {len(state.weights)}"
        if state.pool is not None:
            yield f"<TMIX> {quote(state.pool, always=True)}\n{_numbers(state.weights)}"
            return
        for number, (weight, gaussian) in enumerate(zip(state.weights, state.gaussians, strict=True), start=1):
            if len(state.weights) > 1:
                yield f"<MIXTURE> {number} {weight:e}"
            yield from use("~m", gaussian)

    covariance = "<FULLC>" if any(gaussian.spread.ndim == 2 for gaussian in models.gaussians) else "<DIAGC>"
    lines = [
        "~o",
        f"<STREAMINFO> 1 {models.dimension}",
        f"<VECSIZE> {models.dimension}<NULLD><{models.kind}>{covariance}",
    ]
    for (mark, _), part in models.macros.items():
        lines += [names[id(part)], *define(mark, part)]
    write_text(path, "\n".join([*lines, ""]))


_ARRAY_KEYWORDS = {"~u": "<MEAN>", "~v": "<VARIANCE>", "~i": "<INVCOVAR>", "~t": "<TRANSP>", "~w": "<SWEIGHTS>"}


def _numbers(values: np.ndarray) -> str:
    return "".join(f" {value:e}" for value in values.tolist())


def _gconst(gaussian: Gaussian) -> float:
    """Minus twice the log density at the mean."""
    spread = gaussian.spread
    log_determinant = np.log(spread).sum() if spread.ndim == 1 else -np.linalg.slogdet(spread)[1]
    return len(spread) * math.log(2 * math.pi) + float(log_determinant)


def read_model_list(path: str | Path, encoding: str | None = None) -> dict[str, str]:
    """The physical name for each logical one. Each line has a logical name, and then the physical one if it differs."""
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
