"""Jets (truncated Taylor series) of our functions, for `jax.experimental.jet`.

`jet` would pass over every derivative rule. So a call is one primitive to it, whose jet
comes from forward mode, nested once for each order.
"""

import functools
import importlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive

from quatjax._backends.jax.internals import require_names


def is_jet(x: Any) -> bool:
    return type(x).__name__ == "JetTracer"  # by name, so that `jet` need not be imported


def _with_derivative(f: Callable[[Array], list[Any]]) -> Callable[[Array], list[Any]]:
    def longer(t: Array) -> list[Any]:
        known, changes = jax.jvp(f, (t,), (jnp.ones_like(t),))
        return [*known, changes[-1]]

    return longer


def _jet_rule(
    points: Sequence[Array], series: Sequence[Sequence[Array]], *, function: Any
) -> tuple[list[Array], list[list[Array]]]:
    """A series holds Taylor's coefficients, from the first order on."""

    def along(t: Array) -> list[Any]:
        moved = (
            x + sum(c * t.astype(x.dtype) ** k for k, c in enumerate(terms, 1))
            for x, terms in zip(points, series, strict=True)
        )
        return [function(*moved)]

    orders: Callable[[Array], list[Any]] = along
    for _ in series[0]:
        orders = _with_derivative(orders)
    values, *derivatives = orders(jnp.zeros(()))
    return values, [
        [
            jnp.zeros_like(x) if d.dtype == jax.dtypes.float0 else d / math.factorial(k)
            for k, d in enumerate(own, 1)
        ]
        for x, *own in zip(values, *derivatives, strict=True)
    ]


@functools.cache
def _primitive() -> Primitive:
    require_names("jax.experimental.jet", "JetTracer jet_rules")
    primitive = Primitive("quatjax_call")
    primitive.multiple_results = True
    primitive.def_impl(lambda *xs, function: function(*xs))
    importlib.import_module("jax.experimental.jet").jet_rules[primitive] = _jet_rule
    return primitive


def through_jet(function: Callable[..., Any], arrays: Any) -> Any:
    """`function(arrays)`, for a pytree in which some leaves are jets."""
    leaves, given = jax.tree.flatten(arrays)
    structures = []

    def flat(*moved: Array) -> list[Array]:
        others = iter(moved)
        at = jax.tree.unflatten(given, [next(others) if is_jet(x) else x for x in leaves])
        results, structure = jax.tree.flatten(function(at))
        structures.append(structure)
        return results

    results = _primitive().bind(*filter(is_jet, leaves), function=flat)
    return jax.tree.unflatten(structures[0], results)
