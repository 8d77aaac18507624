"""Arrays that take long to make, kept in the cache and mapped into memory, so that all processes share one copy."""

import warnings
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy
import safetensors.torch

from hmmtorch import __version__
from hmmtorch.cache import BoundedFolder, cache_folder, cache_folders, mark_as_read
from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.atomic import atomic_path

Arrays = dict[str, np.ndarray]
_FOLDER, _CHECKSUM = "language_models", "checksum"


def cached_arrays(name: str, make: Callable[[], Arrays]) -> Arrays:
    """What `make` gives. It is called only if the entry `name` is missing, cut short or altered."""
    for path in (root / _FOLDER / __version__ / f"{name}.safetensors" for root in cache_folders()):
        if arrays := _mapped(path):
            return arrays
    arrays = {key: np.ascontiguousarray(array) for key, array in make().items()}
    try:
        folder = BoundedFolder(cache_folder() / _FOLDER)
        with atomic_path(path) as temporary:
            safetensors.numpy.save_file({**arrays, _CHECKSUM: np.array([_checksum(arrays)])}, temporary)
        folder.evict()
    except (InputError, safetensors.SafetensorError) as error:
        warnings.warn(f"The language model is not cached. {error}", InputWarning, stacklevel=2)
    return _mapped(path) or arrays


def _mapped(path: Path) -> Arrays:
    with suppress(OSError, KeyError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError):
        mark_as_read(path)
        # The torch reader maps the file, and the NumPy one would copy it.
        arrays = {key: tensor.numpy() for key, tensor in safetensors.torch.load_file(path).items()}
        if arrays.pop(_CHECKSUM).tolist() == [_checksum(arrays)]:
            return arrays
    return {}


def _checksum(arrays: Mapping[str, np.ndarray]) -> int:
    total = 1
    for key, array in sorted(arrays.items()):
        total = zlib.crc32(array.data, zlib.crc32(repr((key, array.shape, array.dtype.str)).encode(), total))
    return total
