"""Derivatives of a solution, by the implicit function theorem with the true Hessian."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._backends.jax.host import through_host
from quatjax._backends.jax.roots import root
from quatjax._solver.implicit.by_factorisation import newton_step
from quatjax._solver.levenberg.state import Stop
from quatjax._solver.sparse.graduation import Outcome
from quatjax._solver.sparse.problem import Problem, Space, Values, cost_and_weights

InverseHessian: TypeAlias = Callable[[Problem, Values, Array], Array]


def by_factorising(problem: Problem, values: Values, rhs: Array) -> Array:
    step: Array = through_host(newton_step, rhs, problem, values, rhs)
    return step


# Computed again in the backward pass, these fuse; each value kept for it costs a loop.
_recomputed = functools.partial(jax.checkpoint, prevent_cse=False)


def _carried(space: Space, found: Array, start: Array, held: Array) -> Array:
    """Rows that are held in part follow their start. They move in its coset alone."""
    if not space.marker:
        return jnp.where(held, start, found)
    group, is_partial = space.marker._group, held.any(1, keepdims=True)
    moved = group.compose(
        start, group.compose(group.inverse(lax.stop_gradient(start)), found)
    )
    return jnp.where(is_partial, _with_derivative(found, moved), found)


def _near(problem: Problem, found: Values, steps: Array) -> Values:
    carried = {
        k: _carried(problem.spaces[k], found[k], problem.values[k], x)
        for k, x in problem.held.items()
    }
    return problem.moved(found | carried, steps, Space.nudged)


def _has_a_derivative(problem: Problem, found: Outcome) -> Array:
    """If the free steps of a row make no subgroup, its end depends on the solver's path."""
    is_minimum: Array = found.stop == Stop.CONVERGED
    for name, held in problem.held.items():
        if marker := problem.spaces[name].marker:
            is_minimum &= (marker._group.is_subgroup(~held) | problem.fixed[name]).all()
    return is_minimum


@_recomputed
def _gradient(steps: Array, problem: Problem, found: Values) -> Array:
    def cost(steps: Array) -> Array:
        return cost_and_weights(problem, _near(problem, found, steps))[0]

    return jnp.where(problem.free(), jax.grad(cost)(steps), steps)


def _equations(steps: Array, problem: Problem, constants: Any) -> Any:
    return _gradient(steps, problem, constants[1])


def _solved(
    inverse: InverseHessian, _hessian: Any, rhs: Array, problem: Problem, constants: Any
) -> Array:
    _, found, is_minimum = constants
    step = inverse(problem, found, rhs)
    # Short of a minimum the theorem does not hold. A result that is not used adds 0.
    return jnp.where((rhs == 0).all(), 0, jnp.where(is_minimum, step, jnp.nan))


def _steps_to_minimum(
    inverse: InverseHessian, problem: Problem, found: Values, is_minimum: Array
) -> Array:
    """Zero, for `found` is the minimum. But that moves when the problem does."""
    zeros = jnp.zeros(problem.size, found[problem.names[0]].dtype)
    zeros = jnp.where(is_minimum, zeros, zeros)  # which has the batch of any `vmap`
    solve = functools.partial(_solved, inverse)
    steps: Array = root(_equations, solve, problem, (zeros, found, is_minimum))
    return steps


def _with_verdicts(problem: Problem, weights: Sequence[Array]) -> Problem:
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
    problem = _with_verdicts(problem, found.weights)
    is_valid = (found.stop != Stop.INVALID) & (found.stop != Stop.RUNNING)
    steps = _steps_to_minimum(
        inverse, problem, found.values, _has_a_derivative(problem, found)
    )
    values = _near(problem, found.values, steps)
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
