"""Finding the recordings of a corpus that cannot be used, before any training."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from hmmtorch.data.corpus import Utterance
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, audio_info

_WIDEBAND_RATE = 16000
_SHORTEST_SECONDS = 0.03


@dataclass
class Screening:
    """Collects the problems, and the sample rates of the audio that has none."""

    problems: list[str] = field(default_factory=list)
    rates: list[int] = field(default_factory=list)

    def duration(self, audio: AudioSource, place: str, sample_rate: int | None = None) -> float | None:
        """Seconds, or None for audio that cannot be used. `place` is where the corpus names it.

        `sample_rate` is the rate to which the corpus converts it, if it does.
        """
        prefix = "" if place == str(audio.path) else f"{place}: "
        try:
            info = audio_info(audio, verify=True)
        except InputError as error:
            self.problems.append(f"{prefix}{error}")
            return None
        if info.duration < _SHORTEST_SECONDS:
            self.problems.append(
                f"{prefix}{audio.path}: gives {1000 * info.duration:.0f} ms of audio, too short for a word. "
                "Record it again, or remove it."
            )
            return None
        self.rates.append(min(info.sample_rate, sample_rate or info.sample_rate))
        return info.duration

    def usable(self, utterances: Iterable[Utterance]) -> list[Utterance]:
        return [utterance for utterance in utterances if self.duration(utterance.audio, utterance.place)]

    def parted(self, utterances: Sequence[Utterance]) -> tuple[list[Utterance], list[Utterance]]:
        """The usable utterances, and the others."""
        usable = self.usable(utterances)
        ids = {utterance.id for utterance in usable}
        return usable, [utterance for utterance in utterances if utterance.id not in ids]

    @property
    def sample_rate(self) -> int:
        """The highest rate, up to 16 kHz, that nine recordings in ten reach: upsampled ones have an empty band."""
        return min(sorted(self.rates)[len(self.rates) // 10], _WIDEBAND_RATE) if self.rates else _WIDEBAND_RATE
