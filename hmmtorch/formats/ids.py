"""Ids for recordings, made from the names of their files."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Sequence
from itertools import count
from pathlib import Path

# Control characters, a byte-order mark, bytes that are not UTF-8, the start of a NIST comment, and "." or "..".
_UNSAFE = re.compile(r"[\x00-\x1f\x7f-\x9f\ufeff\udc80-\udcff]|^;(?=;)|(?<![^/])\.(?=\.?(?:/|$))")


def safe_id(name: str) -> str:
    """`name` as one field of a line of UTF-8 text, which reads back as it was written.

    White space becomes `_`, and whatever else would break the line becomes `%XX`, as in a URL. Two names can give one
    id, so tell them apart afterwards.
    """
    joined = "_".join(unicodedata.normalize("NFC", name).split()) or "_"
    return _UNSAFE.sub(lambda match: "".join(f"%{b:02X}" for b in match[0].encode("utf-8", "surrogateescape")), joined)


def unused_name(name: str, taken: Container[str], form: str = "{} ({})") -> str:
    """`name`, or if that is taken, `form` filled in with it and the lowest number from 2 that makes it new."""
    candidates = (name if number == 1 else form.format(name, number) for number in count(1))
    return next(candidate for candidate in candidates if candidate not in taken)


def file_ids(paths: Sequence[Path]) -> list[str]:
    """A safe id for each file, which no other file has, and which is a relative path that stays inside any folder.

    It is the name without its suffix. Files that share one take as much of their path as tells them apart, as
    `anna/yes` and `ben/yes` do. Where names differ only in what `safe_id` changes, all but the plainest get a number.
    """
    files = [_without_steps_up(path) for path in paths]
    bare = Counter((file.parent, file.stem) for file in set(files))
    parts = {
        file: [
            safe_id(part) for part in (*file.parts[1:-1], file.name if bare[file.parent, file.stem] > 1 else file.stem)
        ]
        for file in files
    }
    names = {file: steps[-1] for file, steps in parts.items()}
    for depth in range(2, max(map(len, parts.values()), default=0) + 1):
        counts = Counter(name for name, _ in {(name, tuple(parts[file])) for file, name in names.items()})
        names = {file: "/".join(parts[file][-depth:]) if counts[name] > 1 else name for file, name in names.items()}
    ids, used, taken = {}, set[str](), set(names.values())
    for file in sorted(names, key=lambda file: (safe_id(file.stem) != file.stem, file)):
        ids[file] = unused_name(names[file], taken, "{}-{}") if names[file] in used else names[file]
        used.add(names[file])
        taken.add(ids[file])
    return [ids[file] for file in files]


def _without_steps_up(path: Path) -> Path:
    """Absolute. Only the system knows where `..` leads after a symbolic link."""
    return Path(os.path.realpath(path.parent), path.name) if ".." in path.parts else path.absolute()
