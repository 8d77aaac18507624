"""Finding the words in scripts that are written without spaces."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import pairwise

from hmmtorch.text import thai
from hmmtorch.text.lexicon import Lexicon

HAN = re.compile("[〇\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U0003134f]+")
KANA = re.compile("[\u3040-\u30ff]+")
THAI = re.compile("[\u0e01-\u0e4e]+")
_CHINESE_OR_JAPANESE = re.compile(f"(?:{HAN.pattern}|{KANA.pattern})+")
# Also Lao, Burmese and Khmer.
_UNSPACED = re.compile(f"{HAN.pattern}|{KANA.pattern}|[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]+")
# A word in katakana, or one syllable in hiragana.
_KANA_WORD = re.compile("([\u30a1-\u30ff]+|[\u3041-\u309f][ぁぃぅぇぉっゃゅょんー\u3099-\u309f]*)")
_WITHOUT_A_DIVIDER, _LONGEST_WITHOUT_A_DIVIDER = re.compile("[\u0e80-\u0eff\u1000-\u109f\u1780-\u17ff]+"), 16
_LONGEST_ENTRY = 32
_LONGEST_USUAL_WORD = {HAN: 4, THAI: 12}


def split_by_lexicon(text: str, lexicon: Lexicon) -> list[str]:
    """The division that leaves the fewest characters unknown, and then has the fewest words."""
    if not _UNSPACED.search(text):
        return [text]
    beside_script = (i for i in range(1, len(text)) if _UNSPACED.search(text[i - 1 : i + 1]))
    cuts = [0, *(i for i in beside_script if not unicodedata.category(text[i]).startswith("M")), len(text)]
    # For each cut: unknown characters, words, the cut before, and whether the piece between them is unknown.
    best = [(0, 0, 0, False)]
    for end in range(1, len(cuts)):
        unknown, words, *_ = best[-1]
        options = [(unknown + cuts[end] - cuts[end - 1], words + 1, end - 1, True)]
        options += (
            (best[start][0], best[start][1] + 1, start, False)
            for start in range(max(0, end - _LONGEST_ENTRY), end)
            if lexicon.find(text[cuts[start] : cuts[end]])
        )
        best.append(min(options))
    edges, end = [len(text)], len(cuts) - 1
    while end:
        _, _, start, is_unknown = best[end]
        if not (is_unknown and best[start][3]):
            edges.append(cuts[start])
        end = start
    return [text[start:end] for start, end in pairwise(reversed(edges))]


def is_running_text(pieces: Iterable[str]) -> bool:
    """Whether Chinese or Thai between spaces is too often too long to be single words."""
    text = " ".join(pieces)
    long = [len(run) > limit for script, limit in _LONGEST_USUAL_WORD.items() for run in script.findall(text)]
    return 10 * sum(long) > len(long)


def undivided_note(words: Iterable[str]) -> list[str]:
    """A note if Lao, Burmese or Khmer is too often too long to be single words. No library here divides those."""
    runs = _WITHOUT_A_DIVIDER.findall(" ".join(words))
    if 10 * sum(len(run) > _LONGEST_WITHOUT_A_DIVIDER for run in runs) <= len(runs):
        return []
    return [
        f'Whole phrases, such as "{max(runs, key=len)[:40]}", are taken as single words. Put spaces between the words, '
        "or give a lexicon to divide them by."
    ]


def split_by_library(text: str) -> list[str]:
    """Thai by PyThaiNLP's dictionary; Chinese into characters, and the phrases whose readings pypinyin knows."""
    if THAI.search(text):
        return thai.split_words(text)
    if HAN.search(text):
        from pypinyin.seg.simpleseg import seg

        return seg(text)
    return [text]


def split_running_text(pieces: Sequence[str]) -> list[list[str]]:
    """The words in each of a text's pieces, unless the writer has put spaces between them already.

    Japanese has no dictionary here, so its words are a run of katakana, a syllable of hiragana, or kanji.
    """
    runs = [run for piece in pieces for run in _CHINESE_OR_JAPANESE.findall(piece)]
    are_long = 10 * sum(len(run) > _LONGEST_USUAL_WORD[HAN] for run in runs) > len(runs)
    if not (len(pieces) == 1 or are_long or is_running_text(pieces)):
        return [[piece] for piece in pieces]
    return [[word for part in _KANA_WORD.split(piece) if part for word in split_by_library(part)] for piece in pieces]


def is_unspaced(words: Iterable[str]) -> bool:
    """Whether most are in a script that has no spaces, so that where a word ends is a matter of opinion."""
    marks = [_UNSPACED.search(word) is not None for word in words]
    return 2 * sum(marks) > len(marks)
