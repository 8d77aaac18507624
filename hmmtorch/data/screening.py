"""Finding what cannot be used of a corpus: faulty recordings, and words that the lexicon lacks."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from hmmtorch.data.corpus import Utterance
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, audio_info
from hmmtorch.text.lexicon import UNKNOWN_WORD, Lexicon, fold_word
from hmmtorch.text.prose import Token
from hmmtorch.text.spelling import NOISE_UNIT

_WIDEBAND_RATE = 16000
_SHORTEST_SECONDS = 0.03
_LISTED_WORDS = 20
_FATES = {
    True: "have guessed pronunciations. A run lists them in unknown_words.txt, and for review in guessed.dict.",
    False: "have no pronunciation. They train as spoken noise, unless an utterance has no other word, and count as "
    "errors. A run lists them in unknown_words.txt.",
}


@dataclass
class Screening:
    """Collects the problems, the sample rates of the audio that has none, and the test utterances that are lost."""

    problems: list[str] = field(default_factory=list)
    rates: list[int] = field(default_factory=list)
    unreadable_test: list[Utterance] = field(default_factory=list)

    def duration(self, audio: AudioSource, place: str, sample_rate: int | None = None) -> float | None:
        """Seconds, or None for audio that cannot be used. `place` is where the corpus names it.

        `sample_rate` is the rate to which the corpus converts it, if it does.
        """
        prefix = "" if place == str(audio.path) else f"{place}: "
        try:
            info = audio_info(audio, verify=True)
        except InputError as error:
            self.problems.append(f"{prefix}{error}")
            return None
        if info.duration < _SHORTEST_SECONDS:
            self.problems.append(
                f"{prefix}{audio.path}: gives {1000 * info.duration:.0f} ms of audio, too short for a word. "
                "Record it again, or remove it."
            )
            return None
        self.rates.append(min(info.sample_rate, sample_rate or info.sample_rate))
        return info.duration

    def usable(self, utterances: Iterable[Utterance], is_test: bool = False) -> list[Utterance]:
        kept = []
        for utterance in utterances:
            if self.duration(utterance.audio, utterance.place):
                kept.append(utterance)
            elif is_test:
                self.unreadable_test.append(utterance)
        return kept

    @property
    def sample_rate(self) -> int:
        """The highest rate, up to 16 kHz, that nine recordings in ten reach: upsampled ones have an empty band."""
        return min(sorted(self.rates)[len(self.rates) // 10], _WIDEBAND_RATE) if self.rates else _WIDEBAND_RATE


def count_unknown_words(
    uses: Iterable[tuple[Token, str]], guessed: Lexicon, source: str | None, problems: list[str]
) -> dict[str, int]:
    """How often each word is used, commonest first. The commonest are added to `problems`.

    Args:
        uses: a token and its place, for each time that an unknown word is said.
        source: the dictionary's file, or None where words are pronounced from their spelling.
    """
    firsts: dict[str, tuple[Token, str]] = {}
    counts = Counter(firsts.setdefault(fold_word(token.word), (token, place)) for token, place in uses)
    for (token, place), _ in counts.most_common(_LISTED_WORDS):
        ways = guessed.get(token.word)
        guess = f", and is guessed to be {' '.join(ways[0].units)}" if ways else ""
        cause = f"is not in the lexicon{guess}. Add it to {source}, or correct the transcript."
        if source is None:
            cause = "cannot be pronounced from its spelling. Write it as it is said, or give data.lexicon=FILE."
        problems.append(f'{place}: "{token.spelling}" {cause}')
    for is_guessed, fate in _FATES.items():
        if times := [count for (token, _), count in counts.items() if (token.word in guessed) == is_guessed]:
            problems.append(f"{sum(times):,} word(s) of the transcripts, {len(times):,} distinct, {fate}")
    return {token.spelling: count for (token, _), count in counts.most_common()}


def with_unknown_word(lexicon: Lexicon, dictionary: Lexicon) -> Lexicon:
    """`lexicon` with an entry for `<unk>`: the dictionary's own, or else the unit for spoken noise."""
    entry = dictionary.find(UNKNOWN_WORD)
    return lexicon.merged(Lexicon({entry: dictionary[entry]} if entry else {UNKNOWN_WORD: [(NOISE_UNIT,)]}))
