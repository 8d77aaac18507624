"""Live audio: AN4's test set as a stream, beside its separate files and PocketSphinx; three hours; read English."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.an4_model import an4_model
from benchmarks.large_vocabulary import large_vocabulary_run
from benchmarks.live_audio import RATE, Heard, Joined, listen, sphinx_grammar, sphinx_listen, sphinx_unigram, timed
from benchmarks.timing import Row
from hmmtorch.data.corpus import Utterance
from hmmtorch.formats.audio import read_audio
from hmmtorch.metrics.intervals import paired_interval
from hmmtorch.metrics.scoring import Scores, score
from hmmtorch.recognizer import Recognizer

READ_UTTERANCES = 30


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    corpus, run = an4_model(data)
    assert data is not None
    yield from an4_rows(Recognizer.load(run), corpus.test)
    yield three_hours(Recognizer.load(run), corpus.test)
    yield from read_speech_rows(data)


def scored(utterances: Sequence[Utterance], joined: Joined, heard: list[Heard]) -> Scores:
    words = ([word.text.upper() for word in found] for found in joined.by_recording(heard))
    said = {u.id: [word.upper() for word in u.words] for u in utterances}
    return score(said, dict(zip(said, words, strict=True)))


def separately(recognizer: Recognizer, utterances: Sequence[Utterance]) -> Scores:
    results = recognizer.recognize([u.audio for u in utterances], confidences=False)
    heard = {u.id: result.text.upper().split() for u, result in zip(utterances, results, strict=True)}
    return score({u.id: [word.upper() for word in u.words] for u in utterances}, heard)


def compared(files: Scores, live: Scores) -> str:
    change = paired_interval(files.per_utterance, live.per_utterance)
    counts = f"{live.total.errors} against {files.total.errors} in {files.total.words}"
    return "{}; {:+.1f} points ({:+.1f} to {:+.1f})".format(counts, change.absolute, *change.absolute_interval)


def an4_rows(recognizer: Recognizer, utterances: Sequence[Utterance]) -> Iterator[Row]:
    files, rng = separately(recognizer, utterances), np.random.default_rng(0)
    ends = np.array([recognizer.align(u.audio, u.words).words[-1].end for u in utterances])
    for pauses, noise in ("digital silence", 0.0), ("faint noise", 1e-4):
        joined = Joined.of((read_audio(u.audio) for u in utterances), noise)
        cuts = rng.integers(1, 8000, len(joined.samples) // 2000).cumsum()
        heard = listen(recognizer, joined.samples, cuts[cuts < len(joined.samples)].tolist())
        live, work = scored(utterances, joined, heard), f"Word errors with pauses of {pauses}, in random chunks"
        yield Row(work, "the files, and 2", live.total.wer, files.total.wer + 2, 1, "%", compared(files, live))

    heard, ours = timed(lambda: listen(recognizer, joined.samples))
    arrivals = np.array([found[-1].arrival if found else np.inf for found in joined.by_recording(heard)])
    late = int((arrivals > np.append(joined.starts[1:], joined.seconds)).sum())
    share, note = max(100 * late / len(ends), 1e-3), f"{late} of {len(ends)}"
    yield Row("Utterances with no result before the next begins", "the limit", share, 5, 1, "%", note)
    middle, high = np.quantile(arrivals - joined.starts - ends, [0.5, 0.9], method="nearest")
    yield Row(
        "Audio from the last word's end to its result", "the limit", middle, 0.5, 1, note=f"90% within {high:.2f}"
    )

    vocabulary = [word.lower() for word in recognizer.hmm_engine().grammar.vocabulary]
    decoders = {"grammar": sphinx_grammar(vocabulary, loop=True), "flat n-gram": sphinx_unigram(vocabulary)}
    peers = {name: timed(partial(sphinx_listen, decoder, joined.samples)) for name, decoder in decoders.items()}
    note = "; ".join(
        f"its {name} takes {taken:.1f} s and makes {scored(utterances, joined, words).total.errors} errors"
        for name, (words, taken) in peers.items()
    )
    seconds = min(taken for _, taken in peers.values())
    yield Row(f"CPU time for {joined.seconds:.0f} s in 20 ms chunks", "PocketSphinx", ours, seconds, 1, note=note)
    heard, ours = timed(lambda: listen(recognizer, joined.samples, second_pass=False))
    yield Row(
        "The same in one pass", "PocketSphinx", ours, seconds, note=compared(files, scored(utterances, joined, heard))
    )


def three_hours(recognizer: Recognizer, utterances: Sequence[Utterance]) -> Row:
    """One block of speech again and again, with an hour of faint noise and ten minutes of speech that never pauses."""
    waves, rng = [read_audio(u.audio).samples for u in utterances], np.random.default_rng(0)
    block = np.append(np.zeros(RATE, np.int16), Joined.of((wave, RATE) for wave in waves[:12]).samples)
    block = np.append(block, np.zeros(-len(block) % RATE, np.int16))
    spans = (recognizer.align(wave, u.words).words for wave, u in zip(waves, utterances, strict=True))
    pieces = (
        wave[round(w.start * RATE) : round(w.end * RATE)]
        for wave, timed in zip(waves, spans, strict=True)
        for w in timed
    )
    breathless = np.resize(np.concatenate(list(pieces)), 600 * RATE)
    noise = (1e-4 * rng.standard_normal(60 * RATE)).astype(np.float32)
    half = [block] * round(55 * 60 * RATE / len(block))
    stream, fed, timings, memory, unbroken = recognizer.stream(RATE), 0, [], [], 0
    for part in [*half, *[noise] * 60, breathless, *half]:
        words = [w for chunk in part.reshape(-1, RATE // 2) for result in stream.feed(chunk) for w in result.words]
        if part is block:
            timings.append([(w.text, round(w.start - fed / RATE, 6), round(w.end - fed / RATE, 6)) for w in words])
        unbroken += len(words) * (part is breathless)
        fed += len(part)
        memory.append(psutil.Process().memory_info().rss / 2**20)
    verdict = "the same times" if timings[1] == timings[-1] else "OTHER TIMES"
    note = f"the last block has {verdict} as the second; {unbroken} words with no pause"
    work = f"Most memory in {fed / RATE / 3600:.1f} hours"
    return Row(work, "that after ten minutes", max(memory), memory[len(half) // 5], 1 / 1.05, "MB", note)


def read_speech_rows(data: Path) -> Iterator[Row]:
    corpus, run = large_vocabulary_run(data)
    recognizer, utterances = Recognizer.load(run), corpus.test[:: len(corpus.test) // READ_UTTERANCES]
    files, joined = separately(recognizer, utterances), Joined.of(read_audio(u.audio) for u in utterances)
    for name, second_pass in ("The small trigram", True), ("The same in one pass", False):
        heard, seconds = timed(partial(listen, recognizer, joined.samples, second_pass=second_pass))
        note = compared(files, scored(utterances, joined, heard))
        yield Row(f"{name}, in 20 ms chunks", "real time", seconds, joined.seconds, 1, note=note)
