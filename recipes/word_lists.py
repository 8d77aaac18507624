"""The files that list the words which a lexicon lacks."""

from collections.abc import Mapping
from pathlib import Path

from hmmtorch.data.corpus import Corpus
from hmmtorch.formats.atomic import write_text
from hmmtorch.text.lexicon import write_lexicon

UNKNOWN_FILE, GUESSED_FILE = "unknown_words.txt", "guessed.dict"


def write_counts(path: Path, counts: Mapping[str, int]) -> None:
    write_text(path, "".join(f"{word}\t{count}\n" for word, count in counts.items()))


def write_unknown_words(folder: Path, corpus: Corpus) -> None:
    """With their counts, and any guessed pronunciations as a dictionary to correct."""
    if corpus.unknown_words:
        write_counts(folder / UNKNOWN_FILE, corpus.unknown_words)
    if corpus.guessed:
        write_lexicon(folder / GUESSED_FILE, corpus.guessed)
