"""Lattices and N-best lists where very many paths score alike."""

import itertools
import warnings

import pytest
import torch
from ctc_models import LETTERS, saying

import hmmtorch as ht
from hmmtorch.formats.grammars.arpa import write_arpa
from hmmtorch.graphs.kneser_ney import count_ngrams
from hmmtorch.search import beam, lattice

WORDS = ["".join(letters) for letters in itertools.product("abcd", repeat=3)]
LANG = ht.Lang({word: " ".join(word) for word in WORDS}, topology="ctc")
FRAMES, ROOM = 25, 20_000


@pytest.fixture
def little_room(monkeypatch):
    monkeypatch.setattr(lattice, "_SPARE_LINKS", ROOM, raising=False)
    monkeypatch.setattr(lattice, "_LINKS_PER_FRAME", 0, raising=False)


def faint_scores(frames=FRAMES, size=0.2):
    return size * torch.randn(1, frames, LANG.pdf_count, generator=torch.Generator().manual_seed(0))


def arpa(path, sentences, order):
    with warnings.catch_warnings(action="ignore"):
        write_arpa(path, count_ngrams(sentences, order))
    return path


def test_a_dense_lattice_is_narrowed_and_keeps_the_best_path_and_its_doubt(little_room):
    decoder = ht.Decoder(LANG)
    [plain], [result] = decoder(faint_scores(), confidences=False), decoder(faint_scores(), lattices=True)
    assert (result.text, result.score) == (plain.text, plain.score) and plain.confidence is None
    assert 100 < len(result.lattice.src) <= ROOM and result.confidence < 0.5
    assert result.lattice.nbest()[0].score == pytest.approx(plain.score, abs=1e-4)


def test_the_search_records_no_more_than_its_bound_of_a_long_utterance(little_room, monkeypatch):
    monkeypatch.setattr(beam, "MAX_LINKS", 8 * ROOM)
    decoder, scores = ht.Decoder(LANG), faint_scores(3000)
    assert decoder(scores)[0].text == decoder(scores, confidences=False)[0].text


def test_words_are_not_judged_where_every_path_ties(little_room):
    [result] = ht.Decoder(LANG, word_penalty=0)(faint_scores(size=0.0))
    assert result.words and {result.confidence, *(word.confidence for word in result.words)} == {None}


def test_rescoring_keeps_to_the_bound(little_room, monkeypatch, tmp_path):
    trigram = arpa(tmp_path / "lm.arpa", [list(words) for words in itertools.product(WORDS, WORDS, WORDS[:2])], 3)
    dense = ht.Decoder(LANG)(faint_scores(), lattices=True)[0].lattice
    room = len(dense.rescored(trigram).src) - 1
    monkeypatch.setattr(lattice, "_SPARE_LINKS", room)
    rescored = dense.rescored(trigram)
    assert rescored.beam < dense.beam and len(rescored.src) <= room and rescored.language.min() < 0


def test_an_nbest_list_is_full_though_every_word_could_also_be_spelled_out(tmp_path):
    words = ["".join(letters) for letters in itertools.product("abcdeh", repeat=4)]
    decoder = ht.Decoder(ht.Lang.ctc(LETTERS), arpa(tmp_path / "lm.arpa", [["the", word] for word in words], 2))
    scores = saying(LETTERS, "T H E | B E A D | H E A D | _ D E A D | E A C H | B A D E | A C H E | A C E D")
    [result] = decoder(scores, nbest=20)
    texts, totals = zip(*((other.text, other.score) for other in result.alternatives), strict=True)
    assert len(set(texts)) == 20 and list(totals) == sorted(totals, reverse=True)
    assert texts[0] == decoder(scores)[0].text == "the bead head dead each bade ache aced"
