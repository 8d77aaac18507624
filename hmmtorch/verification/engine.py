"""An HMM recogniser with a verifier, as `Recognizer` loads, runs and saves it."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, Self

import torch
from torch import Tensor

from hmmtorch.evaluation_mode import evaluating
from hmmtorch.formats.model_folder import under_prefix, with_prefix
from hmmtorch.ops.checks import require_float64
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.interface import Engine
from hmmtorch.results import Recognition
from hmmtorch.verification.verifier import Verifier


class VerifiedEngine(Engine):
    """Each word's and utterance's `confidence` is the probability that it is right, and `accepted` any decision."""

    def __init__(self, verifier: Verifier) -> None:
        self._verifier = verifier

    @property
    def verifier(self) -> Verifier:
        return self._verifier

    @property
    def hmm(self) -> HmmEngine:
        return self.verifier.engine

    @property
    def sample_rate(self) -> int:
        return self.hmm.sample_rate

    def to(self, device: torch.device | str) -> Self:
        require_float64(device, "a verifier")
        self.verifier.to(device)
        return self

    def with_hmm(self, hmm: HmmEngine) -> "VerifiedEngine":
        return VerifiedEngine(self.verifier.replaced(hmm))

    def calibrated(self, data: Any, settings: Mapping[str, float]) -> "VerifiedEngine":
        # Recognition does not load Lightning.
        from hmmtorch.verification.calibration import calibrated_on

        return VerifiedEngine(calibrated_on(self.verifier, data, settings))

    @torch.no_grad()
    def recognize(
        self,
        waves: Sequence[Any],
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        confidences: bool = True,
        lattices: bool = False,
    ) -> list[Recognition]:
        """Confidences are always given. A long recording is many utterances, so no one decision covers its words."""
        with evaluating(self.verifier):
            results = self.verifier(waves, speakers=speakers, nbest=nbest, lattices=lattices).recognitions
        for result in compress(results, map(self.hmm.is_long, waves)):
            for hypothesis in (result, *result.alternatives) if result.words else ():
                hypothesis.accepted = None
        return results

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        (description, tensors), (verifier, weights) = self.hmm.stored(), self.verifier.stored()
        return description | {"kind": "verified", "verifier": verifier}, tensors | with_prefix("verifier", weights)

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        base = HmmEngine.from_stored(description, tensors)
        return cls(Verifier.from_stored(base, description["verifier"], under_prefix("verifier", tensors)))
