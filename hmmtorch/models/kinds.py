"""Rebuilding a saved scorer of any kind."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.network import NetworkScorer
from hmmtorch.models.scorer import Scorer

_KINDS: dict[str, type[Scorer]] = {"emissions": AcousticModel, "network": NetworkScorer, "class": Scorer}


def restore_scorer(description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Scorer:
    """The scorer that gave this `describe()` and `state_dict()`, in evaluation mode."""
    scorer = _KINDS[description["scorer"]].restore(description, state)
    if not scorer.transitions().isfinite().all():
        raise ValueError("a transition is not finite")
    return scorer.eval()
