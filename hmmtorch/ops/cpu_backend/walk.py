"""`sampling._walk` on a CPU, which looks only at the states that a path visits."""

import numpy as np

from hmmtorch.ops.cpu_backend.layout import kernel


@kernel
def walk(
    ends: np.ndarray, starts: np.ndarray, targets: np.ndarray, first: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    count, batch, steps = uniform.shape
    paths = np.empty((count, batch, steps + 1), np.int64)
    for b in range(batch):
        for n in range(count):
            state = paths[n, b, 0] = first[n, b]
            for t in range(steps):
                row, arc, stop = ends[b, t], starts[b, state], starts[b, state + 1]
                drawn = row[arc] + (row[stop] - row[arc]) * uniform[n, b, t]
                while arc + 1 < stop and row[arc + 1] <= drawn:
                    arc += 1
                state = paths[n, b, t + 1] = targets[b, min(arc, targets.shape[1] - 1)]
    return paths
