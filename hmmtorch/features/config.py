"""The settings of a front-end."""

import math

from hmmtorch.errors import InputError
from hmmtorch.settings import Settings, setting, unless, when

LINEAR_PREDICTION_KINDS = ("lpc", "rc", "lpcc")
FILTER_BANK_KINDS = ("melspec", "fbank", "mfcc", "lfcc", "plp", "plp_bark")
KINDS = (*FILTER_BANK_KINDS, *LINEAR_PREDICTION_KINDS, "quantized")
BAND_CEPSTRUM_KINDS = ("mfcc", "lfcc", "plp", "plp_bark")


class FrontEndConfig(Settings, source=["features/mfcc"], place="features"):
    """What a `FrontEnd` computes. The defaults give 39 values: HTK's MFCC_0_D_A_Z.

    Times are in seconds and frequencies in Hz. docs/front-ends.md explains every field.
    """

    sample_rate: int | None = setting(1000, 768000)
    kind: str = setting(choices=KINDS)

    frame_length: float = setting(0.001, 1.0)
    frame_shift: float = setting(0.0001, 1.0)
    remove_dc: bool = setting()
    preemphasis: float = setting(0, 1)
    window: str = setting(choices=("hamming", "hann", "rectangular"))

    power: bool = setting(used=when("kind", *FILTER_BANK_KINDS))
    fft_oversampling: int = setting(1, 8, used=when("kind", *FILTER_BANK_KINDS))
    channels: int = setting(2, 1000, used=when("kind", *FILTER_BANK_KINDS))
    low_frequency: float | None = setting(0, 384000)
    high_frequency: float | None = setting(1, 384000)
    warp: float = setting(0.5, 2)
    warp_low_cutoff: float = setting(0, 384000, used=unless("warp", 1))
    warp_high_cutoff: float = setting(0, 384000, used=unless("warp", 1))
    compression: float = setting(0.001, 1, used=when("kind", "plp", "plp_bark"))

    lpc_order: int = setting(1, 200, used=when("kind", *LINEAR_PREDICTION_KINDS, "plp", "plp_bark"))
    cepstra: int = setting(1, 1000, used=when("kind", *BAND_CEPSTRUM_KINDS, "lpcc"))
    lifter: int = setting(0, 1000, used=when("kind", *BAND_CEPSTRUM_KINDS, "lpcc"))
    scale: float = setting(-1e6, 1e6)

    c0: bool = setting()
    energy: bool = setting()
    raw_energy: bool = setting(used=when("energy"))
    energy_floor: float = setting(-1e10, 100, used=when("energy"))
    energy_normalization: str = setting(choices=("none", "peak", "mean"), used=when("energy"))
    energy_range: float = setting(0, 1e6, used=when("energy_normalization", "peak"))
    energy_scale: float = setting(-1e6, 1e6, used=when("energy_normalization", "peak"))
    drop_static_energy: bool = setting()
    pitch: bool = setting()

    normalization: str = setting(choices=("none", "utterance", "speaker"))
    normalize_variance: bool = setting()
    normalize_pitch: bool = setting(used=when("pitch"))

    deltas: int = setting(0, 3)
    delta_radius: int = setting(1, 100, used=when("deltas"))
    acceleration_radius: int = setting(1, 100, used=when("deltas", 2, 3))
    third_radius: int = setting(1, 100, used=when("deltas", 3))
    simple_differences: bool = setting(used=when("deltas"))
    modulation_terms: int = setting(0, 20)
    modulation_radius: int = setting(1, 100, used=when("modulation_terms"))
    splice: int = setting(0, 50)

    learn_preemphasis: bool = setting()
    learn_filter_bank: bool = setting()

    sample_period: float | None = setting(13, 10000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if conflict := self._conflict():
            raise InputError(f"Front-end settings: {conflict}")

    def _conflict(self) -> str | None:
        """What is wrong with the first settings that do not go together, if any."""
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
        if misplaced and not has_bank:
            return f"kind={self.kind} has no filter bank, so it cannot take {misplaced}. Remove that."
        if self.c0 and self.kind not in BAND_CEPSTRUM_KINDS:
            return f"kind={self.kind} has no c0. Set c0=false; for an energy term, set energy=true."
        if self.scale != 1 and self.kind not in BAND_CEPSTRUM_KINDS:
            return f"scale applies only to {', '.join(BAND_CEPSTRUM_KINDS)}, not to kind={self.kind}. Set it to 1."
        if self.kind in ("mfcc", "lfcc") and self.cepstra > self.channels:
            return f"cepstra={self.cepstra} is more than channels={self.channels}. Lower it."
        if self.kind == "plp" and self.lpc_order > self.channels + 1:
            return f"lpc_order={self.lpc_order} is too high for channels={self.channels}. Lower it."
        if (self.low_frequency or 0) >= min(high, nyquist):
            return f"low_frequency={self.low_frequency} must be below {min(high, nyquist):g} Hz."
        # HTK's whole sample periods put its Nyquist frequency a little above the true one.
        if high > nyquist * 1.005:
            return f"high_frequency={high:g} is above half the sample rate, {nyquist:g} Hz. Lower it."
        if self.warp != 1 and self.kind == "plp_bark":
            return "warp is not offered for kind=plp_bark. Use kind=plp."
        if self.warp != 1 and not 0 < self.warp_low_cutoff <= self.warp_high_cutoff:
            return "warp needs 0 < warp_low_cutoff <= warp_high_cutoff. Set both."
        if self.drop_static_energy and not ((self.energy or self.c0) and self.deltas):
            return "drop_static_energy needs deltas, and energy or c0."
        if self.normalize_variance and self.normalization == "none":
            return "normalize_variance needs normalization=utterance or speaker."
        if self.modulation_terms > 0 and self.deltas > 0:
            return "modulation_terms take the place of deltas. Set deltas=0."
        if self.modulation_terms > 2 * self.modulation_radius:
            return "modulation_terms can be at most twice modulation_radius."
        return None
