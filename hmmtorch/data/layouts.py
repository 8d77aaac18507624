"""The one reader of a user's corpus, which tells its layout and accounts for every file that could be part of it."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hmmtorch.data.config import DataConfig
from hmmtorch.data.folder_layouts import (
    doubt_about_words,
    is_librispeech_list,
    read_kaldi,
    read_librispeech,
    read_word_folders,
)
from hmmtorch.data.listed import AudioFiles, read_lists
from hmmtorch.data.paired import pair_files, read_pairs
from hmmtorch.data.recordings import CorpusLayout, folder_speakers, set_named_by
from hmmtorch.data.transcripts import TIERED_SUFFIXES, is_transcript
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import RECORD_FILE, OwnFiles
from hmmtorch.formats.audio import find_audio, is_audio
from hmmtorch.formats.folders import walk_files
from hmmtorch.formats.nist import first_choice, parse_alternatives
from hmmtorch.htk.formats.parameters import holds_features

_LIST = re.compile(
    r"text|[sc]tm|prompts.*|.*\.(csv|tsv|txt|jsonl?(\.gz)?|[sc]tm|mlf|trn|transcript(ion)?s?|data|list|lst)",
    re.IGNORECASE | re.DOTALL,
)
_OTHER_TEXT = re.compile(
    r".*\.(lab|textgrid|eaf|srt|vtt|sbv|sub|lrc|ass|ssa|ttml|trs|cha|xml|flextext|exb|tei|par|wrd|phn|scp|ya?ml"
    r"|docx?|odt|rtf|xlsx?|ods|parquet|arrow)",
    re.IGNORECASE | re.DOTALL,
)
_NOT_A_TRANSCRIPT = re.compile(
    r"readme|licen[cs]e|credits|notes|lexicon|dict|grammar|words|problems|_list$|^(speakers?|chapters|books)\b|^~\$",
    re.I,
)
# A run's folder has this file.
_RUN_FILE = ".run"
# Lists round the times of a faster copy.
_SAME_START_SECONDS = 0.05
_PAIRED = "audio with transcript files"


class _Files(NamedTuple):
    """`texts` could be transcripts or lists. Those that `align` wrote are `unchanged` or else `corrected`."""

    audio: list[Path]
    texts: list[Path]
    unchanged: set[Path]
    corrected: set[Path]


def read_layout(
    config: DataConfig, is_word: Callable[[str], object] | None = None, keep_alternatives: bool = False
) -> CorpusLayout:
    """Every utterance under `config.root`, which is a folder, a list, or one recording.

    Args:
        config: the settings under `data.`.
        is_word: whether the lexicon has a word, if there is one to ask. Folders' names count only if it has any.
        keep_alternatives: whether to leave NIST's alternatives in the text, for scoring.
    """
    root, wanted = config.root_path(), "kaldi" if config.name == "kaldi" else config.layout
    folder = root if root.is_dir() else root.parent
    if root.is_dir():
        files = _sorted_files(walk_files(root), root)
    else:
        files = _sorted_files([p for p in sorted(folder.iterdir()) if p.name.startswith(f"{root.stem}.")], folder)
        files = files._replace(audio=[root]) if root in files.audio else files
    kaldi = [path.parent for path in files.texts if path.name == "wav.scp"]
    if root.is_file() and root not in files.audio and not pair_files(files.audio, [root]):
        layout = read_lists([root], folder, AudioFiles(lambda: find_audio(folder)), config)
        files = _Files([], [], set(), set())
    elif wanted == "librispeech" or (wanted == "auto" and any(map(is_librispeech_list, files.texts))):
        layout = read_librispeech(root, files.audio, files.texts, config)
    elif wanted == "kaldi" or (wanted == "auto" and kaldi and not pair_files(files.audio, files.texts)):
        layout = read_kaldi(root, kaldi, config)
    else:
        texts = [root] if root in files.texts else files.texts
        layout = _by_files(folder, files._replace(texts=texts), config, is_word)
    if config.transcripts:
        _take_corrections(layout, folder, files.audio, config)
    _leave_out_copies(layout)
    if not keep_alternatives:
        _take_first_alternatives(layout)
    _account_for(files, layout, config)
    return layout


def _leave_out_copies(layout: CorpusLayout) -> None:
    """Lists often repeat an utterance at other speeds. Held out as another speaker's, a copy would be no test."""
    everything = [each for recordings in layout.sets.values() for each in recordings]
    if not (altered := sum(each.is_altered for each in everything)):
        return
    starts, copies = defaultdict[Any, list[Any]](list), set()
    for each in sorted(everything, key=lambda each: each.is_altered):
        known, start = starts[each.audio.path, each.audio.channel, each.text], each.audio.start or 0.0
        if each.is_altered and any(abs(start - other) < _SAME_START_SECONDS for other in known):
            copies.add(id(each))
        else:
            known.append(start)
    for recordings in layout.sets.values():
        recordings[:] = [each for each in recordings if id(each) not in copies]
    repeats = f", and the {len(copies):,} that then repeat another are left out" if copies else ""
    layout.notes.append(
        f"{altered:,} utterance(s) are listed with a change of speed or sound. They are read as their files have them"
        f"{repeats}. augment=speed makes faster and slower copies in training."
    )


