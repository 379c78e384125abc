"""The derivatives at zero of a function from `(B, n)` steps to `(B, M, k)` rows."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from quatjax._backends import Array, xp


class Expansion(Protocol):
    def linearized(self) -> tuple[Any, Any]:
        """The rows, and their `(B, n, M, k)` Jacobian."""

    def second_derivative(self, step: Any, /) -> Any:
        """Of the rows, along a step."""

    def remainder(self, forces: Any, /) -> Any:
        """Σ fᵢ ∇²rᵢ, which JᵀWJ lacks of the Hessian."""


def identity_matrix(size: int, like: Array) -> Array:
    return xp.constant(tuple(map(tuple, np.eye(size).tolist())), like)


class ForwardExpansion:
    def __init__(self, function: Callable[[Array], Array], zero: Array) -> None:
        self._function, self._zero = function, xp.copied(zero)

    def _along_each_axis(self, function: Any) -> tuple[Array, Array]:
        zero = self._zero
        value, slopes = xp.vmap(
            lambda axis: xp.jvp(function, (zero,), (zero + axis[None],))
        )(identity_matrix(zero.shape[1], zero))
        return value[0], xp.moveaxis(slopes, 0, 1)

    def linearized(self) -> tuple[Array, Array]:
        return self._along_each_axis(self._function)

    def second_derivative(self, step: Array) -> Any:
        def slope(x: Array) -> Any:
            return xp.jvp(self._function, (x,), (step,))[1]

        return xp.jvp(slope, (self._zero,), (step,))[1]

    def remainder(self, forces: Array) -> Array:
        work = xp.solving().grad(lambda x: (forces * self._function(x)).sum())
        return self._along_each_axis(work)[1]
