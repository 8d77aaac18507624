"""An HMM recogniser with a verifier, as `Recognizer` loads, runs and saves it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.results import Recognition
from hmmtorch.formats.model_folder import under_prefix, with_prefix, write_model_folder
from hmmtorch.ops.checks import require_float64
from hmmtorch.verification.verifier import Verifier


@dataclass(eq=False)
class VerifiedEngine:
    """Each word's and utterance's `confidence` is the probability that it is right, and `accepted` the decision."""

    verifier: Verifier

    @property
    def base(self) -> HmmEngine:
        return self.verifier.engine

    @property
    def sample_rate(self) -> int:
        return self.base.sample_rate

    def to(self, device: torch.device | str) -> "VerifiedEngine":
        require_float64(device, "a verifier")
        self.verifier.to(device)
        return self

    def with_base(self, engine: HmmEngine) -> "VerifiedEngine":
        """The same verifier under another grammar or search."""
        return VerifiedEngine(self.verifier.replaced(engine))

    def calibrated(self, data: Any, settings: Mapping[str, float]) -> "VerifiedEngine":
        # Recognition does not load Lightning.
        from hmmtorch.verification.calibration import calibrated_on

        return VerifiedEngine(calibrated_on(self.verifier, data, settings))

    @torch.no_grad()
    def recognize(
        self, waves: Sequence[Any], speakers: Sequence[str] | None = None, nbest: int = 1, confidences: bool = True
    ) -> list[Recognition]:
        """Confidences are always given."""
        return self.verifier(waves, speakers=speakers, nbest=nbest).recognitions

    def save(self, path: str | os.PathLike[str]) -> None:
        (description, tensors), (own, own_tensors) = self.base.stored(), self.verifier.stored()
        write_model_folder(
            path, description | {"kind": "verified", "verifier": own}, tensors | with_prefix("verifier", own_tensors)
        )

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "VerifiedEngine":
        base = HmmEngine.from_stored(description, tensors)
        return cls(Verifier.from_stored(base, description["verifier"], under_prefix("verifier", tensors)))
