"""The entry and the exit of `_api/masking.py`, as two linear primitives.

Each takes arrays whose first `rank` axes are the batch. Until one has been transposed it is
not `active`: it flags every element, clears nothing, and costs nothing.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from quatjax._backends.jax.primitives import register_batching

_entry, _exit = Primitive("quatjax_entry"), Primitive("quatjax_exit")
_entry.multiple_results = _exit.multiple_results = True
_MOST_COMPONENTS = 16  # XLA is slow to reduce a short axis, and to compile many slices


def _is_nonzero(x: Array, rank: int) -> Array:
    size = math.prod(x.shape[rank:])
    if not (isinstance(size, int) and 1 < size <= _MOST_COMPONENTS):
        return (x != 0).any(tuple(range(rank, x.ndim)))
    parts = lax.split(x.reshape(*x.shape[:rank], size), [1] * size, rank)
    return functools.reduce(operator.add, map(lax.abs, parts)).squeeze(rank) != 0


def _flag_like(x: Array, rank: int) -> Array:
    """Zeros with the batch shape of `x`, and sharded as it is."""
    return jnp.zeros_like(x, jnp.float32).sum(tuple(range(rank, x.ndim)))


def _flagged(*xs: Array, rank: int, active: bool) -> list[Array]:
    if not active:
        return [_flag_like(xs[0], rank) + 1, *xs]
    is_used = functools.reduce(operator.or_, (_is_nonzero(x, rank) for x in xs))
    return [is_used.astype(jnp.float32), *xs]


def _cleared(
    flag: Array, *xs: Array, rank: int, active: bool, is_compiled: bool = False
) -> list[Array]:
    def cleared(x: Array) -> Array:
        is_unused = lax.expand_dims(flag == 0, range(rank, x.ndim))
        # One choice for each element slows XLA's loop less than one for each component.
        # Op by op, `jax_debug_nans` would report its NaN constant.
        kept = jnp.asarray(math.nan, x.dtype) if is_compiled else x
        return jnp.where(jnp.isnan(x), jnp.where(is_unused, 0, kept), x)

    return list(map(cleared, xs) if active else xs)


@functools.lru_cache(1024)
def _flag_type(x: Any, rank: int) -> Any:
    return jax.make_jaxpr(lambda x: _flag_like(x, rank))(x).out_avals[0]


def _spread(xs: Sequence[Array], rank: int) -> list[Array]:
    """Each over the whole batch and all its shards, so that no sum precedes the entry."""
    types = [_flag_type(jax.typeof(x), rank) for x in xs]
    if len(set(types)) == 1:
        return list(xs)
    zeros = functools.reduce(operator.add, (_flag_like(x, rank) for x in xs))
    return [
        x
        if kind == jax.typeof(zeros)
        else x - lax.expand_dims(zeros.astype(x.dtype), range(rank, x.ndim))
        for x, kind in zip(xs, types, strict=True)
    ]


def _is_given(x: Any) -> bool:
    return type(x) is not ad.Zero


def _in_their_places(found: Sequence[Array], xs: Sequence[Any]) -> list[Any]:
    """`xs`, with those that are not known to be zero replaced."""
    others = iter(found)
    return [next(others) if _is_given(x) else x for x in xs]


def _through_entry(xs: Sequence[Any], **parameters: Any) -> list[Any]:
    flag, *found = _entry.bind(*filter(_is_given, xs), **parameters)
    return [flag, *_in_their_places(found, xs)]


def _through_exit(flag: Any, xs: Sequence[Any], **parameters: Any) -> list[Any]:
    given = list(filter(_is_given, xs))
    found = _exit.bind(ad.instantiate_zeros(flag), *given, **parameters) if given else []
    return _in_their_places(found, xs)


def _entry_jvp(xs: Any, dxs: Any, **parameters: Any) -> tuple[Any, Any]:
    flag, *entered = _entry.bind(*xs, **parameters)
    # The flag goes along, so that a later `vmap` spreads the tangents like the values.
    *changes, _ = _through_entry([*dxs, flag], **parameters)
    return [flag, *entered], changes


def _exit_jvp(xs: Any, dxs: Any, **parameters: Any) -> tuple[Any, Any]:
    flag, *changes = dxs
    if _is_given(flag):  # or else they come from what passed no entry
        changes = _through_exit(flag, changes, **parameters)
    return _exit.bind(*xs, **parameters), changes


def _of_linear(cotangents: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
    pairs = zip(cotangents, operands, strict=True)
    return [x if ad.is_undefined_primal(operand) else None for x, operand in pairs]


def _entry_transposed(cotangents: Any, *xs: Any, rank: int, **_: Any) -> list[Any]:
    flag, *others = cotangents
    return _of_linear(_through_exit(flag, others, rank=rank, active=True), xs)


def _exit_transposed(cotangents: Any, *xs: Any, rank: int, **_: Any) -> list[Any]:
    if not any(map(_is_given, cotangents)):
        return [None] * len(xs)
    return _of_linear(_through_entry(cotangents, rank=rank, active=True), xs)


def _batched(
    primitive: Primitive, xs: Any, axes: Any, *, rank: int, active: bool
) -> tuple[list[Array], list[int]]:
    """What `vmap` does not map is shared by its elements, as a broadcast argument is."""
    pairs = zip(xs, axes, strict=True)
    moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    found = primitive.bind(*_spread(moved, rank + 1), rank=rank + 1, active=active)
    return found, [0] * len(found)


_entry.def_abstract_eval(lambda *xs, rank, **_: [_flag_type(xs[0], rank), *xs])
_exit.def_abstract_eval(lambda _flag, *xs, **_: list(xs))
mlir.register_lowering(_entry, mlir.lower_fun(_flagged))
mlir.register_lowering(_exit, mlir.lower_fun(functools.partial(_cleared, is_compiled=True)))
for _primitive, _evaluate, _jvp, _transposed in (
    (_entry, _flagged, _entry_jvp, _entry_transposed),
    (_exit, _cleared, _exit_jvp, _exit_transposed),
):
    _primitive.def_impl(_evaluate)
    ad.primitive_jvps[_primitive] = _jvp
    ad.primitive_transposes[_primitive] = _transposed
    register_batching(_primitive, functools.partial(_batched, _primitive))


def _between(
    function: Callable[..., Any], arguments: Any, rank: int, relay: Callable[[Array], Array]
) -> Any:
    """`function` between an entry and an exit. The flag goes through `relay`."""
    leaves, structure = jax.tree.flatten(arguments)
    flag, *entered = _entry.bind(*_spread(leaves, rank), rank=rank, active=False)
    leaves, structure = jax.tree.flatten(function(*jax.tree.unflatten(structure, entered)))
    floats = [x for x in leaves if jnp.issubdtype(x.dtype, jnp.inexact)]
    found = iter(_through_exit(relay(flag), floats, rank=rank, active=False))
    left = [next(found) if jnp.issubdtype(x.dtype, jnp.inexact) else x for x in leaves]
    return jax.tree.unflatten(structure, left)


def masked_tangent(linear: Callable[..., Any], tangents: Sequence[Any], rank: int) -> Any:
    return _between(linear, tangents, rank, lambda flag: flag)


def masked(
    function: Callable[..., Any],
    arguments: Sequence[Any],
    rank: int,
    beside: Sequence[Array] = (),
) -> Any:
    # Only derivatives get an entry, for it broadcasts, which repeats what is shared.
    traced = jax.jit(function, inline=True)
    call = jax.custom_jvp(lambda arguments, beside: traced(*arguments, *beside))

    def rule(primals: Any, tangents: Any) -> Any:
        (xs, structure), dxs = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        perturbed = {k: dx for k, dx in enumerate(dxs) if type(dx) is not SymbolicZero}

        def of_perturbed(moved: dict[int, Array]) -> Any:
            leaves = [moved.get(k, x) for k, x in enumerate(xs)]
            given, others = jax.tree.unflatten(structure, leaves)
            return _between(lambda *at: traced(*at, *others), given, rank, lax.exp)

        return jax.jvp(of_perturbed, ({k: xs[k] for k in perturbed},), (perturbed,))

    call.defjvp(rule, symbolic_zeros=True)
    return call(tuple(arguments), tuple(beside))
