import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.nn.functional import one_hot
from torch.testing import assert_close

from hmmtorch.emissions.adaptation import estimate_fmllr, fmllr_statistics, map_adapt
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.kinds import EmissionsConfig, flat_start, from_alignment
from hmmtorch.emissions.transforms import (
    apply_transform,
    compose,
    estimate_lda,
    estimate_mllt,
    identity_transform,
    lda_statistics,
    log_determinant,
    mllt_statistics,
    transform_means,
)
from hmmtorch.errors import InputError


def sampled(frames, slots=1, dtype=torch.float32):
    """A mixture of 6 pdfs, frames (1, N, 3) drawn from it, and their true occupancy."""
    torch.manual_seed(0)
    means = 3 * torch.randn(6, slots, 3, dtype=dtype) + 10
    mixture = DiagonalMixture(torch.ones(6, slots), means, torch.randn_like(means).exp())
    pdfs = torch.arange(frames) % 6
    return mixture, mixture.sample(pdfs)[None], one_hot(pdfs, 6).to(dtype)[None]


def distortion():
    return identity_transform(3) + torch.tensor([[0.2, 0.3, 0, 1], [-0.2, 0, 0.1, -2], [0.1, 0.2, -0.3, 0]])


def test_lda_finds_scikit_learns_directions_and_ignores_redundant_features():
    _, features, occupancy = sampled(3000, dtype=torch.float64)
    features = apply_transform(distortion(), features)
    peer = LinearDiscriminantAnalysis(solver="eigen").fit(features[0], occupancy[0].argmax(1))
    expected = (features[0] - features[0].mean(0)).numpy() @ peer.scalings_[:, :2]
    redundant = torch.cat(
        [features, features[..., :1] - features[..., 1:2], torch.full_like(features[..., :1], 0.7)], 2
    )
    statistics = lda_statistics(6, redundant, None, occupancy)
    ours = apply_transform(estimate_lda(statistics, 2), redundant)[0].numpy()
    np.testing.assert_allclose(ours * np.sign(ours[0] * expected[0]), expected, atol=1e-6)
    with pytest.raises(InputError, match="span 3"):
        estimate_lda(statistics, 4)


def test_mllt_undoes_a_planted_mixing():
    _, clean, occupancy = sampled(30000)
    features, total = apply_transform(distortion(), clean), identity_transform(3)
    mixture = from_alignment(EmissionsConfig(components=1, variance_floor=0), features[0], occupancy[0].argmax(1), 6)
    likelihoods = []
    for _ in range(15):
        likelihoods.append((mixture(features) * occupancy).sum(2).double().mean() + log_determinant(total))
        step = estimate_mllt(mllt_statistics(mixture, features, None, occupancy))
        features, mixture, total = apply_transform(step, features), transform_means(mixture, step), compose(step, total)
        mixture.update(mixture.statistics(features, None, occupancy))
    assert torch.stack(likelihoods).diff().min() > -1e-6
    # Diagonal covariances leave each feature's scale free.
    product = compose(total, distortion())[:, :3]
    assert_close(product / product.diagonal()[:, None], torch.eye(3).double(), rtol=0, atol=0.03)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_statistics_equal_their_definitions(dtype):
    mixture, features, _ = sampled(80, slots=3, dtype=dtype)
    features, lengths, pdfs = features.view(2, 40, 3), torch.tensor([40, 33]), torch.tensor([[4, 1], [2, -1]])
    occupancy = torch.rand(2, 40, 2, dtype=dtype)
    occupancy[1, 33:] = occupancy[1, :, 1] = 0
    means, variances = mixture.centred_means[pdfs].double(), mixture.variances[pdfs].double()
    x = (features - mixture.centre).double()
    gaps = x[:, :, None, None] - means[:, None]
    shares = (-(gaps**2 / variances[:, None] + variances[:, None].log()).sum(4) / 2).softmax(3) * occupancy[..., None]
    extended = torch.cat([x, torch.ones_like(x[..., :1])], 2)
    expected = {
        "frames": shares.sum(),
        "scatter": torch.einsum("btkm,bkmd,btkmi,btkmj->dij", shares, 1 / variances, gaps, gaps),
        "quadratic": torch.einsum("btkm,bkmd,bti,btj->dij", shares, 1 / variances, extended, extended),
        "linear": torch.einsum("btkm,bkmd,bti->di", shares, means / variances, extended),
    }
    features[1, 33:] = occupancy[1, 33:] = occupancy[1, :, 1] = torch.nan
    batch = mixture, features, lengths, occupancy, pdfs
    assert_close(mllt_statistics(*batch) | fmllr_statistics(*batch), expected, rtol=1e-4, atol=1e-3)


