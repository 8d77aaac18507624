"""Numba kernels that are compiled once and then loaded from disk.

Numba's own `cache=True` is not used. It keys a kernel on its own file alone, so that after an upgrade it mixes old
code with new, and it raises where a file is cut short or no folder can be written.
"""

import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

_DIGEST_LENGTH = 16


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(**options)`, with the machine code kept on disk for as long as all its sources stay the same."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(**options)(function)
        kernel._cache = _KernelCache(function, options)
        return kernel

    return decorate


class _KernelCache(NullCache):
    """One file for each signature of a kernel. It holds a checksum, and then the compiled code."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._home = Path(inspect.getfile(function)).parent
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._options = {name: sorted(value) if isinstance(value, set) else value for name, value in options.items()}
        # The sources are read at import, since an upgrade may replace them before the kernel is first called.
        self._sources = _digest_of_sources(function.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        for path in self._paths(signature, context.codegen()):
            with suppress(OSError):
                content = path.read_bytes()
                checksum, code = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
                if checksum == _digest(code).encode():
                    return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if compiled.library.has_dynamic_globals:  # These are addresses, which hold only in this process.
            return
        code = dumps(compiled._reduce())
        for path in self._paths(signature, compiled.codegen):
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(_digest(code).encode() + code)
                for other in path.parent.glob(f"{self._name}-*.kernel"):
                    if self._sources not in other.name:
                        other.unlink(missing_ok=True)
                return

    def _paths(self, signature: Any, codegen: Any) -> Iterator[Path]:
        """Where the code may be, best first."""
        versions = numba.__version__, np.__version__, sys.implementation.cache_tag
        target = signature, self._options, codegen.magic_tuple(), versions
        name = f"{self._name}-{self._sources}-{_digest(repr(target).encode())}.kernel"
        of_this_install = f"{self._home.name}-{_digest(bytes(self._home))}"
        chosen = numba.config.CACHE_DIR
        yield Path(chosen, of_this_install, name) if chosen else self._home / "__pycache__" / name
        from hmmtorch.cache import user_cache_folders

        yield from (folder / "kernels" / of_this_install / name for folder in user_cache_folders())


@functools.cache
def _digest_of_sources(module_name: str) -> str:
    """Covers all that can be compiled into a module's kernels: its text, and the kernels and constants it imports."""
    module = sys.modules[module_name]
    parts = [Path(inspect.getfile(module)).read_bytes()]
    for name, value in vars(module).items():
        home = _home_of(value)
        if name.isupper() and isinstance(value, int | float | tuple | np.number | np.dtype | np.ndarray):
            parts.append(f"{name}={value!r}".encode())
        elif home != module_name and home.partition(".")[0] == module_name.partition(".")[0]:
            # Kernels read a named tuple's fields by position.
            is_named_tuple = isinstance(value, type) and issubclass(value, tuple)
            if is_named_tuple or isinstance(value, ModuleType) or _is_compiled(value) or _holds_compiled_code(home):
                parts.append(_digest_of_sources(home).encode())
    return _digest(b"\n".join(parts))


def _home_of(value: object) -> str:
    return value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))


def _is_compiled(value: object) -> bool:
    """Whether it is a kernel, an intrinsic, or one of the modules that those are written with."""
    return _home_of(value if isinstance(value, ModuleType) else type(value)).startswith(("numba.", "llvmlite."))


def _holds_compiled_code(module_name: str) -> bool:
    return any(map(_is_compiled, vars(sys.modules[module_name]).values()))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
