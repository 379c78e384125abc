"""The derivatives of a root, of every order, by the implicit function theorem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


def _jvp_in_perturbed(function: Any, tree: Any, tangents: Any) -> Any:
    """A leaf whose tangent is known to be zero stays a constant."""
    leaves, structure = jax.tree.flatten(tree)
    changes = {
        k: x
        for k, x in enumerate(jax.tree.leaves(tangents))
        if not isinstance(x, SymbolicZero) and jnp.issubdtype(x.dtype, jnp.inexact)
    }

    def of_perturbed(changing: dict[int, Array]) -> Any:
        changed = (changing.get(k, x) for k, x in enumerate(leaves))
        return function(jax.tree.unflatten(structure, changed))

    return jax.jvp(of_perturbed, ({k: leaves[k] for k in changes},), (changes,))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def on_demand(plain: Any, _differentiable: Any, *trees: Any) -> Any:
    """As `Solving.on_demand` describes it."""
    return plain(*trees)


@functools.partial(on_demand.defjvp, symbolic_zeros=True)
def _on_demand_jvp(_plain: Any, differentiable: Any, primals: Any, tangents: Any) -> Any:
    return _jvp_in_perturbed(lambda trees: differentiable(*trees), primals, tangents)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def root(_equations: Any, _solve: Any, _given: Any, constants: Any) -> Array:
    """As `Solving.root` describes it."""
    zeros: Array = constants[0]
    return zeros


@functools.partial(root.defjvp, symbolic_zeros=True)
def _root_jvp(equations: Any, solve: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (given, constants), steps = primals, root(equations, solve, *primals)

    def times_jacobian(x: Array) -> Any:
        return jax.jvp(lambda steps: equations(steps, given, constants), (steps,), (x,))[1]

    def solved(times_jacobian: Any, rhs: Array) -> Any:
        return solve(times_jacobian, rhs, lax.stop_gradient(given), constants)

    def of_given(given: Any) -> Any:
        return equations(steps, given, constants)

    pull = _jvp_in_perturbed(of_given, given, tangents[0])[1]
    return steps, -lax.custom_linear_solve(times_jacobian, pull, solved, symmetric=True)
