"""HTK's rules for names: quotes, backslash escapes, and octal codes for bytes outside ASCII."""

import re
import unicodedata

from hmmtorch.errors import InputError

# A quote that never closes is kept as a letter: people write 'em and 'cause without an escape.
NAME = r"""(?:"(?:\\.|[^"\\\n])*"(?!\S)|'(?:\\.|[^'\\\s])*'(?!\S)|(?:\\.|\S)+)"""
_NAME = re.compile(NAME)
_ESCAPE = re.compile(r"((?:\\[0-3][0-7]{2})+)|\\(.)")
_ESCAPED_WORD = re.compile(r"""\\[23][0-7]{2}|^\\['"]""")


def split_names(line: str) -> list[str]:
    """The names on a line, still quoted and escaped."""
    return _NAME.findall(line) if "\\" in line or '"' in line else line.split()


def unquote(name: str, place: str, encoding: str | None = None) -> str:
    """The text that `name` stands for. Octal codes are bytes of `encoding`, by default UTF-8."""
    if len(name) >= 2 and name[0] == name[-1] and name[0] in "'\"":
        name = name[1:-1]
    if "\\" not in name:
        return name

    def replace(match: re.Match[str]) -> str:
        if match[2] is not None:
            return match[2]
        return bytes(int(code, 8) for code in match[1].split("\\")[1:]).decode(encoding or "utf-8")

    try:
        return unicodedata.normalize("NFC", _ESCAPE.sub(replace, name))
    except (UnicodeError, LookupError):
        raise InputError(
            f"{place}: the octal codes in {name[:60]} are not {encoding or 'UTF-8'}. Name the encoding that they "
            "are in, such as --encoding gbk."
        ) from None


def unescape_word(word: str) -> str:
    """Undo the escapes that HTK's tools put into formats that otherwise have none, such as ARPA."""
    try:
        return unquote(word, "") if _ESCAPED_WORD.search(word) else word
    except InputError:
        return word


def quote(name: str, always: bool = False) -> str:
    """`name` as HTK reads it back. Other scripts stay readable: HTK takes their UTF-8 bytes as they are."""
    if not (always or name in ("", ".", "///") or name[0] in "'\"" or re.search(r"[\s\\]", name)):
        return name
    escaped = re.sub(r'["\\]', r"\\\g<0>", name)
    return '"' + re.sub(r"[\x00-\x1f]", lambda match: f"\\{ord(match[0]):03o}", escaped) + '"'
