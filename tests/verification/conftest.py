import pytest
import torch
from tiny import TINY_DATA

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.recipes.launch import compose
from hmmtorch.recipes.settings import settings
from hmmtorch.recognizer import Recognizer
from hmmtorch.verification.evidence import WORD_SOURCES
from hmmtorch.verification.trials import hear, speech_trials
from hmmtorch.verification.verifier import Verifier


@pytest.fixture(scope="package")
def corpus():
    return load_corpus(settings(DataConfig, compose("verifier", TINY_DATA).data))


@pytest.fixture(scope="package")
def engine(tiny_run):
    return Recognizer.load(tiny_run).engine


@pytest.fixture(scope="package")
def trials(engine, corpus):
    return speech_trials(engine, corpus.train)


@pytest.fixture(scope="package")
def blank(engine):
    torch.manual_seed(0)
    return Verifier(engine, engine.lexicon, WORD_SOURCES)


@pytest.fixture(scope="package")
def heard(blank, trials):
    return hear(blank, trials)


@pytest.fixture(scope="package")
def clips(heard):
    return [clip for utterance in heard for clip in utterance]


@pytest.fixture(scope="package")
def verifier(blank, clips):
    """Every source, fitted but with its networks untrained."""
    batches = [words for _, words in blank.batches(clips)]
    with torch.no_grad():
        for source in blank.sources.values():
            source.fit(batches)
    return blank
