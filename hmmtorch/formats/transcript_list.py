"""Transcripts by id: lines of "id words", NIST's and Sphinx's lines of "words (id)", and HTK's label files."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import write_text
from hmmtorch.formats.folders import AUDIO_SUFFIX
from hmmtorch.formats.text import filled_lines, read_text
from hmmtorch.htk.formats.labels import Label, is_mlf, parse_labels, parse_mlf

# What stands in the place of the words of an answer that a verifier refused.
REJECTED = "(rejected)"
# Sphinx's decoders put the score after the id.
TRAILING_ID = re.compile(r"(?<!\S)\(\s*([^()\s]+)(?:\s+-?[0-9.]+)?\s*\)[ \t]*$", re.MULTILINE)
_SUFFIX = re.compile(rf"(?:{AUDIO_SUFFIX}|\.(?:lab|rec|txt|htk|mfc|mfcc|plp))$", re.IGNORECASE)
_TIMED_LINE = re.compile(r"^[ \t]*[0-9]+[ \t]+[0-9]+[ \t]+\S", re.MULTILINE)


def parse_transcript_list(text: str, place: str) -> dict[str, list[str]]:
    """Words by id, from lines in either layout. `<s>` and `</s>` are not words, and a rejected answer has none."""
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


def write_transcript_list(path: str | Path, transcripts: Mapping[str, Sequence[str]]) -> None:
    """Write "id words" lines."""
    write_text(path, "".join(" ".join([name, *words]) + "\n" for name, words in transcripts.items()))


def read_transcript_set(path: str | Path, encoding: str | None = None, level: int = 0) -> dict[str, list[str]]:
    """Words by id, from "id words" or trn lines, an MLF, a .lab or .rec file, or a folder of those or of .txt files.

    Of N-best lists the first is taken. `level` picks a column of labels: 0 is the first.
    """
    path = Path(path)
    if not path.is_dir():
        return parse_transcript_set(read_text(path, encoding), path, encoding, level)
    rows = []
    for file in sorted(path.rglob("*")):
        if file.suffix.lower() in (".lab", ".rec", ".txt") and not file.name.startswith("."):
            text = read_text(file, encoding)
            is_labels = file.suffix.lower() != ".txt" and _TIMED_LINE.search(text)
            words = _words(parse_labels(text, str(file), encoding)[0], level) if is_labels else text.split()
            rows.append((file.relative_to(path).with_suffix("").as_posix(), words))
    return _by_id(rows, path)


def parse_transcript_set(text: str, path: Path, encoding: str | None = None, level: int = 0) -> dict[str, list[str]]:
    """Like `read_transcript_set`, from the text of one file."""
    if is_mlf(text):
        entries = parse_mlf(text, str(path), encoding)
        names = [re.sub(r"^(?:[*.]/)+|^\*|\.[^./]*$", "", pattern) for pattern in entries]
        return _by_id(zip(names, (_words(entry[0], level) for entry in entries.values()), strict=True), path)
    if is_label_file(path, text):
        return {path.stem: _words(parse_labels(text, str(path), encoding)[0], level)}
    return parse_transcript_list(text, str(path))


def is_label_file(path: Path, text: str) -> bool:
    """Whether it holds HTK's labels, with their times or one on each line, and not a sentence."""
    is_labels = path.suffix.lower() in (".lab", ".rec")
    return is_labels and bool(_TIMED_LINE.match(text) or len(text.split()) == len(filled_lines(text)))


def _by_id(rows: Iterable[tuple[str, list[str]]], place: Path) -> dict[str, list[str]]:
    transcripts: dict[str, list[str]] = {}
    for name, words in rows:
        if name in transcripts:
            raise InputError(f'{place}: holds two transcripts for "{name}". Keep one of them.')
        transcripts[name] = words
    return transcripts


def _words(labels: list[Label], level: int) -> list[str]:
    if level == 0:
        return [label.name for label in labels]
    return [label.auxiliary[level - 1][0] for label in labels if len(label.auxiliary) >= level]


def pair_ids(ref_ids: Iterable[str], hyp_ids: Iterable[str]) -> dict[str, str]:
    """The reference id of each hypothesis id that has one.

    Ids that are not equal still pair if they differ only in leading folders, a file suffix or case, and no other id
    on either side fits as well.
    """
    refs, hyps = set(ref_ids), set(hyp_ids)
    pairs = {name: name for name in refs & hyps}
    for parts in (4, 3, 2, 1):
        ref_groups, taken = _by_tail(refs, parts), set(pairs.values())
        for key, group in _by_tail(hyps, parts).items():
            if len(group) == len(ref_groups[key]) == 1 and group[0] not in pairs and ref_groups[key][0] not in taken:
                pairs[group[0]] = ref_groups[key][0]
    return pairs


def _by_tail(names: Iterable[str], parts: int) -> defaultdict[str, list[str]]:
    """The names, grouped by the last `parts` of their paths, without suffix or case."""
    groups = defaultdict(list)
    for name in names:
        steps = re.split(r"[/\\]", _SUFFIX.sub("", name).casefold())
        groups["/".join(steps[-parts:])].append(name)
    return groups
