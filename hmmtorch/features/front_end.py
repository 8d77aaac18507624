"""The front-end: waveforms in, feature vectors out."""

import os
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from hmmtorch.emissions.base import precise, valid_frames, without_padding
from hmmtorch.errors import InputError
from hmmtorch.features import postprocessing as post
from hmmtorch.features.analysis import BandTransform, build_analysis
from hmmtorch.features.batches import Counts, at_least_float32, checked_counts, is_plain_cpu
from hmmtorch.features.config import FILTER_BANK_KINDS, FrontEndConfig
from hmmtorch.features.extraction import FeatureExtractor
from hmmtorch.features.filter_bank import FilterBank
from hmmtorch.features.framing import Framer
from hmmtorch.features.pitch import PitchTracker
from hmmtorch.htk import front_end_settings as htk_settings
from hmmtorch.ops.backends import choose_backend

# Without gradients, frames are analysed this many samples at a time, so that memory stays flat.
CPU_CHUNK_SAMPLES = 2**18
GPU_CHUNK_SAMPLES = 2**25


class FrontEnd(FeatureExtractor):
    """A batched, differentiable front-end of any kind in `FrontEndConfig`.

    A frame's static values are the kind's coefficients, then C0, log energy, voicing and log pitch where
    those are on. Deltas repeat that order. Padding comes out as zeros.

    Args:
        config: what to compute. It must have a `sample_rate`.
    """

    def __init__(self, config: FrontEndConfig) -> None:
        super().__init__()
        if not isinstance(config, FrontEndConfig):
            raise InputError("FrontEnd takes a FrontEndConfig: FrontEndConfig(sample_rate=16000).")
        self.config: FrontEndConfig = config
        self.framer = Framer(config)
        assert config.sample_rate is not None
        self.sample_rate = rate = config.sample_rate
        # Both are rounded to whole samples.
        self.frame_shift, self.frame_length = self.framer.shift / rate, self.framer.length / rate
        self.normalizes_by_speaker = config.normalization == "speaker"
        has_bank = config.kind in FILTER_BANK_KINDS
        self.filter_bank = FilterBank(config, self.framer.length) if has_bank else None
        self.analysis = build_analysis(config, self.framer.length, self.filter_bank)
        self.pitch = PitchTracker(self.framer, self.sample_rate) if config.pitch else None
        self._delta_taps = post.delta_taps(config)
        self.static_dimension = (
            self.analysis.dimension + config.energy + (PitchTracker.dimension if config.pitch else 0)
        )
        frame = self.static_dimension * (1 + config.deltas + config.modulation_terms) - config.drop_static_energy
        self.dimension = frame * (2 * config.splice + 1)
        # So many frames of statics on each side go into a frame's deltas and splicing.
        slopes = sum((config.delta_radius, config.acceleration_radius, config.third_radius)[: config.deltas])
        self.radius = (config.modulation_radius if config.modulation_terms else slopes) + config.splice
        learns = config.learn_preemphasis or config.learn_filter_bank
        self._has_cpu_kernel = has_bank and not learns and config.fft_oversampling.bit_count() == 1
        self._cpu_plan: Any = None

    @classmethod
    def from_htk_config(cls, path: str | os.PathLike[str], sample_rate: int | None = None) -> "FrontEnd":
        """The front-end that `HCopy -C path` applies to audio at this rate.

        Args:
            path: an HTK configuration file.
            sample_rate: of the audio, in Hz. By default it is the file's SOURCERATE, or else 16 kHz.
        """
        fields = htk_settings.read_front_end_fields(path, sample_rate)
        try:
            return cls(FrontEndConfig(**fields))
        except InputError as error:
            raise InputError(f"{path}: {htk_settings.in_htk_words(str(error))}") from None

    def to_htk_config(self) -> dict[str, Any]:
        """HCopy's settings for these same features. Raises `InputError` for what HTK lacks."""
        return htk_settings.to_htk_settings(self.config)

    @property
    def htk_kind(self) -> str:
        return htk_settings.htk_kind(self.config)

    def statics(self, waves: Tensor, sample_counts: Counts = None) -> tuple[Tensor, Tensor]:
        """(B, N) samples -> (B, T, `static_dimension`) values before normalisation and deltas, and frame counts."""
        counts = checked_counts(waves, sample_counts)
        frame_counts = self.framer.frame_counts(counts)
        frames = self.framer.frames_in(waves.shape[1])
        if frames == 0 or len(waves) == 0:
            nothing = at_least_float32(waves[:, :0]).sum()
            return nothing.expand(len(waves), frames, self.static_dimension), frame_counts
        config = self.config
        if self._has_cpu_kernel and _suits_cpu_kernels(waves):
            x = self._analyse_on_cpu(waves, frame_counts, frames)
        else:
            step = self._chunk_frames(waves, frames)
            chunks = [self._analyse(waves, counts, at, min(at + step, frames)) for at in range(0, frames, step)]
            x = without_padding(torch.cat(chunks, 1), frame_counts)
        extras = []
        if config.energy:
            x, energy = x[..., :-1], post.log_energy(x[..., -1:], config.energy_floor)
            if config.energy_normalization == "peak":
                peak = energy.where(valid_frames(frame_counts, frames), -1e30).amax(1, keepdim=True)
                energy = post.relative_to_peak(energy, peak, config.energy_range, config.energy_scale)
            extras.append(energy)
        if self.pitch is not None:
            extras.append(self.pitch(waves, counts, frame_counts, frames))
        return without_padding(torch.cat([x, *extras], -1), frame_counts) if extras else x, frame_counts

    def moments(self, x: Tensor, frame_counts: Tensor) -> Tensor:
        """(B, T, D) statics -> (B, 3, D) float64: each one's frame count, sum and sum of squares."""
        frame_counts = frame_counts.to(x.device)
        weighted = values = precise(without_padding(x, frame_counts))
        counts = frame_counts[:, None].to(values).expand(-1, x.shape[2])
        if self.config.pitch:
            # Where there is no voice, the pitch is only a guess.
            weights = torch.cat([torch.ones_like(x[..., :-1]), x[..., -2:-1].square() + 1e-3], -1)
            weights = without_padding(weights, frame_counts).to(values)
            weighted, counts = values * weights, weights.sum(1)
        return torch.stack([counts, weighted.sum(1), (weighted * values).sum(1)], 1)

    def finish(self, x: Tensor, frame_counts: Tensor, moments: Tensor | None = None) -> Tensor:
        """Normalises statics, adds deltas and splices. Without `moments`, each uses its own."""
        config = self.config
        frame_counts = frame_counts.to(x.device)
        if x.dim() != 3 or x.shape[2] != self.static_dimension or frame_counts.shape != x.shape[:1]:
            raise InputError(
                f"finish takes statics (batch, frames, {self.static_dimension}) and a count of frames for each row, "
                f"not shapes {tuple(x.shape)} and {tuple(frame_counts.shape)}."
            )
        columns = self._normalized_columns()
        usual = not (config.pitch or config.modulation_terms or config.drop_static_energy or config.splice)
        if usual and _suits_cpu_kernels(x):
            from hmmtorch.features import cpu

            if moments is not None:
                x = post.normalize(x, moments.to(x.device), torch.tensor(columns), config.normalize_variance)
                columns = [False] * len(columns)
            return cpu.finish(x, frame_counts, columns, config.normalize_variance, self._delta_taps)
        x = without_padding(x, frame_counts)
        energy_column = self.analysis.dimension + config.energy - 1
        if config.normalization != "none":
            moments = self.moments(x, frame_counts) if moments is None else moments.to(x.device)
            x = post.normalize(x, moments, torch.tensor(columns, device=x.device), config.normalize_variance)
        blocks = [x]
        for taps in self._delta_taps:
            blocks.append(post.deltas(blocks[-1], frame_counts, taps))
        if config.modulation_terms:
            blocks += post.modulation_spectrum(x, frame_counts, config.modulation_radius, config.modulation_terms)
        if config.drop_static_energy:
            blocks[:1] = [x[..., :energy_column], x[..., energy_column + 1 :]]
        features = torch.cat(blocks, -1)
        if config.splice:
            return post.splice(features, frame_counts, config.splice)
        return without_padding(features, frame_counts)

    def _normalized_columns(self) -> list[bool]:
        config = self.config
        if config.normalization == "none":
            return [False] * self.static_dimension
        energy = [config.energy_normalization == "mean"] if config.energy else []
        pitch = [False, config.normalize_pitch] if config.pitch else []
        return [True] * self.analysis.dimension + energy + pitch

    def _chunk_frames(self, waves: Tensor, frames: int) -> int:
        if torch.is_grad_enabled() and any(x.requires_grad for x in (waves, *self.parameters())):
            return frames
        samples = CPU_CHUNK_SAMPLES if waves.device.type == "cpu" else GPU_CHUNK_SAMPLES
        return max(samples // (len(waves) * self.framer.length), 16)

    def _analyse(self, waves: Tensor, counts: Tensor, start: int, stop: int) -> Tensor:
        """Coefficients, and perhaps energy, of frames `start` to `stop`."""
        values, energy = self.framer(waves, counts, start, stop)
        if self.filter_bank is not None:
            values = self.filter_bank(values)
        x = (self.analysis(values) * self.config.scale).to(energy.dtype)
        return torch.cat([x, energy[..., None]], -1) if self.config.energy else x

    def _analyse_on_cpu(self, waves: Tensor, frame_counts: Tensor, frames: int) -> Tensor:
        from hmmtorch.features import cpu

        if self._cpu_plan is None:
            assert self.filter_bank is not None
            self._cpu_plan = cpu.make_plan(self.framer, self.filter_bank, self.analysis, self.config.scale)
        x = cpu.analyse(self._cpu_plan, waves, frame_counts, frames, self.config.energy)
        if isinstance(self.analysis, BandTransform):
            return x
        bands = len(self._cpu_plan.weights)
        chunks = x[..., :bands].split(max(CPU_CHUNK_SAMPLES // (len(x) * bands), 16), 1)
        coefficients = torch.cat([(self.analysis(chunk) * self.config.scale).float() for chunk in chunks], 1)
        return without_padding(torch.cat([coefficients, x[..., bands:]], -1), frame_counts)


def _suits_cpu_kernels(x: Tensor) -> bool:
    return (
        is_plain_cpu(x)
        and x.dtype == torch.float32
        and not (x.requires_grad and torch.is_grad_enabled())
        and unpack_dual(x).tangent is None
        and choose_backend(x.device) == "numba"
    )
