"""Guessed pronunciations of words that are held out of CMUdict, against the nearest of the dictionary's own."""

import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rapidfuzz.distance import Levenshtein

from benchmarks.timing import Row
from hmmtorch.text.letter_to_sound import LetterToSound
from hmmtorch.text.lexicon import Lexicon, read_lexicon

# One part is scored, and the next served to choose the settings.
PARTS, SCORED_PART = 20, 0


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        raise SystemExit("letter_to_sound: needs --data, a folder that holds english/cmudict.dict.")
    dictionary = read_lexicon(data / "english/cmudict.dict")
    for step in 1, 100:
        began = time.perf_counter()
        counts, size = held_out_errors(dictionary, SCORED_PART, step)
        resampled = np.random.default_rng(0).choice(counts, (1000, len(counts))).sum(1)
        low, high = np.percentile(100 * resampled[:, 0] / resampled[:, 1], [2.5, 97.5])
        errors, phones = counts.sum(0)
        note = f"{errors} of {phones}; {low:.1f} to {high:.1f}; {np.count_nonzero(counts[:, 0])} of {len(counts)} words"
        work = f"Phone errors, learning from {size:,} words"
        yield Row(
            work, "no guess", 100 * errors / phones, 100, None, "%", f"{note}; {time.perf_counter() - began:.0f} s"
        )


def held_out_errors(dictionary: Lexicon, part: int, step: int) -> tuple[np.ndarray, int]:
    """Each word's errors and phones, after learning from one in `step` of the others; and how many those are."""
    parts = {word: zlib.crc32(word.encode()) % PARTS for word in dictionary}
    known = [word for word in dictionary if parts[word] > SCORED_PART + 1][::step]
    held_out = [word for word in dictionary if parts[word] == part]
    guessed, counts = LetterToSound(Lexicon({word: dictionary[word] for word in known}))(held_out), []
    for word in held_out:
        guess = guessed[word][0].units if word in guessed else ()
        counts.append(min((Levenshtein.distance(guess, way.units), len(way.units)) for way in dictionary[word]))
    return np.array(counts), len(known)
