"""What the commands in Kaldi's wav.scp and Lhotse's manifests would make of a file. None is ever run."""

import math
import re
import shlex
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path, PurePosixPath

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource, audio_info
from hmmtorch.formats.cues import seconds

_NO_MESSAGES = re.compile(r"\s2>\s*/dev/null")
_ONE_CHANNEL = re.compile(r"(?:mono|1c)\|(?:c0|FC)=(?:c(\d+)|F([LR]))")
_STANDARD_STREAMS = ("-", "pipe:", "pipe:0", "pipe:1", "/dev/stdin", "/dev/stdout")


@dataclass(frozen=True)
class Piped:
    """The audio that a command gives: a part of a file, played `speed` times as fast.

    `sample_rate` is the lowest to which it is converted. It `is_altered` if its speed or its level is changed.
    """

    audio: AudioSource
    speed: float = 1.0
    sample_rate: int | None = None
    is_altered: bool = False

    def trimmed(self, start: float | None, end: float | None) -> "Piped":
        """The part between two times of the command's output."""
        if start is end is None:
            return self
        origin, limit = self.audio.start or 0.0, math.inf if self.audio.end is None else self.audio.end
        first = round(origin + (start or 0.0) * self.speed, 9)
        last = limit if end is None else min(round(origin + end * self.speed, 9), limit)
        if not origin <= first < last:
            raise ValueError(f"the part from {start or 0:g} s, which holds no audio")
        return replace(self, audio=replace(self.audio, start=first, end=None if last == math.inf else last))

    def faster(self, factor: float) -> "Piped":
        if not 0 < factor < math.inf:
            raise ValueError(f"a speed of {factor}")
        return replace(self, speed=self.speed * factor, is_altered=self.is_altered or factor != 1)

    def resampled(self, rate: float) -> "Piped":
        if not 1000 <= rate < math.inf:
            raise ValueError(f"a rate of {rate:g} Hz")
        return replace(self, sample_rate=round(min(rate, self.sample_rate or rate)))

    def of_channel(self, channel: int | None) -> "Piped":
        """One channel of the audio. After an earlier choice there is only one left, so nothing changes."""
        is_chosen = channel is None or self.audio.channel is not None
        return self if is_chosen else replace(self, audio=replace(self.audio, channel=channel))

    def seconds_of(self, samples: str) -> float:
        return int(samples) / self.output_rate()

    def output_rate(self) -> int:
        return self.sample_rate or audio_info(AudioSource(self.audio.path)).sample_rate


def read_pipe(command: str, find: Callable[[str], Path], place: str) -> Piped:
    """Understand a pipeline of flac, sox, sph2pipe, ffmpeg and cat. `find` gives the file that a name stands for."""
    piped: Piped | None = None

    def opened(name: str) -> Piped:
        if (name in _STANDARD_STREAMS) != (piped is not None):
            raise ValueError(f'its input "{name}"')
        return piped or Piped(AudioSource(find(name)))

    program = "the shell"
    try:
        lexer = shlex.shlex(_NO_MESSAGES.sub(" ", command), posix=True, punctuation_chars=True)
        lexer.whitespace_split, lexer.commenters = True, ""
        words = list(lexer)
        if operator := next((w for w in words if w != "|" and (not w.strip("();<>|&") or "`" in w)), None):
            raise ValueError(f'"{operator}"')
        for first, *arguments in (stage for is_bar, stage in groupby(words, "|".__eq__) if not is_bar):
            program = PurePosixPath(first).name.removesuffix(".exe")
            if program not in _PROGRAMS:
                raise ValueError("this program")
            piped = _PROGRAMS[program](arguments, opened)
        if piped is None:
            raise ValueError("an empty command")
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError) as error:
        is_explained = type(error) is ValueError and not str(error).startswith(("could", "invalid"))
        cause = error if is_explained else "these arguments"
        raise InputError(
            f"{place}: is a command whose effect cannot be reproduced ({program}: {cause}), and commands in data "
            "files are never run. Run it yourself, and write the path of the audio file that it makes instead."
        ) from None
    return piped


