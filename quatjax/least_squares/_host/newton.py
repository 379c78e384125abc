"""The inverse of the true Hessian on the host, for the implicit function theorem."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._backends.jax_host import in_float64
from quatjax._ground.host import Floats
from quatjax.least_squares._host.covariance import regular_factor
from quatjax.least_squares._host.direct import Direct
from quatjax.least_squares._host.linearize import chunk_size, elements_of
from quatjax.least_squares._host.schur import Blocks
from quatjax.least_squares._host.selection import Selection
from quatjax.least_squares._problem import Problem, ResidualFunction, Residuals, Values

_GAUGE_DAMPING = 1e-10  # of the diagonal: a million times its rounding


def _hessians_times(term: Residuals, elements: Sequence[Array], direction: Array) -> Array:
    def cost(steps: Array) -> Array:
        total: Array = term.weighed(term.squares(term.function.nudged(elements, steps)))[
            0
        ].sum()
        return total

    product: Array = jax.jvp(jax.grad(cost), (jnp.zeros_like(direction),), (direction,))[1]
    return product


def _hessians(term: Residuals, values: Values, weights: Floats) -> Blocks:
    """Of the residuals that have a weight. One column at a time is quicker to compile."""
    used = jax.tree.map(lambda x: x[weights > 0], term)
    elements, size = elements_of(used, values), sum(term.function.sizes)
    bare, shape = dataclasses.replace(used, rows=()), (len(used.scale), size)
    columns = [
        in_float64(
            _hessians_times,
            bare,
            elements,
            np.broadcast_to(x, shape),
            size=chunk_size(term),
        )
        for x in np.eye(size)
    ]
    hessians = np.stack(columns, 1)
    return lambda down, across: hessians[:, down][..., across]


def compile_residuals(problem: Problem) -> None:
    """Before a trace in 32-bit mode takes hold of the residuals' NumPy constants."""
    for term in problem.terms:
        arrays = dataclasses.replace(term, rows=()), [problem.values[k] for k in term.names]
        bare, elements = jax.tree.map(
            lambda x: np.zeros((0, *x.shape[1:]), x.dtype), arrays
        )
        direction, size = np.zeros((0, sum(term.function.sizes))), chunk_size(term)
        in_float64(
            ResidualFunction.linearized, term.function, elements, bare.data, size=size
        )
        in_float64(_hessians_times, bare, elements, direction, size=size)


def newton_step(problem: Problem, values: Values, rhs: Floats) -> Floats:
    """H⁻¹ rhs at a minimum, with H the identity on the fixed rows."""
    model = Direct(problem)
    here = model.linearized(values)
    if not np.isfinite(here.cost):
        raise np.linalg.LinAlgError("there is no minimum")
    selection = Selection(model.linearizer, here.weights)
    blocks = [
        _hessians(term, values, w)
        for term, w in zip(problem.terms, here.weights, strict=True)
    ]
    if regular_factor(selection, here):
        step = selection.equations.factorised(blocks, 0).solve(rhs)
    else:
        # Rounding leaves a part of `rhs` along the gauge. Damping keeps the step from
        # running away with it, and a second pass takes the damping's effect off the rest.
        solve, diagonal = selection.equations.factorised(blocks, _GAUGE_DAMPING)
        step = solve(rhs)
        step += solve(_GAUGE_DAMPING * np.abs(diagonal) * step)
    return np.where(problem.free(np), step, rhs)
