"""From the settings under `data.` to a corpus."""

from dataclasses import replace

from hmmtorch.data.an4 import load_an4
from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.data.folder import load_folder
from hmmtorch.data.fsdd import load_fsdd
from hmmtorch.data.kaldi import load_kaldi
from hmmtorch.data.speech_commands import load_speech_commands
from hmmtorch.data.splits import limit_examples
from hmmtorch.data.synthetic import load_synthetic
from hmmtorch.errors import InputError

__all__ = ["DataConfig", "load_corpus"]

_MOST_PROBLEMS_IN_AN_ERROR = 100
_LOADERS = {
    "synthetic": load_synthetic,
    "an4": load_an4,
    "fsdd": load_fsdd,
    "speech_commands": load_speech_commands,
    "folder": load_folder,
    "kaldi": load_kaldi,
}


def load_corpus(config: DataConfig) -> Corpus:
    """Read and check a corpus. What cannot be used is left out and listed in `problems`."""
    if config.name not in _LOADERS:
        raise InputError(f"data={config.name}: is not a known corpus. Use one of {', '.join(_LOADERS)}.")
    corpus = _LOADERS[config.name](config)
    if not corpus.train:
        heading = f"data.root={config.root}: has no usable recording to train on."
        unlisted = len(corpus.problems) - _MOST_PROBLEMS_IN_AN_ERROR
        more = [f"... and {unlisted} more."] if unlisted > 0 else []
        raise InputError("\n".join([heading, *corpus.problems[:_MOST_PROBLEMS_IN_AN_ERROR], *more]))
    if config.examples_per_word is not None:
        # Training on the validation set afterwards would break the limit.
        train = limit_examples(corpus.train, config.examples_per_word, config.seed)
        corpus = replace(corpus, train=train, validation_from_train=False)
    return replace(corpus, sample_rate=config.sample_rate or corpus.sample_rate)
