"""A whole `hmmtorch recognize` process on one file, after a first run, against one that only imports torch."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.an4_model import an4_model
from benchmarks.timing import Row
from hmmtorch.ops.device_check import best_times


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    recognize = [sys.executable, "-m", "hmmtorch", "recognize", str(run), str(corpus.test[0].audio.path)]
    with tempfile.TemporaryDirectory() as bytecode:
        # An installed package has its bytecode, so both sides get theirs from the warm-up.
        settings = {"OMP_NUM_THREADS": str(threads), "PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
        start = partial(subprocess.run, env=os.environ | settings, check=True, capture_output=True)
        ours, peer = best_times(partial(start, recognize), partial(start, [sys.executable, "-c", "import torch"]))
    yield Row("A second `hmmtorch recognize` of one file", "import torch", ours, peer, 1 / 1.5)
