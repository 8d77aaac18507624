"""AN4: spelled names, numbers and dates, recorded at Carnegie Mellon University."""

import re
import zipfile
from pathlib import Path, PurePosixPath

from hmmtorch.cache import cached
from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.screening import Screening
from hmmtorch.data.splits import hold_out
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, find_audio
from hmmtorch.formats.text import numbered_lines
from hmmtorch.text.lexicon import Lexicon, read_lexicon
from hmmtorch.text.phone_classes import classify_units
from hmmtorch.text.prose import Token
from hmmtorch.text.unknown_words import count_unknown_words, with_unknown_word

COMMIT = "b567d132"
URL = f"https://github.com/cmusphinx/an4/archive/{COMMIT}.zip"
CREDIT = "AN4, Carnegie Mellon University (github.com/cmusphinx/an4), under the licence that comes with it"
_LINE = re.compile(r"(.*)\(([^\s()]+)\)")


def load_an4(config: DataConfig) -> Corpus:
    folder = cached(f"an4-{COMMIT}", _download, _is_whole) if config.root is None else config.root_path()
    root = _find_root(folder)
    if root is None:
        raise InputError(f"{folder}: has no etc/an4_train.transcription. Name the folder that holds AN4's etc and wav.")
    screening = Screening()
    lexicon = read_lexicon(root / "etc/an4.dic")
    audio = {path.stem: AudioSource(path, raw=config.raw) for path in find_audio(root / "wav")}
    listed = [
        _read_set(root / f"etc/an4_{name}.transcription", audio, screening.problems) for name in ("train", "test")
    ]
    train, (test, unreadable) = screening.usable(listed[0]), screening.parted(listed[1])
    unknown = [(Token(word, word), u.place) for u in train + test for word in u.words if word not in lexicon]
    train, validation = hold_out(train, config.validation_share, config.seed)
    return Corpus(
        "an4",
        train,
        validation,
        test,
        with_unknown_word(lexicon, lexicon) if unknown else lexicon,
        screening.sample_rate,
        language="en-us",
        unit_classes=classify_units(lexicon.units),
        grammar=root / "etc/an4.lm",
        validation_from_train=True,
        problems=screening.problems,
        credit=CREDIT,
        unknown_words=count_unknown_words(unknown, Lexicon(), "etc/an4.dic", screening.problems),
        unreadable_test=unreadable,
    )


def _find_root(folder: Path) -> Path | None:
    """The folder itself, or the one inside it that an archive unpacked to."""
    found = [*folder.glob("etc/an4_train.transcription"), *sorted(folder.glob("*/etc/an4_train.transcription"))]
    return found[0].parents[1] if found else None


def _is_whole(folder: Path) -> bool:
    return _find_root(folder) is not None


def _read_set(path: Path, audio: dict[str, AudioSource], problems: list[str]) -> list[Utterance]:
    utterances = []
    for number, line in numbered_lines(path):
        place, match = f"{path}, line {number}", _LINE.fullmatch(line)
        words = tuple(word for word in match[1].split() if word not in ("<s>", "</s>")) if match else ()
        if match is None or not words:
            problems.append(f"{place}: is not of the form WORDS (id). Restore the file from the release.")
        else:
            name = PurePosixPath(match[2]).name
            source = audio.get(name) or AudioSource(path.parents[1] / "wav" / f"{name}.sph")
            utterances.append(Utterance(name, source, words, source.path.parent.name, place))
    return utterances


def _download(folder: Path) -> None:
    import pooch

    way_out = "Get github.com/cmusphinx/an4 another way, and name its folder with data.root=DIR."
    try:
        # The commit fixes the content. GitHub does not promise the same archive bytes, so there is no hash to check.
        archive = pooch.create(folder, "", registry={"an4.zip": None}, urls={"an4.zip": URL}).fetch("an4.zip")
        with zipfile.ZipFile(archive) as files:
            files.extractall(folder)
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{URL}: could not be downloaded ({type(error).__name__}). {way_out}") from None
    Path(archive).unlink()
    if _find_root(folder) is None:
        raise InputError(f"{URL}: does not hold AN4. {way_out}")
