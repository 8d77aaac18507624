"""The 8-Gaussian monophone model of AN4 that several benchmarks time."""

import contextlib
import os
import sys
import tempfile
from functools import cache
from pathlib import Path

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.load import DataConfig, load_corpus
from hmmtorch.recipes import cli

TRAINING = [
    *("data=an4", "model=monophone", "features=mfcc", "augment=none", "emissions=diagonal", "emissions.components=8"),
    *("model.states_by_class.vowel=3", "refit=false", "monitor=false", "test=false"),
]
_SCRATCH = tempfile.TemporaryDirectory()


@cache
def an4_model(data: Path | None) -> tuple[Corpus, Path]:
    """The corpus and a run folder. $HMMTORCH_BENCHMARK_RUN keeps the run for the next time."""
    if data is None:
        raise SystemExit("This benchmark needs --data, a folder that holds an4/.")
    run = Path(os.environ.get("HMMTORCH_BENCHMARK_RUN") or Path(_SCRATCH.name, "run"))
    with contextlib.redirect_stdout(sys.stderr):
        if not (run / "metrics.json").exists() and cli.main(
            ["train", *TRAINING, f"data.root={data}/an4", f"out={run}"]
        ):
            raise SystemExit(1)
    return load_corpus(DataConfig(name="an4", root=str(data / "an4"))), run
