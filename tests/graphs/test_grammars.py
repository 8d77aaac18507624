import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from languages import assert_well_formed, sentences
from ngrams import arpa_text, log_probability, random_ngrams

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.arpa import read_arpa
from hmmtorch.formats.grammars.read import read_grammar
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs import backoff
from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.grammars import (
    count_bigram,
    keywords_among_fillers,
    one_of,
    word_loop,
    word_sequence,
)


def test_simple_networks_hold_the_sentences_that_their_names_say():
    assert sentences(word_loop(["a", "b", "a"]), 2) == dict.fromkeys(["a", "b", "a a", "a b", "b a", "b b"], 0)
    assert sentences(one_of([["a", "b"], ["a"], ["c", "b"]])) == dict.fromkeys(["a b", "a", "c b"], 0)
    assert sentences(word_sequence(["a", "b", "a"])) == {"a b a": 0}
    assert sentences(word_sequence([])) == {"": 0}
    spotted = sentences(keywords_among_fillers(one_of([["go", "on"]])), 3)
    fillers = [" ".join(["<filler>"] * count) for count in (1, 2, 3)]
    assert spotted == dict.fromkeys([*fillers, "go on", "go on <filler>", "<filler> go on"], 0)


def test_a_loop_needs_a_word():
    with pytest.raises(InputError, match="no path"):
        word_loop([])


def test_a_network_survives_saving_and_refuses_damage():
    network = word_loop("ab")
    assert sentences(WordNetwork.from_arrays(network.words, network.arrays())) == sentences(network)
    with pytest.raises(InputError, match="damaged"):
        WordNetwork.from_arrays(network.words[:2], network.arrays())


@settings(max_examples=80)
@given(
    st.integers(0, 1000),
    st.integers(1, 4),
    st.sampled_from([("<s>", "</s>"), ("!ENTER", "!EXIT"), ("SENT-START", "SENT-END")]),
)
def test_an_ngram_network_scores_sentences_by_the_back_off_formula(seed, order, marks):
    table = random_ngrams(seed, order, ["a", "b", "c"], *marks)
    network = ngram_network(read_arpa([arpa_text(table)], "lm"), lambda word: word != "c")
    assert_well_formed(network)
    candidates = (words for n in range(6) for words in itertools.product("ab", repeat=n))
    exact = {" ".join(words): log_probability(table, (marks[0], *words, marks[1])) for words in candidates}
    assert sentences(network, 5) == pytest.approx({text: p for text, p in exact.items() if p > -math.inf}, abs=5e-3)


def test_only_the_histories_that_need_it_get_further_arcs(monkeypatch):
    words = [f"w{n}" for n in range(50)]
    table = {(word,): (-2, 0) for word in ["<s>", "</s>", *words]} | {("w0", "w1"): (-5, 0), ("w2", "w3"): (-3, 0)}
    model = read_arpa([arpa_text(table | {(word, word): (-1, 0) for word in words})], "lm")
    exact = ngram_network(model)
    monkeypatch.setattr(backoff, "MAX_EXACT_ARCS", 60)
    limited = ngram_network(model)
    assert len(limited.src) < len(exact.src) < 6 * len(words)
    for network, expected in (exact, [-9, -7]), (limited, [-9, -6]):
        assert [sentences(network, 2)[text] / math.log(10) for text in ("w0 w1", "w2 w3")] == pytest.approx(expected)


def test_a_model_without_sentence_marks_starts_and_ends_anywhere():
    model = read_arpa(["\\data\\\nngram 1=2\n\\1-grams:\n-1 a\n-2 b\n\\end\\"], "lm")
    assert sentences(ngram_network(model), 2)["b a"] == pytest.approx(-3 * math.log(10))
    with pytest.raises(InputError, match="None of"):
        ngram_network(model, lambda word: False)


def test_a_counted_bigram_sums_to_one_and_follows_its_formula():
    model = count_bigram([["a", "b"], ["a", "x"], ["b"]], ["a", "b", "c"])
    unigrams, bigrams = model.ngrams
    probabilities = np.exp(unigrams.log_backoff[:, None] + unigrams.log_prob)
    probabilities[tuple(bigrams.words.T)] = np.exp(bigrams.log_prob)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    # Add-one unigrams: </s> 4, a 3, b 3, c 1 of 11. After <s>: a twice, b once. After a: b and </s> once each.
    expected = (1.5 / 3 + (1 / 3) * (3 / 11)) * (0.5 / 2 + 0.5 * 4 / 11)
    assert sentences(ngram_network(model), 1)["a"] == pytest.approx(math.log(expected))


def test_without_the_arcs_for_exact_scores_the_bigram_network_is_hbuilds(data_root, monkeypatch):
    monkeypatch.setattr(backoff, "MAX_EXACT_ARCS", 0)
    ours = sentences(ngram_network(read_grammar(data_root / "htk/decode/bigram.arpa")), 1)
    htk = sentences(read_grammar(data_root / "htk/decode/bigram.slf").silenced(["SENT-START", "SENT-END"]), 1)
    # HBuild writes two decimals, and a sentence of one word crosses up to four arcs.
    assert ours == pytest.approx(htk, abs=0.02)


def test_an4s_own_model_gives_every_word_the_same_probability(data_root):
    found = sentences(ngram_network(read_grammar(data_root / "an4/etc/an4.lm")), 1)
    del found[""]
    assert len(found) == 104
    np.testing.assert_allclose(list(found.values()), -2 * 2.0253 * math.log(10))
