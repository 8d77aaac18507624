"""Translating between HCopy's configuration variables and ours: how features are computed, and how files are stored."""

import difflib
import os
import re
import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.features.config import BAND_CEPSTRUM_KINDS, FILTER_BANK_KINDS, FrontEndConfig
from hmmtorch.features.framing import HTK_UNITS_PER_SECOND, sample_period
from hmmtorch.formats.audio import RawFormat
from hmmtorch.htk.formats.config import Setting, read_htk_config
from hmmtorch.htk.formats.parameters import ParameterKind

DEFAULT_SAMPLE_RATE = 16000
HTK_LOG_ZERO = -1e10
COMMON_SAMPLE_RATES = (11025, 12000, 22050, 24000, 32000, 44100, 48000, 88200, 96000)

BASE_KINDS = {
    "LPC": "lpc",
    "LPREFC": "rc",
    "LPCEPSTRA": "lpcc",
    "MFCC": "mfcc",
    "FBANK": "fbank",
    "MELSPEC": "melspec",
    "PLP": "plp",
}
# Variables that are one of our fields under another name, with HTK's default.
ANY_KIND: dict[str, tuple[str, Any]] = {
    "ZMEANSOURCE": ("remove_dc", False),
    "PREEMCOEF": ("preemphasis", 0.97),
    "LPCORDER": ("lpc_order", 12),
    "NUMCEPS": ("cepstra", 12),
    "CEPLIFTER": ("lifter", 22),
    "RAWENERGY": ("raw_energy", True),
    "SILFLOOR": ("energy_range", 50.0),
    "ESCALE": ("energy_scale", 0.1),
    "DELTAWINDOW": ("delta_radius", 2),
    "ACCWINDOW": ("acceleration_radius", 2),
    "THIRDWINDOW": ("third_radius", 2),
    "SIMPLEDIFFS": ("simple_differences", False),
}
WITH_FILTER_BANK: dict[str, tuple[str, Any]] = {
    "USEPOWER": ("power", False),
    "NUMCHANS": ("channels", 20),
    "LOFREQ": ("low_frequency", -1.0),
    "HIFREQ": ("high_frequency", -1.0),
    "WARPFREQ": ("warp", 1.0),
    "WARPLCUTOFF": ("warp_low_cutoff", 0.0),
    "WARPUCUTOFF": ("warp_high_cutoff", 0.0),
    "COMPRESSFACT": ("compression", 0.33),
}
WITH_BAND_CEPSTRA: dict[str, tuple[str, Any]] = {"CEPSCALE": ("scale", 1.0)}
RENAMED = ANY_KIND | WITH_FILTER_BANK | WITH_BAND_CEPSTRA
TRANSLATED = {
    *("TARGETKIND", "SOURCEKIND", "SOURCERATE", "TARGETRATE", "WINDOWSIZE"),
    *("USEHAMMING", "DOUBLEFFT", "ENORMALISE"),
}
# Features that we lack, which may be named as long as they are switched off.
SWITCHED_OFF: dict[str, Any] = {
    "ADDDITHER": 0.0,
    "V1COMPAT": False,
    "USESILDET": False,
    "SAVEASVQ": False,
    "AUDIOSIG": 0,
}
# Features that we lack, and that HTK has whenever these are set.
UNSUPPORTED = re.compile(
    r"STEREOMODE|H(WAVE|PARM)FILTER|(CMEAN|VARSCALE|SIDEXFORM|APPENDXFORM|SPEAKERXFORM)(DIR|MASK|PATHMASK|FN|EXT|SIZE)"
    r"|MATTRAN(FN)?|FORCEPKIND|VQTABLE|HIGHDIFF|FOURTHWINDOW|USEOLDXFORMCVN|SELFCALSILDET"
)
# These say how files are stored, or belong to other tools; no feature depends on them.
WITHOUT_EFFECT = {
    *("TRACE", "SOURCEFORMAT", "TARGETFORMAT", "SAVECOMPRESSED", "SAVEWITHCRC", "BYTEORDER"),
    *("HEADERSIZE", "NSAMPLES", "NATURALREADORDER", "NATURALWRITEORDER", "ABORTONERR"),
    *("NONUMESCAPES", "EXTENDFILENAMES", "MAXTRYOPEN", "SOURCELABEL", "TARGETLABEL"),
    *("FORCECXTEXP", "ALLOWXWRDEXP", "ALLOWCXTEXP", "FORCEOUT", "KEEPDISTINCT", "SAVEBINARY"),
    *("BINARYACCFORMAT", "RAWMITFORMAT", "FORCELEFTBI", "FORCERIGHTBI", "CFWORDBOUNDARY", "FACTORLM"),
    *("LINEIN", "MICIN", "LINEOUT", "SPEAKEROUT", "PHONESOUT", "STRIPTRIPHONES", "LABELSQUOTE", "TRANSALT"),
    *("TRANSLEV", "CHKHMMDEFS", "SAVEGLOBOPTS", "ALLOWOTHERHMMS", "ORPHANMACFILE", "STARTWORD", "ENDWORD"),
    # The silence detector's, which must be off.
    *("MEASURESIL", "OUTSILWARN", "SPEECHTHRESH", "SILENERGY", "SILMARGIN", "SILDISCARD"),
    *("SPCSEQCOUNT", "SPCGLCHCOUNT", "SILSEQCOUNT", "SILGLCHCOUNT"),
}
HEEDED_IN_HWAVE = ("SOURCERATE", "STEREOMODE", "HWAVEFILTER")
# These describe themselves, so the content of each file decides.
HEADED_FORMATS = ("WAV", "NIST", "AIFF", "SUNAU8", "HTK")
HEADERLESS_FORMATS = ("NOHEAD", "ALIEN")


