"""Reading HTK's model files with their macros. Text and binary may be mixed in one file."""

import re
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.text import decode_text, read_bytes
from hmmtorch.htk.formats.model_set import Gaussian, Hmm, HtkState, ModelSet, Part
from hmmtorch.htk.formats.parameters import BASES, ParameterKind
from hmmtorch.htk.formats.strings import unquote

_END_OF_FILE = "the end of the file"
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
MAX_DIMENSION = 4096
MAX_STATES = 1024
MAX_COMPONENTS = 8192
MAX_MIXTURE_WEIGHTS = 20_000_000
_UNSUPPORTED = {
    "discrete models": ("<DISCRETE>", "<DISCRETE_V>", "<DPROB>"),
    "duration models": ("<POISSOND>", "<GAMMAD>", "<GEND>", "<DURATION>", "~d"),
    "transformed covariances": ("<LLTC>", "<XFORMC>", "<LLTCOVAR>", "<XFORM>", "~x", "~c"),
    "input transforms": ("<INPUTXFORM>", "<PROJSIZE>", "~j"),
    "adaptation classes and transforms": ("<PARENTXFORM>", "~a", "~b", "~r", "~f", "~g", "~y"),
    "multi-space distributions (HTS)": ("<MSDINFO>", "~p"),
}
_FEATURE_OF = {keyword: feature for feature, keywords in _UNSUPPORTED.items() for keyword in keywords}


def is_htk_models(data: bytes) -> bool:
    """Whether `data` opens as a model file does, in any Unicode encoding."""
    head = data[:256].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return re.match(rb'~[a-z][\s"<:]|<BEGINHMM>', head, re.IGNORECASE) is not None


def read_htk_models(paths: str | Path | Iterable[str | Path], encoding: str | None = None) -> ModelSet:
    """Read one file, or several in the order of HTK's -H options: a macro must be defined before it is used."""
    models = ModelSet()
    for path in [paths] if isinstance(paths, str | Path) else paths:
        _Parser(path, encoding, models).read_file(Path(path).name)
    return models


class _Scanner:
    """A cursor over keywords, names and numbers. A number is binary or text as the keyword before it was."""

    def __init__(self, path: str | Path, encoding: str | None) -> None:
        self.place, self._encoding = str(path), encoding
        data = read_bytes(path)
        self._is_binary_file = re.search(rb":[\x00-\x08\x14\x15]\x00", data[:4096]) is not None
        self._data = data if self._is_binary_file else decode_text(data, path, encoding).encode()
        self._position = 0
        self._binary = False

    def peek(self) -> str:
        """The next keyword in capitals, such as `<MEAN>`, or a macro's mark, such as `~s`."""
        keyword = self._next()[0]
        if keyword in _FEATURE_OF:
            raise self.error(f"{keyword}: {_FEATURE_OF[keyword]} are not supported. Give a model without them.")
        return keyword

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
        return _END_OF_FILE if other is None else repr(other.decode(errors="replace")), match.end(), False

    def _bytes(self, count: int) -> bytes:
        if self._position + count > len(self._data):
            raise self.error("the file is cut short. Copy it again.")
        self._position += count
        return self._data[self._position - count : self._position]

    def _parsed(self, fields: list[bytes]) -> np.ndarray:
        try:
            values = list(map(float, fields))
        except ValueError:
            raise self.error("a number is malformed. Correct it.") from None
        return self._finite(np.array(values))

    def _finite(self, values: np.ndarray) -> np.ndarray:
        if not (np.abs(values) <= np.finfo(np.float32).max).all():
            raise self.error("a number is infinite or NaN. Train the model again.")
        return values


