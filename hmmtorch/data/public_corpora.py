"""Three public corpora of English, each as it is released: AN4, FSDD and Speech Commands."""

import io
import re
import zipfile
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.request import urlopen

from hmmtorch.cache import cached
from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.screening import Screening, count_unknown_words, with_unknown_word
from hmmtorch.data.splits import hold_out
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, find_audio
from hmmtorch.formats.text import numbered_lines
from hmmtorch.text.english_words import DIGITS, PRONUNCIATIONS
from hmmtorch.text.lexicon import Lexicon, read_lexicon
from hmmtorch.text.phone_classes import classify_units
from hmmtorch.text.prose import Token

AN4_COMMIT = "b567d132"
AN4_URL = f"https://github.com/cmusphinx/an4/archive/{AN4_COMMIT}.zip"
_CREDITS = {
    "an4": "AN4, Carnegie Mellon University (github.com/cmusphinx/an4), under the licence that comes with it",
    "fsdd": "Free Spoken Digit Dataset, Zohar Jackson and contributors, CC BY-SA 4.0",
    "speech_commands": "Speech Commands, Pete Warden, CC BY 4.0",
}
_AN4_LINE = re.compile(r"(.*)\(([^\s()]+)\)")
_FSDD_NAME = re.compile(r"([0-9])_(\S+)_([0-9]+)")
_FSDD_TEST_TAKES = 5
_COMMAND_LISTS = {"validation": "validation_list.txt", "test": "testing_list.txt"}
_Sets = tuple[list[Utterance], list[Utterance], list[Utterance]]


def _corpus(name: str, sets: _Sets, lexicon: Lexicon, screening: Screening, **facts: Any) -> Corpus:
    return Corpus(
        name,
        *sets,
        lexicon,
        screening.sample_rate,
        language="en-us",
        unit_classes=classify_units(lexicon.units),
        problems=screening.problems,
        credit=_CREDITS[name],
        unreadable_test=screening.unreadable_test,
        **facts,
    )


def load_an4(config: DataConfig) -> Corpus:
    """Spelled names, numbers and dates, recorded at Carnegie Mellon University. Without a root, it is downloaded."""
    if config.root is None:
        folder = cached(f"an4-{AN4_COMMIT}", _download_an4, lambda entry: _find_an4(entry) is not None)
    else:
        folder = config.root_path()
    root = _find_an4(folder)
    if root is None:
        raise InputError(f"{folder}: has no etc/an4_train.transcription. Name the folder that holds AN4's etc and wav.")
    screening = Screening()
    lexicon = read_lexicon(root / "etc/an4.dic")
    audio = {path.stem: AudioSource(path, raw=config.raw) for path in find_audio(root / "wav")}
    train = _read_an4_set(root / "etc/an4_train.transcription", audio, screening.problems)
    test = _read_an4_set(root / "etc/an4_test.transcription", audio, screening.problems)
    train, test = screening.usable(train), screening.usable(test, is_test=True)
    uses = [(Token(word, word), u.place) for u in train + test for word in u.words if word not in lexicon]
    unknown = count_unknown_words(uses, Lexicon(), "etc/an4.dic", screening.problems)
    lexicon = with_unknown_word(lexicon, lexicon) if unknown else lexicon
    sets, grammar = (*hold_out(train, config.validation_share, config.seed), test), root / "etc/an4.lm"
    return _corpus("an4", sets, lexicon, screening, grammar=grammar, validation_from_train=True, unknown_words=unknown)


def _find_an4(folder: Path) -> Path | None:
    """The folder itself, or the one inside it that an archive unpacked to."""
    found = [*folder.glob("etc/an4_train.transcription"), *sorted(folder.glob("*/etc/an4_train.transcription"))]
    return found[0].parents[1] if found else None


def _read_an4_set(path: Path, audio: dict[str, AudioSource], problems: list[str]) -> list[Utterance]:
    utterances = []
    for number, line in numbered_lines(path):
        place, match = f"{path}, line {number}", _AN4_LINE.fullmatch(line)
        words = tuple(word for word in match[1].split() if word not in ("<s>", "</s>")) if match else ()
        if match is None or not words:
            problems.append(f"{place}: is not of the form WORDS (id). Restore the file from the release.")
        else:
            name = PurePosixPath(match[2]).name
            source = audio.get(name) or AudioSource(path.parents[1] / "wav" / f"{name}.sph")
            utterances.append(Utterance(name, source, words, source.path.parent.name, place))
    return utterances


