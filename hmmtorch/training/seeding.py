"""Random numbers that depend on a seed alone, whichever library a network draws them from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python. Those on the CPU are put back afterwards."""
    with torch.random.fork_rng(devices=[]), seeded_outside_torch(seed):
        torch.manual_seed(seed)
        yield


@contextmanager
def seeded_outside_torch(*numbers: int) -> Iterator[None]:
    """Seed NumPy's global generator, from which wav2vec2 draws its masks, and Python's. Both are put back."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    random.seed(str(numbers))
    np.random.seed(random.getrandbits(32))
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
