"""A checked problem, as a pytree of plain arrays, and its cost."""

import dataclasses
import functools
import itertools
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._api.layout import split, split_matrix
from quatjax._backends import xp as backend
from quatjax._markers import OnGroup
from quatjax._numerics.components import dot, times
from quatjax._solver.levenberg import stopping
from quatjax._solver.robust_losses import Loss, robust, weight_slope
from quatjax._solver.rounding import are_rounding

Values: TypeAlias = dict[str, Any]
_NOISE = 1e-11  # rounding, on levers of up to about 1e4 units of length
# The last is how JAX 0.8 fails on a `while_loop`.
_NO_DERIVATIVE = re.compile("differentiat|JVP|transpos|custom_vjp|'NoneType' and", re.I)
_STATIC = {"static": True}
_MOST_COMPONENTS = 7  # XLA is slow to reduce a short axis, and to compile many slices
_MOST_DENSE = 200  # unknowns; their Hessian's eigenvectors take a few milliseconds


def derivative_or_nan(derivative: Callable[[], Any], like: Any) -> Array:
    """NaN if a residual has no such derivative, as a `while_loop` has none in reverse."""
    try:
        found: Array = derivative()
    except (ValueError, TypeError, NotImplementedError) as error:
        if not _NO_DERIVATIVE.search(str(error)):
            raise
        return jnp.full(like.shape, np.nan, like.dtype)
    return found


