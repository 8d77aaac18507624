"""The transcripts that `hmmtorch score` compares: those of any corpus, and the lists that recognisers write."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product, starmap
from pathlib import Path
from typing import NamedTuple

from hmmtorch.allocation import without_garbage_collection
from hmmtorch.data.config import DataConfig
from hmmtorch.data.layouts import read_layout
from hmmtorch.data.listed import AudioFiles, listed_id, read_lists
from hmmtorch.data.recordings import CorpusLayout, Recording, sets_with_unique_ids, with_unique_ids
from hmmtorch.data.transcripts import TRANSCRIPT_SUFFIXES, is_transcript, read_passages
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, is_audio
from hmmtorch.formats.cues import is_subtitles, seconds
from hmmtorch.formats.folders import walk_files
from hmmtorch.formats.ids import file_ids
from hmmtorch.formats.manifests import read_manifest
from hmmtorch.formats.nist import is_ctm, is_stm, is_unscored, parse_ctm, parse_stm, with_noises_marked
from hmmtorch.formats.table import AUDIO_NAME, names_columns
from hmmtorch.formats.text import filled_lines, numbered_lines, read_text
from hmmtorch.formats.transcript_list import is_label_file, pair_ids, parse_transcript_set, read_transcript_set
from hmmtorch.htk.formats.labels import is_mlf

_STAMP_FIRST = re.compile(r"\s*[\[(#]\d+[:.]\d|[\d.,]+\t[\d.,]*[.,]\d+\t")
_LIST_LINE = re.compile(r'[^\s|]+\|.*|\(\s*\S+\s+".*"\s*\)|[^\t]+\.\w{3,4}\t.*\t.*|[^\t]+(?=\t.* )(\t[^\t]+){2,}')


class Transcripts(NamedTuple):
    """One side of a comparison: the references, or the hypotheses.

    Attributes:
        recordings: the utterances, each with its set of a corpus.
        are_prose: whether they are written for people, so that capitals and punctuation do not count.
        problems: what could not be read of a corpus.
        unscored: stretches in which nothing counts.
        are_words: whether each utterance is only a word of its recording, as in a CTM.
        is_one_file: whether they come from the transcript of one recording.
    """

    recordings: Sequence[Recording]
    are_prose: bool = False
    problems: Sequence[str] = ()
    unscored: Sequence[AudioSource] = ()
    are_words: bool = False
    is_one_file: bool = False


class Paired(NamedTuple):
    """Texts by the references' ids.

    `extra` are the ids of the hypotheses that have no reference, and `unanswered` those of the references in sets of a
    corpus that have no hypothesis at all.
    """

    references: dict[str, str]
    hypotheses: dict[str, str]
    extra: list[str]
    unanswered: list[str]


def read_transcripts(path: Path, encoding: str | None = None, level: int = 0, tiers: Sequence[str] = ()) -> Transcripts:
    """From a corpus with or without its audio, one recording's transcript, a CTM, or lines of ids and words.

    Args:
        path: a file or a folder.
        encoding: that of files that are not Unicode.
        level: the column of HTK's labels, of which 0 is the first.
        tiers: the names of those that hold speech, where that is not to be worked out.
    """
    if path.is_dir():
        return _folder(path, DataConfig("folder", str(path), encoding=encoding, tiers=list(tiers)), level)
    suffix = path.suffix.lower()
    text = "" if suffix in (".gz", ".eaf", ".textgrid") else read_text(path, encoding)
    lines = filled_lines(text)
    if is_mlf(text) or is_label_file(path, text):
        return _plain(parse_transcript_set(text, path, encoding, level))
    if is_stm(path.name, lines):
        return _stm({path: lines})
    if is_ctm(path.name, lines):
        return _ctm(lines, path)
    is_json = suffix in (".json", ".jsonl") or re.match(r'\s*(\[\s*)?\{\s*"', text)
    is_list = names_columns(text) or 2 * sum(bool(_LIST_LINE.fullmatch(line)) for _, line in lines) > len(lines)
    is_single = is_transcript(path, encoding) and suffix not in (".txt", ".lab")
    if is_json and (suffix != ".json" or not is_single or _is_manifest(path, encoding)):
        is_list = True
    elif is_single or is_subtitles(text) or _STAMP_FIRST.match(text):
        return Transcripts(_passages(path, Path(path.stem), encoding, tiers), are_prose=True, is_one_file=True)
    names_files = any(line.count("\t") > 1 or AUDIO_NAME.fullmatch(line.partition("\t")[0]) for _, line in lines[:10])
    if is_list or suffix in (".gz", ".csv") or (suffix == ".tsv" and names_files):
        config = DataConfig("folder", str(path), encoding=encoding)
        layout = read_lists([path], path.parent, AudioFiles(None), config)
        if layout.problems:
            raise InputError(layout.problems[0])
        return _of_layout(layout)
    return _plain(parse_transcript_set(text, path))


@without_garbage_collection()
def paired(references: Transcripts, hypotheses: Transcripts) -> Paired:
    """Utterance by utterance, or recording by recording, whichever way more ids agree.

    Sets of a corpus that have no hypothesis at all are left out.
    """
    ref_ways, tried = _groupings(references), []
    # Two programs cut a recording differently, so hypotheses that name their recording are best taken whole.
    for hyps, refs in product(reversed(_groupings(hypotheses)), ref_ways):
        ref_of = pair_ids(refs, hyps)
        # Two transcript files are of the same recording, whatever their names.
        if len(refs) == len(hyps) == 1 and references.is_one_file and hypotheses.is_one_file:
            ref_of = dict(zip(hyps, refs, strict=True))
        tried.append((sum(len(hyps[name]) for name in ref_of), refs, hyps, ref_of))
        if len(ref_of) == len(hyps):
            break
    _, refs, hyps, ref_of = max(tried, key=lambda pairing: pairing[0])
    answers = {ref_of[name]: parts for name, parts in hyps.items() if name in ref_of}
    answered_sets = {each.set_name for name in answers for each in refs[name]}
    unscored = defaultdict(list)
    for span in references.unscored:
        unscored[span.path].append(span)
    ref_texts, hyp_texts = {}, {}
    for name, parts in refs.items():
        if answered_sets and answered_sets.isdisjoint(each.set_name for each in parts):
            continue
        spans = unscored[parts[0].audio.path] if references.unscored else []
        heard = [each for each in answers.get(name, []) if not _lies_in(each.audio, spans)]
        by_channel = all(len({each.audio.channel for each in side}) > 1 for side in (parts, heard))
        ref_texts[name] = _joined(parts, by_channel)
        if name in answers:
            hyp_texts[name] = _joined(heard, by_channel)
    extra = [name for name in hyps if name not in ref_of]
    return Paired(ref_texts, hyp_texts, extra, unanswered=[name for name in refs if name not in ref_texts])


def _groupings(transcripts: Transcripts) -> list[dict[str, list[Recording]]]:
    """By the utterances' ids; and by recording, under each of the names that `recognize` and `align` give one."""
    recordings = transcripts.recordings
    groupings = [] if transcripts.are_words else [{each.id: [each] for each in recordings}]
    if transcripts.are_words or any(each.transcript for each in recordings):
        by_file = defaultdict(list)
        for each in recordings:
            by_file[each.audio.path].append(each)
        files = [replace(parts[0], id=path.stem) for path, parts in by_file.items()]
        full_names = [path.as_posix() for path in by_file]
        for names in file_ids(list(by_file)), [each.id for each in with_unique_ids(files)], full_names:
            groupings.append(dict(zip(names, by_file.values(), strict=True)))
    return groupings


