"""The package's warnings and lines of progress, as the command line prints them."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hmmtorch.errors import InputWarning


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
