"""The one reader of a user's corpus, which tells its layout and accounts for every file that could be part of it."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from contextlib import suppress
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
from hmmtorch.data.recordings import CorpusLayout, folder_speakers, set_named_by
from hmmtorch.data.transcripts import TIERED_SUFFIXES, TRANSCRIPT_SUFFIXES, is_transcript, read_passages
from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import RECORD_FILE, OwnFiles
from hmmtorch.formats.audio import AudioSource, find_audio, is_audio
from hmmtorch.formats.elan import read_elan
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
# What may follow a recording's name in its transcript's: LibriTTS's mark, or the language of subtitles.
_TEXT_ENDING = re.compile(r"\.normalized(?=\.txt$)|\.[a-z]{2,3}(-\w+)?(?=\.(srt|vtt|sbv|sub)$)", re.IGNORECASE)
# VCTK has two microphones' recordings of each text.
_AUDIO_ENDING = re.compile(r"_mic\d$")
_Speakers = Mapping[Path, str | None]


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
    if root.is_file() and root not in files.audio and not _pair_files(files.audio, [root]):
        layout = read_lists([root], folder, AudioFiles(lambda: find_audio(folder)), config)
        files = _Files([], [], set(), set())
    elif wanted == "librispeech" or (wanted == "auto" and any(map(is_librispeech_list, files.texts))):
        layout = read_librispeech(root, files.audio, files.texts, config)
    elif wanted == "kaldi" or (wanted == "auto" and kaldi and not _pair_files(files.audio, files.texts)):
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
    if not (altered := sum(each.is_altered for each in layout.entries)):
        return
    starts, copies = defaultdict[Any, list[Any]](list), set()
    for each in sorted(layout.entries, key=lambda each: each.is_altered):
        known, start = starts[each.audio.path, each.audio.channel, each.text], each.audio.start or 0.0
        if each.is_altered and any(abs(start - other) < _SAME_START_SECONDS for other in known):
            copies.add(id(each))
        else:
            known.append(start)
    layout.entries = [each for each in layout.entries if id(each) not in copies]
    repeats = f", and the {len(copies):,} that then repeat another are left out" if copies else ""
    layout.notes.append(
        f"{altered:,} utterance(s) are listed with a change of speed or sound. They are read as their files have them"
        f"{repeats}. augment=speed makes faster and slower copies in training."
    )


def _take_first_alternatives(layout: CorpusLayout) -> None:
    """Training and alignment follow one text, so of NIST's { a / b } they take a."""

    def first_words(text: str, place: str) -> str:
        return " ".join(first_choice(parse_alternatives(text, place)))

    changed = []
    for index, each in enumerate(layout.entries):
        try:
            if "{" in each.text and any(isinstance(part, list) for part in parse_alternatives(each.text, each.place)):
                turns = tuple((who, first_words(said, each.place)) for who, said in each.turns)
                layout.entries[index] = replace(each, text=first_words(each.text, each.place), turns=turns)
                changed.append(each.transcript or each.audio.path)
        except InputError as error:
            layout.problems.append(str(error))
    layout.note_for_files((path, "of alternatives in braces, the first is taken.") for path in dict.fromkeys(changed))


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
        pairs = _pair_files(files.audio, texts, files.corrected, config.encoding)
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
        sets = {path: set_named_by(path.parent.relative_to(root).parts) or "other" for path in pairs}
        _read_pairs(pairs, folder_speakers(pairs, root), sets if "train" in sets.values() else {}, config, layout)
    if not layout.name:
        words = read_word_folders(root, files.audio, config)
        unknown = [path for path in texts if not _NOT_A_TRANSCRIPT.search(path.stem)]
        reason = doubt_about_words(words, unknown, is_word) if words.recordings and config.layout == "auto" else None
        if config.layout in ("auto", "words") and not reason:
            words.unread = layout.unread
            return words
        if reason:
            refusal = (
                f"{root}: its layout cannot be told: {files.audio[0]} has no transcript, and {reason}. Put "
                f"{files.audio[0].stem}.txt beside it, or add a list with the header path and text. If each folder is "
                "named for what is said in it, say so with data.layout=words or --layout words."
            )
            causes = [cause for path, cause in layout.unread.items() if path in unknown][:5]
            raise InputError("\n".join([refusal, *causes]))
    return layout


