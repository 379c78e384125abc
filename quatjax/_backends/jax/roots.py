"""The derivatives of a root, of every order, by the implicit function theorem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root(_equations: Any, _solve: Any, _given: Any, constants: Any) -> Array:
    """As `Solving.root` describes it."""
    zeros: Array = constants[0]
    return zeros


@functools.partial(root.defjvp, symbolic_zeros=True)
def _root_jvp(equations: Any, solve: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (given, constants), steps = primals, root(equations, solve, *primals)
    leaves, structure = jax.tree.flatten(given)
    changes = {
        k: x
        for k, x in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(x, SymbolicZero) and jnp.issubdtype(x.dtype, jnp.inexact)
    }

    def of_given(changing: dict[int, Array]) -> Any:
        changed = (changing.get(k, x) for k, x in enumerate(leaves))
        return equations(steps, jax.tree.unflatten(structure, changed), constants)

    def times_jacobian(x: Array) -> Any:
        return jax.jvp(lambda steps: equations(steps, given, constants), (steps,), (x,))[1]

    def solved(times_jacobian: Any, rhs: Array) -> Any:
        return solve(times_jacobian, rhs, lax.stop_gradient(given), constants)

    pull = jax.jvp(of_given, ({k: leaves[k] for k in changes},), (changes,))[1]
    return steps, -lax.custom_linear_solve(times_jacobian, pull, solved, symmetric=True)
