"""`Solving` on JAX."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends.jax.jaxprs import Program
from quatjax._backends.jax.roots import root as root
from quatjax._backends.solving import ForwardExpansion

_UNROLLED = 8  # unknowns; it is several times as quick to run, and slower to compile

numpy, grad, cond, map = jnp, jax.grad, lax.cond, lax.map


def expanded(function: Any, zero: Array) -> ForwardExpansion:
    return ForwardExpansion(function, zero)


def products(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b.mT, precision="highest")


# On a CPU, LAPACK's batched calls wait for XLA's threads from within them. Two at once can
# hang a program on two cores (seen with JAX 0.10), so neither of the next two makes one.


@functools.partial(jax.jit, static_argnames="is_rare")
def inverse_factor(m: Array, *, is_rare: bool = False) -> Array:
    """Elimination takes `[m, I]` to `[Lᵀ, L⁻¹]`. The batch goes last, to be vectorised."""
    size = m.shape[-1]

    def eliminated(halves: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        """The first row and column leave, and zeros keep the shapes."""
        left, right = halves
        gain = lax.rsqrt(jnp.where(left[:1, 0] > 0, left[:1, 0], jnp.nan))
        column, row = left[0, 1:] * gain, right[0] * gain
        left = left[1:, 1:] - column[:, None] * column[None]
        right = right[1:] - column[:, None] * row[None]
        one, none = (0, 1), (0, 0)
        return (jnp.pad(left, (one, one, none)), jnp.pad(right, (one, none, none))), row

    identity = jnp.broadcast_to(jnp.eye(size, dtype=m.dtype)[..., None], m.shape[::-1])
    unrolls = size <= _UNROLLED and not is_rare
    rows = lax.scan(eliminated, (m.T, identity), length=size, unroll=unrolls)[1]
    return jnp.moveaxis(rows, -1, 0)


def eigh(m: Array) -> Any:
    one_by_one = functools.partial(lax.map, jnp.linalg.eigh)
    return lax.platform_dependent(m, cpu=one_by_one, default=jnp.linalg.eigh)


def is_seen(holds: Any, *xs: Any) -> bool:
    known = [lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x for x in xs]
    is_traced = any(isinstance(x, jax.core.Tracer) for x in known)
    return not is_traced and bool(holds(*[np.asarray(x) for x in known]).any())


def beside(x: Any, _like: Array) -> Array:
    return jnp.asarray(x)


def closed(
    function: Callable[..., Any], example: Sequence[Any]
) -> tuple[Program, tuple[Any, ...], Any]:
    one = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in example]
    traced, result = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*one)
    return Program(traced.jaxpr), tuple(traced.consts), result


@functools.lru_cache(32)
def compiled(function: Any, static: Hashable) -> Callable[..., Any]:
    return jax.jit(functools.partial(function, static))


def exactly(_like: Array) -> contextlib.AbstractContextManager[Any]:
    return contextlib.nullcontext()


def as_constants(function: Any, *trees: Any) -> Any:
    return function(*lax.stop_gradient(trees))


def unless_void(is_void: Array, function: Any, shared: Any) -> Any:
    def cut(x: Array) -> Array:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(is_void, lax.stop_gradient(x), x) if is_float else x

    return function(jax.tree.map(cut, shared))
