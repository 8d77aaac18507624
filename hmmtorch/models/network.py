"""Any network from waves to scores, as a `Scorer`."""

import inspect
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.features.batches import checked_counts
from hmmtorch.graphs.ctc import units_from_dict
from hmmtorch.graphs.units import UnitSet
from hmmtorch.models import network_classes
from hmmtorch.models.scorer import PROBE_SECONDS, Scorer
from hmmtorch.ops.checks import describe

_LONG_PROBE_SECONDS = 4 * PROBE_SECONDS


class NetworkScorer(Scorer):
    """Its scores and frame counts are those of `network(waves, sample_counts)`.

    Args:
        source: the network's class and arguments, as `network_classes.source_of` gives them.
    """

    def __init__(
        self, units: UnitSet, network: nn.Module, sample_rate: int, frame_shift: float, source: Mapping[str, Any]
    ) -> None:
        super().__init__(units, sample_rate, frame_shift, getattr(network, "frame_length", None))
        self.network, self.source = network, dict(source)
        if (like := next((p for p in network.parameters() if p.is_floating_point()), None)) is not None:
            self.transitions.to(like)

    @classmethod
    def around(
        cls,
        units: UnitSet,
        network: nn.Module,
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
        trial = cls(units, network, sample_rate, 1 if frame_shift is None else frame_shift, {})
        frame_shift, scores = checked_frame_shift(trial, frame_shift), trial.probe(PROBE_SECONDS)

        def acts_alike(other: nn.Module) -> bool:
            others = cls(units, other.to(scores.device), sample_rate, 1, {}).probe(PROBE_SECONDS)
            return others.shape == scores.shape and torch.allclose(others, scores, 1e-3, 1e-3)

        known = {"pdf_count": units.pdf_count, "sample_rate": sample_rate}
        source = network_classes.source_of(network, arguments, known, acts_alike)
        return cls(units, network, sample_rate, frame_shift, source)

    @property
    def kind(self) -> str:
        return type(self.network).__name__

    def forward(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        scores, counts = self.features(waves, sample_counts)
        return self.score(scores, counts), counts

    def features(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        return self.checked(self.network(waves, checked_counts(waves, sample_counts)), len(waves))

    def describe(self) -> dict[str, Any]:
        sizes = {"sample_rate": self.sample_rate, "frame_shift": self.frame_shift}
        return {"scorer": "network", "units": self.units.to_dict(), **sizes, "source": self.source}

    @classmethod
    def restore(cls, description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Self:
        units, source = units_from_dict(description["units"]), description["source"]
        network = network_classes.rebuilt(source)
        scorer = cls(units, network, description["sample_rate"], description["frame_shift"], source)
        scorer.load_state_dict(state)
        return scorer


def checked_frame_shift(scorer: Scorer, given: float | None) -> float:
    """The seconds between frames: those `given`, if the frames of two noises bear that out, or else as measured."""
    short, long, rate = len(scorer.probe(PROBE_SECONDS)), len(scorer.probe(_LONG_PROBE_SECONDS)), scorer.sample_rate
    measured = (_LONG_PROBE_SECONDS - PROBE_SECONDS) / max(long - short, 1)
    if long <= short or abs(measured / (given or measured) - 1) > 0.1:
        raise InputError(
            f"frame_shift={given}: the network gives {short} frames for {PROBE_SECONDS} s at {rate} Hz, and {long} for "
            f"{_LONG_PROBE_SECONDS} s, which is one each {measured:.3g} s. "
            "Give that, or the sample_rate that the network expects."
        )
    return given or round(measured * rate) / rate
