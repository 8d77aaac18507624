"""Choosing the front-end that `hmmtorch features` was asked for, and writing its files."""

import argparse
import io
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.atomic import check_replaceable, write_bytes
from hmmtorch.formats.audio import Audio, AudioSource, audio_info, read_audio
from hmmtorch.htk.formats.parameters import holds_features, write_htk_parameters
from hmmtorch.htk.storage import HtkStorage, read_storage

from .audio_flags import raw_format
from .feature_jobs import Job

# A matrix of floats. Other arrays beside a recording may be its labels, or its speaker's vector.
_NUMPY_FEATURES = re.compile(rb"\x93NUMPY.*'descr': '.f\d'.*'shape': \(\d+, \d+\)", re.DOTALL)


class FeatureWriter:
    """Holds one front-end for each sample rate that has been met."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.storage = read_storage(options.config) if options.config else HtkStorage()
        self.raw = raw_format(options) or self.storage.raw
        self.front_ends: dict[int, FrontEnd] = {}
        self.build, self.sample_rate = front_end_builder(options)
        if self.sample_rate is not None:
            self.front_end(self.sample_rate)

    def front_end(self, sample_rate: int) -> FrontEnd:
        if sample_rate not in self.front_ends:
            front_end = self.build(sample_rate)
            if self.options.speakers and not front_end.normalizes_by_speaker:
                raise InputError("--speakers has no effect on this front-end. Add --set normalization=speaker.")
            self.front_ends[sample_rate] = front_end
        return self.front_ends[sample_rate]

    def describe(self) -> str:
        front_end = next(iter(self.front_ends.values()))
        return f"{front_end.dimension} values ({front_end.htk_kind}) every {1000 * front_end.config.frame_shift:g} ms"

    def write(self, jobs: Sequence[Job]) -> list[InputError]:
        """Writes the features of one speaker's recordings. Returns an error for each that could not be done."""
        errors: list[InputError] = []
        readable: list[Job] = []
        rate = self.sample_rate

        def waves() -> Iterator[Tensor]:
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

    def read(self, job: Job, sample_rate: int | None) -> Audio:
        source = AudioSource(job.source, raw=self.raw)
        if job.segment:
            own_rate = audio_info(source).sample_rate
            source = replace(source, start=job.segment[0] / own_rate, end=(job.segment[1] + 1) / own_rate)
        return read_audio(source, sample_rate)

    def save(self, job: Job, features: np.ndarray, front_end: FrontEnd) -> None:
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


def front_end_builder(options: argparse.Namespace) -> tuple[Callable[[int], FrontEnd], int | None]:
    """What makes the front-end for a sample rate, and the rate that all audio must be brought to, if any."""
    if options.model:
        from hmmtorch.recognizer import Recognizer

        engine: Any = Recognizer.load(options.model).engine
        trained = engine.hmm.model.feature_source if engine.hmm else engine.front_end
        if not isinstance(trained, FrontEnd):
            raise InputError(
                f"{options.model}: uses a network or a pretrained encoder, whose output is not written. Use --features."
            )
        return lambda _: trained, trained.sample_rate
    changes = parsed_settings(options.set)

    def build(sample_rate: int) -> FrontEnd:
        if options.config:
            settings = FrontEnd.from_htk_config(options.config, sample_rate).config.to_dict()
        else:
            settings = named_settings(options.features)
        return FrontEnd(FrontEndConfig.from_dict(settings | changes | {"sample_rate": sample_rate}))

    if "sample_rate" in changes:
        raise InputError("--set sample_rate: use --sample-rate, which also resamples the audio.")
    return build, options.sample_rate


def named_settings(name: str) -> dict[str, Any]:
    from .launch import compose
    from .settings import plain

    return plain(compose(f"features/{name}", []).features)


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
    return holds_features(path) or _NUMPY_FEATURES.match(_head(path)) is not None


def _holds_plot(path: Path) -> bool:
    head = _head(path)
    return head.startswith(b"\x89PNG") and b"Matplotlib" in head


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(256)
