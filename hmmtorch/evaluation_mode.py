"""Recognising with a module that its owner has left in training mode."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

_lock = threading.Lock()
# For each layer that was in training mode, the number of calls that now need it in evaluation mode.
_users = Counter[nn.Module]()


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, for any number of threads at once. The last to leave gives each layer its mode back."""
    with _lock:
        layers = [layer for layer in module.modules() if layer.training or layer in _users]
        _users.update(layers)
        for layer in layers:
            layer.training = False
    try:
        yield
    finally:
        with _lock:
            _users.subtract(layers)
            for layer in layers:
                if not _users[layer]:
                    del _users[layer]
                    layer.training = True
