"""What recognition and alignment return."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hmmtorch.search.lattice import Lattice

# So many aligned words in a row, each below this confidence, were most likely not said.
_UNSAID_WORDS, _UNSAID_CONFIDENCE = 3, 0.05
_QUOTED_WORDS = 8
# No word takes longer to say than this for each of its characters, and for one more.
_SECONDS_A_CHARACTER = 0.7


@dataclass
class Word:
    """A word or a phone that was recognised or aligned.

    Attributes:
        text: the word, or the phone's name.
        start: when it begins, in seconds.
        end: when it ends, in seconds.
        confidence: from 0 to 1, or None if it was not judged.
        score: the log-likelihood of its frames, with any weighted grammar score.
    """

    text: str
    start: float
    end: float
    confidence: float | None = None
    score: float = 0.0


def is_too_long(word: Word) -> bool:
    """Whether a word lasts too long for its spelling, even if each character were a digit that is read aloud."""
    return word.end - word.start > _SECONDS_A_CHARACTER * (len(word.text) + 1)


def least_confidence(words: Iterable[Word]) -> float | None:
    """The lowest of the words' confidences. It is None if any word was not judged, and 0 if there are no words."""
    confidences = [word.confidence for word in words]
    judged = [confidence for confidence in confidences if confidence is not None]
    return min(judged, default=0.0) if len(judged) == len(confidences) else None


@dataclass
class Recognition:
    """What was recognised in one utterance.

    Attributes:
        words: the words, with their times.
        confidence: from 0 to 1, or None if the words were not judged.
        score: the log score of the best path, which is -inf if no path survived.
        accepted: the verifier's decision, or None if the model has no verifier.
        alternatives: the N-best list, best first, if one was asked for.
        lattice: the lattice, if one was asked for.
    """

    words: list[Word]
    confidence: float | None = None
    score: float = 0.0
    accepted: bool | None = None
    alternatives: list["Recognition"] = field(default_factory=list)
    lattice: "Lattice | None" = field(default=None, compare=False, repr=False)

    @property
    def text(self) -> str:
        """The words, with spaces between them."""
        return " ".join(word.text for word in self.words)


@dataclass
class Alignment:
    """Words and phones without the silences between them.

    Attributes:
        words: the transcript's words, with their times.
        phones: their phones, with their times.
        duration: that of the recording, in seconds.
        score: the log-likelihood of the path.
        fit: the log-likelihood per frame less that of the best free sequence of units: about 0 or above for a true
            transcript. The frames of a word that could not be judged count as a wrong word's do.
        unknown: the words that the lexicon lacks. Each has a guessed pronunciation, or else was absorbed by a model
            of any speech and has no confidence.
        unwritten: the start and end, in seconds, of each span of speech that the transcript lacks.

    In a long recording, words for which there is no room end where they start, and have a confidence of 0.
    """

    words: list[Word]
    phones: list[Word]
    duration: float = 0.0
    score: float = 0.0
    fit: float = 0.0
    unknown: list[str] = field(default_factory=list)
    unwritten: list[tuple[float, float]] = field(default_factory=list)

    def mismatches(self) -> list[str]:
        """Where the recording differs from its transcript, in order. Each is a message to follow its name."""
        found = [
            (start, f"has speech or other sound from {start:.1f} to {end:.1f} s that its transcript lacks.")
            for start, end in self.unwritten
        ]
        found += (
            (word.start, f'has more speech from {word.start:.1f} to {word.end:.1f} s than "{word.text}" accounts for.')
            for word in self.words
            if word.confidence is None and is_too_long(word) and word.text in self.unknown
        )
        for is_doubted, group in groupby(self.words, _is_doubted):
            run = list(group)
            if is_doubted and (len(run) >= _UNSAID_WORDS or run[0].start == run[-1].end):
                text, start, end = quoted([word.text for word in run]), run[0].start, run[-1].end
                found.append((start, f"does not seem to say {text}, which is placed from {start:.1f} to {end:.1f} s."))
        return [sentence for _, sentence in sorted(found)]

    def least_trusted(self) -> Word:
        """The word to listen to first. Of those that were not judged, an unknown word comes first and a noise last."""
        return min(
            self.words, key=lambda w: (-1 if w.text in self.unknown else 2) if w.confidence is None else w.confidence
        )


def quoted(words: Sequence[str]) -> str:
    """The first few words, for a message."""
    return '"' + " ".join(words[:_QUOTED_WORDS]) + (' ..."' if len(words) > _QUOTED_WORDS else '"')


def _is_doubted(word: Word) -> bool:
    return word.confidence is not None and word.confidence < _UNSAID_CONFIDENCE
