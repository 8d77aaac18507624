"""Finding the spoken words in prose: among capitals, punctuation, signs, clitics and marks of noise."""

import html
import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from hmmtorch.errors import some_words
from hmmtorch.text.lexicon import APOSTROPHES, Lexicon, lower_word
from hmmtorch.text.unspaced import split_by_lexicon, split_by_library

# A word that stands for a noise, such as [door_slams] or <unk>.
EVENT = re.compile(r"\[\S+\]|<\S+>|\{\S+\}")
NOT_SPOKEN = {"<s>", "</s>", "<sil>", "<eps>", "<p:>"}
SIGNS = "%‰&@+=×÷±°§№℃℉"
_MARK = re.compile(
    r"(?<![^\W_])(?:\[[^\[\]]{1,200}\]|<[^<>]{1,200}>|\{[^{}]{1,200}\}|\(\([^()]{0,200}\)\)|\([^()]{1,200}\))(?!\w)"
    r"|【[^【】]{1,20}】|（[^（）]{1,4}）|[♪♫]+"
)
# More words than this in round brackets are an aside that is spoken.
_LONGEST_NOISE_IN_PARENTHESES = 3
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200e\u200f\u2060\ufeff\ufe0f"))
# What text that was copied from a web page keeps of it.
_TAG = re.compile(r"</?(?:b|i|u|p|br|em|strong|span|font)(?:\s+[\w-]+=[^<>]{0,200})?\s?/?>", re.I)
_ENTITY = re.compile(r"&#?\w{2,8};")
_HYPHENS = "-‐‑"
# Over the kinds that `_kind` gives: letters, digits, joiners, and joiners of digits.
_WORD_KINDS = re.compile(r"[ld]+(?:(?:j|(?<=d)n(?=d))[ld]+)*")
_MOST_JOINERS = 20


class Token(NamedTuple):
    spelling: str  # as the user wrote it, without the punctuation around it
    word: str  # as the lexicon has it; in lower case if it has not


def tokenize(text: str, lexicon: Lexicon | None = None, turkish: bool = False, marks: bool = True) -> list[Token]:
    """The spoken words. The lexicon decides where a hyphen, an apostrophe or an unspaced script divides them.

    Args:
        text: what is said, as people write it.
        lexicon: the known words, if there are any.
        turkish: whether the small letter of I has no dot, if the lexicon does not show that.
        marks: whether any text in brackets is one noise. Otherwise only a single word in square or angle ones is.
    """
    lexicon = Lexicon() if lexicon is None else lexicon
    text = _TAG.sub(lambda tag: tag[0] if lexicon.find(tag[0]) else " ", text)
    text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
    turkish, text = turkish or lexicon.is_turkish, unicodedata.normalize("NFC", text.translate(_INVISIBLE))

    def words(stretch: str) -> list[Token]:
        chunks = (chunk for chunk in stretch.split() if chunk.lower() not in NOT_SPOKEN)
        spellings = (spelling for chunk in chunks for spelling in _split_chunk(chunk, lexicon))
        return [Token(spelling, _entry(spelling, lexicon, turkish)) for spelling in spellings]

    tokens, reached = [], 0
    for match in _MARK.finditer(text) if marks else ():
        if not lexicon.find(match[0]) and (noise := _noise(match[0])):
            tokens += words(text[reached : match.start()])
            tokens.append(Token(" ".join(match[0].split()), lexicon.find(noise) or noise))
            reached = match.end()
    return tokens + words(text[reached:])


def divided(tokens: Iterable[Token]) -> list[Token]:
    """Running text in Chinese or Thai as words, where there is no lexicon to tell them."""
    parts = ([token.spelling] if EVENT.fullmatch(token.word) else split_by_library(token.spelling) for token in tokens)
    return tokenize(" ".join(part for words in parts for part in words))


def noise_note(tokens: Iterable[Token]) -> list[str]:
    """A note about the text in round brackets that was taken as noise, since it may have been spoken."""
    marks = list(dict.fromkeys(t.spelling for t in tokens if t.spelling[0] in "(（" and EVENT.fullmatch(t.word)))
    if not marks:
        return []
    return [f"These are taken as noises: {some_words(marks)}. Remove the brackets from any that is spoken."]


def is_sign(character: str) -> bool:
    """Whether it is read aloud, as %, $ and the squared units of East Asian scripts are."""
    return character in SIGNS or unicodedata.category(character) == "Sc" or "\u3300" <= character <= "\u33ff"


