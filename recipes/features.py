"""Write the features of recordings as HTK or NumPy files, and plot them."""

import argparse
import io
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hmmtorch.errors import InputError
from hmmtorch.formats.atomic import check_replaceable, write_bytes
from hmmtorch.formats.audio import Audio, AudioSource, audio_info, find_audio, read_audio
from hmmtorch.formats.folders import find_file
from hmmtorch.formats.text import first_bytes
from hmmtorch.htk.formats.parameters import holds_features, write_htk_parameters
from hmmtorch.htk.formats.script import ScriptEntry, read_htk_script
from hmmtorch.settings import preset, preset_names

from .console import complain
from .flags import add_audio_flags, raw_format, tool_parser

if TYPE_CHECKING:
    from hmmtorch.features.front_end import FrontEnd

EXAMPLES = """\
examples:
  hmmtorch features recordings --out feats                  (39 MFCCs, in HTK's format)
  hmmtorch features recordings --out feats --features plp --set cepstra=8 --format npy
  hmmtorch features a.wav --out pictures --features mfcc_pitch --plot
  hmmtorch features -C hcopy.cfg -S pairs.scp               (as HCopy does)
"""
# A matrix of floats. Other arrays beside a recording may be its labels, or its speaker's vector.
_NUMPY_FEATURES = re.compile(rb"\x93NUMPY.*'descr': '.f\d'.*'shape': \(\d+, \d+\)", re.DOTALL)
SCRIPT_SUFFIXES = (".scp", ".lst", ".list", ".txt")


class FeatureJob(NamedTuple):
    """`segment` is the first and the last sample of the source that are meant."""

    source: Path
    target: Path
    segment: tuple[int, int] | None = None


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("features", __doc__, EXAMPLES)
    names = [name for name in preset_names("features") if preset(f"features/{name}")["kind"] != "pretrained"]
    add, one_of = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("inputs", metavar="INPUT", nargs="*", type=Path, help="audio files, folders of them, or .scp script files")
    add("-S", "--script", metavar="FILE", type=Path, action="append", default=[], help="a script file of any name")
    add("-o", "--out", metavar="DIR", type=Path, help="for all files whose target no script names")
    one_of("--features", metavar="NAME", choices=names, default="mfcc", help=f"{', '.join(names)} (default: mfcc)")
    one_of("-C", "--config", metavar="FILE", type=Path, help="an HCopy config")
    one_of("--model", metavar="DIR", help="a run's model/ folder, whose front-end is used")
    add("--set", metavar="KEY=VALUE", action="append", default=[], help="change a setting, such as deltas=1")
    add("--format", choices=["htk", "npy"], help="default: htk, or npy for a target named .npy")
    add("--sample-rate", metavar="HZ", type=int, help="resample first (default: each file's own rate)")
    add("--speakers", choices=["folder"], help="each folder is one speaker, for normalization=speaker")
    add("--plot", action="store_true", help="also draw each file's features, as TARGET.png")
    add_audio_flags(parser)
    options = parser.parse_intermixed_args(argv)
    if not options.inputs and not options.script:
        parser.error("name audio files, a folder or a script file")
    if options.model and (options.set or options.sample_rate):
        parser.error("--model brings its own settings and sample rate")
    return options


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    jobs = find_jobs(options)
    writer = FeatureWriter(options)
    groups: dict[Path, list[FeatureJob]] = defaultdict(list)
    for job in jobs:
        groups[job.source.absolute().parent if options.speakers else job.target].append(job)
    failed = 0
    for group in groups.values():
        for error in writer.write(group):
            complain("features", error)
            failed += 1
    if len(writer.front_ends) > 1:
        rates = " and ".join(map(str, sorted(writer.front_ends)))
        print(f"warning: features at {rates} Hz do not suit one model. Choose one with --sample-rate.", file=sys.stderr)
    if failed < len(jobs):
        print(f"Wrote {len(jobs) - failed} of {len(jobs)} file(s): {writer.describe()}.")
    return int(failed > 0)


