"""Differentiable hidden Markov models and speech recognisers on PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING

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
    "HMMLoss": "losses.hmm_loss",
    "dtw": "ops.dtw",
    "dtw_all_pairs": "ops.dtw",
    "StepPattern": "ops.step_patterns",
    "FrontEnd": "features.front_end",
    "FrontEndConfig": "features.config",
    "find_endpoints": "features.endpoints",
    "HMM": "plain_hmm.model",
    "Lang": "graphs.lang",
    "MMILoss": "losses.mmi",
    "Decoder": "search.decoder",
    "Scorer": "models.scorer",
    "Recognizer": "recognizer",
    "load_corpus": "corpora",
    "SpeechDataModule": "training.data",
    "BaumWelch": "training.baum_welch",
    "SequenceTraining": "training.sequence_training",
    "VerifierDataModule": "verification.data",
    "VerifierTraining": "verification.fine_tuning",
}

if TYPE_CHECKING:
    from hmmtorch.corpora import load_corpus as load_corpus
    from hmmtorch.errors import InputError as InputError
    from hmmtorch.features.config import FrontEndConfig as FrontEndConfig
    from hmmtorch.features.endpoints import find_endpoints as find_endpoints
    from hmmtorch.features.front_end import FrontEnd as FrontEnd
    from hmmtorch.graphs.lang import Lang as Lang
    from hmmtorch.losses.hmm_loss import HMMLoss as HMMLoss
    from hmmtorch.losses.mmi import MMILoss as MMILoss
    from hmmtorch.models.scorer import Scorer as Scorer
    from hmmtorch.ops.dtw import dtw as dtw
    from hmmtorch.ops.dtw import dtw_all_pairs as dtw_all_pairs
    from hmmtorch.ops.graph import Graph as Graph
    from hmmtorch.ops.inference import entropy as entropy
    from hmmtorch.ops.inference import log_likelihood as log_likelihood
    from hmmtorch.ops.inference import posteriors as posteriors
    from hmmtorch.ops.inference import sample_paths as sample_paths
    from hmmtorch.ops.inference import viterbi as viterbi
    from hmmtorch.ops.step_patterns import StepPattern as StepPattern
    from hmmtorch.plain_hmm.model import HMM as HMM
    from hmmtorch.recognizer import Recognizer as Recognizer
    from hmmtorch.search.decoder import Decoder as Decoder
    from hmmtorch.training.baum_welch import BaumWelch as BaumWelch
    from hmmtorch.training.data import SpeechDataModule as SpeechDataModule
    from hmmtorch.training.sequence_training import SequenceTraining as SequenceTraining
    from hmmtorch.verification.data import VerifierDataModule as VerifierDataModule
    from hmmtorch.verification.fine_tuning import VerifierTraining as VerifierTraining
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'hmmtorch' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"hmmtorch.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
