"""The back end on JAX. `protocol.py` says what each name means."""

import functools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import complex as complex
from jax.lax import rsqrt as rsqrt
from jax.lax import scan as scan
from jax.lax import stop_gradient as stop_gradient
from jax.lax import while_loop as while_loop

from quatjax._backends import RESULTS, CustomJvp
from quatjax._backends.containers import tell_jax
from quatjax._backends.jax import solving as jax_solving
from quatjax._backends.jax.barriers import barrier as barrier
from quatjax._backends.jax.barriers import in_one_loop
from quatjax._backends.jax.export import serializable
from quatjax._backends.jax.jet import is_jet, through_jet
from quatjax._backends.jax.masking import masked as masked
from quatjax._backends.jax.masking import masked_tangent as masked_tangent
from quatjax._backends.solving import Solving
from quatjax._backends.vector import Vector

jax.tree_util.register_pytree_node_class(Vector)
for result_type in RESULTS:
    serializable(result_type)
tell_jax()

COMPILES_LOOPS, SKIPS_RARE_SINES = True, False
vector_type = Vector

# As in NumPy.
amax, arctan2, asarray, clip = jnp.amax, jnp.arctan2, jnp.asarray, jnp.clip
broadcast_arrays, broadcast_to = jnp.broadcast_arrays, jnp.broadcast_to
concatenate, expand_dims, moveaxis = jnp.concatenate, jnp.expand_dims, jnp.moveaxis
cos, exp, log, sin, sqrt = jnp.cos, jnp.exp, jnp.log, jnp.sin, jnp.sqrt
expm1, log1p, tanh = jnp.expm1, jnp.log1p, jnp.tanh
cumsum, flip, floor, rint = jnp.cumsum, jnp.flip, jnp.floor, jnp.rint
int32, maximum, minimum = jnp.int32, jnp.maximum, jnp.minimum
full_like, ones_like, zeros_like = jnp.full_like, jnp.ones_like, jnp.zeros_like
searchsorted, where = jnp.searchsorted, jnp.where
broadcast_shapes, eigh, vmap = jnp.broadcast_shapes, jnp.linalg.eigh, jax.vmap
copied = jnp.copy
jvp = inner_jvp = jax.jvp


def finfo(dtype: Any) -> Any:
    return jnp.finfo(dtype)


def astype(x: Array, dtype: Any) -> Array:
    return x.astype(dtype)


def constant(values: Any, like: Array, batch_rank: int = 0) -> Array:
    x = jnp.asarray(values, like.dtype)
    return x.reshape(x.shape + (1,) * batch_rank)


def multiply_add(a: Array, b: Array, number: float) -> Array:
    return a * b + number


def rows_at(x: Array, indices: tuple[int, ...], axis: int = 0) -> Array:
    return x[(slice(None),) * axis + (np.array(indices),)]


def take(x: Array, index: Array) -> Array:
    return x[index]


def take_in_sets(sets: Array, index: Array) -> Array:
    sets = sets - jnp.zeros_like(index, sets.dtype)[..., :1, None]  # sharded as the index
    return jnp.take_along_axis(sets, index[..., None], -2, mode="promise_in_bounds")


def cut(x: Array, size: int) -> tuple[Array, Array]:
    first, rest = jnp.split(x, [size], axis=-1)
    return first, rest


def is_first_largest(x: Array) -> Array:
    index = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
    # `argmax` would gather the shards of x.
    x = settled(x)
    is_less = x < x.max(-1, keepdims=True)
    return index == jnp.where(is_less, x.shape[-1], index).min(-1, keepdims=True)


# Splitting and joining.


def stack(parts: Iterable[Array], axis: int) -> Array:
    # Under vmap `jnp.stack` can put the batch last, which costs a transposition.
    return jnp.concatenate([jnp.expand_dims(part, axis) for part in parts], axis)


def unstack(x: Array) -> list[Array]:
    return [part.squeeze(0) for part in lax.split(x, [1] * x.shape[0])]


@jax.jit
def split(x: Array) -> tuple[Array, ...]:
    # Not `jnp.unstack`, which transposes to `jnp.stack`.
    parts = lax.split(in_one_loop(x, joined=False), [1] * x.shape[-1], x.ndim - 1)
    return tuple(part.squeeze(-1) for part in parts)


@jax.jit
def join(parts: Sequence[Array]) -> Array:
    return in_one_loop(stack(jnp.broadcast_arrays(*parts), -1), joined=True)


# Arithmetic in the forms that suit XLA.


def settled(x: Array) -> Array:
    # XLA repeats cheap arithmetic in each loop that needs it, and may round it
    # differently there, so a near tie could go both ways. It never repeats a division.
    x = lax.stop_gradient(x)
    return x / jnp.where(jnp.isnan(x), x, 1)


def nan_unless(valid: Array, like: Array) -> Array:
    # It is computed, because `jax_debug_nans` would report a NaN constant.
    return 1 + 0 * jnp.where(valid, 0, jnp.inf).astype(like.dtype)


def inverse_root(square: Array, sign: Array | None = None) -> Array:
    root = jnp.sqrt(square)
    # With the sign inside the division XLA decides it once, and not anew in each loop.
    return (root if sign is None else root * sign) / square


