"""The public `Decoder`, on scores that no model of ours made."""

import itertools
import math
import warnings

import pytest
import torch
from ctc_models import LETTERS, saying
from ngrams import arpa_text, log_probability, random_ngrams

import hmmtorch as ht
from hmmtorch.formats.grammars.arpa import write_arpa
from hmmtorch.graphs import prefix_tree, unit_graph, vocabulary
from hmmtorch.graphs.kneser_ney import count_ngrams

WORDS = ["a", "aa", "ab", "b"]
LANGS = {
    "delimiter": ht.Lang.ctc(["_", "|", "a", "b"]),
    "letters alone": ht.Lang.ctc(["_", "a", "b"]),
    "pieces": ht.Lang.ctc(["_", "▁a", "▁b", "a", "b"]),
    "chain": ht.Lang({word: " ".join(word) for word in WORDS}),
}


@pytest.mark.parametrize("on_tree", [False, True])
@pytest.mark.parametrize("name", LANGS)
def test_the_n_best_are_those_of_viterbi_on_each_sentence(name, on_tree, tmp_path, monkeypatch):
    lang, table = LANGS[name], random_ngrams(1, 2, WORDS)
    (tmp_path / "lm.arpa").write_text(arpa_text(table))
    monkeypatch.setattr(vocabulary, "MAX_COMPILED_NGRAMS", 0 if on_tree else 1000)
    monkeypatch.setattr(prefix_tree, "_MOST_ENTRIES", 1)
    for module in prefix_tree, unit_graph:
        monkeypatch.setattr(module, "EXTRA_DELIMITER_LOG_WEIGHT", -1000.0)
    decoder = ht.Decoder(lang, tmp_path / "lm.arpa", language_weight=0.5, word_penalty=1.5, beam=math.inf)
    assert (decoder.language_model is not None) == on_tree
    sentences = [words for count in range(1, 6) for words in itertools.product(WORDS, repeat=count)]
    sentences = [words for words in sentences if len("".join(words)) <= 5]
    graphs = lang.graph(sentences)
    for seed in range(4):
        scores = 2 * torch.randn(1, 5, lang.pdf_count, generator=torch.Generator().manual_seed(seed))
        if name == "delimiter":
            # The search lets a delimiter follow the last word too, which the loss does not. Others cost too much.
            scores[0, -1, :2] = -math.inf
        totals = ht.viterbi(scores.expand(len(sentences), -1, -1), graphs).score.tolist()
        expected = {
            " ".join(words): total + 0.5 * log_probability(table, ["<s>", *words, "</s>"]) + 1.5 * len(words)
            for words, total in zip(sentences, totals, strict=True)
        }
        found = [hit for hit in decoder(scores, nbest=7)[0].alternatives if hit.words][:6]
        assert [hit.score for hit in found] == pytest.approx(sorted(expected.values())[::-1][:6], abs=1e-3)
        assert [hit.score for hit in found] == pytest.approx([expected[hit.text] for hit in found], abs=1e-3)


def test_without_a_grammar_tokens_are_read_as_they_come():
    decoder = ht.Decoder(ht.Lang.ctc(LETTERS), frame_shift=0.02)
    scores = saying(LETTERS, "_ H E E L _ L O _ | | _ | A | _")
    [result, nothing] = decoder(scores.expand(2, -1, -1), [16, 0])
    assert [(word.text, word.start, word.end) for word in result.words] == [("HELLO", 0.02, 0.16), ("A", 0.26, 0.28)]
    assert result.confidence == pytest.approx(float(scores.max().exp())) and nothing.words == []
    pieces = ["_", "▁the", "▁s", "in"]
    assert ht.Decoder(ht.Lang.ctc(pieces))(saying(pieces, "▁the _ ▁the ▁s in in"))[0].text == "the the sin"
    with pytest.raises(ht.InputError, match="Give a grammar"):
        decoder(scores, nbest=2)


@pytest.mark.parametrize("ending", ["", " |", " _ | _", " _"])
def test_a_grammar_mends_the_spelling_whether_or_not_a_delimiter_comes_last(ending):
    decoder = ht.Decoder(ht.Lang.ctc(LETTERS), ["hello cat", "hello", "the boat"], frame_shift=1)
    [result] = decoder(saying(LETTERS, "_ H A L _ L O _ | _ C A T" + ending))
    assert [(word.text, word.end) for word in result.words] == [("hello", 7), ("cat", 13)]
    assert result.words[1].start == 10 and result.score == pytest.approx(-12, abs=0.01)


def test_a_large_language_model_lets_a_word_that_it_lacks_be_spelled_out(tmp_path):
    words = ["".join(letters) for letters in itertools.product("abcdeh", repeat=4)]
    with warnings.catch_warnings(action="ignore"):
        write_arpa(tmp_path / "lm.arpa", count_ngrams([["the", word] for word in words], 2))
    text = (tmp_path / "lm.arpa").read_text()
    (tmp_path / "closed.arpa").write_text(text.replace("<unk>", "bbbbb"))
    scores = saying(LETTERS, "T H E | _ T O _ O L O T _ | B E A D")
    for file in "lm.arpa", "closed.arpa":
        [result] = ht.Decoder(ht.Lang.ctc(LETTERS), tmp_path / file, frame_shift=1)(scores, lattices=True)
        assert result.text == result.lattice.rescored(tmp_path / "closed.arpa").nbest()[0].text == "the toolot bead"
        assert (result.words[1].start, result.words[1].end) == (5, 12) and result.words[1].confidence > 0.9
    [closed] = ht.Decoder(ht.Lang.ctc(LETTERS), tmp_path / "lm.arpa", unknown_words=False)(scores)
    assert {word.text for word in closed.words} <= {"the", *words}


def test_ten_minutes_of_scores_are_aligned_and_decoded_in_one_piece():
    scores, count = saying(LETTERS, "_ _ C A T _ | _ _ _ B O A T | _ _ _ _ _").repeat(1, 1500, 1), 1500
    decoder = ht.Decoder(ht.Lang.ctc(LETTERS), ["cat boat " * count], frame_shift=0.02)
    expected = [round(0.4 * n + start, 7) for n in range(count) for start in (0.04, 0.2)]
    [aligned] = decoder.align(scores, None, ["Cat, boat. " * count])
    assert [word.start for word in aligned.words] == expected == [word.start for word in decoder(scores)[0].words]
    assert aligned.words[0].text == "Cat" and min(word.confidence for word in aligned.words) > 0.99
