"""Recordings that each have a transcript file of their own name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import CorpusLayout, Recording
from hmmtorch.data.transcripts import TRANSCRIPT_SUFFIXES, is_transcript, read_passages
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.elan import read_elan

# What may follow a recording's name in its transcript's: LibriTTS's mark, or the language of subtitles.
_TEXT_ENDING = re.compile(r"\.normalized(?=\.txt$)|\.[a-z]{2,3}(-\w+)?(?=\.(srt|vtt|sbv|sub)$)", re.IGNORECASE)
# VCTK has two microphones' recordings of each text.
_AUDIO_ENDING = re.compile(r"_mic\d$")


def pair_files(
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


def read_pairs(
    pairs: Mapping[Path, Path], speakers: Mapping[Path, str | None], config: DataConfig, layout: CorpusLayout
) -> list[Recording]:
    """One for each passage. `speakers` are for the recordings whose transcripts name none."""
    recordings, notes = list[Recording](), list[tuple[Path, str]]()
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
        recordings += (
            each if each.speaker else replace(each, speaker=unnamed, speaker_is_folder=True) for each in passages
        )
    layout.note_for_files(notes)
    return recordings


def _key(path: Path, with_suffix: bool = True) -> str:
    return unicodedata.normalize("NFC", str(path if with_suffix else path.with_suffix(""))).lower()
