"""What an HCopy config says about files: how its sources are stored, and how its targets are to be."""

import os
import sys
from dataclasses import dataclass
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import RawFormat
from hmmtorch.htk.formats.config import read_htk_config
from hmmtorch.htk.front_end_settings import rate_of_period

# These describe themselves, so the content of each file decides.
HEADED_FORMATS = ("WAV", "NIST", "AIFF", "SUNAU8", "HTK")
HEADERLESS_FORMATS = ("NOHEAD", "ALIEN")


@dataclass(frozen=True)
class HtkStorage:
    raw: RawFormat | None = None
    compressed: bool = False
    checksum: bool = False


def read_storage(path: str | os.PathLike[str]) -> HtkStorage:
    settings = read_htk_config(path, modules=("HWAVE", "HPARM", "HCOPY"))

    def value(name: str, default: Any) -> Any:
        return settings[name].read_as(type(default)) if name in settings else default

    source = value("SOURCEFORMAT", "HTK").upper()
    unsupported = {
        "SOURCEFORMAT": source not in (*HEADED_FORMATS, *HEADERLESS_FORMATS),
        "TARGETFORMAT": value("TARGETFORMAT", "HTK").upper() != "HTK",
        "NATURALWRITEORDER": value("NATURALWRITEORDER", False) and sys.byteorder == "little",
        "SAVEASVQ": value("SAVEASVQ", False),
    }
    for name in filter(unsupported.get, unsupported):
        raise InputError(f"{settings[name].place}: {name} = {settings[name].text} is not supported. Remove the line.")
    raw = None
    if source in HEADERLESS_FORMATS:
        if not value("SOURCERATE", 0.0) >= 1:
            raise InputError(f"{path}: SOURCEFORMAT = {source} needs SOURCERATE, such as 625 for 16 kHz. Add it.")
        order = {"": sys.byteorder, "VAX": "little"}.get(value("BYTEORDER", "").upper(), "big")
        header_size = value("HEADERSIZE", 0) if source == "ALIEN" else 0
        raw = RawFormat(rate_of_period(value("SOURCERATE", 0.0)), order, header_size)
    return HtkStorage(raw, value("SAVECOMPRESSED", False), value("SAVEWITHCRC", True))
