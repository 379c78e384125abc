"""A known problem's cost, compiled once for many sizes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._backends import xp
from quatjax._solver.sparse.problem import (
    Problem,
    ResidualFunction,
    gathered,
    on_device,
    working_type,
)
from quatjax.least_squares._sharding import is_sharded, with_automatic_sharding

_LEAST = 64  # rows; fewer take no less time
_MOST = 1 << 16  # beyond so many rows, to copy them takes longer than to run


def _padded(x: Any) -> Any:
    """To a power of two, by repeating the rows."""
    size = max(_LEAST, 1 << (len(x) - 1).bit_length()) if 0 < len(x) <= _MOST else len(x)
    return x if size == len(x) else np.asarray(x)[np.arange(size) % len(x)]


@jax.jit
@with_automatic_sharding
def _total(problem: Problem, counts: Any) -> Array:
    """Of each term's first so many residuals; of all, without `counts`."""
    problem = on_device(problem, working_type(problem))
    costs = [x.weighed(x.squares(gathered(x, problem.values)))[0] for x in problem.terms]
    if counts is not None:
        pairs = zip(costs, counts, strict=True)
        costs = [jnp.where(jnp.arange(len(x)) < count, x, 0) for x, count in pairs]
    return sum((x.sum() for x in costs), jnp.zeros((), working_type(problem)))


def total_cost(problem: Problem) -> Array:
    counts = None
    if not (xp.is_traced(problem) or is_sharded(problem)):
        counts = [len(term.scale) for term in problem.terms]
        problem = jax.tree.map(
            lambda x: x if isinstance(x, ResidualFunction) else _padded(x),
            problem,
            is_leaf=lambda x: isinstance(x, ResidualFunction),
        )
    result: Array = _total(problem, counts)
    return result
