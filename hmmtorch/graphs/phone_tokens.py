"""Pronouncing any word in the tokens of a CTC model whose tokens are phones."""

from collections.abc import Sequence

from hmmtorch.errors import some_words
from hmmtorch.graphs.token_spelling import Tokens
from hmmtorch.text.spelling import NOISE_UNIT, pronounce

# Some alphabets have two or three of these letters, and a set of phones in the IPA has more.
_IPA_LETTERS, _LEAST_IPA_LETTERS = frozenset("ɪʊʃʒɹɾʌɑɡːʁɐɚɝθ"), 5
_ARPABET_VOWELS = frozenset(["ae", "ah", "eh", "ih", "iy", "uw"])
# Of length, aspiration and a second articulation, which a coarser set of phones goes without.
_DIACRITICS = str.maketrans("", "", "ːʰʲʷ")


def are_phones(tokens: Sequence[str]) -> bool:
    """Whether they are those of the IPA or of CMUdict. Word pieces, which may hold anything, are far more."""
    is_ipa = len(_IPA_LETTERS.intersection("".join(tokens))) >= _LEAST_IPA_LETTERS
    return len(tokens) < 500 and (is_ipa or _ARPABET_VOWELS.issubset(token.lower().rstrip("012") for token in tokens))


class PhoneTokens(Tokens):
    """Words are pronounced by eSpeak, in the language of the units. Without one, no word has a spelling."""

    def form(self, word: str) -> str | None:
        return word if self.spellings(word) else None

    def spellings(self, form: str) -> list[tuple[str, ...]]:
        phones = list(map(self._in_tokens, self._phones(form)))
        return [tuple(token for phone in phones for token in phone)] if phones and all(phones) else []

    def lacks(self, words: Sequence[str]) -> str:
        if not self._units.language:
            return (
                f"{some_words(words)} cannot be pronounced: the model's tokens are phones, and it names no language. "
                "If they are in the IPA, give one, such as --language en-us."
            )
        missing = sorted({phone for word in words for phone in self._phones(word) if not self._in_tokens(phone)})
        cause = f", which lack {some_words(missing)}" if missing else ""
        return f"{some_words(words)} cannot be pronounced in the model's phones{cause}."

    def _phones(self, word: str) -> tuple[str, ...]:
        ways = pronounce([word], self._units.language).get(word) if self._units.language else None
        return ways[0].units if ways and ways[0].units != (NOISE_UNIT,) else ()

    def _in_tokens(self, phone: str) -> tuple[str, ...]:
        """A phone that is no token may be several, as a diphthong is, or be one without its diacritics."""
        plain = self._without_unknown_marks(phone.translate(_DIACRITICS))
        ways = self._divisions(phone) or self._divisions(plain) or self._divisions(plain.replace("ɡ", "g"))
        return ways[0] if ways else ()
