"""Writing a file so that a reader, or a crash, finds either the old content or the new, and nothing else is harmed."""

import hashlib
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError

RECORD_FILE = ".aligned"
_STANDARD_OUTPUT, _STANDARD_ERROR = 1, 2


@contextmanager
def atomic_path(path: str | os.PathLike[str], like: Path | None = None) -> Iterator[Path]:
    """A temporary path with the same suffix, whose content goes to `path` if the block ends well.

    Missing folders are made, and a symbolic link is followed. A pipe or a device is written into. A file keeps its
    owner and permissions, and one that is read-only is refused.

    Args:
        like: a file whose owner and permissions a new one is to have.
    """
    target = Path(path)
    with _faults_named(target):
        check_writable(target)
        with _into_stream(target) if is_stream(target) else _replacing(target, like) as temporary:
            yield temporary


def write_bytes(path: str | os.PathLike[str], data: bytes, like: Path | None = None) -> None:
    """Write `data` through `atomic_path`."""
    with atomic_path(path, like) as temporary:
        temporary.write_bytes(data)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 with `\\n` line ends. A byte of a file's name that is not UTF-8 is escaped, as JSON escapes it."""
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def is_stream(path: Path) -> bool:
    """Whether it is a pipe, a device, or whatever this process's standard output or error leads to."""
    return path.exists() and (not (path.is_file() or path.is_dir()) or _standard_descriptor(path) is not None)


def check_writable(path: Path) -> None:
    """Refuse a folder, and a file that is read-only, even for an administrator."""
    with _faults_named(path), suppress(FileNotFoundError):
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise InputError(f"{path}: cannot be written, since it is a folder. Name a file.")
        if stat.S_ISREG(mode) and not is_stream(path) and not (mode & 0o222 and os.access(path, os.W_OK)):
            raise InputError(f"{path}: is read-only, and is kept. Make it writable, or write somewhere else.")


def check_replaceable(path: Path, kind: str, holds_kind: Callable[[Path], bool]) -> None:
    """A command's output may take the place of an empty file, or of one that holds the same `kind` of thing."""
    check_writable(path)
    with _faults_named(path):
        if path.exists() and not is_stream(path) and path.stat().st_size and not holds_kind(path):
            raise InputError(f"{path}: exists and holds no {kind}, so it is left as it is. Choose another target.")


def check_not_read(outputs: Iterable[Path], inputs: Iterable[str | os.PathLike[str] | None]) -> None:
    """Refuse an output that is one of the `inputs`, under any name."""
    read = {_file_number(path) for path in inputs if path} - {None}
    for path in outputs:
        if _file_number(path) in read:
            raise InputError(f"{path}: is one of the files that are read, and is kept. Write somewhere else.")


class OwnFiles:
    """Writes files in `folder`, and keeps a digest of the content and of the name of each in `RECORD_FILE`.

    That tells them from a user's files, and from those that a user has corrected.
    """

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


@contextmanager
def _replacing(target: Path, like: Path | None) -> Iterator[Path]:
    real = Path(os.path.realpath(target)) if target.is_symlink() else target
    temporary = real.parent / f".{secrets.token_hex(6)}.partial{target.suffix[:16]}"
    old = real if real.exists() else like
    real.parent.mkdir(parents=True, exist_ok=True)
    try:
        if old:
            temporary.touch(0o600, exist_ok=False)
        yield temporary
        if old:
            _copy_permissions(old, temporary)
        os.replace(temporary, real)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    """Where the group cannot be kept, the new file stays private, since the same mode would admit other people."""
    with suppress(OSError):
        before, now = old.stat(), new.stat()
        if now.st_gid != before.st_gid:
            os.chown(new, -1, before.st_gid)
        # Unlike the mode alone, this also copies an access control list.
        shutil.copystat(old, new)
        os.utime(new)
        if now.st_uid != before.st_uid:
            os.chown(new, before.st_uid, -1)


@contextmanager
def _into_stream(target: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        yield (temporary := Path(folder, f"output{target.suffix[:16]}"))
        # Opening /dev/stdout anew would empty a file that the shell appends to.
        descriptor = _standard_descriptor(target)
        with open(temporary, "rb") as content, open(descriptor or target, "wb", closefd=not descriptor) as stream:
            shutil.copyfileobj(content, stream)


def _standard_descriptor(path: Path) -> int | None:
    for descriptor in _STANDARD_OUTPUT, _STANDARD_ERROR:
        with suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return descriptor
    return None


def _file_number(path: str | os.PathLike[str]) -> tuple[int, int] | None:
    """What all names of one regular file have in common."""
    if not os.path.isfile(path):
        return None
    status = os.stat(path)
    return status.st_dev, status.st_ino


@contextmanager
def _faults_named(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Check the path, its permissions and free space."
        ) from None
