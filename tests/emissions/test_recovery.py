"""Each kind recovers the parameters of a model that it sampled from."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.discrete import DiscreteTable
from hmmtorch.emissions.full import FullMixture
from hmmtorch.emissions.kinds import EmissionsConfig, fit_alignment, flat_start, from_alignment
from hmmtorch.emissions.tied import TiedMixture

WEIGHTS = torch.tensor([[0.3, 0.7], [0.6, 0.4]])
MEANS = torch.tensor([[[-3.0, 0], [3, 2]], [[0, -4], [2, 4]]])
VARIANCES = torch.tensor([[[1.0, 0.5], [0.3, 1]], [[0.7, 1.2], [1, 0.4]]])
SHARES = torch.tensor([[0.1, 0.2, 0.3, 0.4], [0.7, 0.1, 0.15, 0.05]])
PDF_IDS = torch.arange(30000) % 2


def refitted(true, **settings):
    frames = true.sample(PDF_IDS, torch.Generator().manual_seed(0))
    emissions = from_alignment(EmissionsConfig(kind=true.kind, covariance_smoothing=0, **settings), frames, PDF_IDS, 2)
    for _ in range(12):
        fit_alignment(emissions, frames, PDF_IDS)
    return emissions


@pytest.mark.parametrize("spread", ["variances", "covariances"])
def test_gaussian_mixtures(spread):
    covariances = VARIANCES.diag_embed() + torch.tensor([[0, 0.4], [0.4, 0]])
    mixture, truth = (DiagonalMixture, VARIANCES) if spread == "variances" else (FullMixture, covariances)
    found = refitted(mixture(WEIGHTS, MEANS, truth), components=2)
    order = torch.arange(2)[:, None], found.means[..., 0].argsort(1)
    assert_close(found.weights[order], WEIGHTS, rtol=0, atol=0.015)
    assert_close(found.means[order], MEANS, rtol=0, atol=0.05)
    assert_close(getattr(found, spread)[order], truth, rtol=0.06, atol=0.01)


def test_tied_mixtures():
    means, variances = MEANS.view(4, 1, 2), VARIANCES.view(4, 1, 2)
    true = TiedMixture(SHARES, DiagonalMixture(torch.ones(4, 1), means, variances))
    found = refitted(true, codebook_size=4, codebook_method="em")
    order = torch.cdist(means[:, 0], found.pool.means[:, 0]).argmin(1)
    assert_close(found.weights[:, order], SHARES, rtol=0, atol=0.015)
    assert_close(found.pool.means[order], means, rtol=0, atol=0.06)
    assert_close(found.pool.variances[order], variances, rtol=0.08, atol=0)


def test_discrete_tables():
    codewords = MEANS.view(4, 2)
    found = refitted(DiscreteTable(SHARES, Codebook(codewords)), codebook_size=4)
    order = found.codebook(codewords)
    assert_close(found.codebook.codewords[order], codewords, rtol=0, atol=1e-3)
    assert_close(found.probabilities[:, order], SHARES, rtol=0, atol=0.015)


def test_a_trained_network_gives_the_likelihood_ratio_of_the_gaussians_behind_its_data():
    torch.manual_seed(0)
    true = DiagonalMixture(torch.ones(2, 1), torch.tensor([[[5.0, 0]], [[6, 1]]]), torch.ones(2, 1, 2))
    pdf_ids = (torch.arange(30000) % 5 == 0).long()
    frames = true.sample(pdf_ids)
    hybrid = from_alignment(EmissionsConfig(kind="neural", network="linear"), frames, pdf_ids, 2)
    for _ in range(150):
        loss = nn.functional.nll_loss(hybrid(frames[None])[0] + hybrid.prior_scale * hybrid.log_priors, pdf_ids)
        with torch.no_grad():
            for parameter, slope in zip(
                hybrid.parameters(), torch.autograd.grad(loss, [*hybrid.parameters()]), strict=True
            ):
                parameter -= 2 * slope
    assert_close(hybrid(frames[None, :50]).diff(), true(frames[None, :50]).diff(), rtol=0.05, atol=0.1)


@pytest.mark.parametrize("distance", ["euclidean", "mahalanobis"])
@pytest.mark.parametrize("method", ["kmeans", "lbg", "em", "dog_rabbit"])
def test_codebooks_find_planted_clusters(method, distance):
    torch.manual_seed(0)
    centres = torch.tensor([[0.0, 0], [0, 9], [8, 1], [9, 10], [20, 4]]) + 1000
    frames = centres.repeat(400, 1) + torch.randn(2000, 2) / 2
    config = EmissionsConfig(codebook_method=method, codebook_distance=distance, codebook_size=5)
    codebook = Codebook.fit(config, frames)
    assert_close(codebook.codewords[codebook(centres)], centres, rtol=0, atol=0.1)


def test_mahalanobis_cells_are_nearest_under_the_frames_covariance():
    torch.manual_seed(0)
    frames = torch.randn(500, 2).double() @ torch.tensor([[100.0, 1], [0, 0.2]]).double()
    codebook = flat_start(EmissionsConfig(kind="discrete", codebook_size=8), frames, 1).codebook
    gaps = frames[:, None] - codebook.codewords
    assert torch.equal(codebook(frames), (gaps @ frames.T.cov().inverse() * gaps).sum(2).argmin(1))
