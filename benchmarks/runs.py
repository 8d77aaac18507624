"""Models that benchmarks train before they time anything."""

import contextlib
import os
import sys
import tempfile
from pathlib import Path

from hmmtorch.recipes import cli

_SCRATCH = tempfile.TemporaryDirectory()


def trained_run(name: str, overrides: list[str]) -> Path:
    """The folder of `hmmtorch train` with these overrides. $HMMTORCH_BENCHMARK_RUNS keeps it for the next time."""
    run = Path(os.environ.get("HMMTORCH_BENCHMARK_RUNS") or _SCRATCH.name, name)
    with contextlib.redirect_stdout(sys.stderr):
        if not (run / "metrics.json").exists() and cli.main(["train", *overrides, f"out={run}"]):
            raise SystemExit(1)
    return run
