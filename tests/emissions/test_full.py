import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from hmmtorch.emissions import mixture as mixture_module
from hmmtorch.emissions.full import FullMixture
from hmmtorch.emissions.kinds import EmissionsConfig, from_alignment
from hmmtorch.errors import InputError


def fitted(frames, **settings):
    config = EmissionsConfig(kind="full", components=1, **settings)
    return from_alignment(config, frames, torch.zeros(len(frames), dtype=torch.long), 1)


def test_scores_are_the_mixture_density_in_pieces_of_any_size(monkeypatch):
    torch.manual_seed(0)
    weights, means, roots = torch.rand(3, 2).double(), torch.randn(3, 2, 4).double(), torch.randn(3, 2, 4, 9).double()
    mixture, features = FullMixture(weights, means, roots @ roots.mT), torch.randn(2, 150, 4).double()
    densities = MultivariateNormal(means, roots @ roots.mT).log_prob(features[:, :, None, None])
    expected = (densities + (weights / weights.sum(1, keepdim=True)).log()).logsumexp(3)
    statistics = mixture.statistics(features, None, expected.exp())
    assert_close(mixture(features), expected)
    monkeypatch.setattr(mixture_module, "_CPU_CHUNK_VALUES", 1)
    assert_close(mixture(features), expected)
    assert_close(mixture.statistics(features, None, expected.exp()), statistics)


def test_smoothing_shrinks_only_the_off_diagonal():
    torch.manual_seed(0)
    frames = torch.randn(30, 2) @ torch.tensor([[1.0, 1], [0, 1]])
    expected = frames.T.cov(correction=0) * torch.tensor([[1, 0.75], [0.75, 1]])
    assert_close(fitted(frames, covariance_smoothing=10).covariances[0, 0], expected)


def test_frames_on_a_line_get_the_floor_across_it():
    frames = torch.tensor([-1.0, 1]).repeat(10)[:, None].expand(-1, 2)
    covariance = fitted(frames, covariance_smoothing=0, variance_floor=0.01).covariances[0, 0]
    assert_close(torch.linalg.eigvalsh(covariance), torch.tensor([0.01, 2]))


@pytest.mark.parametrize("covariance", [[[1.0, 2], [2, 1]], [[1.0, 0.5], [0, 1]]])
def test_a_matrix_that_is_no_covariance_is_refused(covariance):
    with pytest.raises(InputError, match="positive semi-definite"):
        FullMixture([[1.0]], [[[0.0, 0]]], [[covariance]])
