"""AdamW, with the orthogonalised momentum of Muon for the hidden matrices of a network.

`torch.optim.Muon` takes matrices alone, so it would need a second optimiser, which rules out Lightning's automatic
optimisation. It also always multiplies in bfloat16, which most CPUs only emulate.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
# Jordan's quintic, of which five rounds take every singular value to about 1.
_QUINTIC, _ROUNDS = (3.4445, -4.775, 2.0315), 5
# The usual root mean square of AdamW's step, so that one learning rate serves both.
_STEP_SIZE = 0.2


class AdamWithMuon(torch.optim.AdamW):
    """A group with `orthogonal=True` holds matrices. They are orthogonalised in the type `products`."""

    products = torch.float32

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        def before_adam() -> Any:
            loss = closure() if closure else None
            for group in self.param_groups:
                for matrix in group["params"] if group.get("orthogonal") else ():
                    self._move(matrix, group["lr"], group["weight_decay"])
            return loss

        return super().step(before_adam)

    @torch.no_grad()
    def _move(self, matrix: Tensor, rate: float, decay: float) -> None:
        """Takes the gradient away, so that AdamW passes the matrix by."""
        gradient, matrix.grad, state = matrix.grad, None, self.state[matrix]
        if gradient is None:
            return
        if not state:
            state.update(step=torch.zeros(()), momentum=torch.zeros_like(matrix))
        momentum = state["momentum"].lerp_(gradient, 1 - _MOMENTUM)
        direction = orthogonalized(gradient.lerp(momentum, _MOMENTUM).to(self.products))
        matrix.mul_(1 - rate * decay).add_(direction, alpha=-rate * _STEP_SIZE * max(matrix.shape) ** 0.5)


def orthogonalized(matrix: Tensor) -> Tensor:
    """The same singular vectors, with singular values near 1."""
    is_tall, (a, b, c) = len(matrix) > matrix.shape[1], _QUINTIC
    x = matrix.T if is_tall else matrix
    x = x / x.norm().clamp(min=1e-7)
    for _ in range(_ROUNDS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.T if is_tall else x
