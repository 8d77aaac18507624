"""The settings of a front-end."""

import dataclasses
import difflib
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hmmtorch.errors import InputError

LINEAR_PREDICTION_KINDS = ("lpc", "rc", "lpcc")
FILTER_BANK_KINDS = ("melspec", "fbank", "mfcc", "lfcc", "plp", "plp_bark")
BAND_CEPSTRUM_KINDS = ("mfcc", "lfcc", "plp", "plp_bark")

CHOICES = {
    "kind": (*FILTER_BANK_KINDS, *LINEAR_PREDICTION_KINDS, "quantized"),
    "window": ("hamming", "hann", "rectangular"),
    "energy_normalization": ("none", "peak", "mean"),
    "normalization": ("none", "utterance", "speaker"),
}
RANGES = {
    "sample_rate": (1000, 768000),
    "frame_length": (0.001, 1.0),
    "frame_shift": (0.0001, 1.0),
    "preemphasis": (0, 1),
    "fft_oversampling": (1, 8),
    "channels": (2, 1000),
    "low_frequency": (0, 384000),
    "high_frequency": (1, 384000),
    "warp": (0.5, 2),
    "warp_low_cutoff": (0, 384000),
    "warp_high_cutoff": (0, 384000),
    "compression": (0.001, 1),
    "lpc_order": (1, 200),
    "cepstra": (1, 1000),
    "lifter": (0, 1000),
    "scale": (-1e6, 1e6),
    "energy_floor": (-1e10, 100),
    "energy_range": (0, 1e6),
    "energy_scale": (-1e6, 1e6),
    "deltas": (0, 3),
    "delta_radius": (1, 100),
    "acceleration_radius": (1, 100),
    "third_radius": (1, 100),
    "modulation_terms": (0, 20),
    "modulation_radius": (1, 100),
    "splice": (0, 50),
    "sample_period": (13, 10000),
}


