"""Tuning and scoring do no work twice, and a large vocabulary is whatever the decoder searches on a prefix tree."""

from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import pytest
from ngrams import arpa_text, random_ngrams

import hmmtorch as ht
from hmmtorch.graphs import vocabulary
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup
from hmmtorch.search.decoder import Decoder

SAVED = Path(__file__).parents[1] / "saved_models"


@pytest.fixture(scope="module")
def engine(tiny_run):
    return ht.Recognizer.load(tiny_run / "model").engine


def counting(owner, name):
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def test_a_large_vocabulary_is_scored_on_the_lattices_that_it_was_tuned_on(engine, tiny_corpus, monkeypatch):
    monkeypatch.setattr(vocabulary, "MAX_COMPILED_WORDS", 3)
    setup = DecodingSetup(DecodeConfig(), tiny_corpus, engine.lexicon)
    tuned = setup.engine(engine.model, engine.lexicon, setup.tune(engine.model, engine.lexicon), tiny_corpus.train)
    assert isinstance(tuned.grammar, LanguageModel)
    with counting(Decoder, "decode") as searches:
        reused = setup.evaluate(tuned, tiny_corpus.validation)[0]
        assert not searches.called
        searched = setup.evaluate(tuned, tiny_corpus.validation)[0]
        assert searches.called
    assert reused.total == searched.total and reused.total.hits


def test_a_long_loop_gets_the_quick_first_pass_of_a_prefix_tree(engine, monkeypatch):
    assert replace(engine).unadapted_settings.max_active == 2000
    monkeypatch.setattr(vocabulary, "MAX_COMPILED_WORDS", 3)
    looping = ht.Recognizer(engine).with_grammar(engine.grammar.vocabulary, loop=True).engine
    assert looping.decoder.language_model and looping.unadapted_settings.max_active == 500


def test_a_model_that_spells_reads_its_language_model_once(engine, tiny_corpus, tmp_path):
    lexicon = engine.lexicon.merged(type(engine.lexicon)({"letters": [("x", "y")]}))
    corpus, path = replace(tiny_corpus, spelling={"language": "letters"}), tmp_path / "lm.arpa"
    path.write_text(arpa_text(random_ngrams(1, 2, ["letters", "xy", "yx"])))
    with counting(vocabulary, "read_grammar") as reads:
        setup = DecodingSetup(DecodeConfig(grammar=str(path)), corpus, lexicon, spells=True)
        assert reads.call_count == 1 and setup.training_lexicon["yx"][0].units == ("y", "x")
        path.write_text(arpa_text(random_ngrams(1, 2, engine.grammar.vocabulary[:3])))
        ht.Recognizer(replace(engine, spelling=corpus.spelling)).with_grammar(path)
        assert reads.call_count == 2


def test_a_verified_model_gives_lattices_from_the_search_that_it_judges():
    recognizer, audio = ht.Recognizer.load(SAVED / "verified"), SAVED / "synthetic_seven_five.flac"
    plain = recognizer.recognize(audio)
    with counting(type(recognizer.engine.hmm), "observe") as heard:
        result = recognizer.recognize(audio, lattices=True)
    assert heard.call_count == 1 and plain.lattice is None
    assert result.lattice.nbest()[0].text == result.text == plain.text
    assert result.confidence == pytest.approx(plain.confidence)
