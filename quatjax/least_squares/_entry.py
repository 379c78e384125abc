"""The public functions."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from quatjax._api.arguments import FLAG, ArrayLike, require_option
from quatjax._api.coordinates import (
    likely_place,
    require_unrounded,
    require_unrounded_solution,
)
from quatjax._api.result_types import AnyArray
from quatjax._solver.levenberg.damping import FIRST
from quatjax._solver.levenberg.state import Stop, settings_for
from quatjax._solver.sparse.graduation import Outcome
from quatjax._solver.sparse.problem import Problem, on_device, working_type
from quatjax.least_squares._arguments import checked_number, require_name
from quatjax.least_squares._checks import checked_problem
from quatjax.least_squares._padding import total_cost
from quatjax.least_squares._result import Result
from quatjax.least_squares._routes import (
    SOLVE,
    covariance_of,
    given_derivatives,
    outcome_of,
)
from quatjax.least_squares._sharding import is_sharded
from quatjax.least_squares._snapshots import with_snapshots
from quatjax.least_squares._terms import Term


def _result(problem: Problem, outcome: Outcome) -> Result:
    values, cost, iterations, stop, weights = outcome
    found = {}
    for name, given in problem.values.items():
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(given.dtype))
        inputs = given, [(x.data, x.function.shared) for x in problem.terms]
        require_unrounded_solution(
            SOLVE, dtype, name, values[name], jax.tree.leaves(inputs)
        )
        found[name] = problem.spaces[name].wrapped(jnp.asarray(values[name], dtype))
    return Result(found, cost, iterations, stop == Stop.CONVERGED.value, weights, stop)


def cost(terms: Sequence[Term], variables: Mapping[str, Any]) -> Array:
    """`Σ ρ(‖r‖)`, in JAX's precision. It is differentiable in the variables and the data.

    With an `information` Ω, ‖r‖² stands for `rᵀ Ω r`. With no loss, ρ is `½ ‖r‖²`. With a
    scale c, Huber's goes on as a straight line from c, Cauchy's is
    `½ c² ln(1 + ‖r‖² / c²)`, and the truncated one is `½ min(‖r‖, c)²`.

    Examples:
        >>> term = qj.least_squares.Term(lambda x: x, [("x", [0, 1])], loss="truncated")
        >>> print(qj.least_squares.cost([term], {"x": [[0.2], [9.0]]}))
        0.52
    """
    function = "least_squares.cost"
    problem = checked_problem(function, terms, variables, None)
    arrays = {f"variables[{name!r}]": x for name, x in problem.values.items()}
    given = jax.tree.leaves([(x.data, x.function.shared) for x in problem.terms])
    dtype = working_type(problem)
    for name, x in (*arrays.items(), *(("data", x) for x in given)):
        require_unrounded(function, dtype, {name: (x, likely_place(x))})
    return total_cost(with_snapshots(function, problem, in_float64=False, on_device=True))


def solve(
    terms: Sequence[Term],
    variables: Mapping[str, Any],
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    linear_solver: Literal["auto", "cholesky", "cg"] = "auto",
    max_iterations: int = 500,
    tolerance: float | None = None,
    progress: bool = False,
    damping: float = FIRST,
    inliers: float = 0.5,
) -> Result:
    """Minimise the `cost` by Levenberg-Marquardt. A free gauge is accepted.

    It computes in float64 whatever JAX's mode, except that `"cg"` inside a trace has JAX's
    precision. The result is differentiable in the data and the fixed rows; the derivative
    is NaN unless it converged. A row that no term reads comes back as it was given.

    Args:
        terms: The residuals.
        variables: The start.
        fixed: `(N,)` masks of the rows that stay as they start, or `(N, d)` masks of the
            components of a step that stay 0.
        linear_solver: `"cholesky"` is a sparse direct solve on the host. `"cg"` is
            conjugate gradients wholly in JAX. `"auto"` is `"cg"` if any array is sharded
            over several devices, and `"cholesky"` if not.
        max_iterations: The most steps to try.
        tolerance: It has converged when a step's predicted reduction is below this
            times the cost. The default is 1e-6, and on to 1e-12 while the steps
            shrink quickly.
        progress: Print a line for each step, to standard error.
        damping: The first step's, as a share of the diagonal of `JᵀWJ`. From a start near
            the minimum, 0 saves steps.
        inliers: For the truncated loss, the share of a term's untrusted residuals that are
            sure to be right. At first those up to ten times as long as these pull too.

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
    settings = settings_for(SOLVE, max_iterations, tolerance, progress)._replace(
        damping=checked_number(SOLVE, "damping", damping, 1),
        quantile=checked_number(SOLVE, "inliers", inliers, 1),
    )
    problem = checked_problem(SOLVE, terms, variables, fixed)
    iterates = is_sharded(problem) if linear_solver == "auto" else linear_solver == "cg"
    return _result(problem, outcome_of(problem, settings, iterates))


