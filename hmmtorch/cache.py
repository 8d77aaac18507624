"""Where downloaded and generated corpora, features and language models are kept."""

import atexit
import functools
import json
import os
import secrets
import shutil
import stat
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import ClassVar
from weakref import WeakKeyDictionary

from filelock import FileLock, Timeout

from hmmtorch.errors import InputError
from hmmtorch.settings import check_range

DEFAULT_GIGABYTES = 20.0
# A file's times may lag behind the clock by this many seconds.
_CLOCK_TICK = 0.02


def cache_folder() -> Path:
    """Where new entries go. It may not exist yet."""
    return cache_folders()[-1]


def cache_folders() -> list[Path]:
    """Where entries may be: $HMMTORCH_CACHE, else `user_cache_folders()`."""
    if chosen := os.environ.get("HMMTORCH_CACHE"):
        return [Path(chosen).expanduser().absolute()]
    return user_cache_folders()


def user_cache_folders() -> list[Path]:
    """`hmmtorch` in the user's cache folder and, if that cannot be written, a private temporary folder."""
    import platformdirs

    usual = platformdirs.user_cache_path("hmmtorch", appauthor=False)
    with suppress(OSError):
        usual.mkdir(parents=True, exist_ok=True)
        if os.access(usual, os.W_OK):
            return [usual]
    with suppress(OSError):
        return [usual, _private_temporary_folder()]
    return [usual]


@functools.cache
def _private_temporary_folder() -> Path:
    """The same for all of a user's processes, unless someone else could write there: kernels are loaded from it."""
    user = os.getuid() if hasattr(os, "getuid") else 0  # On Windows, each user has a temporary folder.
    folder = Path(tempfile.gettempdir(), f"hmmtorch-{user}")
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if os.name == "nt" or (status.st_uid == user and stat.filemode(status.st_mode) == "drwx------"):
            return folder
    folder = Path(tempfile.mkdtemp(prefix="hmmtorch-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def cached(name: str, make: Callable[[Path], None], is_whole: Callable[[Path], bool]) -> Path:
    """The cache's folder `name`, which `make` fills unless `is_whole` accepts it and no file of it is cut short.

    It appears all at once, so a kill leaves no half-made corpus, and of two processes only one makes it.
    """
    for folder in (root / name for root in cache_folders()):
        with suppress(OSError):
            if is_whole(folder) and _has_its_sizes(folder):
                return folder
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.parent / f".{name}.lock"):
            if not (is_whole(folder) and _has_its_sizes(folder)):
                for leftover in (folder, *folder.parent.glob(f".{name}.partial-*")):
                    shutil.rmtree(leftover, ignore_errors=True)
                with tempfile.TemporaryDirectory(prefix=f".{name}.partial-", dir=folder.parent) as scratch:
                    made = Path(scratch, name)
                    made.mkdir()
                    make(made)
                    files = (path for path in made.rglob("*") if path.is_file())
                    sizes = {path.relative_to(made).as_posix(): path.stat().st_size for path in files}
                    _sizes_file(folder).write_text(json.dumps(sizes))
                    made.rename(folder)
    except OSError as error:
        raise _unwritable(folder, error) from None
    return folder


def _sizes_file(folder: Path) -> Path:
    return folder.with_name(f".{folder.name}.sizes")


def _has_its_sizes(folder: Path) -> bool:
    """Whether each file is as long as when it was made, as far as that was recorded."""
    try:
        sizes = json.loads(_sizes_file(folder).read_bytes()) if _sizes_file(folder).exists() else {}
        return all(os.path.getsize(folder / name) == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


class BoundedFolder:
    """A folder of the cache that drops the files read longest ago, to stay within $HMMTORCH_CACHE_GB.

    Each user holds a lock for as long as it lives. No file is dropped that was read since the oldest of them began,
    so a run keeps its files even if they alone exceed the limit.
    """

    _by_user: ClassVar[WeakKeyDictionary[object, "BoundedFolder"]] = WeakKeyDictionary()

    def __init__(self, path: Path) -> None:
        limit: str | float = os.environ.get("HMMTORCH_CACHE_GB") or DEFAULT_GIGABYTES
        with suppress(ValueError):
            limit = float(limit)
        self.path, self._limit = path, 1e9 * check_range("HMMTORCH_CACHE_GB", limit)
        self._lock = FileLock(path / f"{time.time():.3f}-{secrets.token_hex(8)}.lock", thread_local=False)
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except OSError as error:
            raise _unwritable(path, error) from None

    @classmethod
    def in_use(cls, name: str, user: object) -> "BoundedFolder":
        """The cache's folder `name`, held until `user` is gone."""
        if user not in cls._by_user or cls._by_user[user].path != cache_folder() / name:
            cls._by_user[user] = cls(cache_folder() / name)
        return cls._by_user[user]

    def read(self, path: Path) -> bytes:
        """The file's content, or nothing if it is not there. It then counts as newly read."""
        mark_as_read(path)
        with suppress(OSError):
            return path.read_bytes()
        return b""

    def evict(self) -> None:
        began, files = time.time(), []
        for path in self.path.glob("*.lock"):
            with suppress(OSError, ValueError):
                try:
                    with FileLock(path, timeout=0):
                        path.unlink()
                except Timeout:
                    began = min(began, float(path.name.partition("-")[0]) - _CLOCK_TICK)
        for path in self.path.glob("*/*"):
            with suppress(OSError):
                status = path.stat()
                files.append((status.st_atime, status.st_size, path))
        excess = sum(size for _, size, _ in files) - self._limit
        for last_read, size, path in sorted(files) if excess > 0 else ():
            if excess > 0 and last_read < began:
                path.unlink(missing_ok=True)
                excess -= size


def mark_as_read(path: Path) -> None:
    """A `BoundedFolder` then drops the file last."""
    with suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def _unwritable(folder: Path, error: OSError) -> InputError:
    cause = error.strerror or error
    return InputError(f"{folder}: cannot be written ({cause}). Set HMMTORCH_CACHE to a folder that can be.")
