"""What every corpus is loaded into."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hmmtorch.formats.audio import AudioSource
from hmmtorch.segments import Segment
from hmmtorch.text.lexicon import Lexicon


@dataclass(frozen=True)
class Utterance:
    """`words` are spelled as in the lexicon, where it has them. `place` names the transcript in messages.

    Segments are in seconds from the start of the utterance, and leave out pauses.
    """

    id: str
    audio: AudioSource
    words: tuple[str, ...]
    speaker: str
    place: str
    word_segments: tuple[Segment, ...] = ()
    phone_segments: tuple[Segment, ...] = ()


@dataclass
class Corpus:
    """Three disjoint sets of utterances, and what is needed to model them.

    A corpus that is too small to spare any may have no validation or test utterances.
    """

    name: str
    train: list[Utterance]
    validation: list[Utterance]
    test: list[Utterance]
    lexicon: Lexicon
    sample_rate: int
    language: str | None = None
    # Unit -> "vowel", "consonant", "initial" or "final".
    unit_classes: dict[str, str] = field(default_factory=dict)
    # Word -> syllables, for Mandarin.
    syllables: Lexicon | None = None
    # "loop", "isolated" or an ARPA file.
    grammar: str | Path = "loop"
    # Whether validation was taken out of the training set, so that a final model may be trained on both.
    validation_from_train: bool = False
    problems: list[str] = field(default_factory=list)
    oov_root: Path | None = None
    synthetic: bool = False
    credit: str = ""
    # Keyword arguments with which `pronounce` gives new words in the same units; empty if it cannot.
    spelling: dict[str, Any] = field(default_factory=dict)
    # The user's whole dictionary, of which `lexicon` holds the words that the transcripts use.
    dictionary: Lexicon | None = None
    # How often the transcripts use each word that the lexicon lacks, commonest first.
    unknown_words: dict[str, int] = field(default_factory=dict)
    # Test utterances whose audio cannot be read. A score counts all their words as errors.
    unreadable_test: list[Utterance] = field(default_factory=list)
    # The layout that was found, and then what was assumed or not used in reading it.
    notes: list[str] = field(default_factory=list)
    # Those of the unknown words that were given a pronunciation, for review.
    guessed: Lexicon = field(default_factory=Lexicon)

    def titled(self, text: str) -> str:
        """A title for results on this corpus, which says so if its speech is synthetic."""
        return f"{text} (synthetic speech)" if self.synthetic else text
