"""Text files as people save them: any Unicode encoding, byte-order mark, line ends and normal form."""

import codecs
import os
import re
import unicodedata

from hmmtorch.errors import InputError

MAX_FILE_BYTES = 1 << 30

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


def unreadable(path: object, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be read ({cause}). Check the path and its permissions.")


def decode_text(data: bytes, place: object, encoding: str | None = None, first_line: int = 1) -> str:
    """NFC text with `\\n` line ends. `encoding` serves data that is not Unicode; `place` names the data in errors."""
    chosen = marked_encoding(data) or (encoding if encoding and not _is_utf8(data) else "utf-8")
    try:
        text = data.decode(chosen)
    except LookupError:
        raise InputError(f'{place}: "{chosen}" is not a known encoding. Try cp1252, gb18030 or cp874.') from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + first_line
        raise InputError(
            f"{place}, line {line}: is not {chosen.upper()} text, and a legacy encoding cannot be told from the bytes. "
            "Save it as UTF-8, or name its encoding (cp1252, gb18030, cp874...) with --encoding or data.encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"{place}: holds binary data where text was expected. Check that it is the right file.")
    # Files joined end to end carry marks in the middle, and DOS editors end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """A text file, cleaned by `decode_text`."""
    return decode_text(read_bytes(path), path, encoding)


def numbered_lines(path: str | os.PathLike[str], encoding: str | None = None) -> list[tuple[int, str]]:
    """The lines that are not blank, stripped, each with its number from 1."""
    lines = (line.strip() for line in read_text(path, encoding).split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def split_fields(line: str) -> list[str]:
    """Parted at ASCII's white space alone, as programs that read bytes part them. A word may hold any other kind."""
    return re.findall(r"[^ \t\n\r\f\v]+", line)


def marked_encoding(data: bytes) -> str | None:
    """The Unicode encoding that the start of a file shows, if it shows one."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark shows itself by zero bytes, nearly all on one side of each pair.
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if len(data) % 2 == 0 and max(even, odd) > 4 * min(even, odd) and 16 * max(even, odd) >= len(data[:4096]):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode("utf-8")
    except UnicodeError:
        return False
    return True
