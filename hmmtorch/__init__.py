"""Differentiable hidden Markov models and speech recognisers on PyTorch."""

from importlib import import_module
from typing import Any

import hmmtorch.moves  # noqa: F401

__version__ = "0.1.0"

# Names load on first use, so that someone who wants one op pays for one op.
_HOMES = {
    "InputError": "errors",
    "Graph": "ops.graph",
    "log_likelihood": "ops.inference",
    "posteriors": "ops.inference",
    "viterbi": "ops.inference",
    "entropy": "ops.inference",
    "sample_paths": "ops.inference",
    "HMMLoss": "ops.loss",
    "dtw": "ops.dtw",
    "dtw_all_pairs": "ops.dtw",
    "StepPattern": "ops.step_patterns",
    "FrontEnd": "features.front_end",
    "FrontEndConfig": "features.config",
    "find_endpoints": "features.endpoints",
    "HMM": "models.plain_hmm",
    "Lang": "models.lang",
    "MMILoss": "models.mmi",
    "Decoder": "decoding.decoder",
    "Recognizer": "recognizer",
    "load_corpus": "corpora",
    "SpeechDataModule": "training.data",
    "BaumWelch": "training.baum_welch",
    "SequenceTraining": "training.sequence_training",
    "VerifierDataModule": "verification.data",
    "VerifierTraining": "verification.fine_tuning",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hmmtorch' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"hmmtorch.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
