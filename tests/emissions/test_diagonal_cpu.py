import torch
from torch.testing import assert_close

from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.diagonal_cpu import BLOCK, aligned_zeros, pack, score_block
from hmmtorch.ops import threads


def mixture_of_every_size():
    torch.manual_seed(0)
    return DiagonalMixture(torch.ones(5, 5).tril(), torch.randn(5, 5, 18) + 7, torch.rand(5, 5, 18) + 0.5)


def test_a_block_scores_as_float64_does():
    mixture, frames = mixture_of_every_size(), torch.randn(BLOCK, 18) + 7
    frames_t, out = aligned_zeros(18, BLOCK), aligned_zeros(5, BLOCK)
    frames_t[:] = (frames - mixture.centre).T.numpy()
    for pdf in range(5):
        score_block(*pack(mixture), pdf, frames_t, out[pdf])
    assert_close(torch.from_numpy(out).T, mixture(frames[None].double())[0].float())


def test_threads_gather_what_float64_does(monkeypatch):
    mixture, features = mixture_of_every_size(), torch.randn(5, 90, 18) + 7
    occupancy = (20 * torch.randn(5, 90, 5)).softmax(2)
    scores, statistics = mixture(features), mixture.statistics(features, None, occupancy)
    assert_close(statistics, mixture.statistics(features.double(), None, occupancy), rtol=1e-4, atol=1e-4)
    monkeypatch.setattr(threads, "MIN_COST_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(mixture(features), scores)
    assert_close(mixture.statistics(features, None, occupancy), statistics, rtol=1e-12, atol=1e-12)


def test_nan_in_a_frame_shows_in_that_frames_scores_alone():
    features = torch.randn(1, 3, 18)
    features[0, 1, 4] = torch.nan
    assert mixture_of_every_size()(features)[0].isnan().tolist() == [[False] * 5, [True] * 5, [False] * 5]
