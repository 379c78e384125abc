"""Two identity primitives that make XLA's CPU back end give each call one loop of its own.

XLA copies every cheap expression into each loop that reads it. Left alone, a call then
recomputes the one before it, and a chain of calls costs exponential time to run and to
compile. Both primitives survive every transformation, and lower to nothing on other
devices. So no result depends on this file, only speed. After a change here, run
`tests/backends/jax/test_barriers.py` and `benchmarks/programs.py`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, mlir

from quatjax._backends import Role
from quatjax._backends.jax.jet import is_jet
from quatjax._backends.jax.primitives import register_batching


def _identity(name: str) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(lambda x, **_: x)
    primitive.def_abstract_eval(lambda x, **_: x)
    mlir.register_lowering(primitive, lambda _context, x, **_: [x])
    return primitive


def _lowered(form: Callable[[Array], Array], context: Any, x: Any) -> Any:
    (result,) = mlir.lower_fun(form, multiple_results=False)(context, x)
    return result


# How an array is built from its components.

_in_one_loop = _identity("quatjax_in_one_loop")


def in_one_loop(x: Array, *, joined: bool) -> Array:
    """`x`, which was just `joined` from components or is about to be split into them.

    A concatenation along the last axis is not vectorised, and repeats the work that its
    operands share. The same array as a chain of selects is one vectorised loop. Selects
    cannot simply be written instead, for they transpose to slow reductions. Reverse mode
    swaps joining and splitting, so this stands at both.
    """
    result: Array = _in_one_loop.bind(x, joined=joined)
    return result


def _by_selects(x: Array) -> Array:
    # XLA cancels this split against the concatenation that made x.
    *first, last = lax.split(x, [1] * x.shape[-1], x.ndim - 1)
    index = lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1)
    result = jnp.broadcast_to(last, x.shape)
    for k, part in enumerate(first):
        result = jnp.where(index == k, part, result)
    return result


def _lower_in_one_loop(context: Any, x: Any, *, joined: bool) -> list[Any]:
    return [_lowered(_by_selects, context, x) if joined else x]


def _batched_in_one_loop(
    xs: Sequence[Array], axes: Sequence[int], *, joined: bool
) -> tuple[Array, int]:
    return in_one_loop(jnp.moveaxis(xs[0], axes[0], 0), joined=joined), 0


ad.deflinear2(_in_one_loop, lambda dx, _, joined: [in_one_loop(dx, joined=not joined)])
register_batching(_in_one_loop, _batched_in_one_loop)
mlir.register_lowering(_in_one_loop, _lower_in_one_loop, "cpu")


# The fusion barrier: where one loop ends and the next begins.

_barrier = _identity("quatjax_barrier")
_MARK = "quatjax.barrier"


def barrier(x: Any, role: Role = Role.VALUE) -> Any:
    """`x`, computed once and kept in memory, as are its tangents and cotangents.

    Every argument and result of a public function passes through this. The arguments
    must too, or a user's running sum would be copied into each call that reads it.
    """
    if isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating):
        return x if is_jet(x) else _barrier.bind(x, role=role)
    return x


def _over_one(x: Array) -> Array:
    """x / 1, for XLA never copies a division.

    XLA cannot see that the divisor is 1, and LLVM can: no division is ever run.
    """
    return lax.div(x, lax.convert_element_type(lax.bitwise_not(lax.lt(x, x)), x.dtype))


def _apart_from_its_reader(x: Array) -> Array:
    """`_over_one`, kept out of the loop of even a sole reader by a seeming broadcast.

    `jacfwd` and `jacrev` end in a transposition, whose loop would compute all components
    for each one that it writes. This form costs a copy where the program returns `x`.
    """
    pair = jnp.broadcast_to(_over_one(x)[..., None], (*x.shape, 2))
    index = lax.broadcasted_iota(jnp.int32, pair.shape, x.ndim)
    return jnp.where(index == 0, pair, 0)[..., 0]


def _is_in_memory(x: Any) -> bool:
    """Whether a value is an argument of the whole program, or has passed a barrier.

    A second barrier would copy it, which makes a lone call half as slow again.
    """
    if not isinstance(x.owner, ir.Block):
        return _MARK in x.owner.attributes
    function: Any = x.owner.owner.attributes  # inner functions will be inlined
    return "sym_name" in function and function["sym_name"].value == "main"


def _lower_barrier(context: Any, x: Any, *, role: Role) -> list[Any]:
    on_cpu = "cpu" in context.module_context.platforms
    if not on_cpu or role == Role.SHALLOW or _is_in_memory(x):
        return [x]
    form = _apart_from_its_reader if role == Role.JACOBIAN else _over_one
    result = _lowered(form, context, x)
    result.owner.attributes[_MARK] = ir.BoolAttr.get(True)
    return [result]


def _batched_barrier(
    xs: Sequence[Array], axes: Sequence[int], *, role: Role
) -> tuple[Array, int]:
    role = Role.JACOBIAN if role == Role.DERIVATIVE else role
    return _barrier.bind(xs[0], role=role), axes[0]


ad.deflinear2(_barrier, lambda dx, _, role: [_barrier.bind(dx, role=role)])
ad.defjvp(_barrier, lambda dx, _, role: _barrier.bind(dx, role=max(role, Role.DERIVATIVE)))
register_batching(_barrier, _batched_barrier)
# A cached rule would not see where its operand comes from. JAX cannot export an uncached
# one that is registered for a single platform, so the rule itself asks.
mlir.register_lowering(_barrier, _lower_barrier, cacheable=False)
