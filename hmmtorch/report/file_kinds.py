"""Telling a file's format from its content."""

import re
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import is_audio
from hmmtorch.formats.cues import is_subtitles
from hmmtorch.formats.grammars.read import WORD_LIST, grammar_format
from hmmtorch.formats.nist import is_ctm, is_stm
from hmmtorch.formats.table import parse_table
from hmmtorch.formats.text import filled_lines, first_bytes, read_text, text_pieces
from hmmtorch.formats.transcript_list import TRAILING_ID
from hmmtorch.htk.formats.config import DEFINITION
from hmmtorch.htk.formats.labels import is_mlf
from hmmtorch.htk.formats.models import is_htk_models
from hmmtorch.htk.formats.parameters import holds_features

_SAMPLE_LINES = 2000
_LONGEST_LINE = 2000
_FILE_NAME = r"""(?:"[^"]+\.\w+"|'[^']+\.\w+'|[^\s,;|]*[^\s,;|.]\.[A-Za-z]\w{1,7}(?:\[[0-9]+,[0-9]+\])?)"""
# The first of these that four lines in five fit is the format.
_LINE_SHAPES = {
    "config": DEFINITION.pattern,
    "labels": r"[0-9]+\s+[0-9]+\s+\S.*",
    "transcripts": f".*{TRAILING_ID.pattern}",
    "script": rf"{_FILE_NAME}(?:\s+{_FILE_NAME})?",
}


def identify(path: Path, encoding: str | None = None) -> str:
    """The name of the format that a file or folder is most likely in. Plain lists of names can fit several."""
    if path.is_dir():
        if any((folder / "model.json").exists() for folder in (path, path / "model")):
            return "model"
        return "kaldi" if (path / "wav.scp").exists() else "folder"
    if not path.is_file():
        raise InputError(f"{path}: is no file or folder. Check the path.")
    if holds_features(path):
        return "parameters"
    head = first_bytes(path)
    is_htk_waveform = head[8:12] == b"\0\2\0\0" and path.stat().st_size == 12 + 2 * int.from_bytes(head[:4], "big")
    if is_audio(path) or is_htk_waveform:
        return "audio"
    if is_htk_models(head):
        return "hmms"
    if path.name == "model.json" or path.suffix == ".safetensors":
        return "model"
    if path.name in ("wav.scp", "segments", "utt2spk") and (path.parent / "text").exists():
        return "kaldi"
    if b"\0\0\0\0\0\0\0\0" in head:
        raise InputError(f"{path}: is binary data in no format that hmmtorch reads. See docs/formats.md.")
    return _text_format(next(text_pieces(path, encoding)), path, encoding)


def _text_format(text: str, path: Path, encoding: str | None) -> str:
    numbered = [(number, line[:_LONGEST_LINE]) for number, line in filled_lines(text)[:_SAMPLE_LINES]]
    lines = [line for _, line in numbered if not line.startswith(("#", ";;"))]
    if is_mlf(text):
        return "mlf"
    if not lines:
        raise InputError(f"{path}: is empty, or holds only comments.")
    if lines[0].startswith(("File type", '"ooTextFile')):
        return "textgrid"
    if "<ANNOTATION_DOCUMENT" in text[:1000]:
        return "elan"
    if is_subtitles(text):
        return "subtitles"
    if is_ctm(path.name, numbered):
        return "ctm"
    is_json = re.match(r'\s*(\[\s*)?\{\s*"', text)
    if is_stm(path.name, numbered) or (is_json and re.search(r'"(text|txt|words|wrd|sentence)"\s*:', text)):
        return "table"
    if is_json:
        raise InputError(f"{path}: is JSON, but no model's description or manifest. See docs/formats.md.")
    if re.match(r"unit\s+\S", lines[0], re.IGNORECASE) and any(re.match(r"in\s*:", line) for line in lines):
        return "topologies"
    if any(re.match(r"QS\s.*\{", line) for line in lines):
        return "trees" if re.search(r"^\S+\[[0-9]+\][ \t]*$", text, re.MULTILINE) else "questions"
    notation = grammar_format(text)
    if notation not in (WORD_LIST, "HParse"):
        return "grammar"
    if _is_table(path, encoding):
        return "table"
    for name, shape in _LINE_SHAPES.items():
        if sum(bool(re.fullmatch(shape, line, re.VERBOSE)) for line in lines) >= 0.8 * len(lines):
            return name
    return "grammar" if notation != WORD_LIST else _list_format([line.split() for line in lines])


def _is_table(path: Path, encoding: str | None) -> bool:
    try:
        rows = parse_table(read_text(path, encoding), path)[0]
    except InputError:
        return False
    named = sum(re.search(r"\.\w{2,4}$", row.audio) is not None and not row.text.startswith("/") for row in rows)
    return 2 * named > len(rows) or path.suffix.lower() in (".csv", ".tsv")


def _list_format(rows: list[list[str]]) -> str:
    firsts, others = [row[0] for row in rows], [name for row in rows for name in row[1:]]
    in_context = sum(re.fullmatch(r"\w+-\w+\+\w+", name) is not None for name in firsts)
    if max(map(len, rows)) <= 2 and (4 * in_context > len(rows) or ({"sil", "sp"} & set(firsts) and not others)):
        return "hmm-list"
    if 2 * sum(len(row) > 1 for row in rows) < len(rows) or len(rows) == 1:
        return "grammar"
    if 2 * sum(re.search(r"[0-9_/]", re.sub(r"\([0-9]+\)$", "", name)) is not None for name in firsts) > len(rows):
        return "transcripts"
    # Units are short, as most words of a list of phrases are not.
    units = [re.sub(r"^\w+-|\+\w+$", "", name) for name in others if not re.match(r"\[|[0-9.]+$", name)]
    return "dictionary" if 10 * sum(len(unit) <= 3 for unit in units) >= 9 * len(units) else "grammar"
