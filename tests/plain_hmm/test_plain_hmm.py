import itertools

import numpy as np
import pytest
import torch
from hmmlearn import hmm as hmmlearn
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, poisson
from torch.testing import assert_close

from hmmtorch.emissions.counts import Multinomial, Poisson
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.discrete import DiscreteTable
from hmmtorch.emissions.full import FullMixture
from hmmtorch.errors import InputError, InputWarning
from hmmtorch.graphs.topology import Topology
from hmmtorch.plain_hmm.model import HMM

START = np.array([0.5, 0.3, 0.2])
TRANSITIONS = np.array([[0.4, 0.3, 0.3], [0.2, 0.6, 0.2], [0.1, 0.1, 0.8]])
MEANS = np.array([[0.0, 0], [4, 1], [-1, 5]])
COVARIANCES = np.array([[[1, 0.5], [0.5, 1]], [[0.5, -0.2], [-0.2, 2]], [[1.5, 0], [0, 0.3]]])
# Round numbers would make Viterbi paths tie.
TABLE = np.array([[0.91, 0.03, 0.037, 0.023], [0.013, 0.93, 0.031, 0.026], [0.041, 0.0, 0.53, 0.429]])


def ours_and_hmmlearns(kind):
    one_pass = {"n_iter": 1, "init_params": ""}
    if kind == "discrete":
        emissions, peer = DiscreteTable(TABLE, probability_floor=1e-30), hmmlearn.CategoricalHMM(3, **one_pass)
        peer.emissionprob_ = TABLE
    elif kind == "poisson":
        emissions, peer = Poisson(20 * TABLE, 1e-30), hmmlearn.PoissonHMM(3, **one_pass)
        peer.lambdas_ = 20 * TABLE
    elif kind == "multinomial":
        emissions, peer = Multinomial(TABLE, 1e-30, trials=7), hmmlearn.MultinomialHMM(3, n_trials=7, **one_pass)
        peer.emissionprob_ = TABLE
    else:
        spread = COVARIANCES if kind == "full" else COVARIANCES.diagonal(0, 1, 2).copy()
        emissions = (FullMixture if kind == "full" else DiagonalMixture)(
            np.ones((3, 1)), MEANS[:, None], spread[:, None]
        )
        peer = hmmlearn.GaussianHMM(3, kind[:4], covars_prior=0, **one_pass)
        peer.means_, peer.covars_ = MEANS, spread
    peer.startprob_, peer.transmat_ = START, TRANSITIONS
    return HMM.from_parameters(START, TRANSITIONS, emissions), peer


@pytest.mark.parametrize("kind", ["diagonal", "full", "discrete", "poisson", "multinomial"])
def test_inference_and_an_em_pass_agree_with_hmmlearn(kind):
    hmm, peer = ours_and_hmmlearns(kind)
    data, lengths = hmm.sample(300, seed=0).observations.view(300, -1).numpy(), [40, 1, 200, 59]
    close = {"rtol": 1e-8, "atol": 1e-8}
    np.testing.assert_allclose(hmm.score(data, lengths).sum(), peer.score(data, lengths), **close)
    for name in "predict", "predict_proba", "aic", "bic":
        np.testing.assert_allclose(getattr(hmm, name)(data, lengths), getattr(peer, name)(data, lengths), **close)
    for ours, theirs in zip(hmm.score_samples(data, lengths), peer.score_samples(data, lengths), strict=True):
        np.testing.assert_allclose(ours, theirs, **close)
    np.testing.assert_allclose(hmm.get_stationary_distribution(), peer.get_stationary_distribution(), **close)
    best, (peer_score, peer_states) = hmm.decode(data, lengths), peer.decode(data, lengths)
    np.testing.assert_allclose(best.score.sum(), peer_score, **close)
    np.testing.assert_array_equal(best.states, peer_states)
    assert hmm.parameter_count() == sum(peer.fit(data, lengths)._get_n_fit_scalars_per_param().values())
    hmm.fit(data, lengths, passes=1)
    np.testing.assert_allclose(hmm.start, peer.startprob_, **close)
    np.testing.assert_allclose(hmm.transitions, peer.transmat_, **close)
    np.testing.assert_allclose(hmm.score(data, lengths).sum(), peer.score(data, lengths), **close)


def test_the_textbook_chain():
    hmm = HMM.from_parameters([0, 0, 1], TRANSITIONS, DiscreteTable(np.eye(3)))
    assert float(hmm.score([2, 2, 2, 0, 0, 2, 1, 2]).exp()) == pytest.approx(1.536e-4, rel=1e-12)
    assert hmm.score([0, 0]) == -np.inf
    states, stays = hmm.sample(100_000, seed=0).states.unique_consecutive(return_counts=True)
    for state in range(3):
        assert stays[states == state].double().mean() == pytest.approx(1 / (1 - TRANSITIONS[state, state]), rel=0.03)