def _pair_files(
    audio: Sequence[Path], texts: Iterable[Path], corrected: Container[Path] = (), encoding: str | None = None
) -> dict[Path, Path]:
    """Audio -> transcript: the one beside it, else the only one of its name, as in parallel wav and txt folders.

    Of several for one recording, any that was `corrected` comes first.
    """
    known = [path for path in texts if is_transcript(path, encoding)]
    known.sort(key=lambda path: (path not in corrected, TRANSCRIPT_SUFFIXES.index(path.suffix.lower())), reverse=True)
    exact = {path.with_suffix(""): path for path in known}
    loose = {_key(path.parent / _TEXT_ENDING.sub("", path.name), False): path for path in known}
    pairs = {}
    for path in audio:
        if transcript := exact.get(path.with_suffix("")) or loose.get(_key(path, False)) or loose.get(_key(path)):
            pairs[path] = transcript
    # A folder that has audio of its own is not a folder of transcripts.
    audio_folders = {path.parent for path in audio}
    for depth in (2, 1):
        taken = set(pairs.values())
        spare = {key: path for key, path in loose.items() if path not in taken}
        names = {path: _AUDIO_ENDING.sub("", _key(path, False)) for path in audio if path not in pairs}
        counts = Counter(Path(key).parts[-depth:] for key in [*spare, *set(names.values())])
        by_name = {Path(key).parts[-depth:]: path for key, path in spare.items() if path.parent not in audio_folders}
        for path, key in names.items():
            if (name := Path(key).parts[-depth:]) in by_name and counts[name] == 2:
                pairs[path] = by_name[name]
    taken, alone = set(pairs.values()), {_key(Path(path.name)): path for path in audio if path not in pairs}
    for path in (path for path in known if path.suffix.lower() == ".eaf" and path not in taken and alone):
        with suppress(InputError):
            if linked := [key for name in read_elan(path, encoding).media if (key := _key(Path(name))) in alone]:
                pairs[alone.pop(linked[0])] = path
    return dict(sorted(pairs.items()))


def _read_pairs(
    pairs: dict[Path, Path], speakers: _Speakers, sets: dict[Path, str], config: DataConfig, layout: CorpusLayout
) -> None:
    """Add a recording for each passage. `speakers` are for the recordings whose transcripts name none."""
    notes: list[tuple[Path, str]] = []
    for audio, transcript in pairs.items():
        layout.seen |= {audio, transcript}
        remarks: list[str] = []
        try:
            source = AudioSource(audio, raw=config.raw)
            if not (passages := read_passages(transcript, config.encoding, config.tiers, remarks, source)):
                raise InputError(f"{transcript}: the transcript is empty. Write what is said, or remove the recording.")
        except InputError as error:
            layout.problems.append(str(error))
            continue
        notes += [(transcript, note) for note in remarks]
        # Sentences of one recording are not held out from each other as if they had different speakers.
        unnamed = speakers[audio] or (audio.stem if len(passages) > 1 else None)
        for each in passages:
            each = replace(each, speaker=each.speaker or unnamed, speaker_is_folder=not each.speaker)
            layout.entries.append(replace(each, set_name=sets[audio]) if audio in sets else each)
    layout.note_for_files(notes)


def _key(path: Path, with_suffix: bool = True) -> str:
    return unicodedata.normalize("NFC", str(path if with_suffix else path.with_suffix(""))).lower()


def _take_corrections(layout: CorpusLayout, root: Path, audio: Sequence[Path], config: DataConfig) -> None:
    """Put the TextGrids or ELAN files of another folder in the place of those recordings' transcripts."""
    folder = Path(os.path.expanduser(str(config.transcripts)))
    texts, record = [path for path in walk_files(folder) if path.suffix.lower() in TIERED_SUFFIXES], OwnFiles(folder)
    known = {each.audio.path: each for each in layout.recordings}
    # They are laid out as `align` writes them.
    mirrored = {folder / os.path.relpath(path, root): path for path in (*audio, *known)}
    pairs = {mirrored[path]: text for path, text in _pair_files(list(mirrored), texts, (), config.encoding).items()}
    if not pairs:
        raise InputError(f"data.transcripts={folder}: holds no TextGrid or ELAN file that is named for a recording.")
    # What `align` wrote, and nobody has corrected, adds nothing to a transcript.
    layout.seen.update(pairs.values())
    pairs = {path: text for path, text in pairs.items() if path not in known or not record.is_unchanged(text)}
    speakers = folder_speakers(pairs, root) | {path: each.speaker for path, each in known.items()}
    earlier, layout.entries = layout.entries, []
    _read_pairs(pairs, speakers, {path: each.set_name for path, each in known.items()}, config, layout)
    replaced = {each.audio.path for each in layout.entries}
    layout.entries[:0] = [each for each in earlier if each.audio.path not in replaced]
    layout.name += f", with {len(replaced):,} corrected transcript(s) from {folder}"
    layout.note_for_files(
        (path, "is named for no recording, and is not used.") for path in texts if path not in layout.seen
    )


def _account_for(files: _Files, layout: CorpusLayout, config: DataConfig) -> None:
    """Report each recording, and each file that looks like a transcript, that has had no part in the layout."""
    used = {*layout.seen, *(each.audio.path for each in layout.recordings)}
    # A list may name the same file by another way.
    if others := {*files.audio, *files.texts} - used:
        real = set(map(os.path.realpath, used))
        used.update(path for path in others if os.path.realpath(path) in real)
    alone = [path for path in files.audio if path not in used]
    if layout.is_listed:
        layout.note_for_files((path, "is in no list that is used, and is left out.") for path in alone)
    else:
        layout.problems += (
            f"{path}: has no transcript. Put {path.stem}.txt beside it, or remove it." for path in alone
        )
    if not (files.audio or layout.entries or any(path.name == "wav.scp" for path in files.texts)):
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
