"""A few facts about a file in each format. The whole file is read, so a fault shows as it would in use."""

import os
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AnySource, audio_info, find_audio
from hmmtorch.formats.cues import parse_subtitles
from hmmtorch.formats.elan import read_elan
from hmmtorch.formats.grammars.arpa import NgramModel
from hmmtorch.formats.grammars.read import file_format, read_grammar
from hmmtorch.formats.kaldi import read_kaldi_folder
from hmmtorch.formats.manifests import read_manifest
from hmmtorch.formats.nist import read_ctm
from hmmtorch.formats.text import read_text
from hmmtorch.formats.textgrid import Tier, read_textgrid
from hmmtorch.formats.topologies import read_topologies
from hmmtorch.formats.transcript_list import read_transcript_set
from hmmtorch.htk.formats.config import read_htk_config
from hmmtorch.htk.formats.labels import Label, read_labels, read_mlf
from hmmtorch.htk.formats.model_set import read_model_list
from hmmtorch.htk.formats.models import read_htk_models
from hmmtorch.htk.formats.parameters import read_htk_parameters
from hmmtorch.htk.formats.script import read_htk_script
from hmmtorch.htk.formats.trees import Branch, read_questions, read_trees
from hmmtorch.text.lexicon import read_lexicon

Facts = dict[str, Any]
"""JSON values, the first of which is the `format`."""
_EXAMPLES = 8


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
