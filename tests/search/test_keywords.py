"""Key phrases among other speech, in scores whose every token is known."""

import math
from types import SimpleNamespace

import pytest
import torch
from ctc_models import LETTERS, saying

import hmmtorch as ht
from hmmtorch.graphs.vocabulary import given_grammar
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup

LANG = ht.Lang.ctc(LETTERS)
PHRASE_FILES = {
    "list": "hold the ball\ncat\n",
    "jsgf": "#JSGF V1.0;\ngrammar g;\npublic <key> = hold the ball | cat;",
    "hparse": "( hold the ball | cat )",
    "json": ' [\n "hold the ball",\n "cat"]',
}


def spoken(text):
    return saying(LETTERS, " _ ".join(text.upper().replace(" ", "|")))


@pytest.mark.parametrize("notation", PHRASE_FILES)
def test_only_a_whole_phrase_of_a_file_is_found(tmp_path, notation):
    (tmp_path / "keys").write_text(PHRASE_FILES[notation])
    decoder = ht.Decoder(LANG, given_grammar(tmp_path / "keys", LANG.lexicon, keywords=True))
    assert decoder(spoken("the boat hold a ball"))[0].text == ""
    assert decoder(spoken("oh hold the ball a cat hold"))[0].text == "hold the ball cat"


def test_a_higher_word_penalty_never_finds_fewer_keywords():
    scores = 2 * torch.randn(1, 300, len(LETTERS), generator=torch.Generator().manual_seed(0))
    grammar = given_grammar(["cat", "hot"], LANG.lexicon, keywords=True)
    found = [ht.Decoder(LANG, grammar, word_penalty=penalty, beam=math.inf)(scores)[0] for penalty in (-8, 0, 4, 12)]
    counts = [len(result.words) for result in found]
    assert counts == sorted(set(counts))


def test_a_lattice_of_keywords_is_reweighted_as_a_new_search_would_be():
    grammar, scores = given_grammar(["cat"], LANG.lexicon, keywords=True), spoken("a cat bet")
    [best] = ht.Decoder(LANG, grammar)(scores, lattices=True)[0].lattice.reweighted(word_penalty=1.5).nbest()
    assert best.score == pytest.approx(ht.Decoder(LANG, grammar, word_penalty=1.5)(scores)[0].score, abs=1e-4)


def test_a_word_of_a_key_phrase_is_not_missed_where_it_stands_alone(tiny_corpus):
    config = DecodeConfig(grammar="keywords", keywords=["one two", "nine"])
    setup = DecodingSetup(config, tiny_corpus, tiny_corpus.lexicon)
    said = SimpleNamespace(words=["two", "one", "one", "two", "five", "nine"])
    assert setup.reference(said) == ["one", "two", "nine"]


def test_a_json_list_is_a_grammar_whose_unk_takes_other_speech(tmp_path):
    (tmp_path / "g.json").write_text('["hold the ball", "cat", "[unk]"]')
    decoder = ht.Decoder(LANG, tmp_path / "g.json")
    assert [decoder(spoken(text))[0].text for text in ("hold the ball", "cat", "bell")] == ["hold the ball", "cat", ""]
    for text, cause in ('["cat", "the', "well-formed JSON"), ('["cat", 7]', "holds 7, which is no phrase"):
        (tmp_path / "g.json").write_text(text)
        with pytest.raises(ht.InputError, match=cause):
            ht.Decoder(LANG, tmp_path / "g.json")
