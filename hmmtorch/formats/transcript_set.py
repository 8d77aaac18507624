"""A set of transcripts from any of the files that hold one, and the pairing of two sets' ids."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.text import read_text
from hmmtorch.formats.transcript_list import parse_transcript_list
from hmmtorch.htk.formats.labels import Label, is_mlf, parse_labels, parse_mlf

_SUFFIX = re.compile(r"\.(?:lab|rec|txt|wav|flac|sph|ogg|opus|mp[34]|m4a|webm|raw|htk|mfc|mfcc|plp)$", re.IGNORECASE)
_TIMED_LINE = re.compile(r"^[ \t]*[0-9]+[ \t]+[0-9]+[ \t]+\S", re.MULTILINE)


def read_transcript_set(path: str | Path, encoding: str | None = None, level: int = 0) -> dict[str, list[str]]:
    """Words by id, from "id words" or trn lines, an MLF, a .lab or .rec file, or a folder of those or of .txt files.

    Of N-best lists the first is taken. `level` picks a column of labels: 0 is the first.
    """
    path = Path(path)
    if path.is_dir():
        return _read_folder(path, encoding, level)
    return parse_transcript_set(read_text(path, encoding), path, encoding, level)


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
    lines = [line for line in text.split("\n") if line.strip()]
    return path.suffix.lower() in (".lab", ".rec") and bool(_TIMED_LINE.match(text) or len(text.split()) == len(lines))


def _read_folder(folder: Path, encoding: str | None, level: int) -> dict[str, list[str]]:
    rows = []
    for file in sorted(folder.rglob("*")):
        if file.suffix.lower() in (".lab", ".rec", ".txt") and not file.name.startswith("."):
            text = read_text(file, encoding)
            is_labels = file.suffix.lower() != ".txt" and _TIMED_LINE.search(text)
            words = _words(parse_labels(text, str(file), encoding)[0], level) if is_labels else text.split()
            rows.append((file.relative_to(folder).with_suffix("").as_posix(), words))
    return _by_id(rows, folder)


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

        def tail(name: str, parts: int = parts) -> str:
            return "/".join(re.split(r"[/\\]", _SUFFIX.sub("", name).casefold())[-parts:])

        ref_groups, taken = _grouped(refs, tail), set(pairs.values())
        for key, group in _grouped(hyps, tail).items():
            if len(group) == len(ref_groups[key]) == 1 and group[0] not in pairs and ref_groups[key][0] not in taken:
                pairs[group[0]] = ref_groups[key][0]
    return pairs


def _grouped(names: Iterable[str], key: Callable[[str], str]) -> defaultdict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[key(name)].append(name)
    return groups
