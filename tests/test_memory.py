"""The memory that is free, under the limits that containers and clusters set."""

from types import SimpleNamespace

import psutil
import pytest

from hmmtorch import memory
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.arpa import check_memory

MB = 10**6
NO_LIMIT = 9223372036854771712


def version_1(folder, limit, use, stat=""):
    files = {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": use, "memory.stat": stat}
    return {f"memory/{folder}/{name}": content for name, content in files.items()}


def version_2(folder, limit, use, stat=""):
    return {f"{folder}/memory.max": limit, f"{folder}/memory.current": use, f"{folder}/memory.stat": stat}


@pytest.fixture
def limited(tmp_path, monkeypatch):
    """Sets up the control groups of a machine that has 64 GB free."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64_000 * MB))
    monkeypatch.setattr(memory, "_GROUPS_OF_PROCESS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS_ROOT", tmp_path)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n" if content != "" else "")

    return write


@pytest.mark.parametrize(
    ("files", "free"),
    [
        ({}, 64_000),
        ({"cgroup": "0::/", **version_2(".", "max", 100 * MB)}, 64_000),
        ({"cgroup": "0::/", **version_2(".", 500 * MB, 100 * MB)}, 400),
        ({"cgroup": "0::/", **version_2(".", 500 * MB, 490 * MB, f"anon 1\ninactive_file {300 * MB}")}, 310),
        ({"cgroup": "0::/job/step", **version_2("job/step", "max", MB), **version_2("job", 500 * MB, 200 * MB)}, 300),
        ({"cgroup": "5:cpu:/other\n4:memory:/job\n0::/", **version_1("job", 500 * MB, 100 * MB)}, 400),
        ({"cgroup": "4:memory:/docker/1f", **version_1(".", 500 * MB, 200 * MB, f"total_active_file {MB}")}, 301),
        ({"cgroup": "4:memory:/", **version_1(".", NO_LIMIT, 100 * MB)}, 64_000),
    ],
)
def test_free_memory_is_the_least_that_any_limit_leaves(limited, files, free):
    limited(files)
    assert memory.free_memory() == free * MB


def test_a_language_model_that_would_not_fit_in_the_container_is_refused(limited):
    counts = [100_000, 30_000_000]
    check_memory(counts, "big.arpa", "Prune it.")
    limited({"cgroup": "0::/", **version_2(".", 500 * MB, 100 * MB)})
    with pytest.raises(InputError, match=r"big\.arpa.*0\.4 GB"):
        check_memory(counts, "big.arpa", "Prune it.")
