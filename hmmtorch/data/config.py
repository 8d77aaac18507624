"""The settings under `data.`."""

import os
from dataclasses import dataclass
from pathlib import Path

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import MAX_SAMPLE_RATE, MIN_SAMPLE_RATE, RawFormat


@dataclass(frozen=True)
class DataConfig:
    """Each file in conf/data lists, and explains, the settings that its corpus takes."""

    name: str = "synthetic"
    root: str | None = None
    seed: int = 0
    sample_rate: int | None = None
    validation_share: float = 0.16
    test_share: float = 0.2
    test_speaker: str | None = None
    examples_per_word: int | None = None
    words: list[str] | None = None

    lexicon: str | None = None
    language: str | None = None
    encoding: str | None = None
    stress: bool = False
    tones: bool = False
    right_context: bool = True

    raw_rate: int | None = None
    raw_byte_order: str = "little"
    raw_header_size: int = 0
    raw_channels: int = 1
    raw_sample_type: str = "PCM_16"

    train_voices: int = 40
    validation_voices: int = 10
    test_voices: int = 12
    utterances_per_voice: int = 16
    max_words: int = 7
    min_snr: float = 10.0
    max_snr: float = 30.0

    def __post_init__(self) -> None:
        limits = {
            "seed": (0, 2**32 - 1),
            "sample_rate": (MIN_SAMPLE_RATE, MAX_SAMPLE_RATE),
            "validation_share": (0, 0.9),
            "test_share": (0, 0.9),
            "examples_per_word": (1, 10**9),
            "train_voices": (1, 1000),
            "validation_voices": (1, 1000),
            "test_voices": (1, 1000),
            "utterances_per_voice": (1, 1000),
            "max_words": (1, 100),
            "max_snr": (-20, 100),
            "min_snr": (-20, self.max_snr),
        }
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"data.{name}={value}: is out of range. Use a value from {low} to {high}.")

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
