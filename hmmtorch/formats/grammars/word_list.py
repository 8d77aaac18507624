"""Lists with one word or phrase per line, of which an utterance is exactly one."""

from collections.abc import Iterable, Sequence

from hmmtorch.formats.grammars.word_network import NetworkBuilder, WordNetwork, is_sentence_mark
from hmmtorch.formats.htk.strings import unescape_word


def parse_word_list(text: str, place: str) -> WordNetwork:
    """Blank lines, sentence marks and lines that start with `#` are skipped."""
    lines = (line.split() for line in text.split("\n") if not line.lstrip().startswith("#"))
    phrases = ([unescape_word(word) for word in line if not is_sentence_mark(word)] for line in lines)
    return phrase_network(filter(None, phrases), place)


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