def _download_an4(folder: Path) -> None:
    way_out = "Get github.com/cmusphinx/an4 another way, and name its folder with data.root=DIR."
    try:
        # The commit fixes the content. GitHub does not promise the same archive bytes, so there is no hash to check.
        with urlopen(AN4_URL, timeout=30) as response, zipfile.ZipFile(io.BytesIO(response.read())) as archive:
            archive.extractall(folder)
    except (OSError, HTTPException, zipfile.BadZipFile) as error:
        raise InputError(f"{AN4_URL}: could not be downloaded ({type(error).__name__}). {way_out}") from None
    if _find_an4(folder) is None:
        raise InputError(f"{AN4_URL}: does not hold AN4. {way_out}")


def load_fsdd(config: DataConfig) -> Corpus:
    """The Free Spoken Digit Dataset: isolated digits in files named `digit_speaker_take`."""
    root = config.root_path()
    screening = Screening()
    takes: dict[str, int] = {}
    found = []
    for path in find_audio(root / "recordings" if (root / "recordings").is_dir() else root):
        if (match := _FSDD_NAME.fullmatch(path.stem)) is None:
            screening.problems.append(f"{path}: is not named digit_speaker_take. Rename or remove it.")
        elif path.stem not in takes:
            takes[path.stem] = int(match[3])
            found.append(Utterance(path.stem, AudioSource(path), (DIGITS[int(match[1])],), match[2], str(path)))
    if not found:
        raise InputError(f"{root}: has no recordings named like 7_jackson_0.wav. Name the folder that holds FSDD.")
    found.sort(key=lambda u: (takes[u.id], u.id))
    early = [u for u in found if takes[u.id] < _FSDD_TEST_TAKES]
    late = found[len(early) :]
    if config.test_speaker is None:
        test, rest = screening.usable(early, is_test=True), screening.usable(late)
        numbers = sorted({takes[u.id] for u in late})
        held = numbers[len(numbers) - round(config.validation_share * len(numbers)) :]
        train, validation = [u for u in rest if takes[u.id] not in held], [u for u in rest if takes[u.id] in held]
    else:
        if not (test := screening.usable((u for u in found if u.speaker == config.test_speaker), is_test=True)):
            speakers = ", ".join(sorted({u.speaker for u in screening.usable(found)}))
            raise InputError(f"data.test_speaker={config.test_speaker}: is not in {root}. Use one of {speakers}.")
        # In this order, a limit on examples takes the same takes as it does in the standard split.
        rest = screening.usable(u for u in late + early if u.speaker != config.test_speaker)
        train, validation = hold_out(rest, config.validation_share, config.seed)
    lexicon = Lexicon({word: PRONUNCIATIONS[word] for word in DIGITS})
    sets = train, validation, test
    return _corpus("fsdd", sets, lexicon, screening, grammar="isolated", validation_from_train=True)


def load_speech_commands(config: DataConfig) -> Corpus:
    """A folder of one-second recordings for each word, and lists of the validation and test files."""
    root = config.root_path()
    if missing := [name for name in _COMMAND_LISTS.values() if not (root / name).is_file()]:
        raise InputError(
            f"{root}: has no {missing[0]}. Name the folder that holds Speech Commands, or use data=folder."
        )
    screening = Screening()
    words = _choose_words(root, config.words, screening.problems)
    listed = {}
    for name, file in _COMMAND_LISTS.items():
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
    train, validation, test = (screening.usable(part, name == "test") for name, part in sets.items())
    screening.unreadable_test += (
        Utterance(key, AudioSource(root / entry), (entry.parent.name,), key, place)
        for key, (name, place, entry) in listed.items()
        if name == "test"
    )
    lexicon = Lexicon({word: PRONUNCIATIONS[word] for word in words})
    return _corpus("speech_commands", (train, validation, test), lexicon, screening, grammar="isolated")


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
