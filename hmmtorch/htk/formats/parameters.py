"""HTK's parameter kinds, such as MFCC_0_D_A, and its parameter files: a 12-byte header, then the frames."""

import os
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_bytes
from hmmtorch.formats.text import read_bytes

BASES = (
    *("WAVEFORM", "LPC", "LPREFC", "LPCEPSTRA", "LPDELCEP", "IREFC"),
    *("MFCC", "FBANK", "MELSPEC", "USER", "DISCRETE", "PLP", "ANON"),
)
BASE_MASK = 0o77
# In the order in which names are written.
QUALIFIER_BITS = {
    "E": 0o100,
    "0": 0o20000,
    "N": 0o200,
    "D": 0o400,
    "A": 0o1000,
    "T": 0o100000,
    "Z": 0o4000,
    "C": 0o2000,
    "K": 0o10000,
    "V": 0o40000,
}
HEADER_SIZE = 12
UNITS_PER_SECOND = 1e7
SHORT_MAX = 32767
# A compressed file counts its two float vectors, scale and offset, as this many frames of shorts.
COMPRESSION_FRAMES = 4
CHECKSUM_MODULUS = 36897
SHORT_BASES = ("WAVEFORM", "IREFC", "DISCRETE")


@dataclass(frozen=True)
class ParameterKind:
    """A base kind and its qualifiers, whose order in a name does not matter."""

    base: str
    qualifiers: frozenset[str] = frozenset()

    @classmethod
    def parse(cls, name: str, place: str = "The parameter kind") -> "ParameterKind":
        base, *qualifiers = name.strip().upper().split("_")
        if base not in BASES or not set(qualifiers) <= set(QUALIFIER_BITS):
            raise InputError(
                f'{place} "{name}" is not one of HTK\'s kinds. Write a base ({", ".join(BASES)}), '
                f"then any of _{' _'.join(QUALIFIER_BITS)}."
            )
        return cls(base, frozenset(qualifiers))

    @property
    def content(self) -> "ParameterKind":
        """Without _C and _K, which only say how a file is stored."""
        return ParameterKind(self.base, self.qualifiers - {"C", "K"})

    def __str__(self) -> str:
        return "_".join([self.base, *(q for q in QUALIFIER_BITS if q in self.qualifiers)])


@dataclass(frozen=True, eq=False)
class HtkParameters:
    """What a parameter file holds."""

    features: np.ndarray
    """(T, D) float32."""
    frame_shift: float
    """Seconds."""
    kind: str
    """Such as MFCC_0_D_A, without the _C and _K that say how the file is stored."""
    compressed: bool = False
    checksum: bool = False


class _Header(NamedTuple):
    order: str
    rows: int
    period: int
    kind: ParameterKind
    dimension: int
    item: np.dtype
    file_size: int


def read_htk_parameters(path: str | os.PathLike[str]) -> HtkParameters:
    """Reads a file of either byte order, expands it if compressed, and checks any checksum."""
    data = read_bytes(path)
    headers = _plausible_headers(data)
    if not headers:
        raise InputError(f"{path}: not an HTK parameter file. Make one with HCopy or hmmtorch features.")
    order, rows, period, kind, dimension, item, size = min(headers, key=lambda header: header.file_size != len(data))
    if size != len(data):
        raise InputError(
            f"{path}: its header promises {size} bytes of {kind}, but the file has {len(data)}. It is cut short or "
            "damaged; make it again."
        )
    compressed, checksum = "C" in kind.qualifiers, "K" in kind.qualifiers
    body = data[HEADER_SIZE : size - 2 * checksum]
    if checksum and _checksum(body, order) != struct.unpack(f"{order}H", data[-2:])[0]:
        raise InputError(f"{path}: the checksum does not match, so the file is damaged. Make it again.")
    values = np.frombuffer(body, item).reshape(rows, dimension)
    with np.errstate(all="ignore"):
        if compressed:
            scale, offset = np.frombuffer(body, f"{order}f4", 2 * dimension).reshape(2, -1)
            values = (values[COMPRESSION_FRAMES:] + offset.astype(np.float64)) / scale
        elif kind.base == "IREFC":
            values = values / SHORT_MAX
        features = values.astype(np.float32)
    return HtkParameters(features, period / UNITS_PER_SECOND, str(kind.content), compressed, checksum)


