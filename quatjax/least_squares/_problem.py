"""A checked problem, as a pytree of plain arrays, and its cost."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._backends import xp as backend
from quatjax._ground.components import dot, times
from quatjax._ground.layout import split, split_matrix
from quatjax._groups import OnGroup
from quatjax.least_squares._losses import Loss, robust

Values: TypeAlias = dict[str, Any]
_NOISE = 1e-11  # rounding, on levers of up to about 1e4 units of length


def spans(sizes: Sequence[int]) -> list[slice]:
    """Where each of several parts lies in their concatenation."""
    return [slice(*x) for x in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """What the rows of a variable are: elements of a marker's group, or plain vectors."""

    marker: type[OnGroup] | None
    steps: int

    def wrapped(self, x: Any) -> Any:
        return self.marker.tree_unflatten(None, [x]) if self.marker else x

    def retracted(self, x: Any, step: Any) -> Any:
        return self.marker._group.retract(x, step) if self.marker else x + step

    def nudged(self, x: Array, step: Array) -> Array:
        if not self.marker:
            return x + step
        moved: Array = backend.stored(self.marker._group.nudge(x, step))
        return moved

    def without_noise(self, jacobian: Array) -> Array:
        """A residual's `(R, steps)` block, with 0 for a turn that only rounding sees.

        Such as the heading, to a range. Damping is relative to a column's own size, so the
        solver would take its noise for a lever. float32 cannot tell it from a short one.
        """
        if not self.marker or jacobian.dtype != np.float64:
            return jacobian
        sizes = abs(jacobian).max(0, initial=0)
        is_turn = np.arange(self.steps) >= self.marker._group.shift
        return jnp.where((is_turn & (sizes < _NOISE * sizes.max()))[None], 0, jacobian)

    def reach(self, x: Any, xp: Any) -> Any:
        """Rounding moves rows by about epsilon times this step."""
        if not self.marker:
            return abs(x)
        turn, shift = self.marker._group.turn, self.marker._group.shift
        far = abs(x[:, turn : turn + shift]).sum(1) / x[:, turn + shift :].prod(1)
        return xp.where(np.arange(self.steps)[None] < shift, far[:, None], 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ResidualFunction:
    """A residual function for one observation. Its methods take rows of observations."""

    residual: Callable[..., Any]
    spaces: tuple[Space, ...]
    closed_form: Callable[..., tuple[Array, Array]] | None = None
    """Gives what `linearized` does, from the arrays of the elements and the data."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(space.steps for space in self.spaces)

    def _one(self, elements: Sequence[Array], data: Any) -> Array:
        arguments = map(Space.wrapped, self.spaces, elements)
        return jnp.atleast_1d(
            jnp.asarray(self.residual(*arguments, *data), elements[0].dtype)
        )

    def nudged(self, elements: Sequence[Array], steps: Array) -> list[Array]:
        parts = jnp.split(steps, np.cumsum(self.sizes[:-1]).tolist(), -1)
        return list(map(Space.nudged, self.spaces, elements, parts))

    def residuals(self, elements: Sequence[Array], data: Any) -> Array:
        return jax.vmap(self._one)(elements, data)

    def linearized(self, elements: Sequence[Array], data: Any) -> tuple[Array, Array]:
        """The `(M, R)` residuals, and their `(M, R, D)` Jacobians per step of `retract`."""
        if self.closed_form:
            return self.closed_form(*elements, *data)
        size = sum(self.sizes)

        def one(elements: Sequence[Array], data: Any) -> tuple[Array, Array]:
            def twice(steps: Array) -> tuple[Array, Array]:
                r = self._one(self.nudged(elements, steps), data)
                return r, r

            # Forward mode serves every function, those with a `while_loop` too.
            jacobian, r = jax.jacfwd(twice, has_aux=True)(
                jnp.zeros(size, elements[0].dtype)
            )
            blocks = [jacobian[:, x] for x in spans(self.sizes)]
            return r, jnp.concatenate(
                list(map(Space.without_noise, self.spaces, blocks)), 1
            )

        return jax.vmap(one)(elements, data)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Residuals:
    """A term. Each of its arrays has a row for each observation."""

    function: ResidualFunction
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    rows: tuple[Any, ...]
    data: tuple[Any, ...]
    loss: Loss = dataclasses.field(metadata={"static": True})
    scale: Any
    metric: Any = None
    """The Ω in `rᵀ Ω r`, if the residuals are not whitened."""
    trusted: Any = None
    """A mask of those that get no loss."""
    frozen: Any = None
    """Constant weights, which take the place of the loss."""

    def squares(self, elements: Sequence[Array]) -> Array:
        r = self.function.residuals(elements, self.data)
        if self.metric is None:
            return (r * r).sum(1)
        return dot(split(r), times(split_matrix(self.metric), split(r)))

    def weighed(self, squares: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """Each observation's cost and weight."""
        if self.frozen is not None:
            return 0.5 * self.frozen * squares, self.frozen
        values, weights = robust(squares, self.loss, self.scale, xp)
        if self.trusted is None:
            return 0.5 * values, weights
        return 0.5 * xp.where(self.trusted, squares, values), xp.where(
            self.trusted, 1, weights
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A step for all of it is one flat vector: the variables by name, then row by row."""

    spaces: dict[str, Space]
    values: Values
    fixed: Values
    terms: tuple[Residuals, ...]

    @property
    def names(self) -> list[str]:
        return sorted(self.spaces)

    def flat(self, by_name: Callable[[str], Any], xp: Any = jnp) -> Any:
        return xp.concatenate([by_name(name).ravel() for name in self.names])

    def by_name(self, step: Any) -> Values:
        shapes = [(len(self.fixed[k]), self.spaces[k].steps) for k in self.names]
        parts = zip(self.names, shapes, spans([n * d for n, d in shapes]), strict=True)
        return {name: step[span].reshape(shape) for name, shape, span in parts}

    def free(self, xp: Any = jnp) -> Any:
        return self.flat(lambda k: xp.repeat(~self.fixed[k], self.spaces[k].steps), xp)

    def moved(
        self, values: Values, step: Any, move: Callable[..., Any], xp: Any = jnp
    ) -> Values:
        """The free rows of `values` after `move(space, rows, steps)`; the others stay."""
        return {
            k: xp.where(
                self.fixed[k][:, None], self.values[k], move(self.spaces[k], values[k], x)
            )
            for k, x in self.by_name(step).items()
        }

    def rounding_cost(self, values: Values, diagonal: Any, xp: Any) -> Any:
        """What rounding the variables can cost, given the Hessian's diagonal."""
        errors = self.flat(lambda k: self.spaces[k].reach(values[k], xp), xp)
        return 8 * (diagonal * (errors * float(np.finfo(errors.dtype).eps)) ** 2).sum()

    def with_terms(self, **changes: Sequence[Any]) -> "Problem":
        """With a new field for each of the terms."""
        terms = (
            dataclasses.replace(term, **{name: x[k] for name, x in changes.items()})
            for k, term in enumerate(self.terms)
        )
        return dataclasses.replace(self, terms=tuple(terms))


def on_device(tree: Any, dtype: Any) -> Any:
    """With JAX arrays, whose floats have one type."""
    return jax.tree.map(
        lambda x: jnp.asarray(x, dtype if backend.kind(x.dtype) == "float" else None), tree
    )


def working_type(problem: Problem) -> Any:
    floats = problem.values, [(term.data, term.metric) for term in problem.terms]
    return backend.working_dtype(backend.common_dtype(floats))


def gathered(term: Residuals, values: Values) -> list[Array]:
    """The rows that a term reads. A row number that is out of range gives NaN."""
    return [
        values[name].at[rows].get(mode="fill", wrap_negative_indices=False)
        for name, rows in zip(term.names, term.rows, strict=True)
    ]


def cost_and_weights(problem: Problem, values: Values) -> tuple[Array, tuple[Array, ...]]:
    pairs = [term.weighed(term.squares(gathered(term, values))) for term in problem.terms]
    zero = jnp.zeros((), values[problem.names[0]].dtype)
    return sum((costs.sum() for costs, _ in pairs), zero), tuple(w for _, w in pairs)