def read_front_end_fields(path: str | os.PathLike[str], sample_rate: int | None) -> dict[str, Any]:
    """The fields of the `FrontEndConfig` under which we compute what `HCopy -C path` does."""
    settings = read_htk_config(path, modules=("HWAVE", "HPARM"))
    settings = {name: s for name, s in settings.items() if s.module != "HWAVE" or name in HEEDED_IN_HWAVE}
    _refuse_unsupported(settings)
    value = partial(_value, settings)
    for name, example in (("TARGETKIND", "MFCC_0_D_A"), ("TARGETRATE", "100000")):
        if name not in settings:
            raise InputError(f"{path}: {name} is not set. Add a line such as {name} = {example}.")
    fields = kind_fields(_target_kind(settings["TARGETKIND"]))
    fields |= {field: value(name, default) for name, (field, default) in _renamed(fields["kind"]).items()}
    for cutoff in ("low_frequency", "high_frequency"):
        if fields.get(cutoff, 0) < 0:
            fields[cutoff] = None
    fields |= _rate_fields(settings.get("SOURCERATE"), sample_rate)
    return fields | {
        "frame_length": value("WINDOWSIZE", 256000.0) / HTK_UNITS_PER_SECOND,
        "frame_shift": value("TARGETRATE", 0.0) / HTK_UNITS_PER_SECOND,
        "window": "hamming" if value("USEHAMMING", True) else "rectangular",
        "fft_oversampling": 2 if value("DOUBLEFFT", False) else 1,
        "energy_normalization": "peak" if value("ENORMALISE", True) else "none",
        "energy_floor": HTK_LOG_ZERO,
    }


def in_htk_words(message: str) -> str:
    """A message about our settings, with HTK's variable beside each one that it names."""
    names = {field: name for name, (field, _) in RENAMED.items()}
    names |= {"frame_length": "WINDOWSIZE", "frame_shift": "TARGETRATE"}
    names |= {"c0": "_0 in TARGETKIND", "drop_static_energy": "_N in TARGETKIND"}
    named = [f"{field} is {name}" for field, name in names.items() if re.search(rf"\b{field}\b", message)]
    return f"{message} (In HTK, {', '.join(named)}.)" if named else message


def _value(settings: dict[str, Setting], name: str, default: Any) -> Any:
    """A variable's value, as the type of its `default`."""
    return settings[name].read_as(type(default)) if name in settings else default


def _unsupported(setting: Setting) -> InputError:
    return InputError(f"{setting.place}: {setting.name} = {setting.text} is not supported. Remove the line.")


def _renamed(kind: str) -> dict[str, tuple[str, Any]]:
    """The variables that HTK heeds for this kind."""
    if kind in BAND_CEPSTRUM_KINDS:
        return RENAMED
    return ANY_KIND | WITH_FILTER_BANK if kind in FILTER_BANK_KINDS else ANY_KIND