def _options(arguments: list[str], plain: str, valued: str) -> Iterator[tuple[str, str]]:
    """(option, value), or ("", argument) for what is no option. `plain` and `valued` are patterns of those known."""
    remaining = iter(arguments)
    for argument in remaining:
        if argument == "-" or not re.match(r"-[^\d.]|-\d$", argument):
            yield "", argument
        elif re.fullmatch(valued, argument):
            yield argument, next(remaining, "")
        elif re.fullmatch(plain, argument):
            yield argument, ""
        elif match := re.fullmatch(rf"({valued})(?:=|(?<=^-\w))(.+)", argument):
            yield match[1], match.groups()[-1]
        else:
            raise ValueError(f'"{argument}"')


def _only_input(options: Collection[tuple[str, str]]) -> str:
    names = [value for option, value in options if not option] or ["-"]
    if names[1:] not in ([], ["-"]):
        raise ValueError(f'a second file, "{names[1]}"')
    return names[0]


def _cat(arguments: list[str], opened: Callable[[str], Piped]) -> Piped:
    return opened(_only_input(list(_options(arguments, "-u", "(?!)"))))


def _flac(arguments: list[str], opened: Callable[[str], Piped]) -> Piped:
    plain = "-[cdsfF]+|--(decode|stdout|silent|totally-silent|force|decode-through-errors)"
    options = list(_options(arguments, plain, "--skip|--until|-o"))
    piped, given = opened(_only_input(options)), dict(options)

    def time(text: str) -> float:
        return seconds(text) if ":" in text else piped.seconds_of(text)

    skip, until = given.get("--skip"), given.get("--until")
    start = time(skip) if skip else None
    end = time(until.lstrip("+")) + ((start or 0.0) if until[0] == "+" else 0.0) if until else None
    return piped.trimmed(start, end)


def _sph2pipe(arguments: list[str], opened: Callable[[str], Piped]) -> Piped:
    options = list(_options(arguments, "-[pua]", "-[cfst]"))
    piped = opened(_only_input(options))
    for option, value in options:
        if option == "-c":
            piped = piped.of_channel(int(value) - 1)
        elif option in ("-t", "-s"):
            first, _, last = value.partition(":")
            time: Callable[[str], float] = float if option == "-t" else piped.seconds_of
            piped = piped.trimmed(time(first) if first else None, time(last) if last else None)
    return piped


def _sox(arguments: list[str], opened: Callable[[str], Piped]) -> Piped:
    """sox [OPTIONS] INPUT [OPTIONS] - [EFFECTS]"""
    plain = r"-[qDRGsLB2]|-V\d?|--(no-dither|no-show-progress|ignore-length|guard|norm(=.*)?)"
    valued = "-[tbecrv]|--(?:type|bits|encoding|channels|rate|vol|volume|endian)"
    # The effects follow the output's name, and have options of their own.
    outputs = [n for n, name in enumerate(arguments) if name in (*_STANDARD_STREAMS, "-p")]
    ends = (n for n in outputs if any(not option for option, _ in _options(arguments[:n], plain, valued)))
    if (end := next(ends, None)) is None:
        list(_options(arguments, plain, valued))
        raise ValueError("an output that is not -")
    options = list(_options(arguments[:end], plain, valued))
    name = _only_input(options)
    before, after = options[: options.index(("", name))], dict(options[options.index(("", name)) :])
    piped = opened(name)
    for option, value in before:
        # These overrule the file's header, or stand in for it.
        if (option in ("-r", "--rate") and _rate(value) != piped.output_rate()) or value == "raw":
            raise ValueError(f'"{option} {value}" for the input')
    if any(option.startswith(("-v", "--vol", "--norm")) for option, _ in options):
        piped = replace(piped, is_altered=True)
    effects: list[list[str]] = []
    for word in arguments[end + 1 :]:
        if not effects or (re.fullmatch("[a-z]{3,}", word) and word not in ("amplitude", "power")):
            effects.append([])
        effects[-1].append(word)
    for effect, *values in effects:
        piped = _sox_effect(piped, effect, values)
    rate = after.get("-r") or after.get("--rate")
    return piped.resampled(_rate(rate)) if rate else piped


