"""The text of grammars and language models, which are often gzipped and may declare their own encoding."""

import gzip
import io
import re
import zlib
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.text import decode_text, read_bytes

MAX_UNPACKED_BYTES = 200_000_000
MAX_LINES = 6_000_000
_BINARY_MODEL = re.compile(rb"mmap lm |Trie Language Model|....Darpa Trigram LM|\xd6\xfd\xb2\x7e", re.DOTALL)
_JSGF_ENCODING = re.compile(rb"\s*#JSGF\s+[Vv][0-9.]+\s+([A-Za-z0-9_-]+)")


def read_packed_text(path: str | Path, encoding: str | None = None) -> str:
    """Like `read_text`, for a file that may be gzipped."""
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_UNPACKED_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: the gzip data is damaged ({error}). Copy the file again.") from None
        if len(data) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes. Prune it.")
    if _BINARY_MODEL.match(data):
        raise InputError(
            f"{path}: binary language models (KenLM, Sphinx, OpenFst) are not supported. Give the ARPA text."
        )
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise InputError(f"{path}: has more than the limit of {MAX_LINES:,} lines. Prune it.")
    declared = _JSGF_ENCODING.match(data)
    return decode_text(data, path, encoding or (declared[1].decode() if declared else None))
