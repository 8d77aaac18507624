"""Words of the transcripts that the lexicon lacks. Unless guessed, they train as spoken noise."""

from collections import Counter
from collections.abc import Iterable

from hmmtorch.text.lexicon import UNKNOWN_WORD, Lexicon, fold_word
from hmmtorch.text.prose import Token
from hmmtorch.text.spelling import NOISE_UNIT

_LISTED_WORDS = 20
_FATES = {
    True: "have guessed pronunciations. A run lists them in unknown_words.txt, and for review in guessed.dict.",
    False: "have no pronunciation. They train as spoken noise, unless an utterance has no other word, and count as "
    "errors. A run lists them in unknown_words.txt.",
}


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
