"""`Engine`: what `Recognizer` can ask of any kind of saved model."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.formats.model_folder import write_model_folder
from hmmtorch.results import Recognition

if TYPE_CHECKING:
    from hmmtorch.recognition.engine import HmmEngine
    from hmmtorch.verification.verifier import Verifier

NO_VERIFIER = "This recogniser has no verifier. `hmmtorch verifier model_dir=MODEL` gives it one."


class Engine(Protocol):
    """An HMM recogniser, one with a verifier, or templates. What only some can do has a default that refuses."""

    @property
    def sample_rate(self) -> int: ...

    def recognize(
        self,
        waves: Sequence[Any],
        speakers: Sequence[str] | None = None,
        nbest: int = 1,
        confidences: bool = True,
        lattices: bool = False,
    ) -> list[Recognition]:
        """A result for each recording. See `Recognizer.recognize`."""

    def to(self, device: torch.device | str) -> Self: ...

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """The description and tensors of a model folder."""

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        """The inverse of `stored`. Call it under `damage_named`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        write_model_folder(path, *self.stored())

    @property
    def hmm(self) -> "HmmEngine | None":
        """The HMM recogniser inside, without any verifier."""
        return None

    @property
    def hears_one_sentence(self) -> bool:
        """Whether a recording gives only one word or sentence of a list, however many it holds."""
        return self.hmm is None or (isinstance(self.hmm.grammar, WordNetwork) and self.hmm.grammar.is_finite)

    def with_hmm(self, hmm: "HmmEngine") -> "Engine":
        """One like this, around another HMM recogniser."""
        return hmm

    @property
    def verifier(self) -> "Verifier | None":
        return None

    def calibrated(self, data: Any, settings: Mapping[str, float]) -> "Engine":
        """See `Recognizer.calibrated`."""
        raise InputError(NO_VERIFIER)

    def enroll(self, word: str, waves: Sequence[Tensor]) -> None:
        """Add recordings of a word."""
        raise InputError("Only a model from `hmmtorch dtw` enrols words. Give this one a lexicon: see with_grammar.")
