"""Words of the transcripts that the lexicon lacks. They train as spoken noise, and are errors in a score."""

from collections import Counter
from collections.abc import Iterable

from hmmtorch.data.spelling import NOISE_UNIT
from hmmtorch.formats.lexicon import UNKNOWN_WORD, Lexicon, fold_word

_LISTED_WORDS = 20


def count_unknown_words(uses: Iterable[tuple[str, str]], source: str | None, problems: list[str]) -> dict[str, int]:
    """How often each word is used, commonest first. The commonest are added to `problems`.

    Args:
        uses: a spelling and its place, for each time that an unknown word is said.
        source: the dictionary's file, or None where words are pronounced from their spelling.
    """
    firsts: dict[str, tuple[str, str]] = {}
    counts = Counter(firsts.setdefault(fold_word(spelling), (spelling, place)) for spelling, place in uses)
    cause = f"is not in the lexicon. Add it to {source}, or correct the transcript."
    if source is None:
        cause = "cannot be pronounced from its spelling. Write it as it is said, or give data.lexicon=FILE."
    problems += (f'{place}: "{word}" {cause}' for (word, place), _ in counts.most_common(_LISTED_WORDS))
    if counts:
        problems.append(
            f"{counts.total():,} word(s) of the transcripts, {len(counts):,} distinct, have no pronunciation. "
            "They train as spoken noise, unless an utterance has no other word, and count as errors. A run lists them "
            "in unknown_words.txt."
        )
    return {word: count for (word, _), count in counts.most_common()}


def with_unknown_word(lexicon: Lexicon, dictionary: Lexicon) -> Lexicon:
    """`lexicon` with an entry for `<unk>`: the dictionary's own, or else the unit for spoken noise."""
    entry = dictionary.find(UNKNOWN_WORD)
    return lexicon.merged(Lexicon({entry: dictionary[entry]} if entry else {UNKNOWN_WORD: [(NOISE_UNIT,)]}))