def _sox_effect(piped: Piped, effect: str, values: list[str]) -> Piped:
    numbers = [value for value in values if not re.match("-[A-Za-z]", value)]
    if effect == "trim" and 1 <= len(values) <= 2 and not any(value.startswith("-") for value in values):
        times = [piped.seconds_of(v[:-1]) if v.endswith("s") else seconds(v) for v in (v.lstrip("=+") for v in values)]
        # The second is a length, unless it is marked as a time.
        end = times[1] + (0.0 if values[1].startswith("=") else times[0]) if times[1:] else None
        return piped.trimmed(times[0], end)
    if effect in ("speed", "tempo") and numbers:
        return piped.faster(float(numbers[0]))
    if effect == "rate":
        return piped.resampled(_rate(numbers[-1])) if numbers else piped
    if effect == "remix" and len(values) == 1 and values[0].isdigit() and int(values[0]):
        return piped.of_channel(int(values[0]) - 1)
    if effect in ("vol", "gain", "norm"):
        return replace(piped, is_altered=True)
    is_mean = (effect, values) in (("channels", ["1"]), ("remix", ["-"]))
    if effect == "remix" and values in (["1,2"], ["1-2"]):
        is_mean = audio_info(AudioSource(piped.audio.path)).channels == 2
    if is_mean or effect == "dither":
        return piped
    raise ValueError(f'the effect "{" ".join([effect, *values])}"')


def _ffmpeg(arguments: list[str], opened: Callable[[str], Piped]) -> Piped:
    plain = "-(y|vn|sn|nostdin|hide_banner|nostats|bitexact)"
    valued = "-(?:i|f|v|loglevel|threads|ac|ar|ab|b:a|acodec|c:a|sample_fmt|ss|t|to|map_channel|af|filter:a)"
    options = list(_options(arguments, plain, valued))
    inputs = [index for index, (option, _) in enumerate(options) if option == "-i"]
    if len(inputs) != 1:
        raise ValueError(f"{len(inputs)} inputs")
    piped, before, after = opened(options[inputs[0]][1]), dict(options[: inputs[0]]), dict(options[inputs[0] :])
    if "-ar" in before:
        raise ValueError('"-ar" for the input')

    def trimmed(given: dict[str, str]) -> Piped:
        start, length, end = (seconds(given[key]) if key in given else None for key in ("-ss", "-t", "-to"))
        return piped.trimmed(start, end if length is None else (start or 0.0) + length)

    piped = trimmed(before)
    if "-map_channel" in after:
        piped = piped.of_channel(int(after["-map_channel"].split(".")[2]))
    for step in filter(None, after.get("-af", after.get("-filter:a", "")).split(",")):
        name, _, value = step.partition("=")
        if name == "pan" and (match := _ONE_CHANNEL.fullmatch(value.replace(" ", ""))):
            piped = piped.of_channel(int(match[1]) if match[1] else "LR".index(match[2]))
        elif name in ("atempo", "aresample", "volume"):
            piped = _sox_effect(piped, {"atempo": "tempo", "aresample": "rate", "volume": "vol"}[name], [value])
        else:
            raise ValueError(f'the filter "{step}"')
    piped = trimmed(after)
    return piped.resampled(_rate(after["-ar"])) if "-ar" in after else piped


def _rate(text: str) -> float:
    return 1000 * float(text[:-1]) if text.lower().endswith("k") else float(text)


_PROGRAMS = {"cat": _cat, "flac": _flac, "sox": _sox, "sph2pipe": _sph2pipe, "ffmpeg": _ffmpeg}