class _Parser(_Scanner):
    """Adds one file's definitions to `models`."""

    def __init__(self, path: str | Path, encoding: str | None, models: ModelSet) -> None:
        super().__init__(path, encoding)
        self.models = models
        self.weight_count = 0
        self.pool = cache(lambda name, size: tuple(self.macro("~m", f"{name}{n + 1}") for n in range(size)))
        self.readers: dict[str, Callable[[], Part]] = {
            "~h": self.hmm,
            "~s": self.state,
            "~m": self.gaussian,
            "~t": self.transitions,
            "~u": lambda: self.vector("<MEAN>"),
            "~v": self.variances,
            "~i": self.inverse_covariance,
            "~w": self.stream_weights,
        }

    def read_file(self, file_name: str) -> None:
        if self.peek() == _END_OF_FILE:
            raise InputError(f"{self.place}: is empty. Give a file of HMM definitions.")
        while (mark := self.peek()) != _END_OF_FILE:
            if self.take("~o"):
                self.options()
                continue
            if mark == "<BEGINHMM>":
                key = ("~h", file_name)
            elif mark in self.readers and self.take(mark):
                key = (mark, self.name())
            else:
                raise self.error(f"expected a macro such as ~h, but found {mark}. Give a file of HMM definitions.")
            if key in self.models.macros:
                raise self.error(f'{key[0]} "{key[1]}" is defined twice. Remove one definition.')
            self.models.macros[key] = self.readers[key[0]]()

    def part(self, mark: str) -> Any:
        """A part that is either spelled out or named by a macro."""
        return self.macro(mark, self.name()) if self.take(mark) else self.readers[mark]()

    def macro(self, mark: str, name: str) -> Any:
        if (mark, name) not in self.models.macros:
            raise self.error(f'{mark} "{name}" is not defined. Give the file of macros that defines it first.')
        return self.models.macros[mark, name]

    def options(self) -> None:
        while True:
            keyword = self.peek()
            if self.take("<STREAMINFO>"):
                if (streams := self.integer("the number of streams", 1, 100)) > 1:
                    raise self.error(f"<STREAMINFO> {streams}: multiple streams are not supported. Use HHEd's SS 1.")
                self.dimension()
            elif self.take("<VECSIZE>"):
                self.dimension()
            elif self.take("<HMMSETID>"):
                self.name()
            elif keyword.startswith("<") and keyword[1:-1].split("_")[0] in BASES:
                kind = ParameterKind.parse(keyword[1:-1], f"{self.place}: the kind")
                if self.models.kind and ParameterKind.parse(self.models.kind) != kind:
                    raise self.error(f"{keyword} differs from the earlier <{self.models.kind}>. Use one kind.")
                self.take(keyword)
                self.models.kind = keyword[1:-1]
            elif not any(map(self.take, ("<NULLD>", "<DIAGC>", "<FULLC>", "<INVDIAGC>"))):
                return

    def dimension(self) -> int:
        known = self.models.dimension
        self.models.dimension = self.integer("the vector size", known or 1, known or MAX_DIMENSION)
        return self.models.dimension

    def hmm(self) -> Hmm:
        self.expect("<BEGINHMM>")
        self.options()
        self.expect("<NUMSTATES>")
        size = self.integer("<NUMSTATES>", 3, MAX_STATES)
        self.options()
        if not self.models.kind:
            raise self.error("no parameter kind is declared. Give the file with the ~o macro first.")
        states: dict[int, HtkState] = {}
        while len(states) < size - 2:
            self.expect("<STATE>")
            number = self.integer("the state's number", 2, size - 1)
            if number in states:
                raise self.error(f"<STATE> {number} is defined twice. Number each state once.")
            states[number] = self.part("~s")
        transitions = self.part("~t")
        if len(transitions) != size:
            raise self.error(f"<TRANSP> {len(transitions)} does not fit <NUMSTATES> {size}. Correct one of them.")
        self.expect("<ENDHMM>")
        return Hmm(tuple(states[number] for number in sorted(states)), transitions)

    def state(self) -> HtkState:
        count = self.integer("<NUMMIXES>", 1, MAX_COMPONENTS) if self.take("<NUMMIXES>") else 1
        self.weight_count += count
        if self.weight_count > MAX_MIXTURE_WEIGHTS:
            raise self.error(f"the mixtures pass the limit of {MAX_MIXTURE_WEIGHTS:,} weights. Use a smaller model.")
        if self.peek() in ("~w", "<SWEIGHTS>"):
            self.part("~w")
        if self.take("<STREAM>"):
            self.integer("<STREAM>", 1, 1)
        if self.take("<TMIX>"):
            pool = self.name()
            gaussians = self.pool(pool, count)
            return HtkState(self.probabilities(self.repeated_floats(count), "mixture weights"), gaussians, pool)
        if self.peek() != "<MIXTURE>":
            return HtkState(np.ones(1), (self.part("~m"),))
        # HTK leaves out the components whose weight has vanished.
        components: dict[int, tuple[float, Gaussian]] = {}
        while self.take("<MIXTURE>"):
            number = self.integer("the component's number", 1, count)
            if number in components:
                raise self.error(f"<MIXTURE> {number} is defined twice. Number each component once.")
            components[number] = (self.floats(1)[0], self.part("~m"))
        weights, gaussians = zip(*(components[number] for number in sorted(components)), strict=True)
        return HtkState(self.probabilities(np.array(weights), "mixture weights"), gaussians)

    def gaussian(self) -> Gaussian:
        if self.take("<RCLASS>"):
            self.integer("<RCLASS>", 0, 32767)
        mean = self.part("~u")
        gaussian = Gaussian(mean, self.part("~i" if self.peek() in ("~i", "<INVCOVAR>") else "~v"))
        if self.take("<GCONST>"):
            self.floats(1)
        return gaussian

    def vector(self, keyword: str) -> np.ndarray:
        self.expect(keyword)
        return self.floats(self.dimension())

    def variances(self) -> np.ndarray:
        values = self.vector("<VARIANCE>")
        if values.min() <= 0:
            raise self.error("a variance just before this is not positive. Train with a variance floor.")
        return values

    def inverse_covariance(self) -> np.ndarray:
        self.expect("<INVCOVAR>")
        size = self.dimension()
        values = self.floats(size * (size + 1) // 2)
        matrix = np.zeros((size, size))
        matrix[np.triu_indices(size)] = matrix.T[np.triu_indices(size)] = values
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            raise self.error("the <INVCOVAR> just before this is not positive definite. Train it on more data.")
        return matrix

    def stream_weights(self) -> np.ndarray:
        self.expect("<SWEIGHTS>")
        weights = self.floats(self.integer("the number of stream weights", 1, 1))
        if weights[0] != 1:
            raise self.error("<SWEIGHTS> other than 1 are not supported. Remove them.")
        return weights

    def transitions(self) -> np.ndarray:
        self.expect("<TRANSP>")
        size = self.integer("the size of <TRANSP>", 3, MAX_STATES)
        matrix = self.floats(size * size).reshape(size, size)
        self.probabilities(matrix[:-1], "transitions out of a state")
        return matrix

    def probabilities(self, values: np.ndarray, what: str) -> np.ndarray:
        if values.min() < 0 or np.abs(values.sum(axis=-1) - 1).max() > 0.02:
            raise self.error(f"the {what} just before this are not probabilities that sum to 1. Correct them.")
        return values
