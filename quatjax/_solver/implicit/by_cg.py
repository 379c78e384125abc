"""The inverse of the true Hessian in JAX, for the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._solver.implicit.balance import Balanced, balanced_forces, imbalance
from quatjax._solver.sparse.conjugate_gradients import Progress, conjugate_gradients
from quatjax._solver.sparse.flow import IN_JAX
from quatjax._solver.sparse.problem import Problem, Values
from quatjax._solver.sparse_cg.products import Linearization, most_steps

_SETTLED = {4: 1e-3, 8: 1e-6}  # the last correction of a derivative, by bytes in a float
_MOST_ROUNDS = 12


def _balanced_forces(
    here: Linearization, remainder_times: Callable[..., Array], least: Array
) -> tuple[Balanced, Array]:
    """And whether the minimum `is_smooth`."""
    given, eps = here.forces(), float(jnp.finfo(least.dtype).eps)
    remainder = functools.partial(remainder_times, given)
    left = imbalance(here, remainder, here.diagonal, jnp)
    added = jnp.maximum(least, left.damping * here.diagonal)
    precondition = here.preconditioner(added)
    # The gradient is known to a few epsilons of the residuals' length, and no better.
    rounding = (4 * eps) ** 2 * 2 * here.cost

    def solve(rhs: Array) -> Array:
        first = (rhs * precondition(rhs)).sum()

        def is_done(now: Progress) -> Any:
            is_rounding = now.relative_residual * first <= rounding
            is_good = now.relative_residual <= left.share**2
            return is_rounding | is_good | (now.count >= most_steps(len(rhs)))

        step: Array = conjugate_gradients(
            lambda x: here.times(x) + left.share * remainder(x) + added * x,
            precondition,
            rhs,
            is_done,
            IN_JAX,
        ).x
        return step

    return balanced_forces(here, solve, 0, IN_JAX), left.is_smooth


def inverse_hessian(problem: Problem, values: Values, given: Array) -> Array:
    """For the derivative of a solution. It is NaN if the iteration does not get there.

    With a free gauge, rounding leaves a part of `rhs` that only damping can absorb. Each
    further round corrects for the damping, and for the iteration's own drift.
    """
    free = problem.free()  # on the other rows, the Hessian is the identity
    rhs = jnp.where(free, given, 0)
    here, eps = Linearization(problem, values), float(jnp.finfo(rhs.dtype).eps)
    added = (100 * eps if rhs.dtype.itemsize == 8 else eps) * here.diagonal
    remainder_times = jax.jit(here.remainder_times)  # to be traced once
    (forces, creep), is_smooth = _balanced_forces(here, remainder_times, added)
    precondition, size = here.preconditioner(added), abs(rhs).max(initial=0)
    rhs = rhs / jnp.where(size == 0, 1, size)  # or its squares could underflow

    def hessian(x: Array) -> Array:
        product: Array = here.times_with_losses(x) + remainder_times(forces, x)
        return product

    def is_done(now: Progress) -> Any:
        return (now.relative_residual <= eps**1.4) | (now.count >= most_steps(len(rhs)))

    def refined(state: Any) -> Any:
        x, image, _, count = state
        found = conjugate_gradients(
            lambda x: hessian(x) + added * x, precondition, rhs - image, is_done, IN_JAX
        )
        x = x + found.x
        new_image = hessian(x)
        change = abs((found.x * (new_image - image)).sum())
        energy, gram = abs((x * new_image).sum()), (found.x * here.times(found.x)).sum()
        is_settled = change <= jnp.maximum(
            _SETTLED[rhs.dtype.itemsize] ** 2 * energy, creep * jnp.minimum(gram, energy)
        )
        return x, new_image, is_settled & (found.relative_residual <= eps**0.5), count + 1

    x, _, is_settled, _ = lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MOST_ROUNDS) & jnp.isfinite(state[0]).all(),
        refined,
        (0 * rhs, 0 * rhs, jnp.asarray(False), jnp.asarray(0)),
    )
    is_settled &= is_smooth | (size == 0)
    return jnp.where(free, jnp.where(is_settled, x * size, jnp.nan), given)
