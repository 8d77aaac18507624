"""`data=kaldi`: one Kaldi data folder, or one each for train, dev and test."""

from pathlib import Path

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.data.own_corpus import build_corpus
from hmmtorch.data.recordings import Recording, find_sets
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource
from hmmtorch.formats.kaldi import read_kaldi_folder


def load_kaldi(config: DataConfig) -> Corpus:
    root = config.root_path()
    folders = {"train": root} if (root / "wav.scp").exists() else find_sets(root) or find_sets(root / "data")
    if not folders:
        raise InputError(f"{root}: has no wav.scp or train/wav.scp. Name a Kaldi data folder, or use data=folder.")
    problems: list[str] = []
    return build_corpus(
        config, {name: read_kaldi(folder, config, problems) for name, folder in folders.items()}, problems
    )


def read_kaldi(folder: Path, config: DataConfig, problems: list[str]) -> list[Recording]:
    utterances, faults = read_kaldi_folder(folder, config.encoding, keep_lost=True)
    problems += faults
    return [
        Recording(
            utterance.id,
            AudioSource(utterance.path or folder / utterance.id, utterance.start, utterance.end, config.raw),
            utterance.text,
            utterance.speaker,
            folder / "text",
            utterance.text_line,
            listed_at=utterance.audio_place,
            is_lost=utterance.path is None,
        )
        for utterance in utterances
    ]