def find_jobs(options: argparse.Namespace) -> list[FeatureJob]:
    jobs = [job for script in options.script for job in script_jobs(script, options)]
    for path in options.inputs:
        if path.is_dir():
            jobs += [FeatureJob(file, target_for(file.relative_to(path), options)) for file in find_audio(path)]
        elif path.suffix.lower() in SCRIPT_SUFFIXES:
            jobs += script_jobs(path, options)
        elif path.exists():
            jobs.append(FeatureJob(path, target_for(Path(path.name), options)))
        else:
            raise InputError(f"{path}: does not exist. Name recordings here, and where features go with --out.")
    if not jobs:
        raise InputError(
            f"{[*options.inputs, *options.script][0]}: holds no audio. Give audio files, or a folder with some."
        )
    by_target: dict[str, FeatureJob] = {}
    for job in jobs:
        earlier = by_target.setdefault(os.path.realpath(job.target), job)
        if earlier != job:
            raise InputError(
                f"{earlier.source} and {job.source} would both be written to {job.target}. Rename one, name the "
                "folder that holds both, or give each its own target in a script."
            )
    return list(by_target.values())


def script_jobs(script: Path, options: argparse.Namespace) -> list[FeatureJob]:
    """A line holds a source and its target, or only a source."""
    lines: dict[int, list[ScriptEntry]] = defaultdict(list)
    for entry in read_htk_script(script, options.encoding):
        lines[entry.line].append(entry)
    jobs = []
    for number, (source, *targets) in lines.items():
        if len(targets) > 1 or (targets and targets[0].segment):
            raise InputError(
                f"{script}, line {number}: is not a source, or a source and its target. Put a path with spaces in "
                "quotes. Joining files with + is not supported."
            )
        path = find_file(source.path, [Path(), script.parent]) or Path(source.path)
        if targets:
            target = Path(str(targets[0]).replace("\\", "/"))
            target = (options.out or Path()) / target
        else:
            target = target_for(Path(Path((source.alias or source.path).replace("\\", "/")).name), options)
        jobs.append(FeatureJob(path, target, source.segment))
    return jobs


def target_for(name: Path, options: argparse.Namespace) -> Path:
    if options.out is None:
        raise InputError(f"there is no place for the features of {name}. Name a folder with --out.")
    return Path(options.out, name.parent, f"{name.stem}.{options.format or 'htk'}")


