"""All-pairs DTW on FSDD's MFCCs, against dtaidistance's C code."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from dtaidistance import dtw_ndim
from threadpoolctl import threadpool_limits

import hmmtorch as ht
from benchmarks.timing import Row
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.formats.audio import find_audio, read_audio
from hmmtorch.ops.device_check import best_times
from hmmtorch.ops.padding import padded

TARGET = 4.0


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        raise SystemExit("The dtw benchmark needs FSDD. Pass --data, the folder that holds fsdd/.")
    front_end, paths = ht.FrontEnd(FrontEndConfig(sample_rate=8000, deltas=0)), find_audio(data / "fsdd")
    queries, templates = (
        front_end.extract(torch.from_numpy(read_audio(path).samples) for path in half)
        for half in ([path for path in paths if int(path.stem.rpartition("_")[2]) // 5 == five] for five in (0, 1))
    )
    series = [frames.double().numpy() for frames in (*queries, *templates)]
    cells = sum(map(len, queries)) * sum(map(len, templates))

    def theirs() -> np.ndarray:
        block = (0, len(queries)), (len(queries), len(series))
        with threadpool_limits(threads, user_api="openmp"):
            return np.asarray(dtw_ndim.distance_matrix_fast(series, block=block, compact=True, parallel=threads > 1))

    def ours(dtype: torch.dtype) -> np.ndarray:
        (x, n), (y, m) = padded(queries), padded(templates)
        # dtaidistance's distance is the root of the least sum of squares.
        warp = ht.dtw_all_pairs(x.to(dtype), y.to(dtype), n, m, "symmetric1", metric="sqeuclidean")
        return warp.cost.sqrt().flatten().numpy()

    np.testing.assert_allclose(ours(torch.float32), theirs(), rtol=1e-5)
    single, double, peer = best_times(partial(ours, torch.float32), partial(ours, torch.float64), theirs, repeats=3)
    work, scale = f"DTW, {len(queries)} x {len(templates)} FSDD recordings, 13 MFCCs", 1e9 / cells
    for name, seconds, target in ("float32", single, TARGET), ("float64", double, None):
        yield Row(f"{work}, {name}", "dtaidistance, float64", seconds * scale, peer * scale, target, "ns/cell")
