"""What a solver on the device needs of a framework, beyond `protocol.py`."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from quatjax._backends import Array, xp


class Expansion(Protocol):
    """The derivatives at zero of a function from `(B, n)` steps to `(B, M, k)` rows."""

    def linearized(self) -> tuple[Any, Any]:
        """The rows, and their `(B, n, M, k)` Jacobian."""

    def second_derivative(self, step: Any, /) -> Any:
        """Of the rows, along a step."""

    def remainder(self, forces: Any, /) -> Any:
        """Σ fᵢ ∇²rᵢ, which JᵀWJ lacks of the Hessian."""


@dataclasses.dataclass(frozen=True)
class Standalone:
    """A function with its first arguments. It reads nothing else, and calls no framework.

    So a back end may compile it once, as a script, and run that in its place.
    """

    function: Callable[..., Any]
    static: tuple[Hashable, ...]

    def __call__(self, *trees: Any) -> Any:
        return self.function(*self.static, *trees)


class Separable(abc.ABC):
    """A function from `Solving.closed` that can do ahead what no unknown affects."""

    @abc.abstractmethod
    def separated(self, shared: Any, data: tuple[Any, ...], /) -> tuple[Any, Any, Any]:
        """A function for the rest, with its own `shared` and `data`."""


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


class Solving(Protocol):
    """Axis 0 of an array is a batch of problems. A tree is a nest of tuples of arrays."""

    @property
    def numpy(self) -> Any:
        """The framework's own module of NumPy's names."""

    def grad(self, function: Any, /) -> Any: ...
    def cond(self, flag: Any, chosen: Any, otherwise: Any, /) -> Any: ...

    def map(self, function: Any, xs: Any, /) -> Any:
        """`function` of each entry along axis 0, one after the other."""

    def expanded(self, function: Any, zero: Any, /) -> Expansion: ...

    def products(self, a: Any, b: Any, /) -> Any:
        """`a @ b.mT` in full precision, for an `a` with few rows."""

    def inverse_factor(self, m: Any, /) -> Any:
        """W with m⁻¹ = Wᵀ W. It holds a NaN unless `m` is positive definite."""

    def eigh(self, m: Any, /) -> Any:
        """A back end may skip the work for a matrix of zeros."""

    def is_seen(self, holds: Any, /, *xs: Any) -> bool:
        """Whether `holds(*xs)` anywhere. False if the host cannot see the values."""

    def beside(self, x: Any, like: Any, /) -> Any:
        """An array from the host, in its own type, on the device of `like`."""

    def closed(
        self, function: Callable[..., Any], example: Sequence[Any], /
    ) -> tuple[Any, tuple[Any, ...], Any]:
        """A function of one problem as one of `(shared, *batches)`; `shared`; its result.

        `shared` is what it closes over, if the framework must be told of that. `example` is
        a batch of each argument, and the result is only good for its shape and type.
        """

    def compiled(self, function: Any, static: Hashable, /) -> Callable[..., Any]:
        """`function` with its first argument given."""

    def exactly(self, like: Any, /) -> AbstractContextManager[Any]:
        """A block in which derivatives can be taken, and nothing lowers the precision."""

    def as_constants(self, function: Any, /, *trees: Any) -> Any:
        """The result of a call, through which no derivative goes."""

    def on_demand(self, plain: Any, differentiable: Any, /, *trees: Any) -> Any:
        """Either function of the trees. They agree, and the first costs less."""

    def summed(self, function: Any, arrays: Sequence[Any], is_gradient: bool, /) -> Any:
        """A scalar function's sum over the rows of `(B or 1, rows or 1, size)` arrays.

        Or its gradient in the first of them. It is None unless a loop of ours can serve.
        """

    def root(self, equations: Any, solve: Any, given: Any, constants: Any, /) -> Any:
        """Zero steps, which move so that `equations(steps, given, constants)` stay zero.

        `constants[0]` holds the zeros. The equations' Jacobian in the steps is symmetric,
        and `solve(times_jacobian, rhs, given, constants)` inverts it.
        """

    def unless_void(self, is_void: Any, function: Any, shared: Any, /) -> Any:
        """`function(shared)`. If it `is_void`, what it closes over gets a gradient of 0.

        Its own arithmetic may then be NaN.
        """