def spans(sizes: Sequence[int]) -> list[slice]:
    """Where each of several parts lies in their concatenation."""
    return [slice(*x) for x in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Space:
    """What the rows of a variable are: elements of a marker's group, or plain vectors."""

    marker: type[OnGroup] | None
    tangent_size: int

    def wrapped(self, x: Any) -> Any:
        return self.marker.tree_unflatten(None, [x]) if self.marker else x

    def retracted(self, x: Any, step: Any) -> Any:
        return self.marker._group.retract(x, step) if self.marker else x + step

    def nudged(self, x: Array, step: Array) -> Array:
        if not self.marker:
            return x + step
        moved: Array = backend.barrier(self.marker._group.nudge(x, step))
        return moved

    def without_noise(self, jacobian: Array) -> Array:
        """A residual's `(R, steps)` block, with 0 for a turn that only rounding sees.

        Such as the heading, to a range. float32 cannot tell it from a short lever.
        """
        if not self.marker or jacobian.dtype != np.float64:
            return jacobian
        sizes = abs(jacobian).max(0, initial=0)
        is_turn = np.arange(self.tangent_size) >= self.marker._group.translation_size
        return jnp.where((is_turn & (sizes < _NOISE * sizes.max()))[None], 0, jacobian)

    def reach(self, x: Any, xp: Any) -> Any:
        """Rounding moves rows by about epsilon times this step."""
        return self.marker._group.reach(x, xp) if self.marker else abs(x)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ResidualFunction:
    """A residual function for one observation. Its methods take rows of observations."""

    residual: Callable[..., Any] = dataclasses.field(metadata=_STATIC)
    spaces: tuple[Space, ...]
    closed_form: Callable[..., tuple[Array, Array]] | None = dataclasses.field(
        default=None, metadata=_STATIC
    )
    """Gives what `linearized` does, from the arrays of the elements and the data."""
    shared: tuple[Any, ...] = ()

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(space.tangent_size for space in self.spaces)

    def _one(self, elements: Sequence[Array], data: Any) -> Array:
        arguments = map(Space.wrapped, self.spaces, elements)
        r = self.residual(*arguments, *data, *self.shared)
        return jnp.atleast_1d(jnp.asarray(r, elements[0].dtype))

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

    def without_rounding(
        self, elements: Sequence[Any], r: Any, jacobians: Any, xp: Any
    ) -> Any:
        """What `linearized` gave, with 0 for the plain numbers that only rounding sees."""
        blocks = [jacobians[..., x] for x in spans(self.sizes)]
        for k, (space, x) in enumerate(zip(self.spaces, elements, strict=True)):
            if not space.marker and space.tangent_size > 1 and r.size:
                is_lost = are_rounding(blocks[k].mT, x, r, xp, least=1e-4)
                blocks[k] = xp.where(is_lost[:, None], 0, blocks[k])
        return xp.concatenate(blocks, -1)

    def second_derivatives(
        self, elements: Sequence[Array], data: Any, steps: Array
    ) -> Array:
        """Of the residuals, along `retract` by the `(M, D)` steps."""

        def along(t: Array) -> Array:
            parts = (steps[:, x] * t for x in spans(self.sizes))
            return self.residuals(
                list(map(Space.retracted, self.spaces, elements, parts)), data
            )

        zero, one = (jnp.asarray(x, steps.dtype) for x in (0, 1))
        return derivative_or_nan(
            lambda: jax.jvp(lambda t: jax.jvp(along, (t,), (one,))[1], (zero,), (one,))[1],
            jax.eval_shape(self.residuals, elements, data),
        )

    def remainder_times(
        self, elements: Sequence[Array], data: Any, forces: Array, steps: Array
    ) -> Array:
        """Σ fᵢ ∇²rᵢ, which JᵀWJ lacks of the Hessian, times each observation's step."""

        def work(nudges: Array) -> Array:
            return (forces * self.residuals(self.nudged(elements, nudges), data)).sum()

        zeros = jnp.zeros_like(steps)
        return derivative_or_nan(
            lambda: jax.jvp(jax.grad(work), (zeros,), (steps,))[1], steps
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ResidualBlocks:
    """A term. Each of its arrays, but the function's, has a row for each observation."""

    function: ResidualFunction
    names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    rows: tuple[Any, ...]
    data: tuple[Any, ...]
    loss: Loss = dataclasses.field(metadata=_STATIC)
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
        if r.shape[1] > _MOST_COMPONENTS:
            return (r * self.metered(r)).sum(1)
        return dot(split(r), times(split_matrix(self.metric), split(r)))

    def metered(self, x: Array) -> Array:
        """Ω x, for `(M, R)` or `(M, R, D)`, with no matrix unit to lose digits in."""
        if self.metric is None:
            return x
        metric = self.metric if x.ndim == 2 else self.metric[..., None]
        product: Array = (metric * x[:, None]).sum(2)
        return product

    def weighed(self, squares: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """Each observation's cost and weight."""
        if self.frozen is not None:
            return 0.5 * self.frozen * squares, self.frozen
        values, weights = robust(squares, self.loss, self.scale, xp)
        values = xp.where(self.scale > 0, values, np.nan)  # a trace could not refuse it
        if self.trusted is None:
            return 0.5 * values, weights
        return 0.5 * xp.where(self.trusted, squares, values), xp.where(
            self.trusted, 1, weights
        )

    def weight_slopes(self, squares: Any, xp: Any = np) -> Any:
        """The derivatives of the weights in the squares."""
        slopes = weight_slope(
            squares, self.loss if self.frozen is None else None, self.scale, xp
        )
        return slopes if self.trusted is None else xp.where(self.trusted, 0, slopes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A step for all of it is one flat vector: the variables by name, then row by row."""

    spaces: dict[str, Space]
    values: Values
    fixed: Values
    terms: tuple[ResidualBlocks, ...]
    held: Values = dataclasses.field(default_factory=dict)
    """For some variables, `(N, d)` masks of the components of a step that stay 0."""

    @property
    def names(self) -> list[str]:
        return sorted(self.spaces)

    @property
    def size(self) -> int:
        return sum(len(self.fixed[k]) * self.spaces[k].tangent_size for k in self.names)

    @property
    def is_small(self) -> bool:
        """Whether second derivatives are worth their cost from the first step on.

        A graph of poses never is, for it has a good start and is slow to compile.
        """
        is_graph = any(term.function.closed_form for term in self.terms)
        return 0 < self.size <= _MOST_DENSE and not is_graph

    def movable(self, term: ResidualBlocks) -> Any:
        """The mask of the residuals that read a free row."""
        pairs = zip(term.names, term.rows, strict=True)
        return functools.reduce(operator.or_, (~self.fixed[k][rows] for k, rows in pairs))

    def with_unread_rows_fixed(self, xp: Any = jnp) -> "Problem":
        """They then come back as they were given."""
        counts = {name: xp.zeros(len(x), int) for name, x in self.fixed.items()}
        for term in self.terms:
            for name, rows in zip(term.names, term.rows, strict=True):
                size = {"length" if xp is jnp else "minlength": len(counts[name])}
                counts[name] += xp.bincount(rows.astype(int), **size)
        fixed = {name: x | (counts[name] == 0) for name, x in self.fixed.items()}
        return dataclasses.replace(self, fixed=fixed)

    def flat(self, by_name: Callable[[str], Any], xp: Any = jnp) -> Any:
        return xp.concatenate([by_name(name).ravel() for name in self.names])

    def by_name(self, step: Any) -> Values:
        shapes = [(len(self.fixed[k]), self.spaces[k].tangent_size) for k in self.names]
        parts = zip(self.names, shapes, spans([n * d for n, d in shapes]), strict=True)
        return {name: step[span].reshape(shape) for name, shape, span in parts}

    def _free(self, name: str, xp: Any) -> Any:
        free = xp.repeat(~self.fixed[name][:, None], self.spaces[name].tangent_size, 1)
        return free & ~self.held[name] if name in self.held else free

    def free(self, xp: Any = jnp) -> Any:
        return self.flat(lambda name: self._free(name, xp), xp)

    def moved(
        self, values: Values, step: Any, move: Callable[..., Any], xp: Any = jnp
    ) -> Values:
        """The free rows of `values` after `move(space, rows, steps)`; the others stay."""
        found = {}
        for k, x in self.by_name(step).items():
            # A fixed row may be no rotation, whose NaN must not reach the gradient.
            is_fixed = self.fixed[k][:, None]
            after = move(self.spaces[k], values[k], xp.where(self._free(k, xp), x, 0))
            found[k] = xp.where(is_fixed, self.values[k], after)
        return found

    def reach(self, values: Values, xp: Any) -> Any:
        return self.flat(lambda k: self.spaces[k].reach(values[k], xp), xp)

    def rounding_cost(self, values: Values, diagonal: Any, xp: Any) -> Any:
        """What rounding the variables can cost, given the Hessian's diagonal."""
        return stopping.rounding_cost(self.reach(values, xp), diagonal, xp)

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
    floats = problem.values, [(x.data, x.metric, x.function.shared) for x in problem.terms]
    return backend.working_dtype(backend.common_dtype(floats))


def gathered(term: ResidualBlocks, values: Values) -> list[Array]:
    """The rows that a term reads. A row number that is out of range gives NaN."""
    return [
        values[name].at[rows].get(mode="fill", wrap_negative_indices=False)
        for name, rows in zip(term.names, term.rows, strict=True)
    ]


def cost_and_weights(problem: Problem, values: Values) -> tuple[Array, tuple[Array, ...]]:
    pairs = [term.weighed(term.squares(gathered(term, values))) for term in problem.terms]
    zero = jnp.zeros((), values[problem.names[0]].dtype)
    return sum((costs.sum() for costs, _ in pairs), zero), tuple(w for _, w in pairs)