def _refuse_unsupported(settings: dict[str, Setting]) -> None:
    """A variable that HTK does not know has no effect there either, and gets a warning."""
    known = {*RENAMED, *TRANSLATED, *WITHOUT_EFFECT, *SWITCHED_OFF}
    for name, setting in settings.items():
        if name in SWITCHED_OFF:
            supported = setting.read_as(type(SWITCHED_OFF[name])) == SWITCHED_OFF[name]
        elif name == "SOURCEKIND":
            supported = setting.text.upper() in ("WAVEFORM", "ANON")
        else:
            supported = not UNSUPPORTED.fullmatch(name)
        if not supported:
            raise _unsupported(setting)
        if name not in known:
            advice = "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(name, known, 1, 0.85))
            message = f"{setting.place}: {name} is no setting of HTK's front-end. It is ignored, as HCopy ignores it."
            warnings.warn(message + advice, InputWarning, stacklevel=2)


def _target_kind(setting: Setting) -> ParameterKind:
    place = f"{setting.place}: TARGETKIND"
    kind = ParameterKind.parse(setting.text, place)
    if kind.base == "LPDELCEP":
        kind = ParameterKind("LPCEPSTRA", kind.qualifiers | {"D"})
    if kind.base not in BASE_KINDS or "V" in kind.qualifiers:
        raise InputError(
            f"{place} = {setting.text} is not supported. Use one of {', '.join(BASE_KINDS)}, "
            "with any of _E _0 _N _D _A _T _Z."
        )
    if not "DAT".startswith("".join(letter for letter in "DAT" if letter in kind.qualifiers)):
        raise InputError(f"{place} = {setting.text} is not valid: _A needs _D, and _T needs both.")
    return kind


def kind_fields(kind: ParameterKind) -> dict[str, Any]:
    """The fields of a `FrontEndConfig` that a parameter kind decides."""
    return {
        "kind": BASE_KINDS[kind.base],
        "c0": "0" in kind.qualifiers,
        "energy": "E" in kind.qualifiers,
        "drop_static_energy": "N" in kind.qualifiers,
        "normalization": "utterance" if "Z" in kind.qualifiers else "none",
        "deltas": len(kind.qualifiers & set("DAT")),
    }


def _rate_of_period(period: float) -> int:
    """The sample rate that a SOURCERATE stands for."""
    return next((rate for rate in COMMON_SAMPLE_RATES if _fits(rate, period)), round(HTK_UNITS_PER_SECOND / period))


def _fits(rate: int, period: float) -> bool:
    # People write the period as a whole number: 226 or 227 for 44.1 kHz.
    return rate > 0 and abs(HTK_UNITS_PER_SECOND / rate - period) < 1


def _rate_fields(source_rate: Setting | None, sample_rate: int | None) -> dict[str, Any]:
    period = source_rate.read_as(float) if source_rate else 0
    if source_rate is None or period == 0:
        return {"sample_rate": DEFAULT_SAMPLE_RATE if sample_rate is None else sample_rate}
    if not 13 <= period <= 10000:
        raise InputError(
            f"{source_rate.place}: SOURCERATE = {source_rate.text} is out of range. It is the "
            "time between samples in units of 100 ns: 625 for 16 kHz."
        )
    if sample_rate is None:
        sample_rate = _rate_of_period(period)
    if not _fits(sample_rate, period):
        raise InputError(
            f"{source_rate.place}: SOURCERATE = {source_rate.text} means "
            f"{HTK_UNITS_PER_SECOND / period:.0f} Hz, but the sample rate is {sample_rate} Hz. "
            "Resample the audio, or remove the line."
        )
    exact = period == HTK_UNITS_PER_SECOND / sample_rate
    return {"sample_rate": sample_rate, "sample_period": None if exact else period}


def _layout_that_htk_lacks(config: FrontEndConfig) -> list[str]:
    lacking = {
        f"kind={config.kind}": config.kind not in BASE_KINDS.values(),
        "pitch": config.pitch,
        "modulation_terms": config.modulation_terms > 0,
        "splice": config.splice > 0,
    }
    return [name for name, used in lacking.items() if used]