def _entry(spelling: str, lexicon: Lexicon, turkish: bool) -> str:
    lower = lower_word(spelling, turkish)
    return lexicon.find(lower if turkish and spelling not in lexicon else spelling) or lower


def _noise(mark: str) -> str | None:
    """The word that stands for text in brackets, or None if that is not a noise."""
    words = mark.strip("[]<>{}()【】（）").lower().split()
    if mark[0] in "♪♫" or mark.replace(" ", "") in ("(())", "[?]", "(?)"):
        return "[music]" if mark[0] in "♪♫" else "[unclear]"
    is_aside = mark[0] == "(" and len(words) > _LONGEST_NOISE_IN_PARENTHESES
    if is_aside or mark.lower() in NOT_SPOKEN or not any(character.isalpha() for character in mark):
        return None
    opening, closing = (mark[0], mark[-1]) if mark[0] in "<{" else ("[", "]")
    return opening + "_".join(words) + closing


def _kind(character: str) -> str:
    category = unicodedata.category(character)
    if category[0] == "N":
        return "d"
    if category[0] in "LM" or is_sign(character):
        return "l"
    return "j" if character in f"{APOSTROPHES}{_HYPHENS}._·\u200c\u200d" else "n" if character in ",:/" else " "


def _split_chunk(chunk: str, lexicon: Lexicon) -> list[str]:
    """The words in text that holds no white space."""
    kinds = "".join(map(_kind, chunk))
    # Transcribers rule lines with =, and mark pauses with +.
    if not any(character.isalnum() for character in chunk) and sum(map(is_sign, chunk)) != 1:
        return []
    if lexicon.find(chunk):
        return [chunk]
    if (event := EVENT.fullmatch(chunk.rstrip(".,;:!?"))) and _noise(event[0]):
        return [event[0]]
    words = []
    for match in _WORD_KINDS.finditer(kinds):
        start, end = match.span()
        # The lexicon may have "Mr." or "'em", and not the bare word.
        forms = (chunk[start:end], chunk[start : end + 1], chunk[max(start - 1, 0) : end])
        if known := next((form for form in forms if lexicon.find(form)), None):
            words.append(known)
        else:
            parts = _split_at_joiners(forms[0], lexicon) if lexicon else forms[:1]
            words += (word for part in parts for word in _split_unknown(part, lexicon))
    return words


def _split_unknown(word: str, lexicon: Lexicon) -> list[str]:
    """A sign is a word of its own if the lexicon has it, or what stands beside it."""
    if not lexicon or lexicon.find(word):
        return [word]
    parts = [part for part in re.split(f"([{re.escape(''.join(filter(is_sign, word)) or ' ')}])", word) if part]
    is_divided = len(parts) > 1 and any(map(lexicon.find, parts))
    return [piece for part in (parts if is_divided else [word]) for piece in split_by_lexicon(part, lexicon)]


def _split_at_joiners(word: str, lexicon: Lexicon) -> list[str]:
    """The division that leaves the fewest letters unknown, and then has the fewest words.

    A hyphen may be dropped. An apostrophe stays with a clitic that the lexicon has, as in l' and 's.
    """
    joiners = [place for place, character in enumerate(word) if character in f"{APOSTROPHES}{_HYPHENS}._/"]

    def cost(part: str) -> float:
        is_clitic = part != word and not (_kind(part[0]) in "ld" and _kind(part[-1]) in "ld")
        if lexicon.find(part) and not (is_clitic and lexicon.lists_words_with(part)):
            return 0
        return float("inf") if is_clitic else sum(map(str.isalnum, part))

    @cache
    def best(start: int) -> tuple[float, int, tuple[str, ...]]:
        options: list[tuple[float, int, tuple[str, ...]]] = [(cost(word[start:]), 1, (word[start:],))]
        for place in (place for place in joiners if start < place < len(word) - 1):
            for stop, following in [(place, place), (place + 1, place + 1), (place, place + 1)]:
                if stop == following or word[place] not in APOSTROPHES:
                    unknown, count, rest = best(following)
                    options.append((cost(word[start:stop]) + unknown, count + 1, (word[start:stop], *rest)))
        return min(options, key=lambda option: option[:2])

    unknown, _, parts = best(0) if len(joiners) <= _MOST_JOINERS else (0, 1, (word,))
    # An abbreviation or a number is divided only into words that are all known.
    return [word] if unknown and re.search("[._/]", word) else list(parts)
