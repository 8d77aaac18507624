"""The `hmmtorch::` operators, with their rules for shapes, derivatives and `vmap`.

`forward_backward` gives log Z with its gradient (occupancies and expected counts), so its backward pass is one
product, plus `covariance`, the Hessian of log Z times a vector, when those were themselves differentiated.

The compiler takes a registered op and no custom `jvp`, and `torch.func` the reverse. So both get the same rules.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from hmmtorch.ops import trellis_backends
from hmmtorch.ops.torch_private import is_transformed
from hmmtorch.ops.transforms import mapped, no_further, primals
from hmmtorch.ops.trellis import Trellis

_TRELLIS = ", ".join(f"Tensor {name}" for name in Trellis._fields)
_SIZE = len(Trellis._fields)
_NO_THIRD = "posteriors and entropy can be differentiated once, and log_likelihood twice, but no further."
# `torch.library.custom_op` would import the compiler on the first call, which takes seconds.
_library = torch.library.Library("hmmtorch", "FRAGMENT")
_library.define(f"forward_backward({_TRELLIS}, bool occupancy, bool counts) -> (Tensor, Tensor, Tensor)")
_library.define(f"covariance({_TRELLIS}, Tensor score_costs, Tensor weight_costs) -> (Tensor, Tensor)")
_library.define(f"best_path({_TRELLIS}) -> (Tensor, Tensor, Tensor)")
_ops = torch.ops.hmmtorch


def forward_backward(trellis: Trellis, occupancy: bool, counts: bool) -> tuple[Tensor, Tensor, Tensor]:
    """log Z (B,), occupancies (B, T, P) and counts; each of the last two is empty unless asked for."""
    return (_ForwardBackward.apply if is_transformed() else _ops.forward_backward.default)(*trellis, occupancy, counts)


def covariance(trellis: Trellis, score_costs: Tensor | None, weight_costs: Tensor | None) -> tuple[Tensor, Tensor]:
    """The covariance over paths of each occupancy and count with the sum of the costs along the path."""
    zero = trellis.scores.new_zeros(())
    score_costs = (zero if score_costs is None else score_costs).expand_as(trellis.scores)
    weight_costs = (zero if weight_costs is None else weight_costs).expand(trellis.counts_shape)
    op = _Covariance.apply if is_transformed() else _ops.covariance.default
    by_score, by_weight = op(*trellis.detached(), score_costs, weight_costs)
    guard = no_further(_NO_THIRD, trellis.scores, trellis.weights)
    return (by_score + guard, by_weight + guard) if isinstance(guard, Tensor) else (by_score, by_weight)


def best_path(trellis: Trellis) -> tuple[Tensor, Tensor, Tensor]:
    """Score (B,), states (B, T), and the indices of the weights on the path (B, T + 1); -1 on padding."""
    return _ops.best_path.default(*trellis.detached())


def _kernel(name: str, *arguments: Any) -> Any:
    scores, weights, *indices = [tensor.contiguous() for tensor in arguments[:_SIZE]]
    trellis, rest = Trellis(scores.detach(), weights.detach(), *indices), arguments[_SIZE:]
    trellis.check_shapes()
    if name == "covariance":
        costs = rest[0].expand_as(trellis.scores), rest[1].expand(trellis.counts_shape)
        rest = tuple(each.detach().to(scores.dtype).contiguous() for each in costs)
    return trellis_backends.run(name, trellis, *rest)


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


def _mapped(op: Any, info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
    """A shared graph serves the mapped dimension and the batch as one batch."""
    rows = [0, 2, *(place for place in range(_SIZE, len(arguments)) if isinstance(arguments[place], Tensor))]
    return mapped(op, info.batch_size, dims, arguments, rows if Trellis(*arguments[:_SIZE]).is_shared else [])


class _ForwardBackward(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
        return _ops.forward_backward.default(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        # A mask and not the total itself, which callers like to edit in place.
        ctx.flags, ctx.impossible = inputs[_SIZE:], output[0].detach().isneginf()
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[:_SIZE], *output[1:])
        if is_transformed():
            ctx.save_for_forward(*inputs[:_SIZE])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        (total_grad, occupancy_grad, counts_grad), (*tensors, occupancy, counts) = gradients, ctx.saved_tensors
        trellis, (for_scores, for_weights), (has_occupancy, has_counts) = (
            Trellis(*tensors),
            ctx.needs_input_grad[:2],
            ctx.flags,
        )
        score_grad = weight_grad = None
        if total_grad is not None:
            if (for_scores and not has_occupancy) or (for_weights and not has_counts):
                _, occupancy, counts = forward_backward(trellis, for_scores, for_weights)
            # A loss on -inf often sends back inf or NaN, which must not turn that utterance's zeros into NaN.
            total_grad = total_grad.nan_to_num(0.0, 0.0, 0.0).where(ctx.impossible, total_grad)
            score_grad = occupancy * total_grad[:, None, None] if for_scores else None
            weight_grad = (counts * trellis.per_weight(total_grad)).sum(0) if for_weights else None
        costs = occupancy_grad if has_occupancy else None, counts_grad if has_counts else None
        if costs[0] is not None or costs[1] is not None:
            by_score, by_weight = covariance(trellis, *costs)
            score_grad = by_score if score_grad is None else score_grad + by_score
            weight_grad = by_weight.sum(0) if weight_grad is None else weight_grad + by_weight.sum(0)
        return score_grad, weight_grad, *[None] * _SIZE

    @staticmethod
    def jvp(ctx: Any, score_tangent: Tensor | None, weight_tangent: Tensor | None, *_: Any) -> tuple[Tensor, ...]:
        with primals(ctx) as tensors:
            trellis = Trellis(*tensors)
            total, occupancy, counts = forward_backward(trellis, score_tangent is not None, weight_tangent is not None)
            tangent = torch.zeros_like(total)
            # The tangent of the log of 0 is not finite, and no path goes there.
            if score_tangent is not None:
                tangent = tangent + (occupancy * score_tangent.masked_fill(occupancy == 0, 0)).sum((1, 2))
            if weight_tangent is not None:
                tangent = tangent + trellis.per_utterance(
                    counts * weight_tangent.expand_as(counts).masked_fill(counts == 0, 0)
                )
            others = covariance(trellis, score_tangent, weight_tangent) if any(ctx.flags) else (total, total)
            return tangent, *(
                other if flag else total.new_zeros(0) for other, flag in zip(others, ctx.flags, strict=True)
            )

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return _mapped(_ForwardBackward.apply, *arguments)


class _Covariance(torch.autograd.Function):
    """It is linear in the costs, and its own transpose. Its scores and weights are constants."""

    @staticmethod
    def forward(*arguments: Tensor) -> tuple[Tensor, Tensor]:
        return _ops.covariance.default(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:_SIZE])
        if is_transformed():
            ctx.save_for_forward(*inputs[:_SIZE])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return *[None] * _SIZE, *covariance(Trellis(*ctx.saved_tensors), *gradients)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, ...]:
        with primals(ctx) as tensors:
            return covariance(Trellis(*tensors), *tangents[_SIZE:])

    @staticmethod
    def vmap(*arguments: Any) -> Any:
        return _mapped(_Covariance.apply, *arguments)


for _name, _shapes, _rules in (
    ("forward_backward", _forward_backward_shapes, _ForwardBackward),
    ("covariance", _covariance_shapes, _Covariance),
    ("best_path", _best_path_shapes, None),
):
    _library.impl(_name, partial(_kernel, _name), "CompositeExplicitAutograd")
    torch.library.register_fake(f"hmmtorch::{_name}", _shapes, lib=_library)
    torch.library.register_vmap(f"hmmtorch::{_name}", partial(_mapped, getattr(_ops, _name).default), lib=_library)
    if _rules is not None:
        torch.library.register_autograd(
            f"hmmtorch::{_name}", _rules.backward, setup_context=_rules.setup_context, lib=_library
        )