def _joined(parts: Sequence[Recording], by_channel: bool) -> str:
    in_order = sorted(parts, key=lambda each: (each.audio.channel or 0 if by_channel else 0, each.audio.start or 0.0))
    return " ".join(each.text for each in in_order)


def _lies_in(audio: AudioSource, spans: Sequence[AudioSource]) -> bool:
    middle = -1.0 if audio.start is None or audio.end is None else (audio.start + audio.end) / 2
    return any(span.channel == audio.channel and (span.start or 0.0) <= middle <= (span.end or 0.0) for span in spans)


@without_garbage_collection()
def _plain(words: dict[str, list[str]]) -> Transcripts:
    texts = {name: " ".join(said) for name, said in words.items()}
    return Transcripts([Recording(name, AudioSource(Path(name)), text, None, None) for name, text in texts.items()])


def _part(recording: str, channel: str, start: float, end: float, text: str, path: Path) -> Recording:
    """NIST's files name a recording without its suffix, and its channels A and B, or 1 and 2."""
    number = 1 if channel.upper() in ("B", "2") else 0
    name = recording if AUDIO_NAME.fullmatch(recording) else f"{recording}.wav"
    audio = AudioSource(Path(name), start, end, channel=number)
    return Recording(listed_id(audio), audio, text, None, path)


