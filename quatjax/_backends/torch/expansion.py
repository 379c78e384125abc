"""An `Expansion` from backward passes alone, several times as quick as forward mode.

The gradient Jᵀu is linear in the cotangent u, so its own backward pass multiplies by J.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def _pulled(y: Tensor, x: Tensor, cotangent: Tensor, *, again: bool = False) -> Tensor:
    if not y.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(
        y, x, cotangent, retain_graph=True, create_graph=again, materialize_grads=True
    )[0]


class ReverseExpansion:
    def __init__(self, function: Callable[[Tensor], Tensor], zero: Tensor) -> None:
        with torch.enable_grad():
            self._step = zero.detach().clone().requires_grad_()
            self._rows = function(self._step)
            self._ones = torch.ones_like(self._rows, requires_grad=True)
            self._gradient = _pulled(self._rows, self._step, self._ones, again=True)

    def _along_each_axis(self, y: Tensor, x: Tensor) -> Tensor:
        axes = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
        found: Tensor = torch.func.vmap(lambda e: _pulled(y, x, e.expand_as(y)))(axes)
        return found.movedim(0, 1)

    def linearized(self) -> tuple[Tensor, Tensor]:
        jacobian = self._along_each_axis(self._gradient, self._ones)
        gap = (jacobian.sum((2, 3)) - self._gradient).abs()
        if (gap > 0.01 * jacobian.abs().sum((2, 3)).amax(1, True)).any():
            raise RuntimeError(
                "quatjax.torch.fit: the residual's backward pass must be differentiable, "
                "and a part of it is not. Is there an `autograd.Function` in it?"
            )
        return self._rows.detach(), jacobian

    def second_derivative(self, step: Tensor) -> Tensor:
        with torch.enable_grad():
            bent = _pulled(self._gradient, self._step, step, again=True)
        return _pulled(bent, self._ones, step)

    def remainder(self, forces: Tensor) -> Tensor:
        with torch.enable_grad():
            work = _pulled(self._rows, self._step, forces, again=True)
        return self._along_each_axis(work, self._step)
