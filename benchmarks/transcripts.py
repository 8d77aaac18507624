"""Aligning AN4's utterances, joined end to end: with the text of only a few, and as two speakers who overlap."""

import tempfile
from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.an4_model import an4_model
from benchmarks.long_audio import SECONDS, measure
from benchmarks.timing import Row
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.formats.audio import read_audio
from hmmtorch.formats.textgrid import Tier, read_textgrid, write_textgrid
from hmmtorch.recognizer import Recognizer
from hmmtorch.segments import Segment

PLACES, UTTERANCES_A_PLACE = 10, 3


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    wrong, total = misplaced(Recognizer.load(run), corpus.test, UTTERANCES_A_PLACE)
    work = "Words of a partial transcript outside their own utterance"
    yield Row(work, "the limit", max(100 * wrong / total, 1e-3), 2, 1, "%", f"{wrong} of {total}")
    with tempfile.TemporaryDirectory() as scratch:
        said = write_conversation(Path(scratch, "hour.wav"), corpus)
        aligning = measure(threads, "align", run / "model", Path(scratch, "hour.wav"), "--out", Path(scratch, "out"))
        tiers = {tier.name: tier.intervals for tier in read_textgrid(Path(scratch, "out", "hour.TextGrid"))}
    found = {speaker: [word.label for word in tiers[f"{speaker} - words"]] for speaker in said}
    note = f"{sum(map(len, found.values()))} of {sum(map(len, said.values()))} words out, in {aligning.seconds:.0f} s"
    note += "; the same words" if found == said else f"; OTHER WORDS, in {', '.join(tiers)}"
    yield Row("Peak memory for an hour of two speakers", "the limit", aligning.megabytes, 2000, 1, "MB", note)


def misplaced(recognizer: Recognizer, utterances: Sequence[Utterance], count: int) -> tuple[int, int]:
    """How many words have their middles in another utterance, and how many there are, with the text of `count`."""
    waves = [read_audio(utterance.audio, recognizer.sample_rate).samples for utterance in utterances]
    ends, whole = np.cumsum([len(wave) for wave in waves]) / recognizer.sample_rate, np.concatenate(waves)
    wrong = total = 0
    for first in np.linspace(0, len(utterances) - count, PLACES).round().astype(int):
        owners, words = zip(*((n, w) for n in range(first, first + count) for w in utterances[n].words), strict=True)
        middles = [(word.start + word.end) / 2 for word in recognizer.align(whole, words).words]
        wrong, total = wrong + int((np.searchsorted(ends, middles) != owners).sum()), total + len(words)
    return wrong, total


def write_conversation(path: Path, corpus: Corpus) -> dict[str, list[str]]:
    """An hour on one channel, with a TextGrid. Each turn begins a second before the last ends. Returns the words."""
    rate, tiers = corpus.sample_rate, dict[str, list[Segment[float]]](Ann=[], Bob=[])
    mixed, free, start = np.zeros((SECONDS + 30) * rate, np.float32), dict.fromkeys(tiers, 0), 0
    for speaker, utterance in zip(cycle(tiers), cycle(corpus.test + corpus.validation + corpus.train)):
        if (start := max(start, free[speaker])) >= SECONDS * rate:
            break
        samples = read_audio(utterance.audio).samples
        free[speaker] = start + len(samples)
        mixed[start : free[speaker]] += samples / 2
        tiers[speaker].append(Segment(" ".join(utterance.words), start / rate, free[speaker] / rate))
        start = max(free[speaker] - rate, 0)
    soundfile.write(path, mixed, rate)
    write_textgrid(path.with_suffix(".TextGrid"), [Tier(*each) for each in tiers.items()], len(mixed) / rate)
    return {speaker: " ".join(turn.label for turn in turns).split() for speaker, turns in tiers.items()}
