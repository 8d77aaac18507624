import itertools

import numpy as np
import pytest
import torch
from small_models import LEXICON, random_model, units_in_context

import hmmtorch as ht
from hmmtorch.estimation.bands import Band
from hmmtorch.estimation.reestimation import expectation
from hmmtorch.estimation.unit_sequences import UnitSequences
from hmmtorch.search import forced_alignment
from hmmtorch.search.forced_alignment import CorpusAligner, align
from hmmtorch.search.frame_scores import frame_scorer
from hmmtorch.training.alignments import BatchExpectation, realign
from hmmtorch.training.training_set import TrainingSet

MODEL = random_model(2, units_in_context("cross_word"), spread=2)
TRANSCRIPTS = [["ab", "c", "c", "da"], ["da"] * 9, ["c"]]
FRAMES = [2 * torch.randn(count, 3, generator=torch.Generator().manual_seed(count)) for count in (37, 12, 9)]


@pytest.mark.parametrize("beam", [1e9, 3.0])
def test_one_tree_aligns_each_transcript_as_its_own_graph_does(monkeypatch, beam):
    monkeypatch.setattr(forced_alignment, "CORPUS_BEAM", beam)
    aligner = CorpusAligner(MODEL, LEXICON, list(LEXICON))
    first, too_short, last = aligner(FRAMES, TRANSCRIPTS)
    assert len(too_short) == 0
    for rows, index in (first, 0), (last, 2):
        assert rows[:, 1].sum() == len(FRAMES[index])
        assert sorted({*rows[:, 2]} - {-1}) == list(range(len(TRANSCRIPTS[index])))
        if beam > 100:
            phones = align(MODEL.lang(LEXICON), frame_scorer(MODEL)(FRAMES[index]), TRANSCRIPTS[index], 0.01).phones
            ends = zip(rows[:, 0], rows[:, 1].cumsum(), rows[:, 2], strict=True)
            assert [(aligner.names[u], end) for u, end, word in ends if word >= 0] == [
                (p.text, round(100 * p.end)) for p in phones
            ]


def sum_over_paths(hmms, scores, is_first, is_last):
    """Over units joined end to end, from any state of the first to any of the last unless the utterance ends there."""
    matrices = [MODEL.current_units().topologies[hmm.topology].matrix for hmm in hmms]
    states = [(unit, state) for unit, hmm in enumerate(hmms) for state in range(1, len(hmm.pdfs) + 1)]
    total, likelihoods = 0.0, scores.double().exp().numpy()
    for path in itertools.product(states, repeat=len(scores)):
        if (path[0][0], path[-1][0]) == (0, len(hmms) - 1):
            weight = (matrices[0][0, path[0][1]] if is_first else 1) * (matrices[-1][path[-1][1], -1] if is_last else 1)
            for (unit, a), (following, b) in itertools.pairwise(path):
                onward = matrices[unit][a, -1] * matrices[following][0, b] * (following == unit + 1)
                weight *= matrices[unit][a, b] if following == unit else onward
            total += weight * np.prod([likelihoods[t, hmms[u].pdfs[s - 1]] for t, (u, s) in enumerate(path)])
    return np.log(total)


@torch.no_grad()
def test_a_band_sums_every_path_through_the_units_that_each_row_holds():
    alignments = UnitSequences.of(["a", "b", "d", "sil"], [[], [(3, 2, -1), (0, 3, 0), (1, 4, 0), (2, 1, 1)]])
    band, frames = Band(MODEL.units, alignments, torch.device("cpu"), 4), torch.stack([FRAMES[1][:10], FRAMES[0][:10]])
    step = expectation(MODEL, band.rows(frames), band.lengths, band.graphs)
    contexts = ("sil",), ("a", "sil", "b", "initial"), ("b", "a", "d", "final"), ("d", "b", "sil", "alone")
    hmms, scores = [MODEL.units.hmm(*context) for context in contexts], MODEL.emissions(frames)[1]
    expected = [sum_over_paths(hmms[n : n + 2], scores[4 * n : 4 * n + 4], n == 0, n == 2) for n in range(3)]
    assert step.log_likelihood.tolist() == pytest.approx(expected, abs=1e-4)
    assert band.totals(step.log_likelihood, 2).tolist() == pytest.approx([-np.inf, sum(expected)], abs=1e-3)


def test_realigning_needs_no_fit_before_it(tiny_run, tiny_corpus):
    recognizer, data = ht.Recognizer.load(tiny_run), ht.SpeechDataModule(tiny_corpus, batch_seconds=1000)
    realign(recognizer, data)
    [batch] = TrainingSet(recognizer, data).batches()
    assert batch.alignments.units.rows[:, 1].sum() == batch.lengths.sum()


def test_a_band_counts_nearly_what_all_paths_count(tiny_run, tiny_corpus):
    recognizer, data = ht.Recognizer.load(tiny_run), ht.SpeechDataModule(tiny_corpus, batch_seconds=1000)
    occupancies = []
    for _ in range(2):
        [batch] = TrainingSet(recognizer, data).batches()
        found = BatchExpectation.of(recognizer.model, recognizer.lang, batch)
        sums = found.step.statistics(recognizer.model.emissions, found.observations, found.lengths)
        occupancies.append(sums["emissions.occupancy"])
        realign(recognizer, data)
    exact, banded = occupancies
    assert found.band is not None and banded.sum() == pytest.approx(batch.lengths.sum().item())
    assert 0 < (banded - exact).abs().sum() < 0.03 * exact.sum()
