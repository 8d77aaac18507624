"""What recognition and alignment return."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hmmtorch.decoding.lattice import Lattice


@dataclass
class Word:
    """A word or phone with its times in seconds.

    `confidence` lies in [0, 1], or is None if nothing judged it. `score` is the log-likelihood of its frames, with any
    weighted grammar score.
    """

    text: str
    start: float
    end: float
    confidence: float | None = 1.0
    score: float = 0.0


def least_confidence(words: Iterable[Word]) -> float | None:
    """That of the least sure word. None if any was not judged, and 0 if there are no words."""
    confidences = [word.confidence for word in words]
    judged = [confidence for confidence in confidences if confidence is not None]
    return min(judged, default=0.0) if len(judged) == len(confidences) else None


@dataclass
class Recognition:
    """`accepted` is None where the model has no verifier. `alternatives` is any N-best list, best first.

    `confidence` is None if its words were not judged. `score` is -inf where no path survived. `lattice` is given only
    where it is asked for.
    """

    words: list[Word]
    confidence: float | None = 0.0
    score: float = 0.0
    accepted: bool | None = None
    alternatives: list["Recognition"] = field(default_factory=list)
    lattice: "Lattice | None" = field(default=None, compare=False, repr=False)

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


@dataclass
class Alignment:
    """Words and phones without the silences between them.

    `fit` is the log-likelihood per frame less that of the best free sequence of units: about 0 or above for a true
    transcript. `unknown` lists the words that the lexicon lacks, which were absorbed by a model of any speech. In a
    long recording, words for which there is no room end where they start.
    """

    words: list[Word]
    phones: list[Word]
    duration: float = 0.0
    score: float = 0.0
    fit: float = 0.0
    unknown: list[str] = field(default_factory=list)
