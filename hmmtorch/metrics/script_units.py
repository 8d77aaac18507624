"""The units in which errors are counted where a script has no spaces: characters, and Mandarin's syllables."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain, groupby
from typing import NamedTuple

from hmmtorch.text.mandarin import to_syllables
from hmmtorch.text.prose import EVENT
from hmmtorch.text.unspaced import HAN


def is_punctuation(text: str) -> bool:
    return all(unicodedata.category(character).startswith("P") for character in text)


def characters(words: Iterable[str]) -> list[str]:
    """A mark of noise, such as [cough], counts as one, as it does among words: its letters are not said."""
    return [unit for word in words for unit in ([word] if EVENT.fullmatch(word) else word)]


def syllables(words: Iterable[str], tones: bool = False) -> list[str]:
    """Pinyin for words in characters or pinyin. Punctuation is dropped, and any other word counts as one syllable.

    Characters are read in their whole run, so that how it was divided into words changes nothing.
    """
    pieces = (piece for word in words for piece in ([word] if EVENT.fullmatch(word) else _spoken_pieces(word)))
    found: list[str] = []
    for is_han, run in groupby(pieces, lambda piece: HAN.fullmatch(piece) is not None):
        for piece in ["".join(run)] if is_han else run:
            # One character that has no reading leaves the others theirs.
            alone = (to_syllables(part, tones) or [part] for part in (piece if is_han else [piece]))
            found += to_syllables(piece, tones) or chain.from_iterable(alone)
    return found


def _spoken_pieces(word: str) -> list[str]:
    pieces = re.split(f"({HAN.pattern})", word)
    marks = "".join(filter(is_punctuation, word))
    return [bare for piece in pieces if (bare := piece.strip(marks))]


class Rate(NamedTuple):
    name: str
    split: Callable[[list[str]], list[str]]


RATES = {
    "cer": Rate("character", characters),
    "ser": Rate("syllable", syllables),
    "tonal_ser": Rate("tonal syllable", partial(syllables, tones=True)),
}
