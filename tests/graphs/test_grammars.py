import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from languages import assert_well_formed, sentences

from hmmtorch.errors import InputError
from hmmtorch.formats.arpa import parse_arpa, read_arpa
from hmmtorch.formats.grammar import read_grammar
from hmmtorch.formats.word_network import WordNetwork
from hmmtorch.graphs.grammars import (
    count_bigram,
    keywords_among_fillers,
    ngram_network,
    one_of,
    word_loop,
    word_sequence,
)


def test_simple_networks_hold_the_sentences_that_their_names_say():
    assert sentences(word_loop(["a", "b", "a"]), 2) == dict.fromkeys(["a", "b", "a a", "a b", "b a", "b b"], 0)
    assert sentences(one_of([["a", "b"], ["a"], ["c", "b"]])) == dict.fromkeys(["a b", "a", "c b"], 0)
    assert sentences(word_sequence(["a", "b", "a"])) == {"a b a": 0}
    assert sentences(word_sequence([])) == {"": 0}
    spotted = sentences(keywords_among_fillers(["go on"], -2), 3)
    assert spotted == {
        **{" ".join(["<filler>"] * n): -2 * n for n in (1, 2, 3)},
        "go on": 0, "go on <filler>": -2, "<filler> go on": -2,
    }


def test_a_loop_needs_a_word():
    with pytest.raises(InputError, match="no path"):
        word_loop([])


def test_a_network_survives_saving_and_refuses_damage():
    network = word_loop("ab")
    assert sentences(WordNetwork.from_arrays(network.words, network.arrays())) == sentences(network)
    with pytest.raises(InputError, match="damaged"):
        WordNetwork.from_arrays(network.words[:2], network.arrays())


def random_model(seed, order, first, last):
    """{n-gram: (log10 probability, back-off)}. Longer n-grams are so much likelier that backing off never pays."""
    random = np.random.default_rng(seed)
    table = {(word,): (-40 - random.random(), -random.random()) for word in [first, last, "a", "b", "c", "<unk>"]}
    for n in range(2, order + 1):
        for prefix, word in itertools.product([gram for gram in table if len(gram) == n - 1], [last, "a", "b", "c"]):
            if prefix[-1] != last and random.random() < 0.5:
                table[*prefix, word] = (-40 / n - random.random(), -random.random() * (n < order))
    return {gram: (p, backoff * (len(gram) < order)) for gram, (p, backoff) in table.items()}


def backed_off(table, gram):
    return table[gram][0] if gram in table else table.get(gram[:-1], (0, 0))[1] + backed_off(table, gram[1:])


def best_path(table, order, history, words):
    """The best of all ways to say `words`, where each step may back off even past a listed n-gram."""
    if not words:
        return 0.0
    ways, paid = [], 0.0
    for cut in range(len(history) + 1):
        gram = (*history[cut:], words[0])
        if gram in table:
            kept = gram[max(len(gram) - order + 1, 0) :]
            ways.append(paid + table[gram][0] + best_path(table, order, kept, words[1:]))
        paid += table.get(history[cut:], (0, 0))[1]
    return max(ways)


@given(
    st.integers(0, 1000),
    st.integers(1, 4),
    st.sampled_from([("<s>", "</s>"), ("!ENTER", "!EXIT"), ("SENT-START", "SENT-END")]),
)
def test_an_ngram_network_scores_sentences_by_the_back_off_formula(seed, order, marks):
    table = random_model(seed, order, *marks)
    grams = [[gram for gram in table if len(gram) == n + 1] for n in range(order)]
    text = "\\data\\\n" + "".join(f"ngram {n + 1}={len(rows)}\n" for n, rows in enumerate(grams))
    for n, rows in enumerate(grams):
        text += f"\\{n + 1}-grams:\n" + "".join(f"{table[g][0]} {' '.join(g)} {table[g][1]}\n" for g in rows)
    network = ngram_network(parse_arpa(text + "\\end\\\n", "lm"), lambda word: word != "c")
    assert_well_formed(network)
    found = sentences(network, 3)
    assert set(found) == {" ".join(words) for n in range(4) for words in itertools.product("ab", repeat=n)}
    for sentence, log_weight in found.items():
        words = (marks[0], *sentence.split(), marks[1])
        exact = sum(backed_off(table, words[max(i - order + 1, 0) : i + 1]) for i in range(1, len(words)))
        assert log_weight / math.log(10) == pytest.approx(best_path(table, order, words[:1], words[1:]))
        assert log_weight / math.log(10) >= exact - 1e-9
        assert order > 2 or log_weight / math.log(10) == pytest.approx(exact)


def test_a_model_without_sentence_marks_starts_and_ends_anywhere():
    model = parse_arpa("\\data\\\nngram 1=2\n\\1-grams:\n-1 a\n-2 b\n\\end\\", "lm")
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


def test_the_bigram_network_is_the_one_that_hbuild_makes(data_root):
    ours = sentences(ngram_network(read_arpa(data_root / "htk/decode/bigram.arpa")), 1)
    htk = sentences(read_grammar(data_root / "htk/decode/bigram.slf").silenced(["SENT-START", "SENT-END"]), 1)
    # HBuild writes two decimals, and a sentence of one word crosses up to four arcs.
    assert ours == pytest.approx(htk, abs=0.02)


def test_an4s_own_model_gives_every_word_the_same_probability(data_root):
    found = sentences(ngram_network(read_arpa(data_root / "an4/etc/an4.lm")), 1)
    del found[""]
    assert len(found) == 104
    np.testing.assert_allclose(list(found.values()), -2 * 2.0253 * math.log(10))
