"""Any network from waves to scores, in the place of a front-end."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.evaluation_mode import evaluating
from hmmtorch.features import network_classes
from hmmtorch.features.batches import at_least_float32, checked_counts, zero_padding
from hmmtorch.features.front_end import fingerprint
from hmmtorch.ops.checks import describe
from hmmtorch.settings import check_range

KIND = "network"
# A network may fail on a recording this short, which then has no frames.
_SHORT_SECONDS = 0.25
_PROBE_SECONDS = 1.2, 4.8


class WholeFrontEnd(nn.Module):
    """A front-end whose `statics` are its features already: it has no deltas, and does not normalise by speaker."""

    normalizes_by_speaker = False

    def moments(self, x: Tensor, frame_counts: Tensor) -> Tensor:
        """Nothing, (B, 0)."""
        return x.new_zeros(len(x), 0, dtype=torch.float64)

    def finish(self, x: Tensor, frame_counts: Tensor, moments: Tensor | None = None) -> Tensor:
        """`x` with zeros on its padding."""
        return zero_padding(x, frame_counts.to(x.device))


class NetworkFrontEnd(WholeFrontEnd):
    """Its features are the scores of `network(waves, sample_counts)`, which also gives the frame counts.

    Args:
        dimension: the columns that the scores must have.
        frame_shift: in seconds.
        source: the network's class and arguments, as `network_classes.source_of` gives them.
    """

    def __init__(
        self, network: nn.Module, dimension: int, sample_rate: int, frame_shift: float, source: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.network, self.source = network, dict(source)
        self.dimension = self.static_dimension = dimension
        self.sample_rate = check_range("sample_rate", sample_rate, 100, 1e6, whole=True)
        self.frame_shift = check_range("frame_shift", frame_shift, 1 / self.sample_rate, 10)
        self.frame_length = float(getattr(network, "frame_length", self.frame_shift))

    @classmethod
    def around(
        cls,
        network: nn.Module,
        dimension: int,
        sample_rate: int,
        frame_shift: float | None = None,
        arguments: Mapping[str, Any] | None = None,
    ) -> Self:
        """Tries the network on noise, so that any fault shows now. See `Recognizer.from_module`."""
        if not isinstance(network, nn.Module):
            raise InputError(f"The network must be a torch.nn.Module, not {describe(network)}.")
        try:
            inspect.signature(network.forward).bind(None, None)
        except TypeError:
            raise InputError(
                "The network's forward must take (waves, sample_counts). Wrap it in one that does."
            ) from None
        own = cls(network, dimension, sample_rate, 1 if frame_shift is None else frame_shift, {})
        short, long = (own._probe(seconds) for seconds in _PROBE_SECONDS)
        measured = (_PROBE_SECONDS[1] - _PROBE_SECONDS[0]) / max(len(long) - len(short), 1)
        if len(long) <= len(short) or abs(measured / (frame_shift or measured) - 1) > 0.1:
            raise InputError(
                f"frame_shift={frame_shift}: the network gives {len(short)} frames for {_PROBE_SECONDS[0]} s at "
                f"{sample_rate} Hz, and {len(long)} for {_PROBE_SECONDS[1]} s, which is one each {measured:.3g} s. "
                "Give that, or the sample_rate that the network expects."
            )

        def acts_alike(other: nn.Module) -> bool:
            scores = cls(other.to(short.device), dimension, sample_rate, 1, {})._probe(_PROBE_SECONDS[0])
            return scores.shape == short.shape and torch.allclose(scores, short, 1e-3, 1e-3)

        known = {"pdf_count": dimension, "sample_rate": sample_rate}
        source = network_classes.source_of(network, arguments, known, acts_alike)
        return cls(network, dimension, sample_rate, frame_shift or round(measured * sample_rate) / sample_rate, source)

    def to_dict(self) -> dict[str, Any]:
        sizes = {name: getattr(self, name) for name in ("dimension", "sample_rate", "frame_shift")}
        return {"kind": KIND, **sizes, "source": self.source}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`, with untrained weights."""
        network = network_classes.rebuilt(stored["source"])
        return cls(network, int(stored["dimension"]), stored["sample_rate"], stored["frame_shift"], stored["source"])

    def fingerprint(self) -> str:
        """Tells this network from others by its weights, and by what its code makes of a fixed noise."""
        return fingerprint(self, [self.to_dict(), self._probe(_PROBE_SECONDS[0]).round(decimals=2).tolist()])

    def forward(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        """(B, N) samples in [-1, 1] -> (B, T, dimension) scores and (B,) frame counts."""
        output = self.network(waves, checked_counts(waves, sample_counts))
        scores, counts = output if isinstance(output, tuple | list) and len(output) == 2 else (output, None)
        if not isinstance(scores, Tensor) or counts is None or scores.ndim != 3 or len(scores) != len(waves):
            raise InputError(
                f"The network returned {describe(scores)}{' alone' * (counts is None)} for {len(waves)} wave(s). "
                f"Make it return scores (batch, frames, {self.dimension}) and frame counts (batch,)."
            )
        if scores.shape[2] != self.dimension:
            raise InputError(
                f"The network's scores have {scores.shape[2]} columns, and the Lang has {self.dimension}. "
                "Give its last layer lang.pdf_count outputs."
            )
        return at_least_float32(scores), torch.as_tensor(counts).to(scores.device, torch.long).clamp(0, scores.shape[1])

    def statics(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        """For recognition: in evaluation mode, and one at a time, since a network may not mask its padding."""
        with evaluating(self.network):
            counts = checked_counts(waves, sample_counts).tolist()
            rows = [self._scores(wave[:count]) for wave, count in zip(waves, counts, strict=True)]
        return nn.utils.rnn.pad_sequence(rows, True), torch.tensor(list(map(len, rows)), device=waves.device)

    def _scores(self, wave: Tensor) -> Tensor:
        try:
            scores, counts = self(wave[None])
        except (RuntimeError, ValueError, IndexError) as error:
            if len(wave) > _SHORT_SECONDS * self.sample_rate or isinstance(error, InputError):
                raise
            return at_least_float32(wave.new_zeros(0, self.dimension))
        return scores[0, : int(counts[0])]

    @torch.no_grad()
    def _probe(self, seconds: float) -> Tensor:
        noise = 0.1 * torch.randn(1, round(seconds * self.sample_rate), generator=torch.Generator().manual_seed(0))
        like = next((own for own in self.network.parameters() if own.is_floating_point()), noise)
        with torch.autocast("cpu", enabled=False), torch.random.fork_rng(devices=[]):
            return self.statics(noise.to(like))[0][0]
