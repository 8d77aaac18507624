"""The built-in corpus, made on first use: digits spoken by eSpeak NG's voices in noise, and sounds that are not digits.

It is made by running this module as a program, because eSpeak's output depends on all that a process has spoken before.
"""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
from numpy.random import Generator

from hmmtorch.cache import cached
from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.splits import shuffled
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, resample
from hmmtorch.segments import Segment
from hmmtorch.text import espeak
from hmmtorch.text.english_words import DIGITS
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.text.phone_classes import classify_units

SAMPLE_RATE = 16000
LANGUAGE = "en-us"
INDEX = "corpus.json"
_SETS = ("train", "validation", "test")
_SETTINGS = (*(f"{name}_voices" for name in _SETS), "utterances_per_voice", "max_words", "min_snr", "max_snr", "seed")
# Raise this when the same settings come to give other audio.
_VERSION = 1

# One of each family of near-copies, so that a test voice is unseen; none with an echo, which blurs the true times.
_VOICES = """Alex Andrea Andy Annie Denis Diogo Gene Henrique Hugo Jacky Lee Mario Michael Mike Nguyen Reed Storm
adam anika antonio aunty belinda benjamin boris caleb croak david ed edward f1 grandma grandpa gustave ian iven john
kaukovalta klatt linda m1 m3 m4 m5 m6 m7 m8 marcelo max michel miguel norbert paul pedro quincy rob robert sandro
shelby steph travis victor zac"""
VOICES = tuple(_VOICES.split())

_OTHER_WORDS = {
    "train": "yes stop hello left garden music table window please maybe fine later under sun free weather",
    "test": "no go thanks right kitchen paper chair morning sorry never mine again over run tree yellow",
}
_SENTENCE_PARTS = {
    "train": (
        ("my neighbour", "the old teacher", "nobody here", "a little dog"),
        ("walked slowly across", "was looking at", "never talks about", "quietly painted"),
        ("the empty street", "a wooden bridge", "that broken window", "our summer garden"),
    ),
    "test": (
        ("her brother", "the new driver", "everyone else", "some tired children"),
        ("ran quickly around", "kept asking about", "has always liked", "carefully opened"),
        ("the village market", "an orange basket", "this heavy door", "their winter cabin"),
    ),
}
_STOPS = ("t", "k")
_PAUSE_PROBABILITY = 0.15


def load_synthetic(config: DataConfig) -> Corpus:
    voices = config.train_voices + config.validation_voices + config.test_voices
    if voices > len(VOICES):
        raise InputError(
            f"data=synthetic: the three sets ask for {voices} voices, and there are {len(VOICES)}. "
            "Lower data.train_voices, and raise data.utterances_per_voice."
        )
    settings = {name: getattr(config, name) for name in _SETTINGS}
    key = hashlib.sha256(repr([_VERSION, *map(float, settings.values())]).encode()).hexdigest()[:12]
    folder = cached(f"synthetic-{key}", lambda scratch: _make(scratch, settings), _is_whole)
    index = json.loads((folder / INDEX).read_bytes())
    train, validation, test = ([_utterance(folder, entry) for entry in index[name]] for name in _SETS)
    lexicon = Lexicon({word: [phones] for word, phones in index["lexicon"].items()})
    return Corpus(
        "synthetic",
        train,
        validation,
        test,
        lexicon,
        SAMPLE_RATE,
        language=LANGUAGE,
        unit_classes=classify_units(lexicon.units),
        grammar="isolated" if config.max_words == 1 else "loop",
        oov_root=folder / "oov",
        synthetic=True,
        credit="Synthetic speech made with eSpeak NG",
        spelling={"language": LANGUAGE},
    )


def _make(folder: Path, settings: dict[str, Any]) -> None:
    command = [sys.executable, "-P", "-m", __name__, str(folder), json.dumps(settings)]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"
        raise InputError(
            f"The synthetic corpus could not be made ({cause}). Check free space under HMMTORCH_CACHE, and that "
            "espeakng-loader is installed."
        )


