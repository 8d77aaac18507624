"""The ops under `torch.func` and forward-mode autograd, against the same transforms of plain torch."""

import itertools

import pytest
import torch
from graph_kinds import dense, left_to_right
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap
from torch.testing import assert_close

import hmmtorch as ht

LENGTHS, FRAMES = [3, 2], 3
GRAPHS = {"shared": [dense(3)] * 2, "one each": [left_to_right(3), dense(2)]}
on_cpu_back_ends = pytest.mark.parametrize("device", ["numba", "torch"], indirect=True)


def numbers(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def both_ways(name, kind):
    """An op and its listing of paths, as functions of one vector that holds the scores and the arcs' weights."""
    graphs = GRAPHS[kind]
    graph = graphs[0] if kind == "shared" else ht.Graph.batch(graphs)

    def ours(x):
        weighted = graph.with_weights(x[18:], graph.log_init, graph.log_final)
        result = getattr(ht, name)(x[:18].view(2, FRAMES, 3), weighted, LENGTHS)
        return result.score if name == "viterbi" else result

    def listed(x):
        weights = [x[18:]] * 2 if kind == "shared" else x[18:].split([len(own.src) for own in graphs])
        return torch.stack(list(map(of_one, x[:18].view(2, FRAMES, 3), weights, graphs, LENGTHS)))

    def of_one(scores, weights, own, length):
        arcs = torch.tensor(list(itertools.product(range(len(own.src)), repeat=length - 1)))
        states = torch.cat([own.src[arcs[:, :1]], own.dst[arcs]], 1)
        ends = own.log_init[states[:, 0]] + own.log_final[states[:, -1]]
        is_path = (own.src[arcs] == states[:, :-1]).all(1) & ends.isfinite()
        columns = torch.eye(3).double()[states[is_path]]
        totals = ends[is_path] + weights[arcs[is_path]].sum(1) + (columns * scores[:length]).sum((1, 2))
        occupancy = torch.einsum("n,ntp->tp", totals.softmax(0), columns)
        return {
            "log_likelihood": totals.logsumexp(0),
            "posteriors": torch.nn.functional.pad(occupancy, (0, 0, 0, FRAMES - length)),
            "viterbi": totals.amax(),
            "entropy": -(totals.softmax(0) * totals.log_softmax(0)).sum(),
        }[name]

    return ours, listed, numbers(18 + len(graph.src))


def dual(function, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, x.cos()))).tangent


def summed(function):
    return lambda x: function(x).sin().sum()


FIRST_ORDER = {
    "grad": lambda f, x: grad(summed(f))(x),
    "jvp": lambda f, x: jvp(f, (x,), (x.cos(),)),
    "dual": dual,
    "jacfwd": lambda f, x: jacfwd(f)(x),
    "jacrev": lambda f, x: jacrev(f)(x),
    "vmap": lambda f, x: vmap(f)(torch.stack([x, x.cos(), 2 * x])),
    "vmap of grad": lambda f, x: vmap(grad(summed(f)))(torch.stack([x, x.cos()])),
    "grad of vmap": lambda f, x: grad(summed(vmap(f)))(torch.stack([x, x.cos()])),
}
SECOND_ORDER = {
    "hessian": lambda f, x: hessian(summed(f))(x),
    "jvp of grad": lambda f, x: jvp(grad(summed(f)), (x,), (x.cos(),))[1],
    "grad of grad": lambda f, x: grad(summed(grad(summed(f))))(x),
    "grad of jvp": lambda f, x: grad(lambda y: jvp(summed(f), (y,), (x.cos(),))[1])(x),
    "jvp of jvp": lambda f, x: jvp(lambda y: jvp(f, (y,), (x.cos(),))[1], (x,), (x.sin(),))[1],
    "autograd's hvp": lambda f, x: torch.autograd.functional.hvp(summed(f), x, x.cos())[1],
}


