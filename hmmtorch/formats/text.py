"""Text files as people save them: with or without a byte-order mark, with any line ends and in either normal form.

A byte-order mark names the encoding. Without one a file is UTF-8, or if it is not, in the encoding that the user names.
"""

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator

from hmmtorch.errors import InputError

MAX_FILE_BYTES = 1 << 30
MAX_UNPACKED_BYTES = 200_000_000
_PIECE_BYTES = 1 << 22
_BINARY_MODEL = re.compile(rb"mmap lm |Q?blmt[I ]|Trie Language Model|....Darpa Trigram LM|\xd6\xfd\xb2\x7e", re.DOTALL)
_JSGF_ENCODING = re.compile(rb"\s*#JSGF\s+[Vv][0-9.]+\s+([A-Za-z0-9_-]+)")
# What a program prints to colour its text or to clear a line, and which stays in output that is saved to a file.
_TERMINAL_CODE = re.compile(r"\x1b(?:\[[0-9;:]*[mK]|\(B)")
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A whole file, of at most `MAX_FILE_BYTES`."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe or device reports no size, so the limit also applies while reading.
            chunks: list[bytes] = []
            while size <= MAX_FILE_BYTES and (chunk := file.read(1 << 20)):
                chunks.append(chunk)
                size = max(size, len(chunks) << 20)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: is larger than the limit of {MAX_FILE_BYTES >> 20} MiB. Split or prune it.")
    return b"".join(chunks)


def first_bytes(path: str | os.PathLike[str], count: int = 4096) -> bytes:
    """The beginning of a file, by which to tell its kind."""
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise unreadable(path, error) from None


def unreadable(path: object, error: Exception) -> InputError:
    """The error for a file that the system would not open or read."""
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read ({cause}). Check the path and its permissions.")


def decode_text(data: bytes, place: object, encoding: str | None = None, first_line: int = 1) -> str:
    """The text in `data`, in the normal form NFC, with `\\n` line ends and without a terminal's colour codes.

    Args:
        place: names the data in errors.
        encoding: of data that has no byte-order mark and is not UTF-8.
        first_line: the number that errors give to the first line.
    """
    chosen = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    chosen = chosen or (encoding if encoding and not _is_utf8(data) else "utf-8")
    try:
        if "\0" in (text := data.decode(chosen)):
            raise UnicodeError
    except LookupError:
        raise InputError(f'{place}: "{chosen}" is not a known encoding. Try cp1252, gb18030 or cp874.') from None
    except UnicodeError as error:
        if b"\0" in data:
            raise InputError(
                f"{place}: is not {chosen.upper()} text. Its zero bytes show binary data, or UTF-16 without a "
                "byte-order mark. Save it as UTF-8, or name its encoding (utf-16-le or utf-16-be) with --encoding or "
                "data.encoding."
            ) from None
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + first_line
        raise InputError(
            f"{place}, line {line}: is not {chosen.upper()} text, and a legacy encoding cannot be told from the bytes. "
            "Save it as UTF-8, or name its encoding (cp1252, gb18030, cp874...) with --encoding or data.encoding."
        ) from None
    # Files joined end to end carry marks in the middle, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", _TERMINAL_CODE.sub("", text))


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """A text file, cleaned by `decode_text`."""
    return decode_text(read_bytes(path), path, encoding)


def text_pieces(path: str | os.PathLike[str], encoding: str | None = None) -> Iterator[str]:
    """A text file of any size, which may be gzipped, in one or more pieces of whole lines. See `decode_text`."""
    try:
        with open(path, "rb") as file:
            assert isinstance(file, io.BufferedReader)
            source = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            piece, line = source.read(_PIECE_BYTES), 1
            if _BINARY_MODEL.match(piece):
                raise InputError(
                    f"{path}: binary language models (KenLM, IRSTLM, Sphinx, OpenFst) are not supported. "
                    "Give the ARPA text."
                )
            if not encoding and (declared := _JSGF_ENCODING.match(piece)):
                encoding = declared[1].decode()
            # The bytes of UTF-16 cannot be parted at a line feed, so such a file is one piece.
            read_on = source.read if b"\0" in piece else source.readline
            while True:
                if len(piece := piece + read_on(MAX_UNPACKED_BYTES)) > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes for one line, or for "
                        "a file in UTF-16. Save it as UTF-8, with line feeds."
                    )
                yield (text := decode_text(piece, path, encoding, line))
                piece, line = source.read(_PIECE_BYTES), line + text.count("\n")
                if not piece:
                    return
    except InputError:
        raise
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error}). Copy the file again.") from None
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None


def whole_text(pieces: Iterable[str], path: object, limit: int = MAX_UNPACKED_BYTES) -> str:
    """The `text_pieces` of a file joined, unless they are longer than `limit`."""
    kept, size = [], 0
    for piece in pieces:
        kept.append(piece)
        if (size := size + len(piece)) > limit:
            raise InputError(f"{path}: unpacks to more than the limit of {limit:,} bytes. Split or prune it.")
    return "".join(kept)


def filled_lines(text: str) -> list[tuple[int, str]]:
    """The lines that are not blank, stripped, each with its number from 1."""
    return [(number, line) for number, line in enumerate(map(str.strip, text.split("\n")), 1) if line]


def numbered_lines(path: str | os.PathLike[str], encoding: str | None = None) -> list[tuple[int, str]]:
    """The `filled_lines` of a file."""
    return filled_lines(read_text(path, encoding))


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeError:
        return False
    return b"\0" not in data
