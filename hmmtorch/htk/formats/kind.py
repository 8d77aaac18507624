"""HTK's parameter kinds, such as MFCC_0_D_A: their names and their codes in file headers."""

from dataclasses import dataclass

from hmmtorch.errors import InputError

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

    @classmethod
    def from_code(cls, code: int) -> "ParameterKind | None":
        """The kind with this unsigned 16-bit code, if there is one."""
        if code & BASE_MASK >= len(BASES):
            return None
        qualifiers = frozenset(letter for letter, bit in QUALIFIER_BITS.items() if code & bit)
        return cls(BASES[code & BASE_MASK], qualifiers)

    @property
    def code(self) -> int:
        return BASES.index(self.base) + sum(QUALIFIER_BITS[letter] for letter in self.qualifiers)

    def __str__(self) -> str:
        return "_".join([self.base, *(q for q in QUALIFIER_BITS if q in self.qualifiers)])
