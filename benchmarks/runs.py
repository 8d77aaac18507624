"""Models that benchmarks train before they time anything."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

from hmmtorch.recipes import cli

_SCRATCH = tempfile.TemporaryDirectory()


def kept_path(name: str) -> Path:
    """For what takes long to make. $HMMTORCH_BENCHMARK_RUNS keeps it for the next time."""
    return Path(os.environ.get("HMMTORCH_BENCHMARK_RUNS") or _SCRATCH.name, name)


def trained_run(name: str, overrides: list[str], recipe: str = "train") -> Path:
    """The folder of the recipe with these overrides."""
    run = kept_path(name)
    with contextlib.redirect_stdout(sys.stderr):
        if not (run / "metrics.json").exists() and cli.main([recipe, *overrides, f"out={run}"]):
            raise SystemExit(1)
    return run
