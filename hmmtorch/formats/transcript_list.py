"""Transcripts with one utterance per line: "id words", or "words (id)" as in NIST's trn and Sphinx's files."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.text import filled_lines, read_text

# What stands in the place of the words of an answer that a verifier refused.
REJECTED = "(rejected)"
# Sphinx's decoders put the score after the id.
TRAILING_ID = re.compile(r"(?<!\S)\(\s*([^()\s]+)(?:\s+-?[0-9.]+)?\s*\)[ \t]*$", re.MULTILINE)


def read_transcript_list(path: str | Path, encoding: str | None = None) -> dict[str, list[str]]:
    """Each utterance's words by id, in the file's order. The content decides between the two layouts."""
    return parse_transcript_list(read_text(path, encoding), str(path))


def parse_transcript_list(text: str, place: str) -> dict[str, list[str]]:
    """Like `read_transcript_list`, from text. `<s>` and `</s>` are not words, and a rejected answer has none."""
    lines = [(number, line) for number, line in filled_lines(text) if not line.startswith(";;")]
    lines = [(number, re.sub(rf"^(\S+)\s+{re.escape(REJECTED)}$", r"\1", line)) for number, line in lines]
    trailing_ids = [TRAILING_ID.search(line) for _, line in lines]
    distinct_ids = len({match[1] for match in trailing_ids if match})
    # A note such as "(laughs)" may end any line of an "id words" file, but it does not tell the lines apart.
    distinct_first_words = len({line.split(maxsplit=1)[0] for _, line in lines})
    is_trn = 2 * distinct_ids > len(lines) or (all(trailing_ids) and distinct_first_words < len(lines))
    transcripts: dict[str, list[str]] = {}
    for (number, line), match in zip(lines, trailing_ids, strict=True):
        if not is_trn:
            name, *words = line.split()
        elif match:
            name, words = match[1], line[: match.start()].split()
        else:
            raise InputError(f'{place}, line {number}: the other lines end in "(id)", but this one does not. Add it.')
        if name in transcripts:
            raise InputError(
                f'{place}, line {number}: the id "{name}" appears twice. Every line needs an id of its own, '
                'as in "id words" or "words (id)".'
            )
        transcripts[name] = [word for word in words if word.lower() not in ("<s>", "</s>")]
    return transcripts


def write_transcript_list(path: str | Path, transcripts: Mapping[str, Sequence[str]], trn: bool = False) -> None:
    """Write "id words" lines, or with `trn` "words (id)" lines."""
    rows = ([*words, f"({name})"] if trn else [name, *words] for name, words in transcripts.items())
    write_text(path, "".join(" ".join(row) + "\n" for row in rows))