def with_derivatives(
    terms: Sequence[Term], result: Result, *, fixed: Mapping[str, ArrayLike] | None = None
) -> Result:
    """A `result` that was found elsewhere, with the derivatives that `solve` would give it.

    Use it after a search that JAX cannot trace, such as one from many starts. It takes the
    result's word that its variables are a minimum of these terms. Derivatives in the fixed
    rows go to those rows of `result.variables`.

    Examples:
        >>> terms = lambda y: [qj.least_squares.prior("x", [0, 0], y, np.eye(1))]
        >>> y = jnp.array([[1.0], [3.0]])
        >>> found = qj.least_squares.solve(terms(y), {"x": [[0.0]]})
        >>> again = lambda y: qj.least_squares.with_derivatives(terms(y), found)
        >>> print(jax.grad(lambda y: again(y).variables["x"][0, 0])(y).ravel())
        [0.5 0.5]
    """
    function = "least_squares.with_derivatives"
    if not isinstance(result, Result):
        raise TypeError(
            f"{function}: `result` must be a Result, got {type(result).__name__}"
        )
    problem = checked_problem(function, terms, result.variables, fixed)
    problem = with_snapshots(function, problem, in_float64=True, on_device=True)
    counts = [term.scale.shape for term in problem.terms]
    if (given := list(map(np.shape, result.weights))) != counts:
        raise ValueError(
            f"{function}: `result` must be of these terms, with weights of the shapes "
            f"{counts}, got {given}"
        )
    least, iterations, stop = map(
        jnp.asarray, (result.cost, result.iterations, result.stop)
    )
    outcome = Outcome(problem.values, least, iterations, stop, result.weights)
    found = on_device(outcome, working_type(problem))
    return _result(problem, given_derivatives(problem, jax.lax.stop_gradient(found)))


def covariance(
    terms: Sequence[Term],
    variables: Mapping[str, Any],
    name: str,
    rows: ArrayLike | None = None,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
    joint: bool = False,
) -> AnyArray:
    """The marginal covariances `(K, d, d)` of some rows of a variable, or of all.

    They are blocks of `(JᵀWJ)⁻¹`, with the losses' weights, per step of `retract`: in the
    body frame, translation first. A fixed row gets zeros. The result is NumPy float64
    outside a trace, and cannot be differentiated. With `joint` it is `(K, d, K, d)`, and
    holds the blocks between those rows too. No more of the inverse is ever formed.

    Raises:
        ValueError: If a free gauge moves one of these rows, or the problem is too
            ill-conditioned. For traced values the result is NaN instead.

    Examples:
        >>> term = qj.least_squares.Term(lambda x: x / 0.2, [("x", [0, 0, 0, 0])])
        >>> print(qj.least_squares.covariance([term], {"x": [[0.0]]}, "x"))
        [[[0.01]]]
    """
    function = "least_squares.covariance"
    problem = checked_problem(function, terms, variables, fixed)
    require_name(function, name, problem.values)
    require_option(function, "joint", joint, FLAG)
    return covariance_of(function, problem, name, rows, joint)
