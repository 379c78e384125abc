"""`Solving` on JAX."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends.jax.barriers import barrier
from quatjax._backends.jax.copies import is_for_a_cpu
from quatjax._backends.jax.expansion import PairedExpansion
from quatjax._backends.jax.jaxprs import Program
from quatjax._backends.jax.roots import on_demand as on_demand
from quatjax._backends.jax.roots import root as root
from quatjax._backends.solving import Expansion, ForwardExpansion

numpy, grad, cond, map = jnp, jax.grad, lax.cond, lax.map


def expanded(function: Any, zero: Array) -> Expansion:
    return (PairedExpansion if is_for_a_cpu() else ForwardExpansion)(function, zero)


def products(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b.mT, precision="highest")


# On a CPU, LAPACK's batched calls wait for XLA's threads from within them. Two at once can
# hang a program on two cores (seen with JAX 0.10), so neither of the next two makes one.


@jax.jit
def inverse_factor(m: Array) -> Array:
    """Elimination takes `[m, I]` to `[Lᵀ, L⁻¹]`. The batch goes last, to be vectorised."""
    size = m.shape[-1]
    places = jnp.arange(size)[:, None, None]

    def eliminated(k: Array, rows: Array) -> Array:
        top = barrier(rows[k, None])  # a loop that held the slice would not be vectorised
        pivot = top[:, k, None]
        row = top * lax.rsqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        below = rows - row[0, :size, None] * row
        return jnp.where(places < k, rows, jnp.where(places == k, row, below))

    identity = jnp.broadcast_to(jnp.eye(size, dtype=m.dtype)[..., None], m.shape[::-1])
    rows = lax.fori_loop(0, size, eliminated, jnp.concatenate([m.T, identity], 1))
    return jnp.moveaxis(rows[:, size:], -1, 0)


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


@contextlib.contextmanager
def exactly(_like: Array) -> Iterator[None]:
    """On a GPU a residual's products would be in TF32, too rough for a fit to end."""
    with jax.default_matmul_precision("highest"):
        yield


def summed(_function: Any, _arrays: Sequence[Any], _is_gradient: bool) -> None:
    """XLA makes the loops here."""


def as_constants(function: Any, *trees: Any) -> Any:
    return function(*lax.stop_gradient(trees))


def unless_void(is_void: Array, function: Any, shared: Any) -> Any:
    def cut(x: Array) -> Array:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.where(is_void, lax.stop_gradient(x), x) if is_float else x

    return function(jax.tree.map(cut, shared))
