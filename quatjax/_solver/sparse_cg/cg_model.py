"""The model for `"cg"`, wholly in JAX: conjugate gradients, preconditioned row by row."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from quatjax._solver.levenberg import stopping
from quatjax._solver.levenberg.state import Proposal, Quadratic, Run
from quatjax._solver.levenberg.step import accelerated, predicted_reduction
from quatjax._solver.sparse.conjugate_gradients import Progress, conjugate_gradients
from quatjax._solver.sparse.flow import IN_JAX
from quatjax._solver.sparse.problem import (
    Problem,
    Space,
    Values,
    derivative_or_nan,
    gathered,
)
from quatjax._solver.sparse_cg.products import Linearization, if_movable, most_steps

_ROUGH = 1e-3  # the part of the squared residual that a step far from the end may leave


class CgModel:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.flow = problem, IN_JAX
        self.dtype = problem.values[problem.names[0]].dtype
        self.resolution = float(jnp.finfo(self.dtype).eps)

    def with_weights(self, frozen: Sequence[Any]) -> "CgModel":
        return CgModel(self.problem.with_terms(frozen=frozen))

    def squares(self, values: Values) -> list[Array]:
        return [term.squares(gathered(term, values)) for term in self.problem.terms]

    def cost(self, values: Values) -> Array:
        pairs = zip(self.problem.terms, self.squares(values), strict=True)
        costs = (if_movable(self.problem, term, term.weighed(x)[0]) for term, x in pairs)
        return sum((x.sum() for x in costs), jnp.zeros((), self.dtype))

    def moved(self, values: Values, step: Array) -> Values:
        return self.problem.moved(values, step, Space.retracted)

    def quadratic(self, values: Values) -> Quadratic:
        here, free = Linearization(self.problem, values), self.problem.free()
        gradient = jax.grad(
            lambda x: self.cost(self.problem.moved(values, x, Space.nudged))
        )

        def columns(axis: Array) -> tuple[Array, Array]:
            bent = derivative_or_nan(
                lambda: jax.jvp(gradient, (0 * axis,), (axis,))[1], axis
            )
            return here.times(axis), bent

        gram, hessian = lax.map(columns, jnp.diag(free.astype(self.dtype)))
        hessian += jnp.diag((~free).astype(self.dtype))
        return Quadratic(here.cost, here.gradient, gram, hessian, here.cost_at_stake)

    def proposal(
        self, run: Run, is_careful: Array | bool, tolerance: Array | float
    ) -> Proposal:
        values, damping, max_diagonal = run.values, run.damping, run.max_diagonal
        here, eps = Linearization(self.problem, values), float(jnp.finfo(self.dtype).eps)
        rounding = self.problem.rounding_cost(values, here.diagonal, jnp)
        negligible = stopping.thresholds(
            here.cost, rounding, tolerance, 0, eps, IN_JAX.xp
        ).negligible
        added = damping * jnp.maximum(here.diagonal, jnp.where(is_careful, max_diagonal, 0))
        fine, precondition = eps**0.75, here.preconditioner(added)

        def solve(rhs: Array, may_be_rough: Callable[[Array], Any]) -> Progress:
            def is_done(now: Progress) -> Any:
                is_rough = may_be_rough(now.x) & (not self.problem.is_small)
                is_good = now.relative_residual <= jnp.where(is_rough, _ROUGH, fine)
                return is_good | (now.count >= most_steps(len(added)))

            return conjugate_gradients(
                lambda x: here.times(x) + added * x,
                precondition,
                rhs,
                is_done,
                IN_JAX,
            )

        # A step that could end the solve must not be small only for being unfinished.
        velocity, relative_residual, _ = solve(
            -here.gradient,
            lambda x: predicted_reduction(x, here.gradient, added) > negligible,
        )

        def with_acceleration() -> tuple[Array, Array]:
            acceleration = solve(-here.bend(velocity), lambda _: True).x
            return accelerated(velocity, acceleration, added, IN_JAX.xp)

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
            cost_at_stake=None if self.problem.is_small else here.cost_at_stake(velocity),
        )
