"""Derivatives of a solution, by the implicit function theorem with the true Hessian."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from quatjax._backends.jax_host import through_host, widened
from quatjax.least_squares._host.newton import newton_step
from quatjax.least_squares._loop.graduation import Outcome
from quatjax.least_squares._problem import Problem, Space, Values, cost_and_weights
from quatjax.least_squares._result import Stop

InverseHessian: TypeAlias = Callable[
    [Problem, Values, Callable[[Array], Array], Array], Array
]


def by_factorising(problem: Problem, values: Values, _hessian: Any, rhs: Array) -> Array:
    step: Array = through_host(
        lambda *xs: newton_step(*widened(xs)), rhs, problem, values, rhs
    )
    return step


# Computed again in the backward pass, these fuse; each value kept for it costs a loop.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


@_recomputed
def _gradient(steps: Array, problem: Problem, found: Values) -> Array:
    def cost(steps: Array) -> Array:
        return cost_and_weights(problem, problem.moved(found, steps, Space.nudged))[0]

    return jnp.where(problem.free(), jax.grad(cost)(steps), steps)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _steps_to_minimum(_inverse: InverseHessian, problem: Problem, found: Values) -> Array:
    """Zero, for `found` is the minimum. But that moves when the problem does."""
    return jnp.zeros(problem.free().shape, found[problem.names[0]].dtype)


@functools.partial(_steps_to_minimum.defjvp, symbolic_zeros=True)
def _steps_to_minimum_jvp(
    inverse: InverseHessian,
    primals: tuple[Problem, Values],
    tangents: tuple[Problem, Values],
) -> tuple[Array, Array]:
    (problem, found), steps = primals, _steps_to_minimum(inverse, *primals)
    leaves, structure = jax.tree.flatten(problem)
    changes = {
        k: x
        for k, x in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(x, SymbolicZero)
    }

    def gradient_given(changing: dict[int, Array]) -> Any:
        return _gradient(
            steps,
            jax.tree.unflatten(
                structure, (changing.get(k, x) for k, x in enumerate(leaves))
            ),
            found,
        )

    def hessian(x: Array) -> Any:
        return jax.jvp(lambda steps: _gradient(steps, problem, found), (steps,), (x,))[1]

    def solve(hessian: Callable[[Array], Array], rhs: Array) -> Array:
        return inverse(lax.stop_gradient(problem), found, hessian, rhs)

    pull = jax.jvp(gradient_given, ({k: leaves[k] for k in changes},), (changes,))[1]
    return steps, -lax.custom_linear_solve(hessian, pull, solve, symmetric=True)


def with_verdicts(problem: Problem, weights: Sequence[Array]) -> Problem:
    """Truncated terms keep the solver's weights, which rounding here could change."""
    pairs = zip(problem.terms, weights, strict=True)
    return problem.with_terms(
        frozen=[w if x.loss == "truncated" else None for x, w in pairs]
    )


def _with_derivative(value: Array, of: Array) -> Array:
    return value + (of - lax.stop_gradient(of))


@functools.partial(jax.jit, static_argnums=0)
def differentiable(inverse: InverseHessian, problem: Problem, found: Outcome) -> Outcome:
    """The constant outcome of a solve, given its derivatives in the problem's arrays."""
    problem = with_verdicts(problem, found.weights)
    is_valid = (found.stop != Stop.INVALID) & (found.stop != Stop.RUNNING)
    steps = _steps_to_minimum(inverse, problem, found.values)
    values = problem.moved(found.values, steps, Space.nudged)
    cost, weights = _recomputed(cost_and_weights)(problem, values)
    for term in problem.terms:
        # A rejected residual still costs, and the scale may change.
        if term.frozen is not None:
            cost += 0.5 * ((1 - term.frozen) * term.scale**2).sum()
    results = (
        values,
        *jax.tree.map(_with_derivative, (found.cost, found.weights), (cost, weights)),
    )
    values, cost, weights = jax.tree.map(lambda x: jnp.where(is_valid, x, jnp.nan), results)
    return Outcome(
        values,
        cost,
        found.iterations,
        jnp.where(is_valid, found.stop, Stop.INVALID.value),
        weights,
    )


def outcome_like(problem: Problem) -> Outcome:
    """Arrays with the shapes and types of the outcome of a problem on the device."""
    cost, count = jnp.zeros((), problem.values[problem.names[0]].dtype), jnp.int32(0)
    return Outcome(
        problem.values, cost, count, count, tuple(x.scale for x in problem.terms)
    )
