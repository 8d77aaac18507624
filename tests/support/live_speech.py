"""Utterances joined with pauses, and streams that are fed them."""

import numpy as np

from hmmtorch.formats.audio import read_audio


def joined(utterances, rate=16000, noise=0.0, pause=1.0):
    """The samples, and the second at which each utterance starts."""
    rng, parts, starts = np.random.default_rng(0), [], []
    for utterance in utterances:
        parts.append(noise * rng.standard_normal(round(pause * rate)))
        starts.append(sum(map(len, parts)) / rate)
        parts.append(read_audio(utterance.audio, rate).samples)
    return np.concatenate([*parts, noise * rng.standard_normal(round(pause * rate))]).astype(np.float32), starts


def fed(stream, samples, size=1600):
    results = [
        result for start in range(0, len(samples), size) for result in stream.feed(samples[start : start + size])
    ]
    return results + stream.finish()


def words_of(results):
    return [word.text for result in results for word in result.words]
