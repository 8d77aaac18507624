"""One Kaldi data folder, or one each for train, dev and test."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from hmmtorch.data.config import DataConfig
from hmmtorch.data.recordings import Layout, Recording, find_sets, set_named_by
from hmmtorch.errors import InputError
from hmmtorch.formats.kaldi import read_kaldi_folder


def read_kaldi(root: Path, folders: Sequence[Path], config: DataConfig) -> Layout:
    """`folders` are all that have a wav.scp. Beside those named just for the sets, the rest are usually copies."""
    if not folders:
        raise InputError(f"{root}: has no wav.scp or train/wav.scp. Name a Kaldi data folder, or use data=folder.")
    named = {"train": root} if root in folders else find_sets(root) or find_sets(root / "data")
    sets = {folder: name for name, folder in named.items() if folder in folders}
    sets = sets or {folder: set_named_by(folder.relative_to(root).parts) or "train" for folder in folders}
    layout = Layout("Kaldi data", is_listed=True)
    layout.note_for_files(
        (each, "is not used, since it is not named for a set.") for each in folders if each not in sets
    )
    layout.seen.update(folder / name for folder in folders for name in ("text", "wav.scp"))
    for folder, name in sets.items():
        utterances, faults = read_kaldi_folder(folder, config.encoding, keep_lost=True)
        layout.problems += faults
        layout.sets[name] += (
            Recording(
                each.id,
                replace(each.source.audio, raw=config.raw),
                each.text,
                each.speaker,
                folder / "text",
                each.text_line,
                listed_at=each.audio_place,
                is_lost=each.is_lost,
                sample_rate=each.source.sample_rate,
                is_altered=each.source.is_altered,
            )
            for each in utterances
        )
    return layout
