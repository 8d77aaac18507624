"""The built-in corpus of synthetic connected digits, made on first use and cached."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from hmmtorch.cache import cached
from hmmtorch.data import synthesis
from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Segment, Utterance
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.text.phone_classes import classify_units

CREDIT = "Synthetic speech made with eSpeak NG"
_SETS = ("train", "validation", "test")
_SETTINGS = (*(f"{name}_voices" for name in _SETS), "utterances_per_voice", "max_words", "min_snr", "max_snr", "seed")
# Raise this when the same settings come to give other audio.
_VERSION = 1


def load_synthetic(config: DataConfig) -> Corpus:
    voices = config.train_voices + config.validation_voices + config.test_voices
    if voices > len(synthesis.VOICES):
        raise InputError(
            f"data=synthetic: the three sets ask for {voices} voices, and there are {len(synthesis.VOICES)}. "
            "Lower data.train_voices, and raise data.utterances_per_voice."
        )
    settings = {name: getattr(config, name) for name in _SETTINGS}
    key = hashlib.sha256(repr([_VERSION, *map(float, settings.values())]).encode()).hexdigest()[:12]
    folder = cached(f"synthetic-{key}", lambda scratch: _make(scratch, settings), _is_whole)
    index = _read_index(folder)
    train, validation, test = ([_utterance(folder, entry) for entry in index[name]] for name in _SETS)
    lexicon = Lexicon({word: [phones] for word, phones in index["lexicon"].items()})
    return Corpus(
        "synthetic",
        train,
        validation,
        test,
        lexicon,
        synthesis.SAMPLE_RATE,
        language=synthesis.LANGUAGE,
        unit_classes=classify_units(lexicon.units),
        grammar="isolated" if config.max_words == 1 else "loop",
        oov_root=folder / "oov",
        synthetic=True,
        credit=CREDIT,
        spelling={"language": synthesis.LANGUAGE},
    )


def _make(folder: Path, settings: dict[str, Any]) -> None:
    command = [sys.executable, "-P", "-m", synthesis.__name__, str(folder), json.dumps(settings)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise InputError(
            f"The synthetic corpus could not be made ({cause}). Check free space under HMMTORCH_CACHE, and that "
            "espeakng-loader is installed."
        )


def _read_index(folder: Path) -> dict[str, Any]:
    return json.loads((folder / synthesis.INDEX).read_bytes())


def _is_whole(folder: Path) -> bool:
    try:
        index = _read_index(folder)
        return (folder / "oov").is_dir() and all(
            (folder / entry["path"]).stat().st_size for name in _SETS for entry in index[name]
        )
    except (OSError, ValueError):
        return False


def _utterance(folder: Path, entry: dict[str, Any]) -> Utterance:
    path = folder / entry["path"]
    words, phones = (tuple(Segment(*segment) for segment in entry[tier]) for tier in ("words", "phones"))
    labels = tuple(word.label for word in words)
    return Utterance(path.stem, AudioSource(path), labels, path.parent.name, str(path), words, phones)
