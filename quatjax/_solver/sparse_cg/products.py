"""Residuals and Jacobians in JAX, and the products that conjugate gradients need."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from quatjax._solver.levenberg import stopping
from quatjax._solver.sparse.flow import IN_JAX
from quatjax._solver.sparse.problem import Problem, ResidualBlocks, Values, gathered, spans


def most_steps(size: int) -> int:
    return min(100 + 10 * size, 20_000)


def if_movable(problem: Problem, term: ResidualBlocks, costs: Array) -> Array:
    """With 0 for a residual of fixed rows alone. A NaN stays."""
    kept: Array = costs * problem.movable(term).astype(costs.dtype)
    return kept


class Linearization:
    """The residuals and Jacobians, times the roots of their weights."""

    def __init__(self, problem: Problem, values: Values) -> None:
        self._problem, self._free = problem, problem.free()
        self._zero = jnp.zeros(self._free.shape, values[problem.names[0]].dtype)
        self._costs, self._jacobians = [], []
        self._values, self._roots, self._slopes = values, [], []
        self._residuals: list[Array] = []
        for term in problem.terms:
            elements = gathered(term, values)
            r, jacobian = term.function.linearized(elements, term.data)
            jacobian = term.function.without_rounding(elements, r, jacobian, jnp)
            squares = (r * term.metered(r)).sum(1)
            costs, weights = term.weighed(squares)
            slopes = term.weight_slopes(squares, jnp)
            # Each product has two residuals and two Jacobians, with their roots.
            self._slopes.append(slopes / jnp.where(weights == 0, 1, weights) ** 2)
            roots = jnp.sqrt(weights)[:, None]
            self._costs.append(if_movable(problem, term, costs))
            self._roots.append(roots)
            self._residuals.append(r * roots)
            self._jacobians.append(
                [jacobian[..., x] * roots[..., None] for x in spans(term.function.sizes)]
            )
        self.cost = sum((x.sum() for x in self._costs), self._zero.sum())
        self.gradient = self._pulled_back(self._residuals)
        grams = [
            [(x[..., None] * term.metered(x)[..., None, :]).sum(1) for x in parts]
            for term, parts in zip(problem.terms, self._jacobians, strict=True)
        ]
        zeros = problem.by_name(self._zero)
        self._blocks = self._summed(
            grams, {k: x[:, None] * x[..., None] for k, x in zeros.items()}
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
        forces = map(ResidualBlocks.metered, self._problem.terms, changes)
        pairs = zip(self._jacobians, forces, strict=True)
        pulls = [[(x * change[..., None]).sum(1) for x in parts] for parts, change in pairs]
        return self._total(pulls)

    def _total(self, pulls: Sequence[Sequence[Array]]) -> Array:
        sums = self._summed(pulls, self._problem.by_name(self._zero))
        return jnp.where(self._free, self._problem.flat(sums.__getitem__), 0)

    def _changes(self, step: Array) -> list[Array]:
        steps, changes = self._problem.by_name(step), []
        for term, parts in zip(self._problem.terms, self._jacobians, strict=True):
            first, *rest = (
                (x * y[:, None]).sum(2)
                for x, y in zip(parts, gathered(term, steps), strict=True)
            )
            changes.append(sum(rest, first))
        return changes

    def _as_forces(self, changes: Sequence[Array]) -> list[Array]:
        rows = zip(self._problem.terms, changes, self._roots, strict=True)
        return [term.metered(x) * roots for term, x, roots in rows]

    def forces(self) -> list[Array]:
        return self._as_forces(self._residuals)

    def reactions(self, step: Array) -> list[Array]:
        """W J step: how the forces change."""
        return self._as_forces(self._changes(step))

    def times(self, step: Array) -> Array:
        """JᵀWJ step."""
        return self._pulled_back(self._changes(step))

    def cost_at_stake(self, step: Array) -> Array:
        pairs = zip(self._problem.terms, self._changes(step), strict=True)
        energies = [(x * term.metered(x)).sum(1) for term, x in pairs]
        return stopping.cost_at_stake(self._costs, energies, IN_JAX.xp)

    def times_with_losses(self, step: Array) -> Array:
        """The same, with the losses' own curvature."""
        changes = self._changes(step)
        for k, term in enumerate(self._problem.terms):
            if term.loss and term.frozen is None:
                r = self._residuals[k]
                stretch = (r * term.metered(changes[k])).sum(1)
                changes[k] += (2 * self._slopes[k] * stretch)[:, None] * r
        return self._pulled_back(changes)

    def remainder_times(self, forces: Sequence[Array], step: Array) -> Array:
        """Σ fᵢ ∇²rᵢ times a step."""
        steps, pulls = self._problem.by_name(step), []
        for term, force in zip(self._problem.terms, forces, strict=True):
            along = jnp.concatenate(gathered(term, steps), 1)
            elements = gathered(term, self._values)
            found = term.function.remainder_times(elements, term.data, force, along)
            found = jnp.where((force == 0).all(1, keepdims=True), 0, found)
            pulls.append([found[:, x] for x in spans(term.function.sizes)])
        return self._total(pulls)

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