@pytest.mark.parametrize("kind", ["diagonal", "full", "discrete"])
def test_fitting_from_scratch_recovers_the_model(kind):
    true, _ = ours_and_hmmlearns(kind)
    data = [true.sample(1000, seed).observations for seed in range(20)]
    hmm = HMM(3, emissions=kind).fit(data, passes=500, tolerance=1e-7)
    name, truth = ("probabilities", TABLE) if kind == "discrete" else ("means", MEANS)
    found = getattr(hmm.emissions, name).view(3, -1).numpy()
    order = list(min(itertools.permutations(range(3)), key=lambda order: np.abs(found[list(order)] - truth).sum()))
    np.testing.assert_allclose(found[order], truth, atol=0.06)
    np.testing.assert_allclose(hmm.transitions[order][:, order], TRANSITIONS, atol=0.04)


@pytest.mark.parametrize("topology", ["ergodic", "left_to_right", "bakis", "parallel_paths"])
@pytest.mark.parametrize("emissions", ["diagonal", "full", "tied", "discrete"])
def test_no_pass_lowers_the_likelihood_or_adds_an_arc(topology, emissions):
    random = np.random.default_rng(0)
    data = [random.normal(size=(length, 2)).cumsum(0) for length in (30, 50, 9, 80)]
    hmm = HMM(5, topology, emissions, components=2, codebook_size=8, must_finish=True)
    arcs = hmm.transitions > 0
    hmm.fit(data, passes=8, tolerance=-np.inf)
    assert np.diff(hmm.history).min() > -1e-7
    assert hmm.history[-1] > hmm.history[0]
    assert torch.equal(hmm.transitions > 0, arcs)
    assert all(hmm.log_final[states[-1]] == 0 for states in hmm.decode(data).states)


def test_every_layout_gives_the_same_results():
    hmm, _ = ours_and_hmmlearns("diagonal")
    items = [hmm.sample(length, seed=length).observations for length in (3, 20, 11)]
    padded = torch.full((3, 25, 2), torch.nan, dtype=torch.float64)
    for row, item in enumerate(items):
        padded[row, : len(item)] = item
    scores, paths = zip(*(hmm.decode(item) for item in items), strict=True)
    for layout in [
        (items,),
        ([item.tolist() for item in items],),
        (padded, [3, 20, 11]),
        (torch.cat(items), [3, 20, 11]),
    ]:
        assert_close(hmm.decode(*layout).score, torch.stack(scores))
    assert_close(hmm.decode(items).states, list(paths))
    assert hmm.decode(padded, [3, 20, 11]).states[0].tolist() == paths[0].tolist() + [-1] * 22
    assert_close(hmm.posteriors(padded, [3, 20, 11]).sum((1, 2)), torch.tensor([3.0, 20, 11]).double())
    assert_close(hmm.score(items[1].numpy().astype(">f8")[::-1][::-1]), hmm.score(items[1]))


def test_symbols_in_any_layout_and_an_unseen_one():
    hmm = HMM(2, symbols=5).fit([[0, 1, 1, 2], [2, 2, 0]])
    alone = hmm.score([2, 2, 0])
    assert_close(hmm.score([[2], [2], [0]]), alone)
    assert_close(hmm.score(np.array([[0, 1, 1, 2], [2, 2, 0, -1]]), [4, 3])[1], alone)
    assert hmm.score([4]).isfinite()
    with pytest.raises(InputError, match="5 is not a symbol"):
        hmm.score([0, 5])


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    data = ours_and_hmmlearns("diagonal")[0].sample(300, seed=0).observations.float()
    assert torch.equal(HMM(3).fit(data * scale).decode(data * scale).states, HMM(3).fit(data).decode(data).states)


def test_gradients_reach_data_and_parameters():
    hmm = HMM(3, "bakis").fit(torch.randn(40, 2)).requires_grad_()
    data = torch.randn(9, 2, requires_grad=True)
    hmm(data).backward()
    assert all(tensor.grad.isfinite().all() for tensor in [data, *hmm.parameters()])
    assert data.grad.any() and hmm.transition_logits.grad.any()


