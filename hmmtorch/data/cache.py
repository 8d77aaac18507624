"""Where downloaded and generated corpora are kept."""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from hmmtorch.errors import InputError


def cache_folder() -> Path:
    """$HMMTORCH_CACHE, else `hmmtorch` in the user's cache folder. It may not exist yet."""
    if chosen := os.environ.get("HMMTORCH_CACHE"):
        return Path(chosen).expanduser().absolute()
    import platformdirs

    return platformdirs.user_cache_path("hmmtorch", appauthor=False)


def cached(name: str, make: Callable[[Path], None], is_whole: Callable[[Path], bool]) -> Path:
    """The cache's folder `name`, which `make` fills unless `is_whole` accepts it.

    It appears all at once, so a kill leaves no half-made corpus, and of two processes only one makes it.
    """
    folder = cache_folder() / name
    if is_whole(folder):
        return folder
    from filelock import FileLock

    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.parent / f".{name}.lock"):
            if not is_whole(folder):
                for leftover in (folder, *folder.parent.glob(f".{name}.partial-*")):
                    shutil.rmtree(leftover, ignore_errors=True)
                with tempfile.TemporaryDirectory(prefix=f".{name}.partial-", dir=folder.parent) as scratch:
                    made = Path(scratch, name)
                    made.mkdir()
                    make(made)
                    made.rename(folder)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written ({error.strerror or error}). Set HMMTORCH_CACHE to a folder that can be."
        ) from None
    return folder