def htk_kind(config: FrontEndConfig) -> str:
    """HTK's name for the layout of these features."""
    if _layout_that_htk_lacks(config):
        return "USER"
    base = next(name for name, kind in BASE_KINDS.items() if kind == config.kind)
    flags = {
        "0": config.c0,
        "E": config.energy,
        "N": config.drop_static_energy,
        "Z": config.normalization != "none",
    }
    letters = {letter for letter, on in flags.items() if on} | set("DAT"[: config.deltas])
    return str(ParameterKind(base, frozenset(letters)))


def to_htk_settings(config: FrontEndConfig) -> dict[str, Any]:
    """HCopy's variables for these features, as strings, numbers and Booleans."""
    by_mean = config.energy and config.energy_normalization == "mean"
    lacking = {
        f"window={config.window}": config.window == "hann",
        f"fft_oversampling={config.fft_oversampling}": config.fft_oversampling > 2,
        "energy_normalization=mean": by_mean and config.normalization != "none",
        "energy_floor above 0": config.energy and config.energy_floor > 0,
        "normalization=speaker": config.normalization == "speaker",
        "normalize_variance": config.normalize_variance,
        "learn_preemphasis": config.learn_preemphasis,
        "learn_filter_bank": config.learn_filter_bank,
        "cepstra above lpc_order": config.kind in ("plp", "lpcc") and config.cepstra > config.lpc_order,
        "deltas of both c0 and energy": config.c0 and config.energy and config.deltas > 0,
        "frame_length below frame_shift": config.frame_length < config.frame_shift,
    }
    names = _layout_that_htk_lacks(config) + [name for name, used in lacking.items() if used]
    if names:
        raise InputError(
            f"HCopy cannot compute these features: it has nothing like {', '.join(names)}. "
            "Write them for HTK with `hmmtorch features`."
        )
    settings: dict[str, Any] = {
        "SOURCEFORMAT": "WAV",
        "SOURCEKIND": "WAVEFORM",
        "SOURCERATE": sample_period(config),
        "TARGETKIND": htk_kind(config),
        "TARGETRATE": round(config.frame_shift * HTK_UNITS_PER_SECOND, 4),
        "WINDOWSIZE": round(config.frame_length * HTK_UNITS_PER_SECOND, 4),
        "USEHAMMING": config.window == "hamming",
        "DOUBLEFFT": config.fft_oversampling == 2,
        "ENORMALISE": config.energy_normalization == "peak",
    }
    values = {name: getattr(config, field) for name, (field, _) in _renamed(config.kind).items()}
    if config.low_frequency is not None and config.high_frequency is None:
        values["HIFREQ"] = HTK_UNITS_PER_SECOND / sample_period(config) // 2
    return settings | {name: value for name, value in values.items() if value is not None}


class HtkStorage(NamedTuple):
    """How a config's sources are read if they have no header, and how its parameter files are to be written."""

    raw: RawFormat | None = None
    compressed: bool = False
    checksum: bool = False


def read_storage(path: str | os.PathLike[str]) -> HtkStorage:
    """What an HCopy config says about files."""
    settings = read_htk_config(path, modules=("HWAVE", "HPARM", "HCOPY"))
    value = partial(_value, settings)
    source = value("SOURCEFORMAT", "HTK").upper()
    unsupported = {
        "SOURCEFORMAT": source not in (*HEADED_FORMATS, *HEADERLESS_FORMATS),
        "TARGETFORMAT": value("TARGETFORMAT", "HTK").upper() != "HTK",
        "NATURALWRITEORDER": value("NATURALWRITEORDER", False) and sys.byteorder == "little",
        "SAVEASVQ": value("SAVEASVQ", False),
    }
    for name in filter(unsupported.get, unsupported):
        raise _unsupported(settings[name])
    raw = None
    if source in HEADERLESS_FORMATS:
        if not value("SOURCERATE", 0.0) >= 1:
            raise InputError(f"{path}: SOURCEFORMAT = {source} needs SOURCERATE, such as 625 for 16 kHz. Add it.")
        order = {"": sys.byteorder, "VAX": "little"}.get(value("BYTEORDER", "").upper(), "big")
        header_size = value("HEADERSIZE", 0) if source == "ALIEN" else 0
        raw = RawFormat(_rate_of_period(value("SOURCERATE", 0.0)), order, header_size)
    return HtkStorage(raw, value("SAVECOMPRESSED", False), value("SAVEWITHCRC", True))
