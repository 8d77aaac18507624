"""The tiny run's synthetic speech, whose true word times are known, for tests of alignment."""

from functools import cache

import numpy as np
import soundfile
from praatio import textgrid
from tiny import TINY_DATA

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.formats.audio import read_audio, resample

RATE = 16000


@cache
def tiny_corpus():
    return load_corpus(DataConfig(**{key: int(value) for key, value in (each[5:].split("=") for each in TINY_DATA)}))


def sentences():
    """The held-out utterances of three words or more."""
    return [utterance for utterance in tiny_corpus().validation + tiny_corpus().test if len(utterance.words) >= 3]


def samples(utterance):
    return read_audio(utterance.audio).samples


def write_speech(path, utterance, text=None, rate=RATE, channels=1, **options):
    """The utterance at `path`, and beside it `text` (str or bytes) or its own words."""
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.tile(resample(samples(utterance), RATE, rate)[:, None], channels), rate, **options)
    text = " ".join(utterance.words) if text is None else text
    path.with_suffix(".txt").write_bytes(text.encode() if isinstance(text, str) else text)
    return path


def edges(words, offset=0.0):
    return np.array([(word.start, word.end) for word in words]).reshape(-1, 2) + offset


def tier(path, name="words"):
    """The labelled intervals, as praatio reads them."""
    return textgrid.openTextgrid(str(path), includeEmptyIntervals=False).getTier(name).entries


def assert_true_times(words, utterance, offset=0.0, tolerance=0.025):
    assert np.abs(edges(words) - edges(utterance.word_segments, offset)).mean() <= tolerance
