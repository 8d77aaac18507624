"""`entropy`, `sample_paths` and `arc_scores`, against listing every path."""

import math
from collections import Counter

import pytest
import torch
from graph_kinds import dense, left_to_right
from paths import enumerated, every_path, random_graph
from scipy.stats import chisquare
from torch.testing import assert_close

import hmmtorch as ht

LENGTHS = [4, 1, 3, 0]


def case(is_shared, seed=3):
    generator = torch.Generator().manual_seed(seed)
    graphs = [random_graph(generator, states, 3 * states, 3, forbidden=0.1) for states in [3, 4, 2, 3]]
    graphs = graphs[:1] * 4 if is_shared else graphs
    scores = torch.randn(4, 4, 3, generator=generator, dtype=torch.float64)
    scores[0, 1, 2], scores[1, 1:] = -math.inf, math.nan
    arc_scores = torch.randn(4, 3, 9 if is_shared else 12, generator=generator, dtype=torch.float64)
    leaves = [scores.requires_grad_(), arc_scores.requires_grad_(), *(g.log_weight for g in graphs)]
    return graphs, graphs[0] if is_shared else ht.Graph.batch(graphs), leaves


@pytest.mark.parametrize("is_shared", [True, False])
def test_entropy_and_arc_scores_have_the_values_and_gradients_of_the_listed_paths(device, is_shared):
    graphs, graph, leaves = case(is_shared)
    scores, arc_scores = leaves[:2]
    given = scores.to(device), graph, LENGTHS, arc_scores.to(device)
    best = ht.viterbi(*given)
    found = [ht.entropy(*given[:3]), ht.entropy(*given), ht.log_likelihood(*given), ht.posteriors(*given), best.score]
    assert found[0][3] == found[1][3] == 0
    for b, length in enumerate(LENGTHS[:3]):
        own = scores[b, :length], graphs[b]
        total, occupancy, score, states = enumerated(*own, arc_scores[b])
        logs = [every_path(*own, extra)[0].log_softmax(0) for extra in (None, arc_scores[b])]
        expected = [*(-(each.exp() * each).sum() for each in logs), total, occupancy, score]
        assert torch.equal(best.states[b, :length].cpu(), states)
        ours = [each[b, :length].cpu() if each.dim() == 3 else each[b].cpu() for each in found]
        assert_close(ours, expected)
        sums = (sum((n + 1) * each.sin().sum() for n, each in enumerate(values)) for values in (ours, expected))
        assert_close(*(torch.autograd.grad(each, leaves, retain_graph=True, materialize_grads=True) for each in sums))


def test_the_entropy_of_a_long_input_in_single_precision_has_its_closed_form():
    row = torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64)
    scores = (row.log() - 64).float().expand(1, 10_000, 3)
    shares = scores[0, 0].double().softmax(0)
    found = ht.entropy(scores, ht.Graph.dense(torch.zeros(3, 3), torch.zeros(3)))
    assert_close(found, (-10_000 * (shares * shares.log()).sum()).float()[None])


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize("has_arc_scores", [False, True])
def test_paths_are_drawn_as_often_as_they_are_likely(device, is_shared, has_arc_scores):
    (graphs, graph, (scores, arc_scores, *_)), count = case(is_shared), 20_000
    extra = {"arc_scores": arc_scores.to(device)} if has_arc_scores else {}
    drawn = ht.sample_paths(scores.to(device), graph, LENGTHS, count, torch.Generator().manual_seed(0), **extra).cpu()
    assert drawn.shape == (count, 4, 4)
    for b, length in enumerate(LENGTHS):
        assert (drawn[:, b, length:] == -1).all()
        totals, states = every_path(scores[b, :length], graphs[b], arc_scores[b] if has_arc_scores else None)
        expected, seen = Counter(), Counter(map(tuple, drawn[:, b, :length].tolist()))
        for share, path in zip(totals.softmax(0).tolist(), states.tolist(), strict=True):
            expected[tuple(path)] += count * share
        if len(expected) > 1:
            assert seen.keys() <= expected.keys()
            assert chisquare([seen[path] for path in expected], list(expected.values())).pvalue > 1e-3


def test_a_seed_gives_the_same_paths_on_both_back_ends_and_none_where_there_is_none(monkeypatch):
    scores, graph = torch.randn(3, 50, 9, generator=torch.Generator().manual_seed(0)).double(), left_to_right(9)
    paths = []
    for backend in "numba", "torch":
        monkeypatch.setenv("HMMTORCH_BACKEND", backend)
        paths.append(ht.sample_paths(scores, graph, [50, 3, 37], 5, torch.Generator().manual_seed(1)))
    assert torch.equal(*paths) and (paths[0][:, 1] == -1).all() and (paths[0][:, 2, 36] == 8).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda scores: ht.log_likelihood(scores, dense(3), arc_scores=torch.zeros(2, 5, 9)), r"\(2, 4, 9\)"),
        (lambda scores: ht.viterbi(scores, dense(3), arc_scores=torch.zeros(2, 4, 8)), r"\(2, 4, 9\)"),
        (lambda scores: ht.entropy(scores, ht.Graph.batch([dense(3)] * 2), None, torch.zeros(2, 4, 8)), "a column"),
        (lambda scores: ht.sample_paths(scores, dense(3), count=-1), "count is -1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ht.InputError, match=message):
        call(torch.zeros(2, 5, 3))
