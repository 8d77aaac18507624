"""The one exception that bad input raises, help with its messages, and telling a lack of memory from other failures."""

import errno
import re
from collections.abc import Sequence

_NO_GPU_MEMORY = re.compile(r"(CUDA|HIP|XPU|MPS)\b.*out of memory|CU(BLAS|DNN|FFT|SOLVER|SPARSE)_\w*ALLOC\w*_FAILED")
_NO_MEMORY = re.compile(r"can(no|')t allocate memory|not enough memory|out of memory|std::bad_alloc", re.IGNORECASE)


class InputError(ValueError):
    """Something that the caller supplied cannot be used. The message gives the place, the cause and a way out."""


class InputWarning(UserWarning):
    """Input that can be used, but that makes the result doubtful."""


def some_words(words: Sequence[str]) -> str:
    """The first ten of `words`, in quotes, for use in a message."""
    return ", ".join(f'"{word}"' for word in words[:10]) + (", ..." if len(words) > 10 else "")


def some_lines(lines: Sequence[str], most: int) -> list[str]:
    """At most so many of the `lines` of a message, and then a line that counts the others."""
    return [*lines[:most], f"... and {len(lines) - most:,} more."] if len(lines) > most else list(lines)


def printable(text: object) -> str:
    """Without the control characters and lone surrogates, from odd file names, that no font or XML can hold."""
    return re.sub("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text))


def memory_shortage(error: BaseException | None) -> str | None:
    """What to tell the user, if `error` or what led to it is a lack of memory.

    PyTorch and the libraries under it raise most of these as a `RuntimeError`, which only its text tells apart.
    """
    if error is None:
        return None
    text = str(error) if isinstance(error, RuntimeError) else ""
    if type(error).__name__ == "OutOfMemoryError" or _NO_GPU_MEMORY.search(text):
        return (
            "the GPU ran out of memory. Stop other programs that use it, lower a recipe's batch_frames, or use the "
            "CPU (--device cpu, or trainer.accelerator=cpu)."
        )
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM or _NO_MEMORY.search(text):
        return "ran out of memory. Use shorter recordings or a smaller model, or lower a recipe's batch_frames."
    return memory_shortage(error.__cause__ or error.__context__)