def _stm(files: dict[Path, list[tuple[int, str]]]) -> Transcripts:
    scored, unscored = list[Recording](), list[Recording]()
    for path, lines in files.items():
        rows, problems = parse_stm(lines, path)
        if problems:
            raise InputError(problems[0])
        for row in rows:
            times, text = (seconds(row.start), seconds(row.end)), with_noises_marked(row.text)
            (unscored if is_unscored(row) else scored).append(_part(row.audio, row.channel, *times, text, path))
    return Transcripts(with_unique_ids(scored), are_prose=True, unscored=[each.audio for each in unscored])


def _ctm(lines: list[tuple[int, str]], path: Path) -> Transcripts:
    parts = []
    for branches in parse_ctm(lines, path):
        if words := [word for branch in branches for word in branch]:
            texts = [" ".join(word.word for word in branch) or "@" for branch in branches]
            text = f"{{ {' / '.join(texts)} }}" if len(texts) > 1 else texts[0]
            parts.append(_part(words[0].recording, words[0].channel, words[0].start, words[0].end, text, path))
    return Transcripts(parts, are_words=True)


def _passages(path: Path, name: Path, encoding: str | None, tiers: Sequence[str]) -> list[Recording]:
    """With the ids that a corpus gives them."""
    audio = AudioSource(name.with_name(f"{name.name}.wav"))
    passages = read_passages(path, encoding, tiers, audio=audio) or [Recording(name.name, audio, "", None, path)]
    return [replace(each, id=(name.parent / each.id).as_posix()) for each in passages]


def _is_manifest(path: Path, encoding: str | None) -> bool:
    try:
        rows = read_manifest(path, encoding, bool).rows
    except InputError:
        return False
    # Whisper numbers its segments under the key id.
    return not all(row.audio.isdigit() and row.start for row in rows)


def _folder(folder: Path, config: DataConfig, level: int) -> Transcripts:
    files = walk_files(folder)
    stms = [path for path in files if path.suffix.lower() == ".stm"]
    texts = [path for path in files if is_transcript(path, config.encoding)]
    labels = {path: read_text(path, config.encoding) for path in files if path.suffix.lower() in (".lab", ".rec")}
    # Files of one word each may as well be sentences.
    if all(starmap(is_label_file, labels.items())) and any(
        path.suffix.lower() == ".rec" or text.split()[1:] for path, text in labels.items()
    ):
        return _plain(read_transcript_set(folder, config.encoding, level))
    if stms:
        return _stm({path: numbered_lines(path, config.encoding) for path in stms})
    if (folder / "text").is_file() and not (folder / "segments").exists():
        return read_transcripts(folder / "text", config.encoding)
    if any(path.name == "wav.scp" or is_audio(path) for path in files):
        return _of_layout(read_layout(config, keep_alternatives=True))
    if not texts:
        lists = [path for path in files if re.search(r"\.([ct]sv|jsonl(\.gz)?)$", path.name, re.IGNORECASE)]
        return _of_layout(read_lists(lists, folder, AudioFiles(None), config))
    texts.sort(key=lambda path: TRANSCRIPT_SUFFIXES.index(path.suffix.lower()), reverse=True)
    best = sorted({Path(os.path.relpath(path.with_suffix(""), folder)): path for path in texts}.items())
    return Transcripts([x for name, path in best for x in _passages(path, name, config.encoding, config.tiers)], True)


def _of_layout(layout: CorpusLayout) -> Transcripts:
    """With the ids that training gives them."""
    return Transcripts(sets_with_unique_ids(layout.entries), are_prose=True, problems=layout.problems)
