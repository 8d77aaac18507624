"""A subfolder for each word: WORD/x.wav or WORD/SPEAKER/x.wav. It is the layout of last resort, so it is doubted."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import NOT_A_NAME, Layout, Recording, find_sets
from hmmtorch.errors import InputError, some_words
from hmmtorch.formats.audio import AudioSource, audio_info
from hmmtorch.formats.text import read_text

_ID = re.compile(r"(spk|speaker|sp|s|p|id|f|m|session|chapter|subject|participant)[-_ ]?\d+|\d{3,}|0\d+", re.IGNORECASE)
_LONGEST_COMMAND_SECONDS = 6.0


def read_word_folders(root: Path, audio: Sequence[Path], config: DataConfig) -> Layout:
    """A name of several words is one command. Folders for the sets may hold those for the words."""
    layout, folders = Layout(), find_sets(root)
    # A folder of bare audio is not a training set: it holds the word "train".
    if not any(folders and path.parent != folders["train"] and folders["train"] in path.parents for path in audio):
        folders = {"train": root}
    for path in audio:
        name, folder = next(((name, own) for name, own in folders.items() if own in path.parents), ("other", root))
        word, *inner = path.relative_to(folder).parts
        if inner and word.startswith("_"):
            layout.unread[path] = "is in a folder whose name begins with _, and is not used."
        elif inner:
            # Speech Commands and its imitators put the speaker in the file's name.
            speaker = inner[0] if len(inner) > 1 else path.stem.rpartition("_nohash_")[0] or None
            source, text = AudioSource(path, raw=config.raw), "_".join(word.split())
            layout.sets[name].append(Recording(path.stem, source, text, speaker, None, speaker_is_folder=True))
    layout.note_for_files(layout.unread.items())
    layout.seen.update(layout.unread)
    layout.name = f"a folder for each word ({some_words(sorted({each.text for each in layout.recordings}))})"
    return layout


def doubt(layout: Layout, texts: Sequence[Path], is_word: Callable[[str], object] | None) -> str | None:
    """Why the folders' names are probably not what is said. `texts` are the files that look like transcripts."""
    recordings = layout.recordings
    words = sorted({each.text for each in recordings})
    strange = [word for word in words if NOT_A_NAME.fullmatch(word) or _ID.fullmatch(word)]
    if 2 * len(strange) > len(words) and not (is_word and all(map(is_word, words))):
        return f"its folders, such as {some_words(strange)}, are not named as words are"
    if is_word and not any(map(is_word, words)):
        return f"the names of its folders, {some_words(words)}, are not in the lexicon"
    stems = {each.audio.path.stem for each in recordings}
    names = {each.audio.path.name for each in recordings} | {stem for stem in stems if len(stem) > 2}
    for path in texts:
        if path.name.partition(".")[0] in stems or _may_name(path, names):
            return f"{path} looks like a transcript or a list, but is in no format that is read"
    seconds = []
    for recording in recordings[:: len(recordings) // 20 + 1]:
        with suppress(InputError):
            seconds.append(audio_info(recording.audio).duration)
    if seconds and median(seconds) > _LONGEST_COMMAND_SECONDS:
        return f"its recordings last about {median(seconds):.0f} s, which is too long for the names of their folders"
    return None


def _may_name(path: Path, names: set[str]) -> bool:
    try:
        return not names.isdisjoint(re.split(r"[^\w.-]+", read_text(path, "latin-1")))
    except InputError:
        return True
