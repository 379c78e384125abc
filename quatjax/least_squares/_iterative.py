"""The model for `"cg"`, wholly in JAX: conjugate gradients, preconditioned row by row."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._methods.descent import stopping
from quatjax._methods.descent.model import Proposal
from quatjax._methods.descent.step import accelerated, predicted_reduction
from quatjax.least_squares._loop.conjugate import Progress, conjugate_gradients
from quatjax.least_squares._loop.flow import IN_JAX
from quatjax.least_squares._problem import (
    Problem,
    Residuals,
    Space,
    Values,
    derivative_or_nan,
    gathered,
    spans,
)

_ROUGH = 1e-3  # the part of the squared residual that a step far from the end may leave
_SETTLED = {4: 1e-3, 8: 1e-6}  # the last correction of a derivative, by bytes in a float
_MOST_ROUNDS = 12


def _most_steps(size: int) -> int:
    return min(100 + 10 * size, 20_000)


def _movable_sum(problem: Problem, term: Residuals, costs: Array) -> Array:
    total: Array = (costs * problem.movable(term).astype(costs.dtype)).sum()  # NaN stays
    return total


class _Linearization:
    """The residuals and Jacobians, times the roots of their weights."""

    def __init__(self, problem: Problem, values: Values) -> None:
        self._problem, self._free = problem, problem.free()
        self._zero = jnp.zeros(self._free.shape, values[problem.names[0]].dtype)
        self.cost, self._jacobians, residuals = self._zero.sum(), [], []
        self._values, self._roots = values, []
        for term in problem.terms:
            r, jacobian = term.function.linearized(gathered(term, values), term.data)
            costs, weights = term.weighed((r * term.metered(r)).sum(1))
            roots = jnp.sqrt(weights)[:, None]
            self.cost += _movable_sum(problem, term, costs)
            self._roots.append(roots)
            residuals.append(r * roots)
            self._jacobians.append(
                [jacobian[..., x] * roots[..., None] for x in spans(term.function.sizes)]
            )
        self.gradient = self._pulled_back(residuals)
        squares = [
            [(x[..., None] * term.metered(x)[..., None, :]).sum(1) for x in parts]
            for term, parts in zip(problem.terms, self._jacobians, strict=True)
        ]
        zeros = problem.by_name(self._zero)
        self._blocks = self._summed(
            squares, {k: x[:, None] * x[..., None] for k, x in zeros.items()}
        )
        self.diagonal = jnp.where(
            self._free, problem.flat(lambda k: self._blocks[k].diagonal(0, 1, 2)), 0
        )

    def _summed(self, parts: Sequence[Sequence[Array]], zeros: Values) -> Values:
        sums = dict(zeros)
        for term, pieces in zip(self._problem.terms, parts, strict=True):
            for name, rows, piece in zip(term.names, term.rows, pieces, strict=True):
                sums[name] = sums[name].at[rows].add(piece)
        return sums

    def _pulled_back(self, changes: Sequence[Array]) -> Array:
        forces = map(Residuals.metered, self._problem.terms, changes)
        pairs = zip(self._jacobians, forces, strict=True)
        pulls = [[(x * change[..., None]).sum(1) for x in parts] for parts, change in pairs]
        sums = self._summed(pulls, self._problem.by_name(self._zero))
        return jnp.where(self._free, self._problem.flat(sums.__getitem__), 0)

    def gauss_newton(self, step: Array) -> Array:
        steps, changes = self._problem.by_name(step), []
        for term, parts in zip(self._problem.terms, self._jacobians, strict=True):
            first, *rest = (
                (x * y[:, None]).sum(2)
                for x, y in zip(parts, gathered(term, steps), strict=True)
            )
            changes.append(sum(rest, first))
        return self._pulled_back(changes)

    def bend(self, velocity: Array) -> Array:
        """JᵀW times the residuals' second derivative along a step."""
        steps, seconds = self._problem.by_name(velocity), []
        for term, roots in zip(self._problem.terms, self._roots, strict=True):
            elements, along = (
                gathered(term, self._values),
                jnp.concatenate(gathered(term, steps), 1),
            )
            seconds.append(
                term.function.second_derivatives(elements, term.data, along) * roots
            )
        return self._pulled_back(seconds)

    def preconditioner(self, added: Array) -> Callable[[Array], Array]:
        # A floor keeps a singular block from swamping the others. It changes no solution.
        added = jnp.maximum(added, float(jnp.finfo(added.dtype).eps) ** 0.5 * self.diagonal)
        inverses, free = {}, self._problem.by_name(self._free)
        for name, x in self._problem.by_name(jnp.where(added > 0, added, 1)).items():
            identity = jnp.eye(x.shape[1], dtype=x.dtype)[None]
            is_free = free[name][:, None] & free[name][..., None]
            blocks = jnp.where(is_free, self._blocks[name], 0)
            inverses[name] = jnp.linalg.inv(blocks + x[..., None] * identity)

        def precondition(x: Array) -> Array:
            parts = self._problem.by_name(x)
            result: Array = self._problem.flat(
                lambda k: (inverses[k] * parts[k][:, None]).sum(2)
            )
            return result

        return precondition


