import numpy as np
import pytest
import torch
from sklearn.mixture import GaussianMixture
from torch.distributions import Normal
from torch.testing import assert_close

from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.kinds import EmissionsConfig, flat_start, from_alignment
from hmmtorch.emissions.mixture import UpdateRule
from hmmtorch.errors import InputError

DTYPES = [torch.float32, torch.float64]


def random_mixture(dtype, pdfs=5, slots=3, dimension=7, rule=None):
    torch.manual_seed(0)
    weights = torch.rand(pdfs, slots, dtype=dtype) + 0.1
    if slots > 2:
        weights[0, 0] = weights[1, 1:] = 0
    means = torch.randn(pdfs, slots, dimension, dtype=dtype)
    return DiagonalMixture(weights, means, torch.rand_like(means) + 0.3, rule=rule)


def density(mixture, features):
    normal = Normal(mixture.means.double(), mixture.variances.double().sqrt())
    return (normal.log_prob(features.double()[..., None, None, :]).sum(-1) + mixture.log_weights).logsumexp(-1)


def reestimate(mixture, frames):
    mixture.update(mixture.statistics(frames[None], None, torch.ones(1, len(frames), 1)))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("slots", "dimension"), [(1, 1), (2, 16), (3, 7), (8, 39)])
def test_scores_are_the_mixture_density(dtype, slots, dimension):
    mixture = random_mixture(dtype, slots=slots, dimension=dimension)
    features = torch.randn(2, 70, dimension, dtype=dtype)
    assert_close(mixture(features), density(mixture, features).to(dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_gradients_are_those_of_the_density(dtype):
    mixture = random_mixture(dtype, dimension=19)
    features = torch.randn(2, 50, 19, dtype=dtype, requires_grad=True)
    # Utterances whose gradients differ hugely in size, as they do under MCE.
    weights = (
        torch.randn(2, 50, 5, dtype=dtype) * (torch.rand(2, 50, 5) < 0.2) * torch.tensor([1, 1e-12])[:, None, None]
    )
    inputs = [features, *mixture.parameters()]
    ours = torch.autograd.grad((mixture(features) * weights).sum(), inputs)
    exact = torch.autograd.grad((density(mixture, features) * weights).sum(), inputs)
    assert_close(ours, exact, rtol=1e-4, atol=1e-4)
    assert_close(ours[0][1] * 1e12, exact[0][1] * 1e12, rtol=1e-4, atol=1e-4)


def test_second_derivatives_in_float32():
    mixture = random_mixture(torch.float32)
    features = torch.randn(1, 4, 7, requires_grad=True)

    def curvature(scores):
        (slope,) = torch.autograd.grad(scores.sum(), features, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [features, mixture.mean_offsets])

    assert_close(curvature(mixture(features)), curvature(density(mixture, features)), rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("dtype", DTYPES)
def test_an_update_is_scikit_learns_em_step(dtype):
    mixture = random_mixture(dtype, pdfs=1, slots=2)
    frames = torch.randn(500, 7, dtype=dtype)
    weights, means, variances = (
        getattr(mixture, n)[0].detach().double().numpy() for n in ("weights", "means", "variances")
    )
    start = {"weights_init": weights / weights.sum(), "means_init": means, "precisions_init": 1 / variances}
    peer = GaussianMixture(2, covariance_type="diag", max_iter=1, reg_covar=0, **start).fit(frames.double().numpy())
    reestimate(mixture, frames)
    for ours, theirs in [
        (mixture.weights, peer.weights_),
        (mixture.means, peer.means_),
        (mixture.variances, peer.covariances_),
    ]:
        np.testing.assert_allclose(ours[0].detach(), theirs, rtol=1e-5, atol=1e-5)


def test_variance_smoothing_adds_frames_of_the_pooled_variance():
    means = torch.tensor([[[-50.0], [50.0]]])
    mixture = DiagonalMixture(torch.ones(1, 2), means, torch.ones(1, 2, 1), rule=UpdateRule(variance_smoothing=2))
    reestimate(mixture, torch.tensor([-51.0, -49, 47, 53, 47, 53, 47, 53])[:, None])
    pooled = (2 * 1 + 6 * 9) / 8
    assert_close(mixture.variances.flatten(), torch.tensor([(2 * 1 + 2 * pooled) / 4, (6 * 9 + 2 * pooled) / 8]))


def test_a_starved_gaussian_keeps_its_mean_and_variance_and_a_weight():
    means = torch.tensor([[[0.0], [50.0], [500.0]]])
    mixture = DiagonalMixture(torch.ones(1, 3), means, torch.ones(1, 3, 1), rule=UpdateRule(min_occupancy=3))
    reestimate(mixture, torch.tensor([1.0, 2, 3, 2, 52])[:, None])
    assert_close(mixture.means.flatten(), torch.tensor([2.0, 50, 500]))
    assert_close(mixture.variances.flatten(), torch.tensor([0.5, 1, 1]), rtol=1e-4, atol=0)
    assert_close(mixture.weights[0], torch.tensor([0.8, 0.2, 1e-5]), rtol=1e-4, atol=0)


def test_offsets_constants_and_digital_silence_stay_accurate_in_float32():
    torch.manual_seed(0)
    frames = torch.randn(1000, 4) * torch.tensor([1, 0, 1, 0]) + torch.tensor([1e5, 3.3, 0, 0])
    frames[:20] = torch.tensor([1e5, 3.3, -700, 0])
    pdf_ids = (torch.arange(1000) >= 20).long()
    mixture = from_alignment(EmissionsConfig(components=1, variance_floor=1e-6), frames, pdf_ids, 2)
    assert_close(mixture.variances[0, 0], mixture.variance_floor, rtol=1e-5, atol=0)
    speech = frames[20:, ::2].double()
    assert_close(mixture.variances[1, 0, ::2].double(), speech.var(0, correction=0), rtol=1e-5, atol=0)
    scores = mixture(frames[None])[0].gather(1, pdf_ids[:, None])[:, 0]
    means = mixture.centre.double() + mixture.centred_means.double()
    exact = Normal(means[pdf_ids, 0], mixture.variances.double()[pdf_ids, 0].sqrt()).log_prob(frames.double()).sum(1)
    assert_close(scores.double(), exact, rtol=0, atol=1e-4)


def test_a_gaussian_at_its_floor_can_still_widen_by_gradient():
    mixture = DiagonalMixture(torch.ones(1, 1), torch.zeros(1, 1, 1), torch.zeros(1, 1, 1), 0.3)
    mixture(torch.ones(1, 1, 1)).sum().backward()
    assert_close(mixture.unfloored_log_variances.grad.flatten(), torch.tensor([(1 / 0.3 - 1) / 2]))


def test_growing_splits_the_heaviest_gaussian_by_a_fifth_of_a_deviation():
    mixture = DiagonalMixture([[0.2, 0.0, 0.8]], [[[0.0], [1], [10]]], [[[1.0], [1], [4]]]).grow(3)
    assert_close(mixture.weights[0], torch.tensor([0.2, 0.4, 0.4]))
    assert_close(mixture.means.flatten(), torch.tensor([0, 10.4, 9.6]))
    assert_close(mixture.variances.flatten(), torch.tensor([1.0, 4, 4]))


def test_growth_follows_each_pdfs_target_and_data():
    mixture = flat_start(EmissionsConfig(split_occupancy=10), torch.randn(50, 2), 3)
    grown = mixture.grow(torch.tensor([8, 1, 3]))
    assert grown.component_counts.tolist() == [8, 1, 3]
    assert len(grown.means[0, :, 0].unique()) == 8
    assert grown.parameter_count() == 12 * 5 - 3
    statistics = {"occupancy": torch.tensor([[19.0], [25], [1000]])}
    assert mixture.grow(4, statistics).component_counts.tolist() == [1, 2, 4]
    assert grown.grow(2).component_counts.tolist() == [8, 2, 3]


def test_concatenated_mixtures_score_as_their_parts():
    parts = [random_mixture(torch.float32, slots=1), random_mixture(torch.float32, pdfs=2)]
    features = torch.randn(1, 5, 7)
    joined = DiagonalMixture.concatenate(parts)
    assert_close(joined(features), torch.cat([part(features) for part in parts], 2))
    for part, again in zip(parts, joined.parted([part.pdf_count for part in parts]), strict=True):
        assert_close(again(features), part(features))
        assert again.used.shape[1] <= part.used.shape[1]


@pytest.mark.parametrize(
    ("weights", "means", "variances", "floor"),
    [
        ([[1.0]], [[0.0]], [[1.0]], 0.1),
        ([[0.0]], [[[0.0]]], [[[1.0]]], 0.1),
        ([[1.0]], [[[float("nan")]]], [[[1.0]]], 0.1),
        ([[1.0]], [[[0.0]]], [[[-1.0]]], 0.1),
        ([[1.0]], [[[0.0]]], [[[1.0]]], [0.1, 0.1]),
    ],
)
def test_bad_parameters_are_refused(weights, means, variances, floor):
    with pytest.raises(InputError):
        DiagonalMixture(weights, means, variances, floor)


def test_a_pdf_with_one_frame_takes_it_as_its_mean_and_borrows_a_variance():
    rule = UpdateRule(min_occupancy=3, variance_smoothing=20)
    mixture = DiagonalMixture(torch.ones(2, 1), torch.zeros(2, 1, 1), torch.ones(2, 1, 1), rule=rule)
    frames = torch.tensor([-2.0, 2.0] * 100 + [7.0])[None, :, None]
    owners = torch.nn.functional.one_hot((torch.arange(201) == 200).long()).float()[None]
    mixture.update(mixture.statistics(frames, None, owners))
    assert mixture.means.flatten().tolist() == pytest.approx([0, 7], abs=1e-5)
    assert mixture.variances.flatten().tolist() == pytest.approx([4, 800 / 201 * 0.99 * 20 / 21], rel=1e-4)