class FeatureWriter:
    """Holds one front-end for each sample rate that has been met."""

    def __init__(self, options: argparse.Namespace) -> None:
        # Whatever loads torch is imported late, so that `--help` and a wrong path need not wait for it.
        from hmmtorch.htk.front_end_settings import HtkStorage, read_storage

        self.options = options
        self.storage = read_storage(options.config) if options.config else HtkStorage()
        self.raw = raw_format(options) or self.storage.raw
        self.front_ends: dict[int, FrontEnd] = {}
        self.changes, self.sample_rate = parsed_settings(options.set), options.sample_rate
        if "sample_rate" in self.changes:
            raise InputError("--set sample_rate: use --sample-rate, which also resamples the audio.")
        if options.model:
            trained = trained_front_end(options.model)
            self.sample_rate, self.front_ends = trained.sample_rate, {trained.sample_rate: trained}
        if self.sample_rate is not None:
            self.front_end(self.sample_rate)

    def front_end(self, sample_rate: int) -> "FrontEnd":
        from hmmtorch.features.config import FrontEndConfig
        from hmmtorch.features.front_end import FrontEnd

        if sample_rate not in self.front_ends:
            if self.options.config:
                settings = FrontEnd.from_htk_config(self.options.config, sample_rate).config.to_dict()
            else:
                settings = preset(f"features/{self.options.features}")
            config = FrontEndConfig.from_dict(settings | self.changes | {"sample_rate": sample_rate})
            self.front_ends[sample_rate] = FrontEnd(config)
        if self.options.speakers and not self.front_ends[sample_rate].normalizes_by_speaker:
            raise InputError("--speakers has no effect on this front-end. Add --set normalization=speaker.")
        return self.front_ends[sample_rate]

    def describe(self) -> str:
        front_end = next(iter(self.front_ends.values()))
        return f"{front_end.dimension} values ({front_end.htk_kind}) every {1000 * front_end.config.frame_shift:g} ms"

    def write(self, jobs: Sequence[FeatureJob]) -> list[InputError]:
        """Writes the features of one speaker's recordings. Returns an error for each that could not be done."""
        import torch

        errors: list[InputError] = []
        readable: list[FeatureJob] = []
        rate = self.sample_rate

        def waves() -> Iterator[torch.Tensor]:
            nonlocal rate
            for job in jobs:
                try:
                    check_replaceable(job.target, "features", _holds_features)
                    if self.options.plot:
                        check_replaceable(Path(f"{job.target}.png"), "plot", _holds_plot)
                    samples, rate = self.read(job, rate)
                except InputError as error:
                    errors.append(error)
                    continue
                readable.append(job)
                yield torch.from_numpy(samples)

        pending = waves()
        first = [*islice(pending, 1)]
        if rate is None or not first:
            return errors
        # Settings that are wrong stop the command, for they would fail on every file.
        front_end = self.front_end(rate)
        if len(jobs) == 1:
            with torch.no_grad():
                features = list(front_end(first[0][None])[0])
        else:
            features = front_end.extract(chain(first, pending), [""] * len(jobs))
        for job, rows in zip(readable, features, strict=True):
            try:
                self.save(job, rows.numpy(), front_end)
            except InputError as error:
                errors.append(error)
        return errors

    def read(self, job: FeatureJob, sample_rate: int | None) -> Audio:
        source = AudioSource(job.source, raw=self.raw)
        if job.segment:
            file_rate = audio_info(source).sample_rate
            source = replace(source, start=job.segment[0] / file_rate, end=(job.segment[1] + 1) / file_rate)
        return read_audio(source, sample_rate)

    def save(self, job: FeatureJob, features: np.ndarray, front_end: "FrontEnd") -> None:
        if not len(features):
            raise InputError(f"{job.source}: is shorter than one frame, {front_end.frame_length:g} s. Leave it out.")
        if (self.options.format or job.target.suffix.lower()[1:]) == "npy":
            stream = io.BytesIO()
            np.save(stream, features, allow_pickle=False)
            write_bytes(job.target, stream.getvalue())
        else:
            # HTK drops the static energy as it reads, and knows no file that is already without it.
            kind = "USER" if front_end.config.drop_static_energy else front_end.htk_kind
            storage = {"compressed": self.storage.compressed, "checksum": self.storage.checksum}
            write_htk_parameters(job.target, features, front_end.config.frame_shift, kind, **storage)
        if self.options.plot:
            from hmmtorch.report.features import features_figure
            from hmmtorch.report.style import render

            samples = self.read(job, front_end.sample_rate).samples
            figure = features_figure(job.source.name, samples, features, front_end)
            write_bytes(f"{job.target}.png", render(figure))


def trained_front_end(model: str) -> "FrontEnd":
    from hmmtorch.features.front_end import FrontEnd
    from hmmtorch.recognizer import Recognizer

    engine: Any = Recognizer.load(model).engine
    trained = engine.hmm.model.feature_source if engine.hmm else engine.front_end
    if not isinstance(trained, FrontEnd):
        raise InputError(f"{model}: uses a network or pretrained encoder, whose output is not written. Use --features.")
    return trained


def parsed_settings(assignments: list[str]) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is a number, true, false, null, or else a word."""
    settings = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: has no value. Write KEY=VALUE, such as deltas=1.")
        value: Any
        try:
            value = float(text)
        except ValueError:
            value = {"true": True, "false": False, "null": None}.get(text.lower(), text)
        settings[key.removeprefix("features.")] = value
    return settings


def _holds_features(path: Path) -> bool:
    return holds_features(path) or _NUMPY_FEATURES.match(first_bytes(path, 256)) is not None


def _holds_plot(path: Path) -> bool:
    head = first_bytes(path, 256)
    return head.startswith(b"\x89PNG") and b"Matplotlib" in head
