"""The `hmmtorch::` operators, with their shape and autograd rules.

`forward_backward` gives log Z with its gradient (occupancies and expected counts), so its backward pass is one
product, plus `covariance`, the Hessian of log Z times a vector, when those were themselves differentiated.
"""

from typing import Any

import torch
from torch import Tensor

from hmmtorch.ops import trellis_backends
from hmmtorch.ops.trellis import Trellis

_TRELLIS = ", ".join(f"Tensor {name}" for name in Trellis._fields)
_SIZE = len(Trellis._fields)
# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_library = torch.library.Library("hmmtorch", "FRAGMENT")
_library.define(f"forward_backward({_TRELLIS}, bool occupancy, bool counts) -> (Tensor, Tensor, Tensor)")
_library.define(f"covariance({_TRELLIS}, Tensor score_costs, Tensor weight_costs) -> (Tensor, Tensor)")
_library.define(f"best_path({_TRELLIS}) -> (Tensor, Tensor, Tensor)")


def _checked(arguments: tuple[Any, ...]) -> Trellis:
    scores, weights, *indices = [tensor.contiguous() for tensor in arguments[:_SIZE]]
    trellis = Trellis(scores.detach(), weights.detach(), *indices)
    trellis.check_shapes()
    return trellis


def _forward_backward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """log Z (B,), occupancies (B, T, P) and counts; each of the last two is empty unless asked for."""
    return trellis_backends.run("forward_backward", _checked(arguments), *arguments[_SIZE:])


def _covariance(*arguments: Any) -> tuple[Tensor, Tensor]:
    """The covariance over paths of each occupancy and count with the sum of the costs along the path."""
    trellis = _checked(arguments)
    score_costs, weight_costs = (costs.detach().to(trellis.scores.dtype) for costs in arguments[_SIZE:])
    costs = score_costs.expand_as(trellis.scores), weight_costs.expand(trellis.counts_shape)
    return trellis_backends.run("covariance", trellis, *(tensor.contiguous() for tensor in costs))


def _best_path(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Score (B,), states (B, T), and the indices of the weights on the path (B, T + 1); -1 on padding."""
    return trellis_backends.run("best_path", _checked(arguments))


def _forward_backward_shapes(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    trellis, (occupancy, counts) = Trellis(*arguments[:_SIZE]), arguments[_SIZE:]
    shapes = trellis.scores.shape[:1], trellis.scores.shape if occupancy else 0, trellis.counts_shape if counts else 0
    return trellis.scores.new_empty(shapes[0]), trellis.scores.new_empty(shapes[1]), trellis.scores.new_empty(shapes[2])


def _covariance_shapes(*arguments: Any) -> tuple[Tensor, Tensor]:
    return _forward_backward_shapes(*arguments[:_SIZE], True, True)[1:]


def _best_path_shapes(scores: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    batch, frames = scores.shape[:2]
    states, taken = (scores.new_empty((batch, count), dtype=torch.int64) for count in (frames, frames + 1))
    return scores.new_empty((batch,)), states, taken


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.flags = inputs[_SIZE:]
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[:_SIZE], *output[1:])


def _forward_backward_gradient(
    ctx: Any, total_grad: Tensor | None, occupancy_grad: Tensor | None, counts_grad: Tensor | None
) -> tuple[Tensor | None, ...]:
    *tensors, occupancy, counts = ctx.saved_tensors
    trellis = Trellis(*tensors)
    for_scores, for_weights = ctx.needs_input_grad[:2]
    has_occupancy, has_counts = ctx.flags
    score_grad = weight_grad = None
    if total_grad is not None:
        if (for_scores and not has_occupancy) or (for_weights and not has_counts):
            _, occupancy, counts = torch.ops.hmmtorch.forward_backward(*trellis, for_scores, for_weights)
        # A loss on -inf often sends back inf or NaN, which must not turn that utterance's zeros into NaN.
        total_grad = total_grad.nan_to_num(0.0, 0.0, 0.0).where(ctx.impossible, total_grad)
        score_grad = occupancy * total_grad[:, None, None] if for_scores else None
        weight_grad = (counts * trellis.per_weight(total_grad)).sum(0) if for_weights else None
    costs = occupancy_grad if has_occupancy else None, counts_grad if has_counts else None
    if costs[0] is not None or costs[1] is not None:
        zero = trellis.scores.new_zeros(())
        by_score, by_weight = torch.ops.hmmtorch.covariance(*trellis, *(zero if c is None else c for c in costs))
        score_grad = by_score if score_grad is None else score_grad + by_score
        weight_grad = by_weight.sum(0) if weight_grad is None else weight_grad + by_weight.sum(0)
    return score_grad, weight_grad, *[None] * _SIZE


def _save_with_total(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _save(ctx, inputs, output)
    # A mask and not the total itself, which callers like to edit in place.
    ctx.impossible = output[0].detach().isneginf()


def _covariance_gradient(ctx: Any, *grads: Tensor) -> None:
    raise NotImplementedError("posteriors can be differentiated once, and log_likelihood twice, but no further.")


def _best_path_gradient(ctx: Any, score_grad: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
    *tensors, states, taken = ctx.saved_tensors
    trellis = Trellis(*tensors)
    by_score = by_weight = None
    if score_grad is not None and ctx.needs_input_grad[0]:
        offsets = trellis.state_counts.cumsum(0) - trellis.state_counts
        columns = trellis.pdf[states.clamp(min=0) + offsets[:, None]]
        on_path = torch.where(states >= 0, score_grad[:, None], 0.0)
        by_score = torch.zeros_like(trellis.scores).scatter(2, columns[..., None], on_path[..., None])
    if score_grad is not None and ctx.needs_input_grad[1]:
        on_path = torch.where(taken >= 0, score_grad[:, None], 0.0)
        by_weight = torch.zeros_like(trellis.weights).index_add(0, taken.clamp(min=0).flatten(), on_path.flatten())
    return by_score, by_weight, *[None] * (_SIZE - 2)


for _name, _kernel, _shapes, _gradient, _setup in (
    ("forward_backward", _forward_backward, _forward_backward_shapes, _forward_backward_gradient, _save_with_total),
    ("covariance", _covariance, _covariance_shapes, _covariance_gradient, None),
    ("best_path", _best_path, _best_path_shapes, _best_path_gradient, _save),
):
    _library.impl(_name, _kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"hmmtorch::{_name}", _shapes, lib=_library)
    torch.library.register_autograd(f"hmmtorch::{_name}", _gradient, setup_context=_setup, lib=_library)