def _is_whole(folder: Path) -> bool:
    try:
        index = json.loads((folder / INDEX).read_bytes())
        files = (folder / entry["path"] for name in _SETS for entry in index[name])
        return (folder / "oov").is_dir() and all(file.stat().st_size for file in files)
    except (OSError, ValueError):
        return False


def _utterance(folder: Path, entry: dict[str, Any]) -> Utterance:
    path = folder / entry["path"]
    words, phones = (tuple(Segment(*segment) for segment in entry[tier]) for tier in ("words", "phones"))
    labels = tuple(word.label for word in words)
    return Utterance(path.stem, AudioSource(path), labels, path.parent.name, str(path), words, phones)


def _write_corpus(folder: Path, config: DataConfig) -> None:
    """Write SET/VOICE/ID.wav with ID.txt, oov/, and the index of transcripts and true times."""
    lexicon = dict(zip(DIGITS, espeak.transcribe(list(DIGITS), LANGUAGE), strict=True))
    order = iter(shuffled(VOICES, config.seed))
    counts = {"test": config.test_voices, "validation": config.validation_voices, "train": config.train_voices}
    index: dict[str, Any] = {"lexicon": lexicon}
    for number, (name, count) in enumerate(counts.items()):
        voices = [next(order) for _ in range(count)]
        random = np.random.default_rng([config.seed, number])
        index[name] = [
            _make_utterance(folder, f"{name}/{voice}/{voice}-{take:03}.wav", voice, lexicon, config, random)
            for voice in voices
            for take in range(config.utterances_per_voice)
        ]
        if name in _OTHER_WORDS:
            _make_other_sounds(folder / "oov" / name, name, voices, config, random)
    (folder / INDEX).write_text(json.dumps(index), encoding="utf-8")


def _make_utterance(
    folder: Path, path: str, voice: str, lexicon: dict[str, tuple[str, ...]], config: DataConfig, random: Generator
) -> dict[str, Any]:
    words = [DIGITS[digit] for digit in random.integers(10, size=random.integers(1, config.max_words + 1))]
    pauses = [*(random.random(len(words) - 1) < _PAUSE_PROBABILITY).tolist(), True]
    text = " ".join(f"{word}," if pause else word for word, pause in zip(words, pauses, strict=True))
    speech, spoken = _say(text.rstrip(","), voice, random)
    lead = _record(folder / path, speech, config, random)
    (folder / path).with_suffix(".txt").write_text(" ".join(words) + "\n", encoding="utf-8")
    phones = [
        [Segment(phone, round(start + lead, 4), round(end + lead, 4)) for phone, start, end in segments]
        for segments in _true_times(speech, spoken, [lexicon[word] for word in words], pauses)
    ]
    return {
        "path": path,
        "words": [(word, sounds[0].start, sounds[-1].end) for word, sounds in zip(words, phones, strict=True)],
        "phones": [phone for sounds in phones for phone in sounds],
    }


def _say(text: str, voice: str, random: Generator) -> tuple[np.ndarray, list[espeak.SpokenWord]]:
    rate, pitch, seed = (int(value) for value in random.integers((130, 30, 0), (210, 70, 1 << 30)))
    return espeak.speak(text, f"{LANGUAGE}+{voice}", rate, pitch, seed)