@on_cpu_back_ends
@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("name", ["log_likelihood", "posteriors", "viterbi", "entropy"])
def test_every_transform_is_right_or_raises(device, name, kind):
    ours, listed, x = both_ways(name, kind)
    for label, transform in (FIRST_ORDER | SECOND_ORDER).items():
        if label in SECOND_ORDER and name in ("posteriors", "entropy"):
            with pytest.raises(NotImplementedError, match="no further"):
                transform(ours, x)
        else:
            assert_close(transform(ours, x), transform(listed, x), msg=lambda said, label=label: f"{label}: {said}")


def test_a_third_derivative_raises():
    ours, _, x = both_ways("log_likelihood", "shared")
    for outer, inner in itertools.product([jacfwd, jacrev], repeat=2):
        with pytest.raises(NotImplementedError, match="no further"):
            outer(inner(grad(summed(ours))))(x)


def test_vmap_over_scores_and_lengths_is_a_larger_batch():
    scores, lengths, graph = numbers(4, 2, 5, 3), torch.tensor([[5, 1], [2, 3], [0, 4], [5, 5]]), dense(3)
    found = vmap(lambda *own: ht.viterbi(own[0], graph, own[1]))(scores, lengths)
    assert_close(
        [each.flatten(0, 1) for each in found], list(ht.viterbi(scores.flatten(0, 1), graph, lengths.flatten()))
    )


def test_the_loss_has_ctc_losss_gradient_for_each_example():
    scores, targets, counts = numbers(3, 6, 4), torch.tensor([[1, 2], [3, 3], [2, 1]]), ([6], [2])
    loss = ht.HMMLoss()
    found = vmap(grad(lambda x, own: loss(x.log_softmax(1)[:, None], own[None], *counts)))(scores, targets)
    total = torch.nn.functional.ctc_loss(
        scores.requires_grad_().log_softmax(2).transpose(0, 1), targets, [6] * 3, [2] * 3
    )
    assert_close(found, torch.autograd.grad(3 * total, scores)[0])


def listed_dtw(x, gamma, metric):
    """Of two pairs of 3 frames, by symmetric1's paths."""
    a, b = x.view(2, 2, 3, 2)
    gaps = a[:, :, None] - b[:, None]
    local = {"euclidean": gaps.norm(dim=3), "sqeuclidean": gaps.square().sum(3), "cityblock": gaps.abs().sum(3)}[metric]

    def costs(i, j):
        before = [(i - m, j - n) for m, n in ((0, 1), (1, 0), (1, 1)) if m <= i and n <= j]
        return [local[:, i, j] + own for cell in before for own in costs(*cell)] or [local[:, 0, 0]]

    totals = torch.stack(costs(2, 2))
    return -gamma * (-totals / gamma).logsumexp(0) if gamma else totals.amin(0)


@on_cpu_back_ends
@pytest.mark.parametrize("gamma", [0, 0.7])
@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cityblock"])
def test_dtw_under_every_transform_is_right_or_raises(device, gamma, metric):
    def ours(x):
        return ht.dtw(*x.view(2, 2, 3, 2), step="symmetric1", gamma=gamma, metric=metric).cost

    for label, transform in (FIRST_ORDER | SECOND_ORDER).items():
        if label in SECOND_ORDER and gamma:
            with pytest.raises(NotImplementedError, match="no second derivative"):
                transform(ours, numbers(24))
        else:
            expected = transform(lambda x: listed_dtw(x, gamma, metric), numbers(24))
            assert_close(transform(ours, numbers(24)), expected, msg=lambda said, label=label: f"{label}: {said}")


def test_all_pairs_have_the_derivatives_of_each_pair():
    def ours(x):
        return ht.dtw_all_pairs(*x.view(2, 2, 3, 2), step="symmetric1").cost.diagonal()

    for transform in FIRST_ORDER.values():
        assert_close(transform(ours, numbers(24)), transform(lambda x: listed_dtw(x, 0, "euclidean"), numbers(24)))