def _take_first_alternatives(layout: CorpusLayout) -> None:
    """Training and alignment follow one text, so of NIST's { a / b } they take a."""
    notes = []
    for recordings in layout.sets.values():
        for index, each in enumerate(recordings):
            if "{" not in each.text:
                continue
            try:
                choices = parse_alternatives(each.text, each.place)
            except InputError as error:
                layout.problems.append(str(error))
                continue
            if not all(isinstance(part, str) for part in choices):
                turns = tuple(
                    (who, " ".join(first_choice(parse_alternatives(said, each.place)))) for who, said in each.turns
                )
                recordings[index] = replace(each, text=" ".join(first_choice(choices)), turns=turns)
                notes.append((each.transcript or each.audio.path, "of alternatives in braces, the first is taken."))
    layout.note_for_files(dict.fromkeys(notes))


def _sorted_files(paths: Sequence[Path], root: Path) -> _Files:
    folders = {folder for path in {path.parent for path in paths} for folder in (path, *path.parents)}
    folders = {folder for folder in folders if folder == root or root in folder.parents}
    runs = {folder for folder in folders if folder != root and (folder / _RUN_FILE).exists()}
    records = [OwnFiles(folder) for folder in folders if (folder / RECORD_FILE).exists()]
    paths = [path for path in paths if not runs or runs.isdisjoint(path.parents)]
    texts = [path for path in paths if _LIST.fullmatch(path.name) or _OTHER_TEXT.fullmatch(path.name)]
    others = sorted(set(paths).difference(texts))
    written = [(record, path) for record in records for path in texts if record.folder in path.parents]
    return _Files(
        [path for path in others if is_audio(path)] or [path for path in others if holds_features(path)],
        texts,
        {path for record, path in written if record.is_unchanged(path)},
        {path for record, path in written if path.suffix.lower() in TIERED_SUFFIXES and record.is_edited(path)},
    )


def _by_files(root: Path, files: _Files, config: DataConfig, is_word: Callable[[str], object] | None) -> CorpusLayout:
    """Transcripts or lists, whichever cover more of the audio; and failing both, the folders' names."""
    texts = [path for path in files.texts if path not in files.unchanged or path.suffix.lower() in TIERED_SUFFIXES]
    pairs, layout = {}, CorpusLayout()
    if config.layout in ("auto", "transcripts"):
        pairs = pair_files(files.audio, texts, files.corrected, config.encoding)
    stems = {path.stem for path in pairs}
    lists = [path for path in texts if _LIST.fullmatch(path.name) and path.name.partition(".")[0] not in stems]
    has_sets = any(path.name.lower() in ("train.csv", "train.tsv") and path.parent == root for path in lists)
    if config.layout == "lists" or (
        config.layout == "auto" and (has_sets or len(pairs) < len(files.audio) or not pairs)
    ):
        layout = read_lists(lists, root, AudioFiles(lambda: files.audio), config)
    covered = len({each.audio.path for each in layout.recordings})
    if pairs and not (covered > len(pairs) or (covered and has_sets)):
        layout = CorpusLayout(_PAIRED, unread=layout.unread)
        sets = {path: set_named_by(path.parent.relative_to(root).parts) for path in pairs}
        has_sets = "train" in sets.values()
        for recording in read_pairs(pairs, folder_speakers(pairs, root), config, layout):
            layout.sets[(sets[recording.audio.path] or "other") if has_sets else "train"].append(recording)
    if not layout.name:
        words = read_word_folders(root, files.audio, config)
        unknown = [path for path in texts if not _NOT_A_TRANSCRIPT.search(path.stem)]
        reason = doubt_about_words(words, unknown, is_word) if words.recordings and config.layout == "auto" else None
        if config.layout in ("auto", "words") and not reason:
            words.unread = layout.unread
            return words
        if reason:
            causes = [cause for path, cause in layout.unread.items() if path in unknown][:5]
            raise InputError("\n".join([_refusal(root, files.audio[0], reason), *causes]))
    return layout


