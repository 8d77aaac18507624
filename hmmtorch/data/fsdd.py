"""The Free Spoken Digit Dataset: isolated digits in files named `digit_speaker_take`."""

import re

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.data.screening import Screening
from hmmtorch.data.splits import hold_out
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, find_audio
from hmmtorch.text.english_words import DIGITS, english_lexicon
from hmmtorch.text.phone_classes import classify_units

CREDIT = "Free Spoken Digit Dataset, Zohar Jackson and contributors, CC BY-SA 4.0"
_NAME = re.compile(r"([0-9])_(\S+)_([0-9]+)")
_TEST_TAKES = 5


def load_fsdd(config: DataConfig) -> Corpus:
    root = config.root_path()
    screening = Screening()
    takes: dict[str, int] = {}
    found = []
    for path in find_audio(root / "recordings" if (root / "recordings").is_dir() else root):
        if (match := _NAME.fullmatch(path.stem)) is None:
            screening.problems.append(f"{path}: is not named digit_speaker_take. Rename or remove it.")
        elif path.stem not in takes:
            takes[path.stem] = int(match[3])
            found.append(Utterance(path.stem, AudioSource(path), (DIGITS[int(match[1])],), match[2], str(path)))
    if not found:
        raise InputError(f"{root}: has no recordings named like 7_jackson_0.wav. Name the folder that holds FSDD.")
    utterances, unreadable = screening.parted(sorted(found, key=lambda u: (takes[u.id], u.id)))

    def is_test(utterance: Utterance) -> bool:
        return utterance.speaker == config.test_speaker if config.test_speaker else takes[utterance.id] < _TEST_TAKES

    test = list(filter(is_test, utterances))
    if config.test_speaker is None:
        others = sorted({take for take in takes.values() if take >= _TEST_TAKES})
        held = others[len(others) - round(config.validation_share * len(others)) :]
        train = [u for u in utterances if takes[u.id] >= _TEST_TAKES and takes[u.id] not in held]
        validation = [u for u in utterances if takes[u.id] in held]
    else:
        if not test:
            speakers = ", ".join(sorted({u.speaker for u in utterances}))
            raise InputError(f"data.test_speaker={config.test_speaker}: is not in {root}. Use one of {speakers}.")
        # A limit on examples then takes the same takes as it does in the standard split.
        rest = sorted(
            (u for u in utterances if u.speaker != config.test_speaker), key=lambda u: takes[u.id] < _TEST_TAKES
        )
        train, validation = hold_out(rest, config.validation_share, config.seed)

    lexicon = english_lexicon(DIGITS)
    return Corpus(
        "fsdd",
        train,
        validation,
        test,
        lexicon,
        screening.sample_rate,
        language="en-us",
        unit_classes=classify_units(lexicon.units),
        grammar="isolated",
        validation_from_train=True,
        problems=screening.problems,
        credit=CREDIT,
        unreadable_test=list(filter(is_test, unreadable)),
    )
