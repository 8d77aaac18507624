"""Small stand-ins for the files and corpora that the manual's commands name. The English speech is synthetic."""

import shutil
from collections import Counter
from pathlib import Path
from string import ascii_uppercase

import soundfile
import yaml
from ctc_models import tiny_ctc_model

DIGITS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
# The corpora under $DATA that only real recordings can stand in for, and the commands' words for them.
NEEDS_REAL_DATA = "/htk/", "mandarin", "/thai"

_SHORT_TRAINING = {
    "refit": False,
    "emissions": {"components": 1},
    "schedule": {"first_passes": 3, "passes_per_split": 1, "final_passes": 1, "bootstrap_components": 1},
    "criterion": {"epochs": 1},
    "network": {"epochs": 1, "frame_epochs": 0},
    "decode": {"language_weight": 8.0, "word_penalty": -10.0},
}
_SHORT_SEARCH = {"sizes": [1.33], "generators": ["presets"], "generations": 1, "population": 4, "folds": 2}
# For each recipe, a config that shortens its run. What a command itself sets comes before it.
SHORT_RUNS = {
    "train": _SHORT_TRAINING,
    "topology": {**_SHORT_TRAINING, "search": _SHORT_SEARCH},
    "verifier": {"fine_tuning": {"steps": 10}, "augment": {"speeds": [], "noise_copies": 0}},
    "dtw": {"test": True},
}


def stand_in_for_the_hub(folder):
    """A tiny model with random weights, in a folder of that name, takes the place of the download."""
    tiny_ctc_model(folder / "facebook/wav2vec2-base-960h", tokens=["<pad>", "<unk>", "|", *ascii_uppercase])


def write_working_folder(folder, corpus):
    """What the commands name by a relative path."""
    [first, second, *_] = [utterance for utterance in corpus.test + corpus.train if len(utterance.words) == 2]
    for name, utterance in {"a.wav": first, "new.wav": second, "interview.mp4": second}.items():
        shutil.copy(utterance.audio.path, folder / name)
    _write(folder / "interview.txt", [" ".join(second.words)])
    for name, utterances in {"recordings": corpus.train, "more_recordings": corpus.test, "me": corpus.test}.items():
        _write_pairs(folder / name, utterances)
    for word, speaker, take, samples in _single_words(corpus.train):
        if take < 3:
            parent = "words" if word in DIGITS[:3] else "more_words"
            _write_audio(folder / parent / word / f"{speaker}.{take}.wav", samples)
    for name in "words.dict", "names.dict":
        _write_dictionary(folder / name, corpus)
    for name, utterances in {"text.txt": corpus.train, "held_out.txt": corpus.test}.items():
        _write(folder / name, [" ".join(utterance.words) for utterance in utterances])
    _write(folder / "pin.jsgf", ["#JSGF V1.0;", "grammar pin;", f"public <pin> = ({' | '.join(DIGITS)})+;"])
    _write(folder / "hcopy.cfg", ["SOURCEFORMAT = WAV", "TARGETKIND = MFCC_0", "TARGETRATE = 100000"])
    _write(folder / "pairs.scp", ["a.wav a.mfc"])
    shutil.copy(Path(__file__).with_name("own_network.py"), folder / "mine.py")
    shutil.copytree(Path(__file__).parents[1] / "saved_models/diagonal", folder / "runs/own/model")
    for recipe, settings in SHORT_RUNS.items():
        _write(folder / f"my_configs/short/{recipe}.yaml", ["# @package _global_", yaml.safe_dump(settings)])
    stand_in_for_the_hub(folder)


def write_synthetic_corpora(data, corpus, arpa):
    """The English corpora under $DATA, each in its own layout."""
    for name, utterances in {"train": corpus.train, "dev": corpus.validation, "test": corpus.test}.items():
        _write_pairs(data / "librispeech" / name, utterances)
    _write_dictionary(data / "english/cmudict.dict", corpus)
    for name in "small", "large":
        shutil.copy(arpa, data / f"english/{name}.arpa.gz")
    shutil.copytree(corpus.oov_root, data / "oov")

    for name, utterances in {"train": corpus.train, "test": corpus.test}.items():
        _write_pairs(data / "an4/wav", utterances, with_text=False)
        _write(data / f"an4/etc/an4_{name}.transcription", [f"{' '.join(u.words)} ({u.id})" for u in utterances])
    _write_dictionary(data / "an4/etc/an4.dic", corpus)
    unigrams = [f"-1.0 {word}" for word in ["<s>", "</s>", *DIGITS]]
    _write(data / "an4/etc/an4.lm", ["\\data\\", f"ngram 1={len(unigrams)}", "\\1-grams:", *unigrams, "\\end\\"])

    for word, speaker, take, samples in _single_words(corpus.train):
        if take < 9:
            # FSDD's takes 0 to 4 are its test set.
            _write_audio(data / f"fsdd/{DIGITS.index(word)}_{speaker}_{take + 4}.wav", samples)
    for name, utterances in {"training": corpus.train, "validation": corpus.validation, "testing": corpus.test}.items():
        files = {f"{word}/{speaker}_nohash_{take}.wav": x for word, speaker, take, x in _single_words(utterances)}
        for file, samples in files.items():
            _write_audio(data / "commands" / file, samples)
        if name != "training":
            _write(data / f"commands/{name}_list.txt", files)


def write_real_corpora(data, source):
    """HTK's files, and the first recordings of the Mandarin and Thai corpora."""
    (data / "htk").symlink_to(source / "htk")
    counts = {
        f"mandarin/{part}/{file}": n for part, n in [("train", 150), ("test", 10)] for file in ("text", "wav.scp")
    }
    counts |= {"mandarin_sentences/train.tsv": 31, "mandarin_sentences/dev.tsv": 3, "mandarin_sentences/test.tsv": 3}
    counts["thai/validated.tsv"] = 21
    for name, count in counts.items():
        _write(data / name, (source / name).read_text("utf-8").splitlines()[:count])
    for name in "mandarin/audio", "mandarin_sentences/clips", "thai/clips":
        (data / name).symlink_to(source / name)


def _single_words(utterances):
    """Each word's name, its speaker, how often the word has come before, and its samples."""
    takes = Counter()
    for utterance in utterances:
        samples, rate = soundfile.read(utterance.audio.path)
        for word in utterance.word_segments:
            start, end = max(0, round((word.start - 0.03) * rate)), round((word.end + 0.03) * rate)
            yield word.label, utterance.speaker, takes[word.label], samples[start:end]
            takes[word.label] += 1


def _write_pairs(folder, utterances, with_text=True):
    for utterance in utterances:
        (folder / utterance.speaker).mkdir(parents=True, exist_ok=True)
        shutil.copy(utterance.audio.path, folder / utterance.speaker)
        if with_text:
            _write(folder / utterance.speaker / f"{utterance.id}.txt", [" ".join(utterance.words)])


def _write_dictionary(path, corpus):
    _write(path, [f"{word} {' '.join(said.units)}" for word, variants in corpus.lexicon.items() for said in variants])


def _write_audio(path, samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, 16000)


def _write(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
