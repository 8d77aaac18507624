"""Lists of words or phrases, one on each line or in JSON, of which an utterance is exactly one."""

import json
import re
import warnings
from collections.abc import Iterable, Sequence

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.grammars.word_network import FILLER, NetworkBuilder, WordNetwork, is_sentence_mark
from hmmtorch.htk.formats.strings import unescape_word

# Sphinx's keyword lists end a line in /1e-20/, and sherpa-onnx's in a boost, :1.5, or a threshold, #0.35.
_THRESHOLD = re.compile(r"(?<=\S)(?:[ \t]*/[ \t]*[\d.]+(?:[eE][-+]?\d+)?[ \t]*/|(?:[ \t]+[:#]\d*\.\d+)+)[ \t]*$", re.M)


def parse_word_list(text: str, place: str) -> WordNetwork:
    """Blank lines, sentence marks and lines that start with `#` are skipped."""
    text, thresholds = _THRESHOLD.subn("", text)
    if thresholds:
        message = (
            f"{place}: its {thresholds} keyword threshold(s) are on another recogniser's scale, and are not used. "
            "With --keywords, raise --word-penalty to find more keywords, and lower it for fewer false alarms."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    lines = (line.split() for line in text.split("\n") if not line.lstrip().startswith("#"))
    phrases = ([unescape_word(word) for word in line if not is_sentence_mark(word)] for line in lines)
    return phrase_network(filter(None, phrases), place)


def parse_json_list(text: str, place: str) -> WordNetwork:
    """Vosk's notation, in which the word `[unk]` stands for any other speech."""
    try:
        phrases = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{place}: is not a well-formed JSON list of phrases ({error}). Correct it.") from None
    if strange := [phrase for phrase in phrases if not isinstance(phrase, str)]:
        raise InputError(f"{place}: its JSON list holds {strange[0]!r:.40}, which is no phrase. Put each in quotes.")
    words = ([FILLER if word == "[unk]" else word for word in phrase.split()] for phrase in phrases)
    return phrase_network(filter(None, words), place)


def phrase_network(phrases: Iterable[Sequence[str]], place: str) -> WordNetwork:
    """Exactly one of `phrases`, with log weight 0. Phrases that begin alike share their first nodes."""
    builder = NetworkBuilder(place)
    start, end = builder.node(), builder.node()
    children: dict[tuple[int, str], int] = {}
    last_nodes = set()
    for phrase in phrases:
        node = start
        for word in phrase:
            if (node, word) not in children:
                children[node, word] = builder.after(node, word)
            node = children[node, word]
        last_nodes.add(node)
    for node in sorted(last_nodes):
        builder.arc(node, end)
    return builder.finish(start, end)
