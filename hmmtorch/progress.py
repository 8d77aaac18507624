"""A line now and then from long work, through `logging`."""

import logging
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

Item = TypeVar("Item")
INTERVAL_SECONDS = 15.0
log = logging.getLogger(__name__)


def with_progress(items: Iterable[Item], job: str, total: int | None = None) -> Iterator[Item]:
    """The `items`, saying every 15 seconds what share of them is done. Quick work says nothing."""
    total, last = len(items) if total is None and isinstance(items, Sized) else total, time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > INTERVAL_SECONDS:
            log.info(f"{job}: {done / total:.0%} done." if total else f"{job}...")
            last = time.monotonic()
        yield item