@dataclass(frozen=True)
class FrontEndConfig:
    """What a `FrontEnd` computes. The defaults give 39 values: HTK's MFCC_0_D_A_Z.

    Times are in seconds and frequencies in Hz. docs/front-ends.md explains every field.
    """

    sample_rate: int | None = None
    kind: str = "mfcc"

    frame_length: float = 0.025
    frame_shift: float = 0.01
    remove_dc: bool = True
    preemphasis: float = 0.97
    window: str = "hamming"

    power: bool = False
    fft_oversampling: int = 1
    channels: int = 26
    low_frequency: float | None = None
    high_frequency: float | None = None
    warp: float = 1.0
    warp_low_cutoff: float = 0.0
    warp_high_cutoff: float = 0.0
    compression: float = 0.33

    lpc_order: int = 12
    cepstra: int = 12
    lifter: int = 22
    scale: float = 1.0

    c0: bool = True
    energy: bool = False
    raw_energy: bool = True
    energy_floor: float = 0.0
    energy_normalization: str = "peak"
    energy_range: float = 50.0
    energy_scale: float = 0.1
    drop_static_energy: bool = False
    pitch: bool = False

    normalization: str = "utterance"
    normalize_variance: bool = False
    normalize_pitch: bool = True

    deltas: int = 2
    delta_radius: int = 2
    acceleration_radius: int = 2
    third_radius: int = 2
    simple_differences: bool = False
    modulation_terms: int = 0
    modulation_radius: int = 5
    splice: int = 0

    learn_preemphasis: bool = False
    learn_filter_bank: bool = False

    sample_period: float | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = _checked(field.name, getattr(self, field.name), field.type)
            object.__setattr__(self, field.name, value)
        for broken, problem in self._rules():
            if broken:
                raise InputError(f"Front-end settings: {problem}")

    def _rules(self) -> list[tuple[bool, str]]:
        has_bank = self.kind in FILTER_BANK_KINDS
        nyquist = math.inf if self.sample_rate is None else self.sample_rate / 2
        high = self.high_frequency or nyquist
        bank_settings = {
            "learn_filter_bank": self.learn_filter_bank,
            "low_frequency": self.low_frequency is not None,
            "high_frequency": self.high_frequency is not None,
            "warp": self.warp != 1,
        }
        misplaced = ", ".join(name for name, used in bank_settings.items() if used)
        return [
            (
                bool(misplaced) and not has_bank,
                f"kind={self.kind} has no filter bank, so it cannot take {misplaced}. Remove that.",
            ),
            (
                self.c0 and self.kind not in BAND_CEPSTRUM_KINDS,
                f"kind={self.kind} has no c0. Set c0=false; for an energy term, set energy=true.",
            ),
            (
                self.scale != 1 and self.kind not in BAND_CEPSTRUM_KINDS,
                f"scale applies only to {', '.join(BAND_CEPSTRUM_KINDS)}, not to kind={self.kind}. Set it to 1.",
            ),
            (
                self.kind in ("mfcc", "lfcc") and self.cepstra > self.channels,
                f"cepstra={self.cepstra} is more than channels={self.channels}. Lower it.",
            ),
            (
                self.kind == "plp" and self.lpc_order > self.channels + 1,
                f"lpc_order={self.lpc_order} is too high for channels={self.channels}. Lower it.",
            ),
            (
                (self.low_frequency or 0) >= min(high, nyquist),
                f"low_frequency={self.low_frequency} must be below {min(high, nyquist):g} Hz.",
            ),
            (
                # HTK's whole sample periods put its Nyquist frequency a little above the true one.
                high > nyquist * 1.005,
                f"high_frequency={high:g} is above half the sample rate, {nyquist:g} Hz. Lower it.",
            ),
            (
                self.warp != 1 and self.kind == "plp_bark",
                "warp is not offered for kind=plp_bark. Use kind=plp.",
            ),
            (
                self.warp != 1 and not 0 < self.warp_low_cutoff <= self.warp_high_cutoff,
                "warp needs 0 < warp_low_cutoff <= warp_high_cutoff. Set both.",
            ),
            (
                self.drop_static_energy and not ((self.energy or self.c0) and self.deltas),
                "drop_static_energy needs deltas, and energy or c0.",
            ),
            (
                self.normalize_variance and self.normalization == "none",
                "normalize_variance needs normalization=utterance or speaker.",
            ),
            (
                self.modulation_terms > 0 and self.deltas > 0,
                "modulation_terms take the place of deltas. Set deltas=0.",
            ),
            (
                self.modulation_terms > 2 * self.modulation_radius,
                "modulation_terms can be at most twice modulation_radius.",
            ),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON values."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> "FrontEndConfig":
        """The inverse of `to_dict`. A missing setting takes its default."""
        if not isinstance(settings, Mapping):
            raise InputError("Front-end settings must be a mapping from names to values.")
        names = [field.name for field in dataclasses.fields(cls)]
        for name in settings:
            if name not in names:
                close = difflib.get_close_matches(str(name), names, n=1)
                advice = f"Did you mean {close[0]}?" if close else "See docs/front-ends.md."
                raise InputError(f'There is no front-end setting "{name}". {advice}')
        return cls(**settings)


def _checked(name: str, value: Any, annotation: Any) -> Any:
    """The value as a plain Python value of the field's type."""
    if value is None and isinstance(None, annotation):
        return None
    if name in CHOICES:
        if isinstance(value, str) and value in CHOICES[name]:
            return value
        wanted = "one of " + ", ".join(CHOICES[name])
    elif annotation is bool:
        if isinstance(value, bool):
            return value
        wanted = "true or false"
    else:
        low, high = RANGES[name]
        whole = isinstance(0, annotation)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            number: Any = value
            if low <= number <= high and (not whole or number == int(number)):
                return int(number) if whole else float(number)
        wanted = f"a {'whole ' * whole}number from {low:g} to {high:g}"
    raise InputError(f"Front-end settings: {name}={value!r} must be {wanted}.")
