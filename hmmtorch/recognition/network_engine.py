"""The engine of a recogniser whose model is one network from waves to scores."""

import os
import warnings

from hmmtorch.errors import InputError, InputWarning
from hmmtorch.formats.hub import PretrainedFiles
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.vocabulary import grammar_from_file
from hmmtorch.models.pretrained_ctc import load_ctc_model
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognition.engine import HmmEngine, TrainingAudio
from hmmtorch.search.decoder import sequence_tuning

# A long recording is cut into pieces of up to twice this, unless training says what the network is used to.
_USUAL_SECONDS = 10.0
# Where pyctcdecode keeps a model's n-grams, and its weights for them.
_NGRAMS, _NGRAM_WEIGHTS = "language_model/*.arpa*", "language_model/attrs.json"


def network_engine(model: Scorer, lang: Lang) -> HmmEngine:
    """It recognises any of the words of `lang`, and shares its transitions."""
    model.transitions = lang.transitions.to(model.transitions.logits)
    grammar, tuning = lang.free_grammar(), sequence_tuning(lang.units)
    audio = TrainingAudio(_USUAL_SECONDS)
    return HmmEngine(
        model, lang.lexicon, grammar, tuning.settings_for(grammar), tuning, training_audio=audio, centred_times=True
    )


def pretrained_engine(name: str | os.PathLike[str], language: str | None, revision: str | None) -> HmmEngine:
    """A CTC model of transformers, with the language model that it comes with, if any."""
    if revision is not None and os.path.exists(name):
        raise InputError(f"{name}: is a folder, and only a model on the hub has revisions. Leave the revision out.")
    files = PretrainedFiles(name, revision)
    engine = network_engine(*load_ctc_model(files, language))
    files.fetch([_NGRAMS, _NGRAM_WEIGHTS])
    found = [path for path in files.folder.glob(_NGRAMS) if path.name.endswith((".arpa", ".arpa.gz"))]
    if len(found) != 1:
        if (files.folder / _NGRAM_WEIGHTS).parent.exists():
            message = (
                f"{name}: its language_model/ is not used, as it does not hold exactly one ARPA file, and KenLM's "
                "binary files cannot be read. Give the ARPA file as --lm."
            )
            warnings.warn(message, InputWarning, stacklevel=3)
        return engine
    engine, weights = engine.with_grammar(grammar_from_file(found[0], engine.lexicon)), files.settings(_NGRAM_WEIGHTS)
    with files.reading(_NGRAM_WEIGHTS):
        alpha, beta = float(weights.get("alpha", 0.5)), float(weights.get("beta", 1.5))
    engine.settings = engine.settings.replaced(language_weight=alpha, word_penalty=beta)
    return engine
