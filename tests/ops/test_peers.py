"""The ops against hmmlearn, `ctc_loss` and finite differences, on every back end."""

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from paths import random_graph
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.ops.label_graphs import ctc_graph


def test_values_and_expected_counts_match_hmmlearn(device):
    random, lengths = np.random.default_rng(0), [9, 4]
    peer = GaussianHMM(5, n_iter=1, init_params="", params="st")
    peer.startprob_, peer.transmat_ = random.dirichlet(np.ones(5)), random.dirichlet(np.ones(5), 5)
    peer.means_, peer.covars_ = random.normal(size=(5, 2)), np.ones((5, 2))
    frames = random.normal(size=(sum(lengths), 2))
    densities = torch.distributions.Normal(torch.tensor(peer.means_), 1).log_prob(torch.tensor(frames)[:, None]).sum(2)
    scores = torch.nn.utils.rnn.pad_sequence(densities.split(lengths), batch_first=True).to(device)
    weights = [torch.tensor(values).log().requires_grad_() for values in (peer.transmat_, peer.startprob_)]
    arguments = scores, ht.Graph.dense(*weights), lengths

    total, best = ht.log_likelihood(*arguments).sum(), ht.viterbi(*arguments)
    is_frame = best.states >= 0
    assert total.item() == pytest.approx(peer.score(frames, lengths), abs=1e-10)
    assert_close(ht.posteriors(*arguments)[is_frame].detach().cpu().numpy(), peer.predict_proba(frames, lengths))
    score, states = peer.decode(frames, lengths)
    assert best.score.sum().item() == pytest.approx(score, abs=1e-10)
    assert best.states[is_frame].tolist() == states.tolist()
    moves, starts = torch.autograd.grad(total, weights)
    peer.fit(frames, lengths)
    assert_close((moves / moves.sum(1, keepdim=True)).numpy(), peer.transmat_)
    assert_close((starts / 2).numpy(), peer.startprob_)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_values_and_gradients_match_ctc_loss(device, dtype):
    logits = torch.randn(3, 8, 4, generator=torch.Generator().manual_seed(0), dtype=dtype).to(device).requires_grad_()
    targets, counts = torch.tensor([[1, 1, 3], [2, 3, 1], [1, 1, 1]], device=device), torch.tensor([3, 2, 0])
    lengths, scores = torch.tensor([8, 5, 2]), logits.log_softmax(2)
    ours = -ht.log_likelihood(scores, ctc_graph(targets, counts.to(device)), lengths)
    theirs = torch.nn.functional.ctc_loss(scores.transpose(0, 1), targets, lengths, counts, reduction="none")
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(loss.sum(), logits, retain_graph=True) for loss in (ours, theirs)))


@pytest.mark.parametrize("op", [ht.log_likelihood, ht.posteriors, lambda *arguments: ht.viterbi(*arguments).score])
@pytest.mark.parametrize("kind", ["dense", "sparse", "one each"])
def test_gradcheck_for_scores_and_every_weight(device, is_interpreted, op, kind):
    generator = torch.Generator().manual_seed(1)
    graphs = [random_graph(generator, states, 7, 3, forbidden=0) for states in (3, 2)]
    dense = ht.Graph.dense(torch.zeros(3, 3), torch.zeros(3))
    graph = {"dense": dense, "sparse": graphs[0], "one each": ht.Graph.batch(graphs)}[kind]
    shapes = (2, 3, 3), graph.src.shape, graph.pdf.shape, graph.pdf.shape
    leaves = [torch.randn(x, generator=generator, dtype=torch.float64).to(device).requires_grad_() for x in shapes]

    def function(scores, *weights):
        return op(scores, graph.with_weights(*weights), [3, 2])

    if is_interpreted:
        # One random direction in place of every coordinate, which would take a minute.
        directions = [torch.randn(x, generator=generator, dtype=torch.float64) for x in shapes]

        def along(step):
            return function(*(leaf + step * x for leaf, x in zip(leaves, directions, strict=True))).cos().sum()

        step = torch.zeros((), dtype=torch.float64, requires_grad=True)
        with torch.no_grad():
            slope = (along(1e-6) - along(-1e-6)) / 2e-6
        assert_close(torch.autograd.grad(along(step), step)[0], slope)
    else:
        assert torch.autograd.gradcheck(function, leaves, check_undefined_grad=False, nondet_tol=1e-12)


def test_log_likelihood_has_a_second_derivative_and_no_third():
    generator = torch.Generator().manual_seed(2)
    graph = random_graph(generator, 3, 8, 2, forbidden=0)
    scores = torch.randn(2, 3, 2, generator=generator, dtype=torch.float64, requires_grad=True)
    leaves = scores, graph.log_weight, graph.log_init, graph.log_final
    assert torch.autograd.gradgradcheck(lambda x, *w: ht.log_likelihood(x, graph.with_weights(*w), [3, 2]), leaves)
    (second,) = torch.autograd.grad(ht.posteriors(scores, graph).square().sum(), scores, create_graph=True)
    with pytest.raises(NotImplementedError, match="no further"):
        second.square().sum().backward()
