"""Compiled kernels are loaded from disk, but never stale or damaged ones, and no folder has to be writable."""

import importlib
import re
import sys
import tempfile
from pathlib import Path

import numba
import platformdirs
import pytest

import hmmtorch
from hmmtorch import cache

SOURCES = {
    "__init__": "",
    "constants": "OFFSET = 1",
    "fields": "from typing import NamedTuple\nclass Pair(NamedTuple): first: int; second: int",
    "deepest": "from numba import njit\n@njit\ndef scaled(x): return 10 * x",
    "inner": "from numba import njit\nfrom .deepest import scaled\n@njit\ndef doubled(x): return 2 * scaled(x)",
    "unrelated": "def greeting(): return 'hello'",
    "outer": """
from hmmtorch.kernel_cache import cached_njit
from .constants import OFFSET
from .fields import Pair
from .inner import doubled
from .unrelated import greeting
@cached_njit(nogil=True)
def kernel(pair): return doubled(pair.first) + OFFSET
""",
}


class Package:
    """A package of kernels, which each `run` imports afresh, as a new process would."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def load(self):
        for name in [name for name in sys.modules if name.startswith("some_kernels")]:
            del sys.modules[name]
        importlib.import_module("hmmtorch.kernel_cache")._digest_of_sources.cache_clear()
        return importlib.import_module("some_kernels.outer")

    def run(self, module=None):
        """The kernel's result, and whether it came from the cache."""
        module = module or self.load()
        return module.kernel(module.Pair(first=3, second=4)), bool(module.kernel.stats.cache_hits)

    def edit(self, name, old, new):
        (self.folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "home/cache")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    (tmp_path / "temporary").mkdir()
    cache._private_temporary_folder.cache_clear()
    yield Package(tmp_path / "some_kernels")
    cache._private_temporary_folder.cache_clear()


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("deepest", "10", "20", (121, False)),
        ("constants", "1", "2", (62, False)),
        ("fields", "first: int; second: int", "second: int; first: int", (61, False)),
        ("unrelated", "hello", "goodbye", (61, True)),
    ],
)
def test_a_kernel_is_compiled_again_when_any_of_its_sources_changes(package, name, old, new, expected):
    assert package.run() == (61, False)
    package.edit(name, old, new)
    assert package.run() == expected
    assert len(list(package.folder.glob("__pycache__/*"))) == 1


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_for_new_ones(package):
    running = package.load()
    package.edit("deepest", "10", "20")
    assert [package.run(running), package.run()] == [(61, False), (121, False)]


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:900] + b"?!" + b[902:]])
def test_a_damaged_file_is_replaced(package, damage):
    package.run()
    [path] = package.folder.glob("__pycache__/*")
    path.write_bytes(damage(path.read_bytes()))
    assert [package.run(), package.run()] == [(61, False), (61, True)]


@pytest.mark.parametrize("blocked", [1, 2, 3])
def test_a_kernel_is_kept_wherever_it_can_be_and_runs_if_that_is_nowhere(package, tmp_path, blocked):
    places = [package.folder / "__pycache__", tmp_path / "home", tmp_path / "temporary"]
    if blocked == 3:
        places[2].rmdir()
    for place in places[:blocked]:
        # A file in a folder's way stops the superuser too, which permissions do not.
        place.touch()
    assert [package.run(), package.run()] == [(61, False), (61, blocked < 3)]
    assert [any(place.rglob("*.kernel")) for place in places] == [index == blocked for index in range(3)]


def test_features_have_a_place_with_a_read_only_home_and_it_is_private(package, tmp_path, monkeypatch):
    monkeypatch.delenv("HMMTORCH_CACHE")
    (tmp_path / "home").touch()
    folder = cache.cache_folder()
    assert cache.BoundedFolder.in_use("features", package).path.parent == folder
    assert folder.parent == tmp_path / "temporary" and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    cache._private_temporary_folder.cache_clear()
    assert cache.cache_folder() != folder and cache.cache_folder().stat().st_mode & 0o777 == 0o700


def test_no_kernel_uses_numbas_own_cache():
    paths = Path(hmmtorch.__file__).parent.rglob("*.py")
    assert not [path.name for path in paths if re.search(r"jit\([^)]*cache=True", path.read_text(encoding="utf-8"))]
