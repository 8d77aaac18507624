"""What a command tells its user besides its results: progress, warnings, and failures of the machine in one line."""

import errno
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hmmtorch.errors import InputError, InputWarning, memory_shortage

BROKEN_PIPE_STATUS = 141


def complain(command: str, problem: object) -> None:
    print(f"hmmtorch {command}: {problem}", file=sys.stderr)


class _ToStandardError(logging.Handler):
    """Looks the stream up for each line, since a progress bar swaps it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr)


def show_progress(is_on: bool = True) -> None:
    logger = logging.getLogger("hmmtorch")
    logger.handlers, logger.propagate = [_ToStandardError()], False
    logger.setLevel(logging.INFO if is_on else logging.WARNING)


@contextmanager
def printed_warnings() -> Iterator[list[str]]:
    """Prints each warning about the input as a plain line, and collects them."""
    doubts: list[str] = []
    show = warnings.showwarning

    def show_plainly(message: Any, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, InputWarning):
            return show(message, category, *place)
        doubts.append(str(message))
        return print(message, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show_plainly  # type: ignore[assignment]
        yield doubts


@contextmanager
def shortages_named() -> Iterator[None]:
    """A lack of memory or of disk space becomes an `InputError`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            place = error.filename or "the output"
            raise InputError(f"{place}: cannot be written ({error.strerror}). Free some space.") from None
        if message := memory_shortage(error):
            raise InputError(message) from None
        raise


def prepare_streams() -> None:
    """Words and file names of any script print whatever the locale, and output that is lost ends the process."""
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    if sys.stdout is None:
        sys.exit("hmmtorch: standard output is closed. To discard it, send it to /dev/null.")
    for stream in sys.stdout, sys.stderr:
        stream.reconfigure(encoding="utf-8", errors="backslashreplace")  # type: ignore[union-attr]
    sys.stdout = _StandardOutput(sys.stdout)  # type: ignore[arg-type]


class _StandardOutput(io.TextIOWrapper):
    """Exits where it cannot be written. An `OSError` could be caught on the way up, and blamed on another file."""

    def __init__(self, old: io.TextIOWrapper) -> None:
        super().__init__(old.buffer, old.encoding, old.errors, None, old.line_buffering or old.write_through)

    def write(self, text: str) -> int:
        with self._exit_on_failure():
            return super().write(text)

    def flush(self) -> None:
        with self._exit_on_failure():
            super().flush()

    @contextmanager
    def _exit_on_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Python flushes once more as it exits.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.fileno())
            if isinstance(error, BrokenPipeError):
                # The reader, such as `head`, has all that it wants.
                sys.exit(BROKEN_PIPE_STATUS)
            sys.exit(
                f"hmmtorch: standard output cannot be written ({error.strerror}). Free space, or send it elsewhere."
            )
