"""The public functions: each checks its input, and sends it to the host or to a device."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends import xp
from quatjax._backends.jax_host import through_host, widened
from quatjax._backends.jax_modes import InMode
from quatjax._ground.coordinates import warn_if_narrowed
from quatjax._ground.inputs import ArrayLike, require_option
from quatjax.least_squares._covariance import marginals
from quatjax.least_squares._direct import Direct
from quatjax.least_squares._graduation import Outcome, solved
from quatjax.least_squares._implicit import (
    by_factorising,
    differentiable,
    outcome_like,
    with_verdicts,
)
from quatjax.least_squares._iterative import Iterative, inverse_hessian
from quatjax.least_squares._levenberg import Settings
from quatjax.least_squares._newton import compile_kernels
from quatjax.least_squares._placement import is_sharded, with_automatic_sharding
from quatjax.least_squares._problem import (
    Problem,
    Space,
    cost_and_weights,
    on_device,
    working_type,
)
from quatjax.least_squares._result import Result, Stop
from quatjax.least_squares._terms import (
    Term,
    checked_problem,
    require_in_range,
    require_name,
    require_valid,
    row_numbers,
)

_SOLVE = "least_squares.solve"
_FIRST_DAMPING = 1e-4


def checked_settings(
    function: str, max_iterations: int, tolerance: float, progress: bool
) -> Settings:
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 0:
        raise ValueError(
            f"{function}: `max_iterations` must be an integer from 0 up, got "
            f"{max_iterations!r}"
        )
    if not isinstance(tolerance, numbers.Real) or not tolerance >= 0:
        raise ValueError(
            f"{function}: `tolerance` must be a number from 0 up, got {tolerance!r}"
        )
    limit = min(int(max_iterations), 2**30)
    return Settings(limit, float(tolerance), float(tolerance), 0.0, bool(progress))


@jax.jit
@with_automatic_sharding
def total_cost(problem: Problem) -> Array:
    problem = on_device(problem, working_type(problem))
    return cost_and_weights(problem, problem.values)[0]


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


def _valid_model(function: str, problem: Problem) -> Direct:
    problem = widened(problem)
    require_valid(function, problem)
    model = Direct(problem)
    with np.errstate(all="ignore"):
        evaluated = model.linearizer.at(problem.values)
    for number, (term, found) in enumerate(zip(problem.terms, evaluated, strict=True)):
        is_free = model.problem.free(np)[model.linearizer.unknowns[number]]
        checks = {
            "": np.isfinite(found.squares),
            "the derivative of ": (np.isfinite(found.pulls) | ~is_free).all(1),
        }
        for what, good in checks.items():
            if not good.all():
                k = np.argmin(good)
                rows = ", ".join(
                    f"{name}[{x[k]}]" for name, x in zip(term.names, term.rows, strict=True)
                )
                raise ValueError(
                    f"{function}: {what}residual {k} of term {number} is NaN or infinite; "
                    f"it reads {rows}"
                )
    return model


def _by_cholesky(problem: Problem, settings: Settings) -> Outcome:
    model = _valid_model(_SOLVE, problem)
    return solved(model, model.at_unit_length(model.problem.values), settings)


def _by_cg(problem: Problem, settings: Settings) -> Outcome:
    zero = jnp.zeros(problem.free().shape, working_type(problem))
    return solved(
        Iterative(problem), problem.moved(problem.values, zero, Space.nudged), settings
    )


@functools.lru_cache(16)
def _cg_in_float64(_structure: Any, settings: Settings) -> Callable[[Problem], Outcome]:
    run = with_automatic_sharding(
        lambda problem: _by_cg(on_device(problem, np.float64), settings)
    )
    return InMode(run, wide=True)


def _eagerly(problem: Problem, settings: Settings, iterates: bool) -> Outcome:
    if not iterates:
        return _by_cholesky(problem, settings)
    require_valid(_SOLVE, jax.tree.map(np.asarray, dataclasses.replace(problem, terms=())))
    with jax.core.eval_context():  # known values are solved at once, even inside a trace
        found: Outcome = jax.tree.map(
            np.asarray, _cg_in_float64(jax.tree.structure(problem), settings)(problem)
        )
    if found.stop == Stop.INVALID:
        _valid_model(_SOLVE, problem)
    return found


@functools.partial(jax.jit, static_argnums=1)
def _cg_in_a_trace(problem: Problem, settings: Settings) -> Any:
    def run(problem: Problem) -> Any:
        return differentiable(
            inverse_hessian, problem, _by_cg(lax.stop_gradient(problem), settings)
        )

    return with_automatic_sharding(run)(problem)


def _in_a_trace(problem: Problem, settings: Settings, iterates: bool) -> Outcome:
    placed = on_device(problem, working_type(problem))
    found: Outcome
    if iterates:
        found = _cg_in_a_trace(placed, settings)
    else:
        run, like = functools.partial(_by_cholesky, settings=settings), outcome_like(placed)
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            compile_kernels(with_verdicts(placed, like.weights))
        found = differentiable(by_factorising, placed, through_host(run, like, problem))
    return found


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
        tolerance: It has converged when a step promises less than this share of the cost.
            The default is 1e-6, and on to 1e-12 while the steps shrink quickly.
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
    require_option(_SOLVE, "linear_solver", linear_solver, ("auto", "cholesky", "cg"))
    settings = checked_settings(
        _SOLVE, max_iterations, 1e-6 if tolerance is None else tolerance, progress
    )
    settings = settings._replace(
        damping=_FIRST_DAMPING, polish=1e-12 if tolerance is None else settings.polish
    )
    problem = checked_problem(_SOLVE, terms, variables, fixed)
    iterates = is_sharded(problem) if linear_solver == "auto" else linear_solver == "cg"
    if xp.is_traced(problem):
        values, cost, iterations, stop, weights = _in_a_trace(problem, settings, iterates)
    else:
        values, cost, iterations, stop, weights = _eagerly(problem, settings, iterates)
        cost, iterations, stop = float(cost), int(iterations), int(stop)
    found = {}
    for name, given in problem.values.items():
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(given.dtype))
        warn_if_narrowed(
            _SOLVE, dtype, {name: (given, np.s_[..., :] if given.shape[1] <= 3 else None)}
        )
        found[name] = problem.spaces[name].wrapped(jnp.asarray(values[name], dtype))
    return Result(found, cost, iterations, stop == Stop.CONVERGED.value, weights, stop)


def covariance_of(
    function: str,
    build: Callable[[Any], Problem],
    given: Any,
    name: str,
    rows: Any,
    like: Problem,
) -> Any:
    """For the problem that `build(given)` makes on the host, with shapes `like` these."""
    count, size = len(like.values[name]), like.spaces[name].steps
    rows = np.arange(count) if rows is None else row_numbers(function, "rows", rows)
    require_in_range(function, name, rows, count)

    def run(given: Any, rows: Any) -> Any:
        require_in_range(function, name, rows, count)
        return marginals(
            function, _valid_model(function, build(given)), name, np.asarray(rows, int)
        )

    if not xp.is_traced((given, rows)):
        return run(given, rows)
    shape = jax.ShapeDtypeStruct((len(rows), size, size), working_type(like))
    return through_host(run, shape, given, rows, is_constant=False)


def covariance(
    terms: Sequence[Term],
    variables: Mapping[str, Any],
    name: str,
    rows: ArrayLike | None = None,
    *,
    fixed: Mapping[str, ArrayLike] | None = None,
) -> Any:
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
