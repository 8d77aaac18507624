"""The text of grammars and language models, which are often gzipped and may declare their own encoding."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.text import decode_text, marked_encoding, unreadable

# For every notation but ARPA, which is read a piece at a time.
MAX_UNPACKED_BYTES = 200_000_000
MAX_LINES = 6_000_000
_PIECE_BYTES = 1 << 22
_BINARY_MODEL = re.compile(rb"mmap lm |Q?blmt[I ]|Trie Language Model|....Darpa Trigram LM|\xd6\xfd\xb2\x7e", re.DOTALL)
_JSGF_ENCODING = re.compile(rb"\s*#JSGF\s+[Vv][0-9.]+\s+([A-Za-z0-9_-]+)")


def text_pieces(path: str | Path, encoding: str | None = None) -> Iterator[str]:
    """A text file that may be gzipped, cleaned as by `read_text`, in pieces of whole lines."""
    blocks = _blocks(path)
    first = next(blocks, b"")
    if _BINARY_MODEL.match(first):
        raise InputError(
            f"{path}: binary language models (KenLM, IRSTLM, Sphinx, OpenFst) are not supported. Give the ARPA text."
        )
    declared = _JSGF_ENCODING.match(first)
    encoding = encoding or (declared[1].decode() if declared else None)
    blocks = chain([first], blocks)
    if len(first) == _PIECE_BYTES and (wide := marked_encoding(first)):
        blocks = (text.encode() for text in codecs.iterdecode(blocks, wide, "replace"))
    rest, line = b"", 1
    for block in blocks:
        # A last carriage return may be the first half of a line end.
        stop = block.rfind(b"\n") + 1 or block.rstrip(b"\r").rfind(b"\r") + 1
        if len(first) == _PIECE_BYTES and stop:
            text, rest = decode_text(rest + block[:stop], path, encoding, line), block[stop:]
            line += text.count("\n")
            yield text
        elif len(rest := rest + block) > MAX_UNPACKED_BYTES:
            raise _too_long(path)
    yield decode_text(rest, path, encoding, line)


def whole_text(pieces: Iterable[str], path: str | Path) -> str:
    """The pieces joined, within the limits on size."""
    kept, size, lines = [], 0, 0
    for piece in pieces:
        kept.append(piece)
        if (size := size + len(piece)) > MAX_UNPACKED_BYTES:
            raise _too_long(path)
        if (lines := lines + piece.count("\n")) > MAX_LINES:
            raise InputError(f"{path}: has more than the limit of {MAX_LINES:,} lines. Prune it.")
    return "".join(kept)


def _too_long(path: str | Path) -> InputError:
    return InputError(f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes. Prune it.")


def _blocks(path: str | Path) -> Iterator[bytes]:
    try:
        with open(path, "rb") as file:
            assert isinstance(file, io.BufferedReader)
            source: Any = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            while block := source.read(_PIECE_BYTES):
                yield block
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error}). Copy the file again.") from None
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
