"""Sends a checked problem to the host or to a device, and brings the outcome back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from quatjax._backends import xp
from quatjax._backends.jax_host import through_host, widened
from quatjax._backends.jax_modes import InMode
from quatjax._ground.results import AnyArray
from quatjax.least_squares._arguments import require_in_range, row_numbers
from quatjax.least_squares._checks import require_finite_residuals, require_valid
from quatjax.least_squares._host.covariance import marginals
from quatjax.least_squares._host.direct import Direct
from quatjax.least_squares._host.newton import compile_residuals
from quatjax.least_squares._implicit import (
    by_factorising,
    differentiable,
    outcome_like,
    with_verdicts,
)
from quatjax.least_squares._iterative import Iterative, inverse_hessian
from quatjax.least_squares._loop.graduation import Outcome, solved
from quatjax.least_squares._loop.levenberg import Settings
from quatjax.least_squares._problem import (
    Problem,
    Space,
    cost_and_weights,
    on_device,
    working_type,
)
from quatjax.least_squares._result import Stop
from quatjax.least_squares._sharding import with_automatic_sharding

SOLVE = "least_squares.solve"


@jax.jit
@with_automatic_sharding
def total_cost(problem: Problem) -> Array:
    problem = on_device(problem, working_type(problem))
    return cost_and_weights(problem, problem.values)[0]


def _valid_model(function: str, problem: Problem) -> Direct:
    problem = widened(problem)
    require_valid(function, problem)
    model = Direct(problem)
    require_finite_residuals(function, model)
    return model


def _by_cholesky(problem: Problem, settings: Settings) -> Outcome:
    model = _valid_model(SOLVE, problem)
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
    require_valid(SOLVE, jax.tree.map(np.asarray, dataclasses.replace(problem, terms=())))
    with jax.core.eval_context():  # known values are solved at once, even inside a trace
        found: Outcome = jax.tree.map(
            np.asarray, _cg_in_float64(jax.tree.structure(problem), settings)(problem)
        )
    if found.stop == Stop.INVALID:
        _valid_model(SOLVE, problem)  # it raises, and names the residual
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
            compile_residuals(with_verdicts(placed, like.weights))
        found = differentiable(by_factorising, placed, through_host(run, like, problem))
    return found


def outcome_of(problem: Problem, settings: Settings, iterates: bool) -> Outcome:
    """By conjugate gradients if it `iterates`, and otherwise by factorising."""
    if xp.is_traced(problem):
        return _in_a_trace(problem, settings, iterates)
    return _eagerly(problem, settings, iterates).with_python_scalars()


def covariance_of(
    function: str,
    build: Callable[[Any], Problem],
    given: Any,
    name: str,
    rows: Any,
    like: Problem,
) -> AnyArray:
    """For the problem that `build(given)` makes on the host, with shapes `like` these."""
    count, size = len(like.values[name]), like.spaces[name].steps
    rows = np.arange(count) if rows is None else row_numbers(function, "rows", rows)
    require_in_range(function, name, rows, count)

    def run(given: Any, rows: Any) -> AnyArray:
        require_in_range(function, name, rows, count)
        return marginals(
            function, _valid_model(function, build(given)), name, np.asarray(rows, int)
        )

    if not xp.is_traced((given, rows)):
        return run(given, rows)
    shape = jax.ShapeDtypeStruct((len(rows), size, size), working_type(like))
    blocks: Array = through_host(run, shape, given, rows, is_constant=False)
    return blocks
