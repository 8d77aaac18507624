"""A word that is pronounced as silence, such as a mark for a breath."""

import pytest
import torch
from ngrams import arpa_text, random_ngrams

import hmmtorch as ht
from hmmtorch.graphs import vocabulary

LANG = ht.Lang({"x": "a", "y": "b"})
LANG = ht.Lang.from_units(LANG.lexicon.with_entries({**LANG.lexicon, "{BR}": [["sil"]], "<s>": [["sil"]]}), LANG.units)


def sounding(units):
    """(1, T, P), with a frame for each unit."""
    columns = torch.tensor([LANG.units.hmms[unit].pdfs[0] for unit in units.split()])
    scores = 50.0 * (torch.nn.functional.one_hot(columns, LANG.pdf_count) - 1)
    return scores[None]


@pytest.mark.parametrize(
    ("text", "units"),
    [
        ("x {BR} y x", "sil a sil b sil a sil"),
        ("{BR} x y", "sil a sil b sil"),
        ("{BR} x y {BR}", "sil a sil b sil"),
        ("<s> x y", "sil a sil b sil"),
    ],
)
def test_the_other_words_keep_their_optional_silences(text, units):
    assert ht.viterbi(sounding(units), LANG.graph([text])).score > -10
    [found] = ht.Decoder(LANG, [text], frame_shift=1)(sounding(units))
    spoken = [(word.start, word.end) for word in found.words if word.text in "xy"]
    assert spoken == [(frame, frame + 1) for frame, unit in enumerate(units.split()) if unit != "sil"]


def test_between_sentence_marks_nothing_is_added_as_in_htk():
    graph = LANG.graph(["<s> x y <s>"])
    assert ht.viterbi(sounding("sil a b sil"), graph).score == 0
    assert ht.viterbi(sounding("sil a sil b sil"), graph).score == -50


def test_a_prefix_tree_holds_it_as_a_compiled_grammar_does(tmp_path, monkeypatch):
    (tmp_path / "lm.arpa").write_text(arpa_text(random_ngrams(1, 2, ["x", "y", "{BR}"])))
    results = []
    for most in 1000, 0:
        monkeypatch.setattr(vocabulary, "MAX_COMPILED_NGRAMS", most)
        decoder = ht.Decoder(LANG, tmp_path / "lm.arpa", language_weight=0.1, word_penalty=5)
        assert (decoder.language_model is None) == bool(most)
        results += decoder(sounding("a sil b"))
    assert [result.text for result in results] == ["x {BR} y"] * 2


def test_in_an_alignment_it_covers_the_pause():
    [found] = ht.Decoder(LANG, frame_shift=1).align(sounding("sil a sil b sil"), None, ["x {BR} y"])
    assert [(word.start, word.end) for word in found.words] == [(1, 2), (2, 3), (3, 4)]
