"""Sends a checked problem to the host or to a device, and brings the outcome back."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from quatjax._api.result_types import AnyArray
from quatjax._backends import xp
from quatjax._backends.jax.host import (
    through_host,
    through_host_with_no_derivative,
    widened,
)
from quatjax._backends.jax.precision import InMode
from quatjax._solver.implicit.by_cg import inverse_hessian
from quatjax._solver.implicit.derivative import by_factorising, differentiable, outcome_like
from quatjax._solver.levenberg.state import Settings, Stop
from quatjax._solver.row_checks import require_in_range, row_numbers
from quatjax._solver.sparse.graduation import Outcome, solved
from quatjax._solver.sparse.problem import Problem, Space, Values, on_device, working_type
from quatjax._solver.sparse_cg.cg_model import CgModel
from quatjax._solver.sparse_direct.covariance import marginals
from quatjax._solver.sparse_direct.direct_model import DirectModel
from quatjax.least_squares._checks import require_finite_residuals, require_valid
from quatjax.least_squares._information import nan_unless_semidefinite
from quatjax.least_squares._sharding import with_automatic_sharding
from quatjax.least_squares._snapshots import with_snapshots

SOLVE = "least_squares.solve"
_KEPT_PROGRAMS = 8  # of "cg", for as many sizes or residuals; each takes some 10 MiB


def _valid_model(
    function: str, problem: Problem, *, solves: bool = False
) -> tuple[DirectModel, Values]:
    """And the values at which to start."""
    problem = widened(problem)
    require_valid(function, problem)
    model = DirectModel(problem.with_unread_rows_fixed(np) if solves else problem)
    start = model.at_unit_length(problem.values) if solves else problem.values
    require_finite_residuals(function, model, start)
    return model, start


def _by_cholesky(problem: Problem, settings: Settings) -> Outcome:
    return solved(*_valid_model(SOLVE, problem, solves=True), settings)


def _by_cg(problem: Problem, settings: Settings) -> Outcome:
    metrics = jax.tree.map(nan_unless_semidefinite, [x.metric for x in problem.terms])
    problem = problem.with_terms(metric=metrics)
    zero = jnp.zeros(problem.free().shape, working_type(problem))
    return solved(
        CgModel(problem), problem.moved(problem.values, zero, Space.nudged), settings
    )


@functools.lru_cache(_KEPT_PROGRAMS)
def _compiled_cg(
    _types: Any, settings: Settings, dtype: Any
) -> Callable[[Problem], Outcome]:
    run = with_automatic_sharding(
        lambda problem: _by_cg(on_device(problem, dtype).with_unread_rows_fixed(), settings)
    )
    return InMode(run, wide=dtype == np.float64)


def _awaited(outcome: Outcome) -> Outcome:
    """On the host. Unlike JAX's own wait, this one lets Ctrl-C through."""
    pause = 1e-5
    while not outcome.stop.is_ready():
        time.sleep(pause := min(1.2 * pause, 0.05))
    found: Outcome = jax.tree.map(np.asarray, outcome)
    return found


def _has_float64() -> bool:
    return jax.default_backend() != "tpu"


def _eagerly(problem: Problem, settings: Settings, iterates: bool) -> Outcome:
    if not iterates:
        return _by_cholesky(problem, settings)
    require_valid(SOLVE, jax.tree.map(np.asarray, dataclasses.replace(problem, terms=())))
    leaves, structure = jax.tree.flatten(problem)
    types = structure, *((x.shape, x.dtype) for x in leaves)
    dtype = np.dtype(np.float64) if _has_float64() else working_type(problem)
    with jax.core.eval_context():  # known values are solved at once, even inside a trace
        found = _awaited(_compiled_cg(types, settings, dtype)(problem))
    if found.stop == Stop.INVALID:
        _valid_model(SOLVE, problem)  # it raises, and names the residual
    return found


@functools.partial(jax.jit, static_argnums=1)
def _cg_in_a_trace(problem: Problem, settings: Settings) -> Any:
    def run(problem: Problem) -> Any:
        problem = problem.with_unread_rows_fixed()
        return differentiable(
            inverse_hessian, problem, _by_cg(lax.stop_gradient(problem), settings)
        )

    return with_automatic_sharding(run)(problem)


def given_derivatives(problem: Problem, found: Outcome) -> Outcome:
    """For a minimum that was found on the host."""
    placed = on_device(problem, working_type(problem))
    result: Outcome = differentiable(by_factorising, placed.with_unread_rows_fixed(), found)
    return result


def _in_a_trace(problem: Problem, settings: Settings, iterates: bool) -> Outcome:
    placed = on_device(problem, working_type(problem))
    if iterates:
        found: Outcome = _cg_in_a_trace(placed, settings)
        return found
    run = functools.partial(_by_cholesky, settings=settings)
    return given_derivatives(problem, through_host(run, outcome_like(placed), problem))


def outcome_of(problem: Problem, settings: Settings, iterates: bool) -> Outcome:
    """By conjugate gradients if it `iterates`, and otherwise by factorising."""
    is_traced = xp.is_traced(problem)
    is_wide = not iterates or (_has_float64() and not is_traced)
    problem = with_snapshots(
        SOLVE, problem, in_float64=is_wide, on_device=is_traced or not is_wide
    )
    if is_traced:
        return _in_a_trace(problem, settings, iterates)
    return _eagerly(problem, settings, iterates).with_python_scalars()


def covariance_of(
    function: str, problem: Problem, name: str, rows: Any, joint: bool
) -> AnyArray:
    problem = with_snapshots(function, problem, in_float64=True, on_device=False)
    count, size = len(problem.values[name]), problem.spaces[name].tangent_size
    rows = np.arange(count) if rows is None else row_numbers(function, "rows", rows)
    require_in_range(function, name, rows, count)

    def run(problem: Problem, rows: Any) -> AnyArray:
        require_in_range(function, name, rows, count)
        model, _ = _valid_model(function, problem)
        return marginals(function, model, name, np.asarray(rows, int), joint)

    if not xp.is_traced((problem, rows)):
        return run(problem, rows)
    shape = (len(rows), size) * 2 if joint else (len(rows), size, size)
    like = jax.ShapeDtypeStruct(shape, working_type(problem))
    blocks: AnyArray = through_host_with_no_derivative(function, run, like, problem, rows)
    return blocks
