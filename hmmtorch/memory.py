"""How much more memory this process can take."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_GROUPS_OF_PROCESS, _GROUPS_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Each version of Linux's control groups: its folder, its files of the limit and the use, and its prefix for totals.
_VERSION_1 = "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
_VERSION_2 = "", "memory.max", "memory.current", ""


def free_memory() -> int:
    """In bytes: what the machine has free, or less under the limit of a container or a cluster's job."""
    return max(min([psutil.virtual_memory().available, *_room_in_control_groups()]), 0)


def _room_in_control_groups() -> Iterator[int]:
    """What is left under the limit of the process's own group, and of each group above it."""
    try:
        lines = _GROUPS_OF_PROCESS.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, use, prefix = _VERSION_1 if controllers else _VERSION_2
        group = Path(name.lstrip("/"))
        # A container may see its own group at the root, and so none of the folders below.
        for folder in (_GROUPS_ROOT / mount / level for level in (group, *group.parents)):
            with suppress(OSError, ValueError):  # "max" is no number, and no limit.
                room = int((folder / limit).read_text()) - int((folder / use).read_text())
                yield room + _cached_files(folder, prefix)


def _cached_files(folder: Path, prefix: str) -> int:
    """The bytes that count as used, but that the system gives up when they are needed."""
    with suppress(OSError, ValueError):
        sizes = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(sizes.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
    return 0
