"""The public functions."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._ground.coordinates import warn_if_narrowed
from quatjax._ground.inputs import ArrayLike, require_option
from quatjax._ground.results import AnyArray
from quatjax.least_squares._arguments import require_name
from quatjax.least_squares._checks import checked_problem, checked_settings
from quatjax.least_squares._result import Result, Stop
from quatjax.least_squares._routes import SOLVE, covariance_of, outcome_of, total_cost
from quatjax.least_squares._sharding import is_sharded
from quatjax.least_squares._terms import Term

_FIRST_DAMPING = 1e-4  # as in Ceres, whose first trust region has a radius of 1e4


def cost(terms: Sequence[Term], variables: Mapping[str, Any]) -> Array:
    """`Σ ρ(‖r‖)`, in JAX's precision. It is differentiable in the variables and the data.

    With no loss, ρ is `½ ‖r‖²`. With a scale c, Huber's goes on as a straight line from c,
    Cauchy's is `½ c² ln(1 + ‖r‖² / c²)`, and the truncated one is `½ min(‖r‖, c)²`.

    Examples:
        >>> term = qj.least_squares.Term(lambda x: x, [("x", [0, 1])], loss="truncated")
        >>> print(qj.least_squares.cost([term], {"x": [[0.2], [9.0]]}))
        0.52
    """
    result: Array = total_cost(
        checked_problem("least_squares.cost", terms, variables, None)
    )
    return result


def solve(
    terms: Sequence[Term],
    variables: Mapping[str, Any],
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    linear_solver: Literal["auto", "cholesky", "cg"] = "auto",
    max_iterations: int = 500,
    tolerance: float | None = None,
    progress: bool = False,
) -> Result:
    """Minimise the `cost` by Levenberg-Marquardt. A free gauge is accepted.

    It computes in float64 whatever JAX's mode, except that `"cg"` inside a trace has JAX's
    precision. If it converged, the result is differentiable in the data and the fixed rows.

    Args:
        terms: The residuals.
        variables: The start.
        fixed: Masks of the rows that stay as they start.
        linear_solver: `"cholesky"` is a sparse direct solve on the host. `"cg"` is
            conjugate gradients wholly in JAX. `"auto"` is `"cg"` if any array is sharded
            over several devices, and `"cholesky"` if not.
        max_iterations: The most steps to try.
        tolerance: It has converged when a step's predicted reduction is below this
            times the cost. The default is 1e-6, and on to 1e-12 while the steps
            shrink quickly.
        progress: Print a line for each step, to standard error.

    Raises:
        ValueError: If a row number is out of range, or a residual starts as NaN. For traced
            values the result is NaN instead, and has not converged.

    Examples:
        >>> points = np.eye(3)
        >>> term = qj.least_squares.Term(
        ...     lambda pose, p, seen: pose.apply(p) - seen,
        ...     [("pose", [0, 0, 0])],
        ...     (points, points + [1, 2, 3]),
        ... )
        >>> result = qj.least_squares.solve([term], {"pose": qj.Pose(qj.se3.identity(1))})
        >>> print(result.variables["pose"].wxyz_xyz[0], result.reason)
        [1. 0. 0. 0. 1. 2. 3.] converged
    """
    require_option(SOLVE, "linear_solver", linear_solver, ("auto", "cholesky", "cg"))
    settings = checked_settings(
        SOLVE, max_iterations, 1e-6 if tolerance is None else tolerance, progress
    )
    settings = settings._replace(
        damping=_FIRST_DAMPING, polish=1e-12 if tolerance is None else settings.polish
    )
    problem = checked_problem(SOLVE, terms, variables, fixed)
    iterates = is_sharded(problem) if linear_solver == "auto" else linear_solver == "cg"
    values, cost, iterations, stop, weights = outcome_of(problem, settings, iterates)
    found = {}
    for name, given in problem.values.items():
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(given.dtype))
        warn_if_narrowed(
            SOLVE, dtype, {name: (given, np.s_[..., :] if given.shape[1] <= 3 else None)}
        )
        found[name] = problem.spaces[name].wrapped(jnp.asarray(values[name], dtype))
    return Result(found, cost, iterations, stop == Stop.CONVERGED.value, weights, stop)


def covariance(
    terms: Sequence[Term],
    variables: Mapping[str, Any],
    name: str,
    rows: ArrayLike | None = None,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
) -> AnyArray:
    """The marginal covariances `(K, d, d)` of some rows of a variable, or of all.

    They are blocks of `(JᵀWJ)⁻¹`, with the losses' weights, per step of `retract`: in the
    body frame, translation first. A fixed row gets zeros. The result is NumPy float64
    outside a trace, and cannot be differentiated. The whole inverse is never formed.

    Raises:
        ValueError: If the gauge is free. For traced values the result is NaN instead.

    Examples:
        >>> term = qj.least_squares.Term(lambda x: x / 0.2, [("x", [0, 0, 0, 0])])
        >>> print(qj.least_squares.covariance([term], {"x": [[0.0]]}, "x"))
        [[[0.01]]]
    """
    function = "least_squares.covariance"
    problem = checked_problem(function, terms, variables, fixed)
    require_name(function, name, problem.values)
    return covariance_of(function, lambda problem: problem, problem, name, rows, problem)
