"""What a search keeps on disk, so that it resumes after a kill."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.model_folder import damage_named, read_model_folder, write_model_folder
from hmmtorch.graphs.topology import Topology
from hmmtorch.topology_search.config import Budget
from hmmtorch.topology_search.fitness import Genome, Outcome, Pool
from hmmtorch.topology_search.unit_model import UnitModel

_ARRAYS = ("weights", "means", "variances", "occupancy")


class OutOfTime(Exception):
    """The budget ran out before a batch that is not yet known could be evaluated."""


def write_pool(path: Path, pool: Pool, budget: Budget, notes: Any = None) -> None:
    """`notes` are any JSON."""
    tensors = {
        f"{place}.{number}.{name}": torch.from_numpy(getattr(model, name))
        for place, own in enumerate(pool.values())
        for number, model in enumerate(own)
        for name in _ARRAYS
    }
    matrices = {unit: [model.topology.matrix.tolist() for model in own] for unit, own in pool.items()}
    description = {"kind": "checkpoint", "topologies": matrices, "spent": budget.spent, "notes": notes}
    write_model_folder(path, description, tensors)


def read_pool(path: Path, budget: Budget) -> tuple[Pool, Any]:
    """The pool and its notes. The time that it took is charged to `budget`."""
    description, tensors = read_model_folder(path)

    def arrays(prefix: str) -> dict[str, Any]:
        return {name: tensors[f"{prefix}.{name}"].numpy() for name in _ARRAYS}

    with damage_named(path):
        budget.resume(description["spent"])
        pool = {
            unit: [UnitModel(Topology(matrix), **arrays(f"{place}.{number}")) for number, matrix in enumerate(matrices)]
            for place, (unit, matrices) in enumerate(description["topologies"].items())
        }
        return pool, description["notes"]


class Evaluations:
    """Evaluates each batch of genomes once, at a penalty and on a slice of speech, and logs the outcomes to `path`.

    A seeded search that is run again asks for the same batches in the same order, so the log is all it needs.
    """

    def __init__(
        self, fitness: Callable[[Sequence[Genome], float, int], list[Outcome]], budget: Budget, path: Path
    ) -> None:
        self._fitness, self._budget, self._path = fitness, budget, path
        self._known: dict[tuple[tuple[Genome, ...], float, int], list[Outcome]] = {}
        whole = []
        for line in path.read_text("ascii", "replace").splitlines() if path.exists() else []:
            # A kill may have cut the last line short.
            with suppress(ValueError, TypeError):
                genomes, penalty, speech, outcomes, spent = json.loads(line)
                own = [Outcome(errors, np.array(blame, float)) for errors, blame in outcomes]
                self._known[tuple(map(tuple, genomes)), penalty, speech] = own
                budget.resume(spent)
                whole.append(line + "\n")
        write_text(path, "".join(whole))

    def __call__(self, genomes: Sequence[Genome], penalty: float, speech: int = 0, timed: bool = True) -> list[Outcome]:
        """With `timed`, raises `OutOfTime` once the budget is spent."""
        if (key := (tuple(genomes), penalty, speech)) not in self._known:
            if timed and self._budget.is_past():
                raise OutOfTime
            self._known[key] = self._fitness(*key)
            outcomes = [(errors, blame.tolist()) for errors, blame in self._known[key]]
            try:
                with open(self._path, "a", encoding="ascii") as log:
                    log.write(json.dumps([*key, outcomes, self._budget.spent]) + "\n")
            except OSError as error:
                raise InputError(f"{self._path}: cannot be written ({error.strerror}). Check free space.") from None
        return self._known[key]
