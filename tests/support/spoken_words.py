"""Isolated synthetic digits, cut out of the tiny synthetic corpus."""

from collections import defaultdict
from functools import cache

import soundfile
import torch
from tiny import TINY_DATA

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.formats.audio import AudioSource, read_audio

RATE = 8000


@cache
def _corpus():
    settings = dict(override.removeprefix("data.").split("=") for override in TINY_DATA)
    corpus, waves = load_corpus(DataConfig(**{key: int(value) for key, value in settings.items()})), defaultdict(list)
    for utterance in corpus.train:
        for word, start, end in utterance.word_segments:
            samples = read_audio(AudioSource(utterance.audio.path, start, end), RATE).samples
            waves[word].append(torch.from_numpy(samples))
    return waves, corpus.lexicon


def takes(word):
    """At least six recordings of a digit, at `RATE`."""
    return _corpus()[0][word]


def digit_lexicon():
    return _corpus()[1]


def write_words(root, words, numbers=range(3)):
    """One subfolder for each word. `words` may map folder names to digits."""
    for name, word in (words if isinstance(words, dict) else {word: word for word in words}).items():
        (root / name).mkdir(parents=True, exist_ok=True)
        for number in numbers:
            soundfile.write(root / name / f"{word}{number}.wav", takes(word)[number].numpy(), RATE)
    return root
