"""The model for `"cg"`, wholly in JAX: conjugate gradients, preconditioned row by row."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from quatjax.least_squares._loop.conjugate import Progress, conjugate_gradients
from quatjax.least_squares._loop.flow import IN_JAX
from quatjax.least_squares._loop.levenberg import Proposal, damping_limits, visible_change
from quatjax.least_squares._problem import (
    Problem,
    Space,
    Values,
    cost_and_weights,
    gathered,
    spans,
)

_ROUGH = 1e-3  # the part of the squared residual that a step far from the end may leave


def _most_steps(size: int) -> int:
    return min(100 + 10 * size, 20_000)


class _Linearization:
    """The residuals and Jacobians, times the roots of their weights."""

    def __init__(self, problem: Problem, values: Values) -> None:
        self._problem, self._free = problem, problem.free()
        self._zero = jnp.zeros(self._free.shape, values[problem.names[0]].dtype)
        self.cost, self._jacobians, residuals = self._zero.sum(), [], []
        for term in problem.terms:
            r, jacobian = term.function.linearized(gathered(term, values), term.data)
            costs, weights = term.weighed((r * r).sum(1))
            roots = jnp.sqrt(weights)[:, None]
            self.cost += costs.sum()
            residuals.append(r * roots)
            self._jacobians.append(
                [jacobian[..., x] * roots[..., None] for x in spans(term.function.sizes)]
            )
        self.gradient = self._pulled_back(residuals)
        squares = [
            [(x[..., None] * x[..., None, :]).sum(1) for x in parts]
            for parts in self._jacobians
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
        pairs = zip(self._jacobians, changes, strict=True)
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

    def preconditioner(self, damping: Any) -> Callable[[Array], Array]:
        # A floor keeps a singular block from swamping the others. It changes no solution.
        damping = jnp.maximum(damping, float(jnp.finfo(self._zero.dtype).eps) ** 0.5)
        inverses = {}
        for name, blocks in self._blocks.items():
            diagonal = blocks.diagonal(0, 1, 2)
            added = jnp.where(diagonal > 0, damping * diagonal, 1)[..., None]
            inverses[name] = jnp.linalg.inv(
                blocks + added * jnp.eye(blocks.shape[1], dtype=blocks.dtype)[None]
            )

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
        return cost_and_weights(self.problem, values)[0]

    def proposal(self, values: Values, damping: Any, tolerance: float) -> Proposal:
        here = _Linearization(self.problem, values)
        noise = visible_change(
            here.cost, self.problem.rounding_cost(values, here.diagonal, jnp), jnp
        )
        fine, added = float(jnp.finfo(self.dtype).eps) ** 0.75, damping * here.diagonal

        def predicted_reduction(step: Array) -> Array:
            result: Array = 0.5 * (step * (added * step - here.gradient)).sum()
            return result

        def is_done(now: Progress) -> Any:
            # A step that could end the solve must not be small only for being unfinished.
            is_large = predicted_reduction(now.x) > tolerance * here.cost + noise
            is_good = now.relative_residual <= jnp.where(is_large, _ROUGH, fine)
            return is_good | (now.count >= _most_steps(len(added)))

        step, relative_residual, _ = conjugate_gradients(
            lambda x: here.gauss_newton(x) + added * x,
            here.preconditioner(damping),
            -here.gradient,
            is_done,
            IN_JAX,
        )
        cost = jnp.where(jnp.isfinite(here.gradient).all(), here.cost, jnp.nan)
        moved = self.problem.moved(values, step, Space.retracted)
        return Proposal(
            moved, cost, predicted_reduction(step), noise, relative_residual <= fine
        )


def inverse_hessian(
    problem: Problem, values: Values, hessian: Callable[[Array], Array], rhs: Array
) -> Array:
    """For the derivative of a solution. It is NaN if the iteration does not get there."""
    here, epsilon = _Linearization(problem, values), float(jnp.finfo(rhs.dtype).eps)
    # With a free gauge, rounding leaves a part of `rhs` that only this can absorb.
    added = (100 * epsilon if rhs.dtype.itemsize == 8 else epsilon) * here.diagonal
    x, relative_residual, _ = conjugate_gradients(
        lambda x: hessian(x) + added * x,
        here.preconditioner(damping_limits(rhs.dtype)[0]),
        rhs,
        lambda now: (
            (now.relative_residual <= epsilon**1.4) | (now.count >= _most_steps(len(rhs)))
        ),
        IN_JAX,
    )
    return jnp.where(relative_residual <= epsilon**0.75, x, jnp.nan)
