import math

import pytest
import torch
from small_models import LEXICON, best_path_score, random_model, random_scores, sentences

import hmmtorch as ht
from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.grammars import count_bigram, word_loop
from hmmtorch.graphs.weighted import transcript_graphs
from hmmtorch.search import beam, frame_scores
from hmmtorch.search.beam import BeamSearch
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.frame_scores import FrameScores, frame_scorer

GRAMMARS = {
    "loop": word_loop(LEXICON),
    "bigram": ngram_network(count_bigram([["ab", "c"], ["c", "c", "da"], ["ab"]], list(LEXICON))),
}


def search(model, grammar, *settings):
    return BeamSearch(grammar, LEXICON, model.units, model.transitions()).weighted(model.transitions(), *settings)


def words_of(path):
    return [stretch.mark.text for stretch in path.stretches if stretch.mark.kind == "word"]


@pytest.mark.parametrize("name", GRAMMARS)
@pytest.mark.parametrize("frames", [2, 7, 33, 150])
def test_without_a_beam_it_finds_the_viterbi_score(name, frames):
    model = random_model(frames)
    scores = random_scores(model, frames, frames)
    [path] = search(model, GRAMMARS[name], 3.0, -1.5).best_paths([FrameScores.from_table(scores)])
    assert path.score == pytest.approx(best_path_score(model, LEXICON, GRAMMARS[name], scores, 3.0, -1.5), abs=1e-4)
    assert [s.start for s in path.stretches] == [0, *(s.stop for s in path.stretches[:-1])]
    assert path.stretches[-1].stop == frames


@pytest.mark.parametrize("seed", range(4))
def test_the_nbest_list_is_the_head_of_all_sentences_ranked(seed):
    model = random_model(seed)
    scores = random_scores(model, 9, seed)
    every = sentences(LEXICON, 4)
    graphs = transcript_graphs(every, LEXICON, model.units, own_columns=False)(model.transitions().double(), 1.0, -2.0)
    totals = ht.viterbi(scores.double().expand(len(every), -1, -1), graphs).score
    best = totals.argsort(descending=True)[:12]
    paths = search(model, GRAMMARS["loop"], 0.0, -2.0).search(FrameScores.from_table(scores), nbest=12).best_paths(12)
    assert [words_of(path) for path in paths] == [every[index] for index in best]
    assert [path.score for path in paths] == pytest.approx(totals[best].tolist(), abs=1e-4)


@pytest.mark.parametrize("nbest", [1, 3])
@pytest.mark.parametrize("width", [8.0, math.inf])
def test_scoring_only_live_states_in_chunks_with_little_room_changes_nothing(monkeypatch, width, nbest):
    model = random_model(spread=2)
    frames = 2 * torch.randn(700, 3, generator=torch.Generator().manual_seed(0))
    searching = search(model, GRAMMARS["bigram"], 2.0, -1.0)
    expected = searching.search(FrameScores.from_table(model.score(frames[None])[0]), width, nbest=nbest).best_paths(
        nbest
    )
    monkeypatch.setattr(frame_scores, "CHUNK_FRAMES", 128)
    monkeypatch.setattr(beam, "_FIRST_LINKS", 8)
    monkeypatch.setattr(beam, "_FIRST_INSTANCES", 2)
    found = searching.search(frame_scorer(model)(frames), width, nbest=nbest).best_paths(nbest)
    assert [[s[:3] for s in path.stretches] for path in found] == [[s[:3] for s in p.stretches] for p in expected]
    assert [path.score for path in found] == pytest.approx([path.score for path in expected], abs=1e-2)


def test_too_few_frames_give_no_words_and_leave_the_others_alone():
    model = random_model()
    decoder = Decoder(model.lang(LEXICON), GRAMMARS["loop"], 0.01)
    tables = [FrameScores.from_table(random_scores(model, frames, 0)) for frames in (0, 1, 20)]
    empty, short, whole = decoder.decode(tables, SearchSettings())
    assert (empty.words, empty.score, short.words, short.score) == ([], -math.inf, [], -math.inf)
    assert whole.words
    assert whole == decoder.decode(tables[2:], SearchSettings())[0]


def test_a_beam_that_loses_every_ending_is_widened():
    model = random_model()
    scores = torch.full((30, model.units.pdf_count), -50.0)
    scores[:, model.units.hmms["sil"].pdfs] = 0
    [path] = search(model, GRAMMARS["loop"], 1.0, 0.0).best_paths([FrameScores.from_table(scores)], beam=1.0)
    assert len(words_of(path)) == 1