class Iterative:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.flow = problem, IN_JAX
        self.dtype = problem.values[problem.names[0]].dtype

    def with_weights(self, frozen: Sequence[Any]) -> "Iterative":
        return Iterative(self.problem.with_terms(frozen=frozen))

    def squares(self, values: Values) -> list[Array]:
        return [term.squares(gathered(term, values)) for term in self.problem.terms]

    def cost(self, values: Values) -> Array:
        pairs = zip(self.problem.terms, self.squares(values), strict=True)
        costs = (_movable_sum(self.problem, term, term.weighed(x)[0]) for term, x in pairs)
        return sum(costs, jnp.zeros((), self.dtype))

    def moved(self, values: Values, step: Array) -> Values:
        return self.problem.moved(values, step, Space.retracted)

    def dense(self, values: Values) -> tuple[Array, Array, Array, Array]:
        here, free = _Linearization(self.problem, values), self.problem.free()
        gradient = jax.grad(
            lambda x: self.cost(self.problem.moved(values, x, Space.nudged))
        )

        def columns(axis: Array) -> tuple[Array, Array]:
            bent = derivative_or_nan(
                lambda: jax.jvp(gradient, (0 * axis,), (axis,))[1], axis
            )
            return here.gauss_newton(axis), bent

        gram, hessian = lax.map(columns, jnp.diag(free.astype(self.dtype)))
        return here.cost, here.gradient, gram, hessian

    def proposal(
        self, values: Values, damping: Any, largest: Any, is_careful: Any, tolerance: Any
    ) -> Proposal:
        here, eps = _Linearization(self.problem, values), float(jnp.finfo(self.dtype).eps)
        rounding = self.problem.rounding_cost(values, here.diagonal, jnp)
        enough = stopping.thresholds(here.cost, rounding, tolerance, 0, eps, jnp).enough
        added = damping * jnp.maximum(here.diagonal, jnp.where(is_careful, largest, 0))
        fine, precondition = eps**0.75, here.preconditioner(added)

        def solve(rhs: Array, may_be_rough: Callable[[Array], Any]) -> Progress:
            def is_done(now: Progress) -> Any:
                is_rough = may_be_rough(now.x) & (not self.problem.is_small)
                is_good = now.relative_residual <= jnp.where(is_rough, _ROUGH, fine)
                return is_good | (now.count >= _most_steps(len(added)))

            return conjugate_gradients(
                lambda x: here.gauss_newton(x) + added * x,
                precondition,
                rhs,
                is_done,
                IN_JAX,
            )

        # A step that could end the solve must not be small only for being unfinished.
        velocity, relative_residual, _ = solve(
            -here.gradient, lambda x: predicted_reduction(x, here.gradient, added) > enough
        )

        def with_acceleration() -> tuple[Array, Array]:
            acceleration = solve(-here.bend(velocity), lambda _: True).x
            return accelerated(velocity, acceleration, added, jnp)

        step, is_refused = IN_JAX.cond(
            is_careful, with_acceleration, lambda: (velocity, jnp.asarray(False))
        )
        return Proposal(
            self.moved(values, step),
            jnp.where(jnp.isfinite(here.gradient).all(), here.cost, jnp.nan),
            predicted_reduction(velocity, here.gradient, added),
            here.diagonal,
            is_refused,
            relative_residual <= fine,
        )


def inverse_hessian(
    problem: Problem, values: Values, hessian: Callable[[Array], Array], rhs: Array
) -> Array:
    """For the derivative of a solution. It is NaN if the iteration does not get there.

    With a free gauge, rounding leaves a part of `rhs` that only damping can absorb. Each
    further round corrects for the damping, and for the iteration's own drift.
    """
    here, eps = _Linearization(problem, values), float(jnp.finfo(rhs.dtype).eps)
    added = (100 * eps if rhs.dtype.itemsize == 8 else eps) * here.diagonal
    precondition, size = here.preconditioner(added), abs(rhs).max(initial=0)
    rhs = rhs / jnp.where(size == 0, 1, size)  # or its squares could underflow

    def is_done(now: Progress) -> Any:
        return (now.relative_residual <= eps**1.4) | (now.count >= _most_steps(len(rhs)))

    def refined(state: Any) -> Any:
        x, image, _, count = state
        found = conjugate_gradients(
            lambda x: hessian(x) + added * x, precondition, rhs - image, is_done, IN_JAX
        )
        x = x + found.x
        new_image = hessian(x)
        change = abs((found.x * (new_image - image)).sum())
        is_settled = change <= _SETTLED[rhs.dtype.itemsize] ** 2 * abs(
            (x * new_image).sum()
        )
        return x, new_image, is_settled & (found.relative_residual <= eps**0.5), count + 1

    x, _, is_settled, _ = lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MOST_ROUNDS) & jnp.isfinite(state[0]).all(),
        refined,
        (0 * rhs, 0 * rhs, jnp.asarray(False), jnp.asarray(0)),
    )
    return jnp.where(is_settled, x * size, jnp.nan)
