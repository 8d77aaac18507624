"""The keywords, names and numbers of an HTK model file, in which text and binary may be mixed."""

import re

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.text import decode_text
from hmmtorch.htk.formats.strings import unquote

END_OF_FILE = "the end of the file"
# In binary, a keyword is a colon and one of these bytes.
_BINARY_KEYWORDS = {
    0: "<BEGINHMM>",
    2: "<ENDHMM>",
    3: "<NUMMIXES>",
    4: "<NUMSTATES>",
    5: "<STREAMINFO>",
    6: "<VECSIZE>",
    7: "<NULLD>",
    15: "<STATE>",
    16: "<TMIX>",
    17: "<MIXTURE>",
    19: "<SWEIGHTS>",
    20: "<MEAN>",
    21: "<VARIANCE>",
    22: "<INVCOVAR>",
    24: "<GCONST>",
    27: "<TRANSP>",
    28: "<DPROB>",
    119: "<HMMSETID>",
}
_KEYWORD = re.compile(rb"[\s\x1a]*+(?:(<\w{1,60}>|~[a-zA-Z])|:(.)|(\Z)|(?=(\S{1,20})))", re.DOTALL)
_NAME = re.compile(rb"""\s*+("(?:\\.|[^"\\\n])*+"|[^\s"<~]\S*)""")
_INTEGER = re.compile(rb"\s*+([0-9]{1,9})(?![0-9.])")
_NUMBERS = re.compile(rb"[-+.0-9eE\s]*")
_REPEATED = re.compile(rb"\s*+([-+.0-9eE]+)(?:\s*\*\s*([0-9]{1,5}))?")


class Scanner:
    """A cursor. Numbers are binary or text as the keyword before them was."""

    def __init__(self, data: bytes, place: str, encoding: str | None = None) -> None:
        self.place, self._encoding = place, encoding
        self._is_binary_file = re.search(rb":[\x00-\x08\x14\x15]\x00", data[:4096]) is not None
        self._data = data if self._is_binary_file else decode_text(data, place, encoding).encode()
        self._position = 0
        self._binary = False

    def peek(self) -> str:
        """The next keyword in capitals, such as `<MEAN>`, or a macro's mark, such as `~s`."""
        return self._next()[0]

    def take(self, keyword: str) -> bool:
        """Consume the next keyword if it is `keyword`."""
        found, end, binary = self._next()
        if found == keyword:
            self._position, self._binary = end, binary
        return found == keyword

    def expect(self, keyword: str) -> None:
        if not self.take(keyword):
            raise self.error(f"expected {keyword}, but found {self.peek()}. Is the file damaged or cut short?")

    def name(self) -> str:
        match = _NAME.match(self._data, self._position)
        if match is None:
            raise self.error("expected a name in quotes. Add it.")
        self._position = match.end()
        return unquote(decode_text(match[1], self.place, self._encoding), self.place, self._encoding)

    def integer(self, what: str, low: int, high: int) -> int:
        """A whole number from `low` to `high`. `what` names it in the error."""
        if self._binary:
            value = int.from_bytes(self._bytes(2), "big", signed=True)
        elif match := _INTEGER.match(self._data, self._position):
            value, self._position = int(match[1]), match.end()
        else:
            raise self.error(f"expected {what}, a whole number. Is the file damaged or cut short?")
        if not low <= value <= high:
            allowed = f"{low}" if low == high else f"within the limits of {low} to {high}"
            raise self.error(f"{what} is {value}, and must be {allowed}. Correct it.")
        return value

    def floats(self, count: int) -> np.ndarray:
        """(count,) finite numbers."""
        if self._binary:
            with np.errstate(invalid="ignore"):
                return self._finite(np.frombuffer(self._bytes(4 * count), ">f4").astype(np.float64))
        span = _NUMBERS.match(self._data, self._position)
        assert span is not None
        fields = span[0].split()
        if len(fields) != count:
            raise self.error(f"expected {count} number(s), but found {len(fields)}. Is the file damaged or cut short?")
        values = self._parsed(fields)
        self._position = span.end()
        return values

    def repeated_floats(self, count: int) -> np.ndarray:
        """(count,) weights, in which a run of equal ones may be written once."""
        values: list[float] = []
        while len(values) < count:
            if self._binary:
                # A weight less 2 says that a repeat count follows.
                weight = self.floats(1)[0]
                values += [weight + 2] * self._bytes(1)[0] if weight < 0 else [weight]
            elif match := _REPEATED.match(self._data, self._position):
                values += [self._parsed([match[1]])[0]] * int(match[2] or 1)
                self._position = match.end()
            else:
                break
        if len(values) != count:
            raise self.error(f"expected {count} weights, but found {len(values)}. Correct <NUMMIXES> or the weights.")
        return np.array(values)

    def error(self, message: str) -> InputError:
        """An error at the cursor."""
        if self._is_binary_file:
            return InputError(f"{self.place}, byte {self._position}: {message}")
        ahead = self._data[self._position : self._position + 200]
        line = self._data.count(b"\n", 0, self._position + len(ahead) - len(ahead.lstrip())) + 1
        return InputError(f"{self.place}, line {line}: {message}")

    def _next(self) -> tuple[str, int, bool]:
        match = _KEYWORD.match(self._data, self._position)
        assert match is not None
        text, code, _, other = match.groups()
        if code is not None:
            return _BINARY_KEYWORDS.get(code[0], f"<binary keyword {code[0]}>"), match.end(), True
        if text is not None:
            return (text.upper() if text.startswith(b"<") else text.lower()).decode(), match.end(), False
        return END_OF_FILE if other is None else repr(other.decode(errors="replace")), match.end(), False

    def _bytes(self, count: int) -> bytes:
        if self._position + count > len(self._data):
            raise self.error("the file is cut short. Copy it again.")
        self._position += count
        return self._data[self._position - count : self._position]

    def _parsed(self, fields: list[bytes]) -> np.ndarray:
        try:
            return self._finite(np.array(list(map(float, fields))))
        except InputError:
            raise
        except ValueError:
            raise self.error("a number is malformed. Correct it.") from None

    def _finite(self, values: np.ndarray) -> np.ndarray:
        if not (np.abs(values) <= np.finfo(np.float32).max).all():
            raise self.error("a number is infinite or NaN. Train the model again.")
        return values
