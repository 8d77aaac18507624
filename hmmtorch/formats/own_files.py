"""A record of the files that hmmtorch wrote in a folder, which tells them from a user's and from corrected ones."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError

RECORD_FILE = ".aligned"


class OwnFiles:
    """The record holds a digest of each file's content, and one of its name."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            self._digests = set((folder / RECORD_FILE).read_bytes().split())
        except OSError:
            self._digests = set()

    def check_free(self, path: Path) -> None:
        if os.path.lexists(path) and not self.is_unchanged(path):
            raise InputError(f"{path}: is yours, or was edited, and is kept. Move it, or choose another --out.")

    def write(self, path: Path, writer: Callable[..., None], *content: Any) -> None:
        """Call `writer` with the path and the `content`, unless that would replace a user's work."""
        self.check_free(path)
        writer(path, *content)
        digests = _content_digest(path), self._name_digest(path)
        self._digests.update(digests)
        with open(self.folder / RECORD_FILE, "ab") as record:
            record.write(b" ".join(digests) + b"\n")

    def is_unchanged(self, path: Path) -> bool:
        return bool(self._digests) and _content_digest(path) in self._digests

    def is_edited(self, path: Path) -> bool:
        return self._name_digest(path) in self._digests and not self.is_unchanged(path)

    def _name_digest(self, path: Path) -> bytes:
        return hashlib.sha256(b"name " + os.fsencode(os.path.relpath(path, self.folder))).hexdigest().encode()


def _content_digest(path: Path) -> bytes:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest().encode() if path.is_file() else b""
    except OSError:
        return b""
