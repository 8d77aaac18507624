"""Writing a file so that a reader, or a crash, finds either the old content or the new."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hmmtorch.errors import InputError


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path with the same suffix, which replaces `path` if the block ends well. Makes missing folders."""
    target = Path(path)
    temporary = target.parent / f".{secrets.token_hex(6)}.partial{target.suffix[:16]}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written ({error.strerror or error}). Check the path, its permissions and free space."
        ) from None
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_bytes(path: str | os.PathLike[str], data: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 with `\\n` line ends. Undecodable bytes from a file's name are written back as they were."""
    write_bytes(path, text.encode("utf-8", "surrogateescape"))
