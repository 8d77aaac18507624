"""Listing the files that a user means by a folder."""

import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from hmmtorch.errors import InputError

AUDIO_SUFFIX = (
    r"\.(?:wave?|flac|og[gav]|opus|mp[34g]|sph|nist|aif[fc]?|au|caf|w64|raw|pcm|m4[abv]|aac|wm[av]|amr|web[am]|mk[av]"
    r"|mov|avi|3gp|flv|mts)"
)
"""A regular expression for the suffixes of audio and video files, in lower case."""


def walk_files(folder: str | os.PathLike[str]) -> list[Path]:
    """The files at any depth, sorted. Hidden files and macOS's archive litter are left out; links are followed once."""
    if not os.path.isdir(folder):
        raise InputError(f"{folder}: is not a folder. Check the path.")

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be listed ({error.strerror}). Check its permissions.")

    files: list[Path] = []
    seen: set[str] = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = os.path.realpath(parent)
        if real in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name != "__MACOSX")
        files += (Path(parent, name) for name in names if not name.startswith("."))
    return sorted(files)


def child_named(folder: Path, *names: str) -> Path | None:
    """The entry of `folder` that has the first of these lower-case names, in any case."""
    try:
        entries = {entry.lower(): entry for entry in sorted(os.listdir(folder))}
    except OSError:
        return None
    return next((folder / entries[name] for name in names if name in entries), None)


def find_file(name: str, folders: Iterable[Path]) -> Path | None:
    """The file that a list names from one of `folders`, in either normal form and with either kind of slash."""
    spellings = dict.fromkeys([name, os.path.expanduser(name.strip("\"'").replace("\\", "/"))])
    for folder in folders:
        for spelling in spellings:
            for form in dict.fromkeys([spelling, unicodedata.normalize("NFD", spelling)]):
                if os.path.isfile(folder / form):
                    return folder / form
    return None
