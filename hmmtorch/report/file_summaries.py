"""Telling a file's format from its content, and a few facts about it. It is read whole, so that any fault shows."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AnySource, audio_info, find_audio, is_audio
from hmmtorch.formats.cues import is_subtitles, parse_subtitles
from hmmtorch.formats.elan import read_elan
from hmmtorch.formats.grammars.arpa import NgramModel
from hmmtorch.formats.grammars.read import WORD_LIST, file_format, grammar_format, read_grammar
from hmmtorch.formats.kaldi import read_kaldi_folder
from hmmtorch.formats.manifests import read_manifest
from hmmtorch.formats.nist import is_ctm, is_stm, read_ctm
from hmmtorch.formats.table import parse_table
from hmmtorch.formats.text import filled_lines, first_bytes, read_text, text_pieces
from hmmtorch.formats.textgrid import Tier, read_textgrid
from hmmtorch.formats.topologies import read_topologies
from hmmtorch.formats.transcript_list import TRAILING_ID, read_transcript_set
from hmmtorch.htk.formats.config import DEFINITION, read_htk_config
from hmmtorch.htk.formats.labels import Label, is_mlf, read_labels, read_mlf
from hmmtorch.htk.formats.model_set import read_model_list
from hmmtorch.htk.formats.models import is_htk_models, read_htk_models
from hmmtorch.htk.formats.parameters import holds_features, read_htk_parameters
from hmmtorch.htk.formats.script import read_htk_script
from hmmtorch.htk.formats.trees import Branch, read_questions, read_trees
from hmmtorch.text.lexicon import read_lexicon

Facts = dict[str, Any]
"""JSON values, the first of which is the `format`."""
_EXAMPLES = 8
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


def some(names: Iterable[str]) -> str:
    """The first few of `names`, without repeats."""
    distinct = list(dict.fromkeys(names))
    return " ".join(distinct[:_EXAMPLES]) + (" ..." if len(distinct) > _EXAMPLES else "")


def audio_facts(source: AnySource) -> Facts:
    sound = audio_info(source, verify=True)
    sizes = {"channels": sound.channels, "samples": sound.sample_count, "seconds": round(sound.duration, 4)}
    return {"format": "audio", "sample_rate": sound.sample_rate, **sizes}


def _folder(path: Path, encoding: str | None) -> Facts:
    sounds, problems = [], []
    for file in find_audio(path):
        try:
            sounds.append(audio_info(file))
        except InputError as error:
            problems.append(str(error))
    if not sounds and not problems:
        raise InputError(f"{path}: holds no model, Kaldi data or audio. Name the files in it.")
    return {
        "format": "folder of audio",
        "recordings": len(sounds),
        "seconds": round(sum(sound.duration for sound in sounds), 2),
        "sample_rates": sorted({sound.sample_rate for sound in sounds}),
        "problems": problems,
    }


def _kaldi(path: Path, encoding: str | None) -> Facts:
    utterances, problems = read_kaldi_folder(path if path.is_dir() else path.parent, encoding)
    return {
        "format": "Kaldi data folder",
        "recordings": len({utterance.source.audio.path for utterance in utterances}),
        "speakers": len({utterance.speaker for utterance in utterances if utterance.speaker}),
        **_transcript_facts([utterance.text.split() for utterance in utterances]),
        "problems": problems,
    }


def _table(path: Path, encoding: str | None) -> Facts:
    _, rows, problems, *_ = read_manifest(path, encoding, lambda _: False)
    speakers = len({row.speaker for row in rows if row.speaker})
    words = _transcript_facts([row.text.split() for row in rows])
    return {"format": "list of recordings", "speakers": speakers, **words, "problems": problems}


def _parameters(path: Path, encoding: str | None) -> Facts:
    stored = read_htk_parameters(path)
    frames, dimension = stored.features.shape
    return {
        "format": "HTK parameter file",
        "kind": stored.kind,
        "frames": frames,
        "dimension": dimension,
        "frame_shift": stored.frame_shift,
        "compressed": stored.compressed,
        "checksum": stored.checksum,
    }


def _hmms(path: Path, encoding: str | None) -> Facts:
    # HTK's usual layout keeps the options and shared parts in a file of their own.
    macros = path.with_name("macros")
    try:
        models = read_htk_models(path, encoding)
    except InputError:
        if macros == path or not macros.is_file():
            raise
        models = read_htk_models([macros, path], encoding)
    gaussians = models.gaussians
    return {
        "format": "HTK models",
        "kind": models.kind,
        "dimension": models.dimension,
        "hmms": len(models.hmms),
        "states": len(models.states),
        "gaussians": len(gaussians),
        "covariance": "full" if any(gaussian.spread.ndim == 2 for gaussian in gaussians) else "diagonal",
        "macros": dict(Counter(mark for mark, _ in models.macros)),
        "examples": some(models.hmms),
    }


def _hmm_list(path: Path, encoding: str | None) -> Facts:
    physical = read_model_list(path, encoding)
    sizes = {"logical_hmms": len(physical), "physical_hmms": len(set(physical.values()))}
    return {"format": "HMM list", **sizes, "examples": some(physical)}


def _trees(path: Path, encoding: str | None) -> Facts:
    def leaves(tree: Branch | str) -> set[str]:
        return leaves(tree.no) | leaves(tree.yes) if isinstance(tree, Branch) else {tree}

    saved = read_trees(path, encoding)
    tied = set().union(*map(leaves, saved.trees.values()))
    return {
        "format": "HTK trees",
        "questions": len(saved.questions),
        "trees": len(saved.trees),
        "tied_states": len(tied),
    }


def _questions(path: Path, encoding: str | None) -> Facts:
    questions = read_questions(path, encoding)
    return {"format": "HTK questions", "questions": len(questions), "examples": some(questions)}


def _topologies(path: Path, encoding: str | None) -> Facts:
    matrices = read_topologies(path, encoding)
    states, arcs = sum(len(m) - 2 for m in matrices.values()), sum(int((m > 0).sum()) for m in matrices.values())
    return {"format": "topologies", "units": len(matrices), "states": states, "arcs": arcs, "examples": some(matrices)}


def _config(path: Path, encoding: str | None) -> Facts:
    return {"format": "HTK config", **{name: setting.text for name, setting in read_htk_config(path).items()}}


def _script(path: Path, encoding: str | None) -> Facts:
    entries = read_htk_script(path, encoding)
    return {
        "format": "HTK script",
        "files": len(entries),
        "lines": len({entry.line for entry in entries}),
        "not_found_from_here": sum(not os.path.exists(entry.path) for entry in entries),
        "examples": some(entry.path for entry in entries[:2]),
    }


def _transcript_facts(transcripts: Collection[list[str]]) -> Facts:
    words = [word for transcript in transcripts for word in transcript]
    return {"utterances": len(transcripts), "words": len(words), "vocabulary": len(set(words)), "examples": some(words)}


def _label_facts(name: str, entries: Collection[list[list[Label]]]) -> Facts:
    labels = [label for alternatives in entries for label in alternatives[0]]
    return {
        "format": name,
        **_transcript_facts([[label.name for label in alternatives[0]] for alternatives in entries]),
        "alternatives": max(map(len, entries), default=0),
        "levels": max((1 + len(label.auxiliary) for label in labels), default=0),
        "times": any(label.start is not None for label in labels),
        "scores": any(label.score is not None for label in labels),
    }


def _transcripts(path: Path, encoding: str | None) -> Facts:
    return {"format": "transcripts", **_transcript_facts(read_transcript_set(path, encoding).values())}


def _ctm(path: Path, encoding: str | None) -> Facts:
    recordings: dict[str, list[str]] = {}
    for word in read_ctm(path, encoding):
        recordings.setdefault(word.recording, []).append(word.word)
    return {"format": "CTM", **_transcript_facts(recordings.values())}


def _subtitles(path: Path, encoding: str | None) -> Facts:
    cues = parse_subtitles(read_text(path, encoding), path)
    words = _transcript_facts([[word for _, text in cue.turns for word in text.split()] for cue in cues])
    return {"format": "subtitles", **words, "last_label_ends": max((cue.end or 0.0 for cue in cues), default=0.0)}


def _tier_facts(name: str, tiers: Sequence[Tier]) -> Facts:
    return {
        "format": name,
        "interval_tiers": [tier.name for tier in tiers],
        "labelled_intervals": [len(tier.intervals) for tier in tiers],
        "last_label_ends": max((interval.end for tier in tiers for interval in tier.intervals), default=0.0),
    }


def _dictionary(path: Path, encoding: str | None) -> Facts:
    lexicon = read_lexicon(path, encoding)
    sizes = {"words": len(lexicon), "pronunciations": sum(map(len, lexicon.values())), "units": len(lexicon.units)}
    return {"format": "dictionary", **sizes, "examples": some(lexicon), "unit_examples": some(lexicon.units)}


def _grammar(path: Path, encoding: str | None) -> Facts:
    grammar = read_grammar(path, encoding)
    if isinstance(grammar, NgramModel):
        sizes: Facts = {"order": grammar.order, "ngrams": [len(table.log_prob) for table in grammar.ngrams]}
    else:
        sizes = {"nodes": len(grammar.words), "arcs": len(grammar.src), "weighted": bool(grammar.log_weight.any())}
    words = grammar.vocabulary
    return {"format": file_format(path, encoding), "vocabulary": len(words), **sizes, "examples": some(sorted(words))}


SUMMARIES: dict[str, Callable[[Path, str | None], Facts]] = {
    "config": _config,
    "ctm": _ctm,
    "dictionary": _dictionary,
    "elan": lambda path, encoding: _tier_facts("ELAN", read_elan(path, encoding).tiers),
    "folder": _folder,
    "grammar": _grammar,
    "hmm-list": _hmm_list,
    "hmms": _hmms,
    "kaldi": _kaldi,
    "labels": lambda path, encoding: _label_facts("HTK labels", [read_labels(path, encoding)]),
    "mlf": lambda path, encoding: _label_facts("MLF", read_mlf(path, encoding).values()),
    "parameters": _parameters,
    "questions": _questions,
    "script": _script,
    "subtitles": _subtitles,
    "table": _table,
    "textgrid": lambda path, encoding: _tier_facts("TextGrid", read_textgrid(path, encoding)),
    "topologies": _topologies,
    "transcripts": _transcripts,
    "trees": _trees,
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
