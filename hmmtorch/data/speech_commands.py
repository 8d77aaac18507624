"""Speech Commands: a folder of one-second recordings for each word, and lists of the validation and test files."""

from pathlib import Path, PurePosixPath

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.screening import Screening
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, find_audio
from hmmtorch.formats.text import numbered_lines
from hmmtorch.text.english_words import PRONUNCIATIONS, english_lexicon
from hmmtorch.text.phone_classes import classify_units

CREDIT = "Speech Commands, Pete Warden, CC BY 4.0"
_LISTS = {"validation": "validation_list.txt", "test": "testing_list.txt"}


def load_speech_commands(config: DataConfig) -> Corpus:
    root = config.root_path()
    if missing := [name for name in _LISTS.values() if not (root / name).is_file()]:
        raise InputError(
            f"{root}: has no {missing[0]}. Name the folder that holds Speech Commands, or use data=folder."
        )
    screening = Screening()
    words = _choose_words(root, config.words, screening.problems)
    listed = {}
    for name, file in _LISTS.items():
        for number, line in numbered_lines(root / file):
            entry = PurePosixPath(line.replace("\\", "/"))
            if entry.parent.name in words:
                listed[f"{entry.parent.name}_{entry.stem}"] = name, f"{root / file}, line {number}", entry

    sets: dict[str, list[Utterance]] = {"train": [], "validation": [], "test": []}
    paths = {
        f"{word}_{'_'.join(path.stem.split())}": (word, path) for word in words for path in find_audio(root / word)
    }
    for key, (word, path) in paths.items():
        name = listed.pop(key)[0] if key in listed else "train"
        sets[name].append(Utterance(key, AudioSource(path), (word,), path.stem.split("_nohash_")[0], str(path)))
    screening.problems += (f"{place}: that recording is missing. Restore it." for _, place, _ in listed.values())
    missing_test = [
        Utterance(key, AudioSource(root / entry), (entry.parent.name,), key, place)
        for key, (name, place, entry) in listed.items()
        if name == "test"
    ]

    train, validation = screening.usable(sets["train"]), screening.usable(sets["validation"])
    test, unreadable = screening.parted(sets["test"])
    lexicon = english_lexicon(words)
    return Corpus(
        "speech_commands",
        train,
        validation,
        test,
        lexicon,
        screening.sample_rate,
        language="en-us",
        unit_classes=classify_units(lexicon.units),
        grammar="isolated",
        problems=screening.problems,
        credit=CREDIT,
        unreadable_test=unreadable + missing_test,
    )


def _choose_words(root: Path, wanted: list[str] | None, problems: list[str]) -> list[str]:
    folders = sorted(path.name for path in root.iterdir() if path.is_dir() and not path.name.startswith(("_", ".")))
    words = [name for name in folders if name in PRONUNCIATIONS]
    if wanted is None:
        problems += (
            f"{root / name}: is not a word of Speech Commands. Use data=folder for words of your own."
            for name in folders
            if name not in words
        )
        return words
    if absent := [word for word in wanted if word not in words]:
        raise InputError(f'data.words: "{absent[0]}" is not a word in {root}. Choose among {", ".join(words)}.')
    return [word for word in words if word in wanted]
