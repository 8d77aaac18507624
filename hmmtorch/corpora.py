"""From the settings under `data.` to a corpus."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.data.own_corpus import load_own
from hmmtorch.data.public_corpora import load_an4, load_fsdd, load_speech_commands
from hmmtorch.data.splits import limit_examples
from hmmtorch.data.synthetic import load_synthetic
from hmmtorch.errors import InputError, some_lines
from hmmtorch.settings import check_choice, check_names, preset

__all__ = ["DataConfig", "load_corpus"]

_MOST_PROBLEMS_IN_AN_ERROR = 100


_LOADERS: dict[str, Callable[[DataConfig], Corpus]] = {
    "synthetic": load_synthetic,
    "an4": load_an4,
    "fsdd": load_fsdd,
    "speech_commands": load_speech_commands,
    "folder": load_own,
    "kaldi": load_own,
}


def corpus_keys(name: str) -> set[str]:
    """The settings of `DataConfig` that a corpus takes."""
    keys = {*preset(f"data/{check_choice('data', name, _LOADERS)}"), "examples_per_word"}
    return keys | {"raw_channels", "raw_sample_type"} if "raw_rate" in keys else keys


def load_corpus(config: str | DataConfig = "synthetic", **settings: Any) -> Corpus:
    """Read and check a corpus. What cannot be used is left out and listed in `problems`.

    Args:
        config: any name that `data=` takes, or a whole `DataConfig`.
        **settings: that corpus's keys, such as `root`. Its file in conf/data explains them.
    """
    name = config.name if isinstance(config, DataConfig) else config
    check_names("data.", settings, corpus_keys(name))
    settings = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in settings.items()}
    config = replace(config, **settings) if isinstance(config, DataConfig) else DataConfig(**{"name": name, **settings})
    corpus = _LOADERS[config.name](config)
    if not corpus.train:
        heading = f"data.root={config.root}: has no usable recording to train on."
        problems = some_lines(corpus.problems, _MOST_PROBLEMS_IN_AN_ERROR)
        raise InputError("\n".join([heading, *problems, *corpus.notes[1:]]))
    if config.examples_per_word is not None:
        # Training on the validation set afterwards would break the limit.
        train = limit_examples(corpus.train, config.examples_per_word, config.seed)
        corpus = replace(corpus, train=train, validation_from_train=False)
    return replace(corpus, sample_rate=config.sample_rate or corpus.sample_rate)