def holds_features(path: str | os.PathLike[str]) -> bool:
    """Whether a regular file opens with the header of a parameter file other than a waveform. It may be cut short."""
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        headers, size = _plausible_headers(file.read(HEADER_SIZE)), os.fstat(file.fileno()).st_size
    # Text in UTF-16 can look like the header of a file of very many frames.
    return any(h.kind.base != "WAVEFORM" and (h.file_size == size or h.rows < 500_000) for h in headers)


def _plausible_headers(data: bytes) -> list[_Header]:
    """The header as read in each byte order in which it makes sense."""
    plausible = []
    for order in "><" if len(data) >= HEADER_SIZE else "":
        rows, period, row_size, code = struct.unpack_from(f"{order}iihH", data)
        if code & BASE_MASK >= len(BASES) or not 0 < period <= UNITS_PER_SECOND or row_size <= 0:
            continue
        kind = ParameterKind(BASES[code & BASE_MASK], frozenset(q for q, bit in QUALIFIER_BITS.items() if code & bit))
        item = np.dtype(f"{order}i2" if "C" in kind.qualifiers or kind.base in SHORT_BASES else f"{order}f4")
        least_rows = COMPRESSION_FRAMES if "C" in kind.qualifiers else 0
        if rows >= least_rows and row_size % item.itemsize == 0:
            size = HEADER_SIZE + rows * row_size + 2 * ("K" in kind.qualifiers)
            plausible.append(_Header(order, rows, period, kind, row_size // item.itemsize, item, size))
    return plausible


def _checksum(body: bytes, order: str) -> int:
    """The body's 16-bit words, read as the digits of one long number, modulo 36897."""
    words = np.frombuffer(body, f"{order}u2").astype(">u2")
    return int.from_bytes(words.tobytes(), "big") % CHECKSUM_MODULUS


def write_htk_parameters(
    path: str | os.PathLike[str],
    features: Any,
    frame_shift: float = 0.01,
    kind: str = "USER",
    *,
    compressed: bool = False,
    checksum: bool = False,
) -> None:
    """Writes (T, D) features, an array or a tensor, whose frames are `frame_shift` seconds apart."""
    if hasattr(features, "detach"):
        features = features.detach().cpu().float().numpy()
    values = np.asarray(features, dtype=np.float32)
    parsed = ParameterKind.parse(kind, f"{path}: the kind")
    qualifiers = parsed.qualifiers | {letter for letter, on in (("C", compressed), ("K", checksum)) if on}
    if parsed.base in (*SHORT_BASES, "ANON"):
        raise InputError(f"{path}: writing {parsed.base} files is not supported. Use the kind USER.")
    if values.ndim != 2 or not 0 < values.shape[1] <= SHORT_MAX // 4:
        raise InputError(
            f"{path}: features must have shape (frames, 1 to {SHORT_MAX // 4} values), not {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError(f"{path}: the features hold NaN or infinite values, which HTK cannot use.")
    if not 1 / UNITS_PER_SECOND <= frame_shift <= 1:
        raise InputError(f"{path}: frame_shift is in seconds, at most 1, and not {frame_shift}.")
    if "C" in qualifiers:
        body, row_size = _compressed(values), 2 * values.shape[1]
    else:
        body, row_size = values.astype(">f4").tobytes(), 4 * values.shape[1]
    period = round(frame_shift * UNITS_PER_SECOND)
    code = BASES.index(parsed.base) + sum(QUALIFIER_BITS[letter] for letter in qualifiers)
    header = struct.pack(">iihH", len(body) // row_size, period, row_size, code)
    trailer = struct.pack(">H", _checksum(body, ">")) if "K" in qualifiers else b""
    write_bytes(path, header + body + trailer)


def _compressed(values: np.ndarray) -> bytes:
    """Each column stretched over the range of a short, after the scales and offsets that undo it."""
    wide = values.astype(np.float64)
    extremes = wide if len(wide) else np.zeros((1, wide.shape[1]))
    low, high = extremes.min(0), extremes.max(0)
    varies = high - low > 1e-30
    scale = np.where(varies, 2 * SHORT_MAX / np.where(varies, high - low, 1), 1).astype(np.float32)
    offset = (scale * (high + low) / 2).astype(np.float32)
    shorts = np.rint(wide * scale - offset).clip(-SHORT_MAX, SHORT_MAX)
    return np.stack([scale, offset]).astype(">f4").tobytes() + shorts.astype(">i2").tobytes()
