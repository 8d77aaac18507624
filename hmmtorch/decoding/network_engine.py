"""The engine of a recogniser whose model is one network from waves to scores."""

from typing import cast

from hmmtorch.decoding.decoder import sequence_tuning
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.emissions.given import GivenScores
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.features.network import NetworkFrontEnd
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.lang import Lang

# A long recording is cut into pieces of up to twice this, unless training says what the network is used to.
_USUAL_SECONDS = 10.0


def network_engine(front_end: NetworkFrontEnd, lang: Lang) -> HmmEngine:
    """It recognises any of the words of `lang`."""
    model = AcousticModel(cast(FrontEnd, front_end), lang.units, GivenScores(lang.pdf_count))
    model.transitions = lang.transitions
    if (like := next(front_end.parameters(), None)) is not None:
        model.transitions.to(like)
    grammar, tuning, training = lang.free_grammar(), sequence_tuning(lang.units), {"utterance_seconds": _USUAL_SECONDS}
    return HmmEngine(model, lang.lexicon, grammar, tuning.settings_for(grammar), tuning, training=training)