def normal_inverse_root(square: Array) -> Array:
    # By Newton's method. XLA gives a shared square root a loop of its own, and this stays
    # in the caller's, which pays where reading the input is the main cost.
    info, narrow = jnp.finfo(square.dtype), square.dtype.itemsize == 4
    # Halving the bits halves the exponent, for a first guess within 4%.
    bits = lax.bitcast_convert_type(square, jnp.int32 if narrow else jnp.int64)
    guess = (0x5F375A86 if narrow else 0x5FE6EB50C7B537A9) - (bits >> 1)
    root = lax.bitcast_convert_type(guess, square.dtype)
    root = root * nan_unless((square >= info.tiny) & (square <= info.max), root)
    for _ in range(3 if narrow else 4):
        root = root + root * (0.5 - 0.5 * (square * root) * root)
    return root


def shrinkage(size: Array) -> Array:
    # Chosen, because XLA would give a division a loop of its own.
    bit = 2.0 ** (int(jnp.finfo(size.dtype).maxexp) // 128)
    factor = jnp.where(size > bit**48, bit**-28, jnp.ones_like(size))
    return jnp.where(size > bit**88, bit**-68, factor)


def elapsed(x: Any, origin: Any, dtype: np.dtype[Any]) -> Any:
    if is_traced(origin):  # it has been rounded already, so 0 is as good an origin
        return x if is_array(x) else x.astype(dtype)
    start = origin.item()
    if not is_array(x):
        wide = x.astype(np.int64 if x.dtype.kind in "iub" else np.float64)
        return (wide - start).astype(dtype)
    if kind(x.dtype) == "integer" and isinstance(start, int):
        return (x - start).astype(dtype)
    near = float(dtype.type(start))
    return lax.optimization_barrier(x.astype(dtype) - near) - (start - near)


# Rules and loops.


@functools.cache
def _custom_jvp(custom: CustomJvp[..., Any]) -> Callable[..., Any]:
    function = jax.custom_jvp(custom.kernel, custom.static)
    function.defjvp(custom.rule)
    return function


def apply_custom_jvp(custom: CustomJvp[..., Any], *args: Any) -> Any:
    return _custom_jvp(custom)(*args)


def solving() -> Solving:
    return jax_solving


def accumulate(combine: Callable[[Array, Array], Array], start: Array, xs: Array) -> Array:
    return lax.scan(lambda x, y: (combine(x, y),) * 2, start, xs)[1]


# Arguments.


def jit(function: Callable[..., Any], *, static_argnums: Any = ()) -> Callable[..., Any]:
    """If it has static arguments, `jet` may reach it through a dict in the first place."""
    compiled = jax.jit(function, static_argnums=static_argnums)

    def of_arrays(*args: Any) -> Any:
        if any(map(is_jet, args)):
            return through_jet(lambda arrays: compiled(*arrays), args)
        return compiled(*args)

    def with_options(given: Any, *others: Any) -> Any:
        if isinstance(given, dict) and any(map(is_jet, given.values())):
            return through_jet(lambda arrays: compiled(arrays, *others), given)
        return compiled(given, *others)

    return with_options if static_argnums else of_arrays


def fused(_function: Any, _args: Any, _kwargs: Any) -> None:
    """XLA makes the loops."""


def fuses(_x: Array) -> bool:
    return False


def needs_a_batch_axis() -> bool:
    return False


def is_array(x: Any) -> bool:
    return isinstance(x, Array)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def are_ready(values: Sequence[Any]) -> bool:
    return all(
        isinstance(x, (Array, float)) or (type(x) is np.ndarray and x.dtype == np.float32)
        for x in values
    )


def from_nested(value: Any) -> Any:
    holds_jax = any(isinstance(leaf, Array) for leaf in jax.tree.leaves(value))
    return jnp.asarray(value) if holds_jax else np.asarray(value)


def kind(dtype: Any) -> str | None:
    if jnp.issubdtype(dtype, jnp.inexact):
        return "float" if jnp.issubdtype(dtype, jnp.floating) else "complex"
    is_integer = jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_)
    return "integer" if is_integer else None


def float_dtype(function: str, dtype: Any) -> np.dtype[Any]:
    chosen = np.dtype(jax.dtypes.canonicalize_dtype(float if dtype is None else dtype))
    if not jnp.issubdtype(chosen, jnp.floating):
        raise TypeError(f"{function}: `dtype` must be a float type, got {chosen}")
    return chosen


def working_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def common_dtype(values: Collection[Any]) -> np.dtype[Any]:
    found = {
        np.dtype(jax.dtypes.canonicalize_dtype(jnp.finfo(leaf.dtype).dtype))
        for leaf in jax.tree.leaves(list(values))
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.inexact)
        and not getattr(leaf, "weak_type", False)
    }
    if len(found) > 1:
        return working_dtype(max(found, key=lambda dtype: dtype.itemsize))
    return found.pop() if found else float_dtype("", None)


def cast(x: Any, dtype: np.dtype[Any]) -> Any:
    if jnp.issubdtype(x.dtype, jnp.complexfloating):
        dtype = np.result_type(dtype, np.complex64)
    return x if x.dtype == dtype else x.astype(dtype)


def gathered(
    _function: str, arrays: dict[str, Any], dtype: np.dtype[Any]
) -> dict[str, Any]:
    return {k: barrier(x) if is_array(x) else cast(x, dtype) for k, x in arrays.items()}


def normal(key: Any, shape: tuple[int, ...], dtype: Any, _beside: Any = ()) -> Array:
    return jax.random.normal(key, shape, dtype)


def normal_rounds(key: Any, shape: tuple[int, ...], like: Array) -> Callable[[Any], Array]:
    return lambda count: normal(jax.random.fold_in(key, count), shape, like.dtype)
