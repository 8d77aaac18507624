"""The ops as torch sees them: opcheck, compiling and autocast."""

import pytest
import torch
from graph_kinds import dense, left_to_right
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.ops.inference import _trellis

LENGTHS = [5, 3]
GRAPHS = {"shared": dense(3), "one each": ht.Graph.batch([left_to_right(3), dense(2)])}


def leaves(graph, dtype=torch.float32, frames=5):
    scores = torch.randn(2, frames, 3, generator=torch.Generator().manual_seed(0)).to(dtype)
    return [x.clone().requires_grad_() for x in (scores, graph.log_weight, graph.log_init, graph.log_final)]


def every_op(scores, graph, lengths):
    arguments = scores, graph, lengths
    return ht.log_likelihood(*arguments) + ht.posteriors(*arguments).square().sum((1, 2)) + ht.viterbi(*arguments).score


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_ops_pass_opcheck(graph):
    scores, *weights = leaves(graph)
    trellis, ops = _trellis(scores, graph.with_weights(*weights), LENGTHS), torch.ops.hmmtorch
    trellis = trellis._replace(weights=trellis.weights.detach().requires_grad_())
    constant = [tensor.detach() for tensor in trellis]
    for op, arguments in (
        (ops.forward_backward, (*trellis, True, True)),
        (ops.forward_backward, (*constant, False, False)),
        (ops.best_path, constant),
        (ops.covariance, (*constant, constant[0], torch.ones(trellis.counts_shape))),
    ):
        assert set(torch.library.opcheck(op, tuple(arguments)).values()) == {"SUCCESS"}


def test_building_graphs_the_ops_and_the_loss_compile_as_one_graph_for_any_length():
    loss = ht.HMMLoss(3)

    def function(scores, log_weight, log_init, log_final, lengths):
        graph = ht.Graph.dense(log_weight.view(3, 3), log_init, log_final)
        labelled = loss(scores.transpose(0, 1), torch.tensor([[1, 2], [2, 0]]), lengths, torch.tensor([2, 1]))
        return every_op(scores, ht.Graph.batch([graph, graph]), lengths).sum() + labelled

    compiled = torch.compile(function, fullgraph=True, dynamic=True, backend="aot_eager")
    for frames in 5, 7:
        inputs = leaves(GRAPHS["shared"], frames=frames)
        values = [run(*inputs, torch.tensor([frames, 4])) for run in (compiled, function)]
        assert_close(*values)
        assert_close(*(torch.autograd.grad(value, [*inputs, *loss.parameters()]) for value in values))


def test_the_loss_compiles_with_joined_targets_and_still_refuses_a_blank():
    loss, scores = ht.HMMLoss(3), leaves(GRAPHS["shared"])[0].transpose(0, 1)
    compiled, frames = torch.compile(loss, fullgraph=True, backend="aot_eager"), torch.tensor(LENGTHS)
    for counts in torch.tensor([[2, 2], [3, 1]]):
        values = [run(scores, torch.tensor([1, 2, 1, 2]), frames, counts) for run in (compiled, loss)]
        assert_close(*values)
        assert_close(*(torch.autograd.grad(value, scores) for value in values))
    with pytest.raises(RuntimeError, match="holds the blank"):
        compiled(scores, torch.tensor([1, 0, 1, 2]), frames, counts)


@pytest.mark.parametrize("device", ["numba", "torch", pytest.param("cuda", marks=pytest.mark.gpu)], indirect=True)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_scores_are_summed_in_single_precision_under_autocast(device, dtype):
    graph = GRAPHS["shared"]
    scores = (leaves(graph)[0].detach() - 30_000).to(device, dtype).requires_grad_()
    with torch.autocast(device.type, dtype):
        found = every_op(scores, graph, LENGTHS)
    assert found.dtype == torch.float32
    assert_close(found, every_op(scores.double(), graph, LENGTHS).float())
    (gradient,) = torch.autograd.grad(found.sum(), scores)
    assert gradient.dtype == dtype and gradient.isfinite().all()
