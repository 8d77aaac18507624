"""What the ops need to be right under `torch.func` and forward-mode autograd, which a registered op alone is not."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from hmmtorch.ops.torch_private import forward_mode_on, is_transformed


def needs_derivative(*tensors: Tensor) -> bool:
    return is_transformed() or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors))


@contextmanager
def primals(ctx: Any) -> Iterator[list[Tensor]]:
    """For a Function's `jvp`: its saved tensors, which keep the tangents of any outer `jvp`.

    torch turns forward mode off there, and a second derivative would come out as zero.
    """
    with forward_mode_on():
        yield [forward_ad.unpack_dual(tensor).primal for tensor in ctx.saved_tensors]


def no_further(message: str, *tensors: Tensor) -> Tensor | float:
    """Zero, to add to a result whose derivative in these tensors is not known. Asking for that raises."""
    return _NoFurther.apply(message, *tensors) if needs_derivative(*tensors) else 0.0


def first_order(message: str, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """Zeros (B,), with the given gradient in each tensor (B, ...) of the `pairs`. A second derivative raises."""
    tensors, gradients = zip(*pairs, strict=True)
    if torch.compiler.is_compiling():
        return torch.stack([((tensor - tensor.detach()) * slope).flatten(1).sum(1) for tensor, slope in pairs]).sum(0)
    return _FirstOrder.apply(message, *tensors, *gradients)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(message: str, *tensors: Tensor) -> Tensor:
        return tensors[0].new_zeros(tensors[0].shape[0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message, ctx.count = inputs[0], len(inputs) // 2
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def slopes(ctx: Any, tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensor + no_further(ctx.message, *tensors[: ctx.count]) for tensor in tensors[ctx.count :]]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        slopes = _FirstOrder.slopes(ctx, ctx.saved_tensors)
        # An infinite result often sends back inf or NaN, and has no slope.
        found = ((slope.movedim(0, -1) * gradient).movedim(-1, 0).masked_fill(slope == 0, 0) for slope in slopes)
        return None, *found, *[None] * ctx.count

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> Tensor:
        with primals(ctx) as tensors:
            pairs = zip(_FirstOrder.slopes(ctx, tensors), tangents, strict=False)
            return torch.stack([(slope * tangent).flatten(1).sum(1) for slope, tangent in pairs]).sum(0)

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, int]:
        rows = range(1, len(arguments))
        [result], _ = mapped(lambda *inputs: [_FirstOrder.apply(*inputs)], info.batch_size, dims, arguments, rows)
        return result, 0


class _NoFurther(torch.autograd.Function):
    @staticmethod
    def forward(message: str, *tensors: Tensor) -> Tensor:
        return tensors[0].new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[0]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(ctx.message)

    jvp = backward

    @staticmethod
    def vmap(info: Any, dims: Any, *arguments: Any) -> tuple[Tensor, None]:
        return _NoFurther.apply(*arguments), None


def mapped(
    op: Callable[..., Sequence[Tensor]], size: int, dims: Sequence[Any], arguments: Sequence[Any], rows: Sequence[int]
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """A rule for `vmap`, which is one call if only the arguments at `rows` are mapped over, and otherwise many.

    Those have a row for each item of the op's own batch, as its results do unless they are empty.
    """
    dims = [dim if isinstance(dim, int) else None for dim in dims]
    if rows and all(dim is None or place in rows for place, dim in enumerate(dims)):
        joined = list(arguments)
        for place in rows:
            argument, dim = arguments[place], dims[place]
            argument = argument.expand(size, *argument.shape) if dim is None else argument.movedim(dim, 0)
            joined[place] = argument.flatten(0, 1)
        results = [each.unflatten(0, (size, len(each) // size)) for each in op(*joined)]
    else:
        pairs = list(zip(arguments, dims, strict=True))
        calls = [
            op(*(argument if dim is None else argument.select(dim, n) for argument, dim in pairs)) for n in range(size)
        ]
        results = [torch.stack(each) for each in zip(*calls, strict=True)]
    return tuple(results), (0,) * len(results)


def recomputed(work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`work` on the tensors, with nothing but those kept for the backward pass, which does it again.

    `torch.utils.checkpoint` would import the compiler, which takes seconds, and refuses `torch.func`.
    """
    is_plain = is_transformed() or torch.compiler.is_compiling() or not needs_derivative(*tensors)
    return work(*tensors) if is_plain else _Recomputed.apply(work, *tensors)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, work: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        ctx.work = work
        ctx.save_for_backward(*tensors)
        return work(*tensors)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        is_tracked, needed = torch.is_grad_enabled(), ctx.needs_input_grad[1:]
        with torch.enable_grad():
            # Views tell apart a tensor that is given twice.
            tensors = [tensor.view_as(tensor) for tensor in ctx.saved_tensors]
            wanted = [tensor for tensor, need in zip(tensors, needed, strict=True) if need]
            found = iter(torch.autograd.grad(ctx.work(*tensors), wanted, gradient, create_graph=is_tracked))
        return None, *(next(found) if need else None for need in needed)