def _refusal(root: Path, recording: Path, reason: str) -> str:
    return (
        f"{root}: its layout cannot be told: {recording} has no transcript, and {reason}. Put {recording.stem}.txt "
        "beside it, or add a list with the header path and text. If each folder is named for what is said in it, "
        "say so with data.layout=words or --layout words."
    )


def _take_corrections(layout: CorpusLayout, root: Path, audio: Sequence[Path], config: DataConfig) -> None:
    """Put the TextGrids or ELAN files of another folder in the place of those recordings' transcripts."""
    folder = Path(os.path.expanduser(str(config.transcripts)))
    texts, record = [path for path in walk_files(folder) if path.suffix.lower() in TIERED_SUFFIXES], OwnFiles(folder)
    known = {each.audio.path: (name, each) for name, part in layout.sets.items() for each in part if not each.is_lost}
    # They are laid out as `align` writes them.
    mirrored = {folder / os.path.relpath(path, root): path for path in (*audio, *known)}
    pairs = {mirrored[path]: text for path, text in pair_files(list(mirrored), texts, (), config.encoding).items()}
    if not pairs:
        raise InputError(f"data.transcripts={folder}: holds no TextGrid or ELAN file that is named for a recording.")
    # What `align` wrote, and nobody has corrected, adds nothing to a transcript.
    layout.seen.update(pairs.values())
    pairs = {path: text for path, text in pairs.items() if path not in known or not record.is_unchanged(text)}
    speakers = folder_speakers(pairs, root) | {path: each.speaker for path, (_, each) in known.items()}
    corrected = read_pairs(pairs, speakers, config, layout)
    replaced = {each.audio.path for each in corrected}
    for part in layout.sets.values():
        part[:] = [each for each in part if each.audio.path not in replaced]
    for each in corrected:
        layout.sets[known[each.audio.path][0] if each.audio.path in known else "train"].append(each)
    layout.name += f", with {len(replaced):,} corrected transcript(s) from {folder}"
    layout.note_for_files(
        (path, "is named for no recording, and is not used.") for path in texts if path not in layout.seen
    )


def _account_for(files: _Files, layout: CorpusLayout, config: DataConfig) -> None:
    """Report each recording, and each file that looks like a transcript, that has had no part in the layout."""
    used = _real({*layout.seen, *(each.audio.path for each in layout.recordings)}, [*files.audio, *files.texts])
    alone = [path for path in files.audio if path not in used]
    if layout.is_listed:
        layout.note_for_files((path, "is in no list that is used, and is left out.") for path in alone)
    else:
        layout.problems += (
            f"{path}: has no transcript. Put {path.stem}.txt beside it, or remove it." for path in alone
        )
    if not files.audio and not layout.sets:
        layout.problems.append(f"{config.root}: holds no audio files. Check the path.")
    stems, notes = {path.stem.lower() for path in files.audio}, []
    for path in files.texts:
        suffix = path.suffix.lower()
        is_for_recording = not stems.isdisjoint((path.stem.lower(), path.name.partition(".")[0].lower()))
        if path in used or path in files.unchanged or (_NOT_A_TRANSCRIPT.search(path.stem) and not is_for_recording):
            continue
        if is_for_recording and is_transcript(path, config.encoding):
            way = " data.transcripts=DIR takes those of a folder." if suffix in TIERED_SUFFIXES else ""
            notes.append((path, f"is not used, since the recording's text is taken from elsewhere.{way}"))
        elif suffix != ".json" and is_transcript(path, config.encoding) and layout.name.startswith(_PAIRED):
            layout.problems.append(f"{path}: has no recording of the same name. Add it, or remove the transcript.")
        elif path in layout.unread and not is_for_recording and suffix != ".txt":
            layout.problems.append(f"{layout.unread[path]} The file is not used.")
        elif path.name != Path(config.lexicon or "").name:
            notes.append((path, f"looks like a transcript or a list ({suffix or path.name}), but is not used."))
    layout.note_for_files(notes)


def _real(used: set[Path], paths: Iterable[Path]) -> set[Path]:
    """`used`, and those of `paths` that are the same files by another way."""
    others = [path for path in paths if path not in used]
    real = set(map(os.path.realpath, used)) if others else set()
    return used | {path for path in others if os.path.realpath(path) in real}
