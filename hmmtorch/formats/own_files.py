"""A record of the files that hmmtorch wrote in a folder, which tells them from a user's and from corrected ones."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import atomic_path

RECORD_FILE = ".aligned"


class OwnFiles:
    """Writes files in `folder`, and keeps a digest of the content and of the name of each in `RECORD_FILE`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._digests = self._recorded()

    def check_free(self, path: Path) -> None:
        if os.path.lexists(path) and not self.is_unchanged(path):
            # Another run may have written it since the record was read.
            self._digests = self._recorded()
            if not self.is_unchanged(path):
                raise InputError(f"{path}: is yours, or was edited, and is kept. Move it, or choose another --out.")

    def write(self, path: Path, writer: Callable[..., None], *content: Any) -> None:
        """Call `writer` with the path and the `content`, unless that would replace a user's work."""
        self.check_free(path)
        # It is on record before it takes its place, so that no crash or full disk leaves a file that seems a user's.
        with atomic_path(path) as temporary:
            try:
                writer(temporary, *content)
            except InputError as error:
                raise InputError(str(error).replace(str(temporary), str(path))) from None
            digests = _content_digest(temporary), self._name_digest(path)
            with open(self.folder / RECORD_FILE, "ab") as record:
                # A full disk may have cut the last line short.
                record.write(b"\n" + b" ".join(digests))
            self._digests.update(digests)

    def is_unchanged(self, path: Path) -> bool:
        return bool(self._digests) and _content_digest(path) in self._digests

    def is_edited(self, path: Path) -> bool:
        return self._name_digest(path) in self._digests and not self.is_unchanged(path)

    def _recorded(self) -> set[bytes]:
        try:
            return set((self.folder / RECORD_FILE).read_bytes().split())
        except OSError:
            return set()

    def _name_digest(self, path: Path) -> bytes:
        return hashlib.sha256(b"name " + os.fsencode(os.path.relpath(path, self.folder))).hexdigest().encode()


def _content_digest(path: Path) -> bytes:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest().encode() if path.is_file() else b""
    except OSError:
        return b""
