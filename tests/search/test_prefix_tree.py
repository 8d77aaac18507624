import itertools
import math

import numpy as np
import pytest
import torch
from ngrams import arpa_text, log_probability, random_ngrams
from small_models import TOPOLOGIES, best_path_score, random_model, random_scores, sentences, units_in_context

from hmmtorch.formats.grammars.arpa import read_arpa
from hmmtorch.graphs import vocabulary
from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.grammars import one_of, word_loop, word_sequence
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.units import UnitSet
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.text.lexicon import Lexicon, Pronunciation

WORDS = Lexicon(
    {
        "c": [Pronunciation(("c",), 0.5, pause=0.4), ("b", "a")],
        "ab": [("a", "b")],
        "abd": [Pronunciation(("a", "b", "d"), pause=0.02)],
        "abda": [("a", "b", "d", "a"), Pronunciation(("a", "b", "d", "d"), 0.3)],
        "d": [("d",)],
    }
)
UNITS = {
    "none": UnitSet.untied(TOPOLOGIES),
    "word": units_in_context("word"),
    "cross_word": units_in_context("cross_word"),
    "no short pause": units_in_context("cross_word", ["sil"]),
}
WIDE = SearchSettings(1.5, -0.5, math.inf)


def ngrams(seed, order):
    table = random_ngrams(seed, order, [*WORDS, "unpronounced"])
    return table, LanguageModel.from_ngrams(read_arpa([arpa_text(table)], "lm"))


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("units", UNITS)
def test_a_very_wide_beam_finds_viterbis_path_on_the_compiled_graph(units, order):
    model, (_, language) = random_model(order, UNITS[units]), ngrams(order, order)
    compiled = ngram_network(language, WORDS.__contains__)
    for frames in 5, 40:
        scores = random_scores(model, frames, frames + order)
        on_tree, on_network = (
            Decoder(model.lang(WORDS), grammar, 0.01).decode([FrameScores.from_table(scores)], WIDE, confidences=False)[
                0
            ]
            for grammar in (language, compiled)
        )
        assert [(w.text, w.start, w.end) for w in on_tree.words] == [(w.text, w.start, w.end) for w in on_network.words]
        # As a Graph, a 5-gram has too many arcs.
        best = best_path_score(model, WORDS, compiled, scores, 1.5, -0.5) if order < 5 else on_network.score
        assert on_tree.score == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_nbest_lists_and_rescoring_rank_all_sentences_by_the_back_off_formula(monkeypatch, seed):
    monkeypatch.setattr("hmmtorch.search.decoder.LATTICE_NATS", 1000.0)
    model = random_model(seed, UNITS["cross_word"])
    scores, every = random_scores(model, 5, seed), [[], *sentences(["c", "ab", "d"], 3), *sentences(["d"], 5)[3:]]
    lexicon = Lexicon({word: WORDS[word] for word in ("c", "ab", "d")})
    acoustic = [best_path_score(model, lexicon, word_sequence(words), scores, 1.5, -0.5) for words in every]
    (_, unigram), (table, fourgram) = ngrams(seed, 1), ngrams(seed, 4)
    totals = np.add(acoustic, [1.5 * log_probability(table, ["<s>", *words, "</s>"]) for words in every])
    best = np.argsort(-totals)[:6]

    def decoded(language):
        return Decoder(model.lang(lexicon), language, 0.01).decode(
            [FrameScores.from_table(scores)], WIDE, 6, lattices=True
        )[0]

    compiled = ngram_network(unigram, lexicon.__contains__)
    rescored = [decoded(grammar).lattice.rescored(fourgram).nbest(6) for grammar in (unigram, compiled)]
    for found in decoded(fourgram).alternatives, *rescored:
        assert [result.text.split() for result in found] == [every[index] for index in best]
        assert [result.score for result in found] == pytest.approx(totals[best], abs=1e-4)


@pytest.mark.parametrize("grammar", [word_loop(WORDS), one_of([["ab", "c"], ["ab"], ["d", "abd", "c"]])])
def test_a_long_loop_or_list_goes_on_the_tree_with_the_same_result(monkeypatch, grammar):
    model = random_model(1, UNITS["cross_word"])
    scores = random_scores(model, 30, 2)
    monkeypatch.setattr(vocabulary, "MAX_COMPILED_WORDS", 2)
    decoder = Decoder(model.lang(WORDS), grammar, 0.01)
    [result] = decoder.decode([FrameScores.from_table(scores)], WIDE)
    assert decoder.language_model is not None
    assert result.score == pytest.approx(best_path_score(model, WORDS, grammar, scores, 1.5, -0.5), abs=1e-4)


def test_of_words_that_sound_alike_the_first_listed_wins(monkeypatch):
    monkeypatch.setattr(vocabulary, "MAX_COMPILED_WORDS", 1)
    model, lexicon = random_model(), Lexicon({word: [("a", "b", "d")] for word in "xyz"})
    for order in itertools.permutations("xyz"):
        scores = FrameScores.from_table(random_scores(model, 20, 0))
        [result] = Decoder(model.lang(lexicon), word_loop(order), 0.01).decode([scores], WIDE)
        assert set(result.text.split()) == {order[0]}


@pytest.mark.parametrize("most_active", [6, 1000])
def test_the_search_carries_its_state_from_chunk_to_chunk(most_active):
    model = random_model(3, UNITS["cross_word"])
    scores, search = random_scores(model, 200, 3), Decoder(model.lang(WORDS), ngrams(3, 3)[1], 0.01).weighted(WIDE)
    results = []
    for sizes in [200], [1] * 200, [33, 0, 64, 103]:
        running = search.started(12.0, 4.0, most_active)
        for chunk in torch.split(scores, sizes):
            running.advance(FrameScores.from_table(chunk))
        partial = running.partial()
        results.append((partial, running.finish().best_paths(5)))
    assert results[0] == results[1] == results[2]
    partial, [final, *_] = results[0]
    assert [stretch[:3] for stretch in partial.stretches[:3]] == [stretch[:3] for stretch in final.stretches[:3]] != []