def test_a_saved_model_is_the_same_model(tmp_path):
    chain = Topology(np.array([[0, 1, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]]))
    data = torch.randn(50, 2)
    hmm = HMM(chain, components=2, must_finish=True).fit(data)
    hmm.save(tmp_path / "model")
    loaded = HMM.load(tmp_path / "model")
    assert_close(loaded.state_dict(), hmm.state_dict(), rtol=0, atol=0)
    assert_close(loaded.sample(5, seed=1), hmm.sample(5, seed=1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HMM(2).score([1.0]), "Call fit first"),
        (lambda: HMM(2.5), "states=2.5: is out"),
        (lambda: HMM(2, n_iter=3), "n_iter: is not a setting"),
        (lambda: HMM(2, "ring"), "topology is 'ring'"),
        (lambda: HMM(2).fit([1.0, np.nan]), "sequence 0, frame 1"),
        (lambda: HMM(2).fit(["a", "b"]), "not an array of numbers"),
        (lambda: HMM(2).fit([-1, 2]), "symbols run from -1"),
        (lambda: HMM(2).fit(np.zeros((5, 2)), [2, 2]), "add up to 4"),
        (lambda: HMM(2).fit(np.eye(3)).score(np.eye(2)), "have 2 features"),
        (lambda: HMM(3, "left_to_right", must_finish=True).fit([np.ones(9), np.ones(2)]), "produce sequence 1"),
        (lambda: HMM.from_parameters([1], TRANSITIONS, DiscreteTable(TABLE)), "for 3 states"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@given(
    st.recursive(st.integers(-1, 4) | st.floats() | st.none(), lambda inner: st.lists(inner, max_size=4), max_leaves=8),
    st.none() | st.lists(st.integers(-1, 3), max_size=3),
)
def test_any_data_are_fitted_or_refused(data, lengths):
    try:
        hmm = HMM(2).fit(data, lengths, passes=2)
    except InputError:
        return
    assert hmm.score(data, lengths).isfinite().all()


@pytest.mark.parametrize("kind", ["poisson", "multinomial"])
def test_counts_are_learned_from_scratch_and_saved(kind, tmp_path):
    truth = ours_and_hmmlearns(kind)[0]
    data = truth.sample(2000, seed=1).observations
    with pytest.warns(InputWarning, match="emissions='poisson'"):
        HMM(3).fit(data, passes=1)
    HMM(3, emissions=kind).fit(data).save(tmp_path / "model")
    assert 0 < HMM.load(tmp_path / "model").score(data) - truth.score(data) < 30
    with pytest.raises(InputError, match=r"0\.5 is not a count"):
        truth.score(np.full((3, 4), 0.5))


@pytest.mark.parametrize("kind", ["diagonal", "full", "poisson", "discrete"])
def test_what_is_masked_is_integrated_out(kind):
    hmm, spread = ours_and_hmmlearns(kind)[0], COVARIANCES * (1 if kind == "full" else np.eye(2))
    values = hmm.sample(5, seed=0).observations.view(5, -1).numpy()
    data = np.ma.masked_array(
        values, np.array([[0, 0, 0, 0], [1, 0, 0, 1], [1, 1, 1, 1], [0, 1, 1, 0], [0] * 4])[:, : values.shape[1]]
    )

    def density(state, frame):
        kept = ~np.ma.getmaskarray(frame)
        if not kept.any():
            return 0.0
        if kind in ("diagonal", "full"):
            return multivariate_normal(MEANS[state, kept], spread[state][kept][:, kept]).logpdf(frame.data[kept])
        rates = 20 * TABLE[state, : len(kept)][kept]
        return poisson(rates).logpmf(frame.data[kept]).sum() if kind == "poisson" else np.log(TABLE[state, frame[0]])

    with np.errstate(divide="ignore"):
        scores = np.array([[density(state, frame) for state in range(3)] for frame in data])
    paths = np.array(list(itertools.product(range(3), repeat=5)))
    totals = np.log(START[paths[:, 0]] * TRANSITIONS[paths[:, :-1], paths[:, 1:]].prod(1)) + scores[
        range(5), paths
    ].sum(1)
    np.testing.assert_allclose(hmm.score(data), logsumexp(totals))
    np.testing.assert_array_equal(hmm.predict(data), paths[totals.argmax()])


@pytest.mark.parametrize("kind", ["diagonal", "full", "poisson", "discrete"])
def test_fitting_masked_data_never_loses_likelihood_and_passes_the_true_model(kind):
    truth = ours_and_hmmlearns(kind)[0]
    values = truth.sample(1500, seed=2).observations.view(1500, -1).numpy()
    mask = np.random.default_rng(0).random(values.shape) < 0.2
    data = np.ma.masked_array(np.where(mask, 999, values), mask)
    hmm = HMM(3, emissions=kind).fit(data, tolerance=1e-7)
    assert np.diff(hmm.history).min() > -1e-6 and 0 < hmm.score(data) - truth.score(data) < 30


def test_one_outlier_does_not_set_the_floor_of_every_state():
    data = ours_and_hmmlearns("diagonal")[0].sample(2000, seed=0).observations
    data[700] = 1e7
    variances = HMM(4).fit(data).emissions.variances[:, 0]
    assert variances.sum(1).sort().values[2] < 5


def test_the_stationary_distribution_of_a_periodic_or_divided_chain():
    emissions = DiscreteTable(np.eye(3))
    cycle, divided = np.eye(3)[[1, 2, 0]], [[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1]]
    for transitions, expected in (cycle, [1 / 3] * 3), (divided, [0, 0.25, 0.75]):
        found = HMM.from_parameters([1, 0, 0], transitions, emissions).get_stationary_distribution()
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_fit_works_under_inference_mode_and_after_it():
    data = ours_and_hmmlearns("diagonal")[0].sample(200, seed=0).observations
    with torch.inference_mode():
        hmm = HMM(3).fit(data.clone(), passes=2)
        hmm.score(data)
    assert_close(hmm.fit(data, passes=2).score(data), HMM(3).fit(data, passes=4).score(data))