def test_fmllr_undoes_a_planted_transform():
    mixture, clean, occupancy = sampled(60000)
    statistics = fmllr_statistics(mixture, apply_transform(distortion(), clean), None, occupancy)
    undone = compose(estimate_fmllr(mixture, statistics), distortion())
    assert_close(undone[:, :3], torch.eye(3).double(), rtol=0, atol=0.01)
    assert (apply_transform(undone, clean) - clean).abs().max() < 0.1


@pytest.mark.parametrize(
    ("frames", "free"), [(600, "all"), (200, "diagonal"), (30, "offset"), (10, "none"), (0, "none")]
)
def test_fmllr_maximises_the_likelihood_over_as_much_as_the_frames_allow(frames, free):
    mixture, clean, occupancy = sampled(600, dtype=torch.float64)
    features, occupancy = apply_transform(distortion(), clean)[:, :frames], occupancy[:, :frames]
    transform = estimate_fmllr(mixture, fmllr_statistics(mixture, features, None, occupancy)).requires_grad_()
    mask = torch.full((3, 4), free == "all")
    mask[:, 3] = free != "none"
    mask |= identity_transform(3).bool() & (free == "diagonal")
    assert_close(transform[~mask], identity_transform(3)[~mask])
    ((mixture(apply_transform(transform, features)) * occupancy).sum() + frames * log_determinant(transform)).backward()
    assert (transform.grad[mask].abs() <= 1e-2 * frames).all()


def test_digital_silence_is_only_shifted():
    mixture, _, occupancy = sampled(600)
    silence = torch.full((1, 600, 3), -23.0)
    transform = estimate_fmllr(mixture, fmllr_statistics(mixture, silence, None, occupancy))
    assert_close(transform[:, :3], torch.eye(3).double())
    precisions = 1 / mixture.variances
    assert_close(apply_transform(transform, silence)[0, :1], (mixture.means * precisions).sum(0) / precisions.sum(0))


@pytest.mark.parametrize("kind", ["diagonal", "full", "tied"])
def test_map_weighs_the_old_mean_as_prior_frames(kind):
    old, new = torch.randn(50, 2), torch.randn(1, 30, 2) + 5
    emissions = flat_start(EmissionsConfig(kind=kind, codebook_size=1), old, 1)
    adapted = map_adapt(emissions, emissions.statistics(new, None, torch.ones(1, 30, 1)), prior_frames=10)
    before, after = (emissions.pool, adapted.pool) if kind == "tied" else (emissions, adapted)
    assert_close(after.means[0, 0], (10 * old.mean(0) + new[0].sum(0)) / 40)
    assert_close(before.means[0, 0], old.mean(0))


def test_unsupported_emissions_are_refused_by_name():
    table = flat_start(EmissionsConfig(kind="discrete", codebook_size=2), torch.randn(9, 2), 1)
    with pytest.raises(InputError, match=r"fMLLR: .* discrete"):
        fmllr_statistics(table, torch.zeros(1, 1, 2), None, torch.ones(1, 1, 1))
    with pytest.raises(InputError, match=r"MAP: .* discrete"):
        map_adapt(table, table.empty_statistics())
