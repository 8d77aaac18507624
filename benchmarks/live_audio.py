"""Recordings joined into a stream, and that stream fed in chunks to hmmtorch and to PocketSphinx."""

import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hmmtorch.formats.audio import resample
from hmmtorch.recognizer import Recognizer

RATE, CHUNK = 16_000, 320


class Heard(NamedTuple):
    """A word, its middle, and how much audio had been fed when it came, in seconds."""

    text: str
    middle: float
    arrival: float


class Joined(NamedTuple):
    """Samples as int16 at `RATE`, and the second at which each recording starts."""

    samples: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, sounds: Iterable[tuple[np.ndarray, int]], noise: float = 0.0) -> "Joined":
        """Each is followed by 0.8 to 1.2 s of white noise with this RMS."""
        rng, parts = np.random.default_rng(0), []
        for samples, rate in sounds:
            pause = noise * rng.standard_normal(round(RATE * rng.uniform(0.8, 1.2)))
            parts.append((32767 * np.append(resample(samples, rate, RATE), pause).clip(-1, 1)).round().astype(np.int16))
        return cls(np.concatenate(parts), np.cumsum([0, *map(len, parts[:-1])]) / RATE)

    @property
    def seconds(self) -> float:
        return len(self.samples) / RATE

    def by_recording(self, words: Iterable[Heard]) -> list[list[Heard]]:
        """A word in a pause goes to the nearer recording."""
        found: list[list[Heard]] = [[] for _ in self.starts]
        for word in words:
            found[np.searchsorted(self.starts, word.middle + 0.4, "right") - 1].append(word)
        return found


def listen(recognizer: Recognizer, samples: np.ndarray, cuts: Sequence[int] = (), **options: Any) -> list[Heard]:
    """The words of all but rejected utterances. Chunks end at `cuts`, or every 20 ms. Each new partial text is read."""
    stream, heard, start = recognizer.stream(RATE, **options), list[Heard](), 0
    for stop in [*(cuts or range(CHUNK, len(samples), CHUNK)), len(samples), None]:
        results = stream.finish() if stop is None else stream.feed(samples[start:stop])
        start, _ = stop or 0, stream.partial
        words = (word for result in results if result.accepted is not False for word in result.words)
        heard += (Heard(w.text, (w.start + w.end) / 2, np.inf if stop is None else stop / RATE) for w in words)
    return heard


def sphinx_listen(decoder: Any, samples: np.ndarray) -> list[Heard]:
    """Like `listen`, with PocketSphinx's own endpointer. Its partial text is read as often as ours changes."""
    from pocketsphinx import Endpointer

    endpointer, heard = Endpointer(sample_rate=RATE, frame_length=CHUNK / RATE), []
    for number, chunk in enumerate(samples[: len(samples) // CHUNK * CHUNK].reshape(-1, CHUNK)):
        was_speaking = endpointer.in_speech
        if (speech := endpointer.process(chunk.tobytes())) is None:
            continue
        if not was_speaking:
            decoder.start_utt()
        decoder.process_raw(speech)
        if number % 5 == 0:
            decoder.hyp()
        if not endpointer.in_speech:
            decoder.end_utt()
            for segment in decoder.seg() or ():
                if segment.word[0] not in "<[(+":
                    middle = endpointer.speech_start + (segment.start_frame + segment.end_frame) / 200
                    heard.append(Heard(segment.word.partition("(")[0].strip(), middle, (number + 1) * CHUNK / RATE))
    if endpointer.in_speech:
        decoder.end_utt()
    return heard


def sphinx_grammar(words: Sequence[str], loop: bool = False) -> Any:
    """One of the words, or any run of them. Its search of the lattice would take minutes for a sentence."""
    text = f"#JSGF V1.0;\ngrammar words;\npublic <words> = ({' | '.join(words)}){'+' if loop else ''};\n"
    return _sphinx("jsgf", text, bestpath=False)


def sphinx_unigram(words: Sequence[str]) -> Any:
    """Its main search, with all words alike, and without the further passes."""
    lines = "".join(f"{-np.log10(len(words) + 1):.4f} {word}\n" for word in ["<s>", "</s>", *words])
    text = f"\\data\\\nngram 1={len(words) + 2}\n\n\\1-grams:\n{lines}\n\\end\\\n"
    return _sphinx("lm", text, bestpath=False, fwdflat=False)


def sphinx_key_phrases(words: Sequence[str], threshold: float) -> Any:
    return _sphinx("kws", "".join(f"{word} /{threshold:g}/\n" for word in words))


def _sphinx(kind: str, text: str, **settings: bool) -> Any:
    from pocketsphinx import Decoder

    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, kind).write_text(text)
        return Decoder(**{kind: str(Path(scratch, kind))}, loglevel="FATAL", **settings)


def timed(job: Callable[[], list[Heard]]) -> tuple[list[Heard], float]:
    """With its CPU seconds."""
    began = time.process_time()
    return job(), time.process_time() - began
