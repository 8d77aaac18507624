"""The settings under `data.`."""

import os
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE, RawFormat
from hmmtorch.settings import Settings, check_range, setting, when

_PRESETS = ("synthetic", "folder", "fsdd", "speech_commands")


class DataConfig(Settings, source=[f"data/{name}" for name in _PRESETS], place="data"):
    """Each file in conf/data lists, and explains, the settings that its corpus takes."""

    name: str = setting()
    root: str | None = setting()
    seed: int = setting(0, 2**32 - 1)
    sample_rate: int | None = setting(MIN_SAMPLE_RATE, MAX_SAMPLE_RATE)
    validation_share: float = setting(0, 0.9)
    test_share: float = setting(0, 0.9)
    test_speaker: str | None = setting()
    examples_per_word: int | None = setting(1, 10**9)
    words: list[str] | None = setting()

    lexicon: str | None = setting()
    language: str | None = setting()
    encoding: str | None = setting()
    stress: bool = setting(used=when("lexicon"))
    tones: bool = setting()
    right_context: bool = setting()

    raw_rate: int | None = setting()
    raw_byte_order: str = setting(used=when("raw_rate"))
    raw_header_size: int = setting(used=when("raw_rate"))
    raw_channels: int = setting(used=when("raw_rate"))
    raw_sample_type: str = setting(used=when("raw_rate"))

    train_voices: int = setting(1, 1000)
    validation_voices: int = setting(1, 1000)
    test_voices: int = setting(1, 1000)
    utterances_per_voice: int = setting(1, 1000)
    max_words: int = setting(1, 100)
    min_snr: float = setting(-20, 100)
    max_snr: float = setting(-20, 100)

    layout: str = setting(
        choices=("auto", "transcripts", "lists", "librispeech", "kaldi", "words"), used=when("name", "folder")
    )
    tiers: list[str] = setting()
    transcripts: str | None = setting()
    guess_pronunciations: bool = setting(used=when("lexicon"))
    train_on_all: bool = setting()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("data.min_snr", self.min_snr, -20, self.max_snr)

    @property
    def raw(self) -> RawFormat | None:
        if self.raw_rate is None:
            return None
        return RawFormat(
            self.raw_rate, self.raw_byte_order, self.raw_header_size, self.raw_channels, self.raw_sample_type
        )

    def root_path(self) -> Path:
        if self.root is None:
            raise InputError(f"data={self.name} needs the place of the recordings. Add data.root=DIR.")
        root = Path(os.path.expanduser(str(self.root)))
        if not os.path.exists(root):
            raise InputError(f"data.root={self.root}: does not exist. Check the path.")
        return root