def _true_times(
    speech: np.ndarray, spoken: list[espeak.SpokenWord], pronunciations: list[tuple[str, ...]], pauses: list[bool]
) -> list[list[Segment]]:
    """Each word's phones; `pauses` tells which words a pause follows.

    eSpeak marks a stop at its burst. Here it begins with its closure, except after a pause, where that is not heard.
    """
    audible = np.flatnonzero(np.abs(speech) > 0.01 * np.abs(speech).max())
    words = []
    for index, (word, phones) in enumerate(zip(spoken, pronunciations, strict=True)):
        starts = [
            audible[np.searchsorted(audible, start) - 1] + 1 if position and phone in _STOPS else start
            for position, (phone, start) in enumerate(word.phones)
        ]
        edges = [
            starts[0] if index == 0 or pauses[index - 1] else _junction(spoken[index - 1], word),
            *starts[1 : len(phones)],
            starts[len(phones)] if pauses[index] else _junction(word, spoken[index + 1]),
        ]
        times = [float(edge / espeak.SAMPLE_RATE) for edge in edges]
        words.append([Segment(*segment) for segment in zip(phones, times[:-1], times[1:], strict=True)])
    return words


def _junction(first: espeak.SpokenWord, second: espeak.SpokenWord) -> int:
    """The sample at which two words meet. eSpeak's own mark comes before a final n or r that runs into a vowel."""
    phone, start = second.phones[0]
    return start if first.phones[-1][0] in ("n", "ɹ") and phone == "eɪ" else second.start


def _record(path: Path, sound: np.ndarray, config: DataConfig, random: Generator) -> float:
    """Write a sound with silence around it, a random tilt, noise and gain. Returns the seconds put before it."""
    sound = resample(sound, espeak.SAMPLE_RATE, SAMPLE_RATE)
    sound[1:] -= random.uniform(-0.3, 0.8) * sound[:-1]
    lead, trail = (random.uniform(0.15, 0.4, 2) * SAMPLE_RATE).astype(int)
    noise_level = sound.std() * 10 ** (-random.uniform(config.min_snr, config.max_snr) / 20)
    mixture = np.pad(sound, (lead, trail)) + noise_level * _coloured_noise(lead + len(sound) + trail, random)
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as file:
        soundfile.write(file, mixture * random.uniform(0.1, 0.9) / np.abs(mixture).max(), SAMPLE_RATE, format="WAV")
    return float(lead / SAMPLE_RATE)


def _coloured_noise(count: int, random: Generator) -> np.ndarray:
    """Unit variance, with a slope between white and brown."""
    size = 1 << int(count - 1).bit_length()
    frequencies = np.linspace(0.02, 1, size // 2 + 1)
    spectrum = random.standard_normal(2 * len(frequencies)).view(complex) * frequencies ** -random.uniform(0, 1)
    noise = np.fft.irfft(spectrum)[:count]
    return noise / noise.std()


def _make_other_sounds(folder: Path, name: str, voices: list[str], config: DataConfig, random: Generator) -> None:
    for voice in voices:
        for take in range(max(1, config.utterances_per_voice // 5)):
            word = str(random.choice(_OTHER_WORDS[name].split()))
            sentence = " ".join(random.choice(part) for part in _SENTENCE_PARTS[name])
            sounds = {"noise": _noise_event(random), "short": _say(word, voice, random)[0]}
            sounds["long"] = _say(sentence, voice, random)[0]
            for kind, sound in sounds.items():
                _record(folder / kind / f"{kind}-{voice}-{take:03}.wav", sound, config, random)


def _noise_event(random: Generator) -> np.ndarray:
    """A hiss, a whistle, a buzz or a few knocks."""
    time = np.arange(int(random.uniform(0.3, 1.2) * espeak.SAMPLE_RATE)) / espeak.SAMPLE_RATE
    cycles = time * (1 + random.uniform(-0.3, 0.3) * time)
    noise = _coloured_noise(len(time), random)
    sounds = (
        noise,
        np.sin(2 * np.pi * random.uniform(300, 3000) * cycles),
        (random.uniform(60, 300) * cycles) % 1 - 0.5,
        noise * np.exp(-50 * (time % random.uniform(0.1, 0.4))),
    )
    return sounds[random.integers(len(sounds))] * np.hanning(len(time)) ** 0.3


if __name__ == "__main__":
    _write_corpus(Path(sys.argv[1]), DataConfig(**json.loads(sys.argv[2])))
