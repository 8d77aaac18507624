"""An HMM recogniser with a verifier, as `Recognizer` loads, runs and saves it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.results import Recognition
from hmmtorch.evaluation_mode import evaluating
from hmmtorch.formats.model_folder import under_prefix, with_prefix, write_model_folder
from hmmtorch.ops.checks import require_float64
from hmmtorch.verification.verifier import Verifier


@dataclass(eq=False)
class VerifiedEngine:
    """Each word's and utterance's `confidence` is the probability that it is right, and `accepted` any decision."""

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
        """Confidences are always given. A long recording is many utterances, so no one decision covers its words."""
        with evaluating(self.verifier):
            results = self.verifier(waves, speakers=speakers, nbest=nbest).recognitions
        for result in compress(results, map(self.base.is_long, waves)):
            for hypothesis in (result, *result.alternatives) if result.words else ():
                hypothesis.accepted = None
        return results

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The description and tensors of a model folder."""
        (description, tensors), (verifier, weights) = self.base.stored(), self.verifier.stored()
        return description | {"kind": "verified", "verifier": verifier}, tensors | with_prefix("verifier", weights)

    def save(self, path: str | os.PathLike[str]) -> None:
        write_model_folder(path, *self.stored())

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> "VerifiedEngine":
        base = HmmEngine.from_stored(description, tensors)
        return cls(Verifier.from_stored(base, description["verifier"], under_prefix("verifier", tensors)))
